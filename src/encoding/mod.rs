//! Text, JSON, dates and base64, in the forms that people and their tools really produce.

pub mod base64;
pub mod date;
pub mod fields;
pub mod json;
pub mod text;
