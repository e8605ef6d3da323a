//! Text, JSON, dates and base64, in the forms that people and their tools really produce.

pub mod base64;
pub mod date;
pub mod exact;
pub mod forgiving;
pub mod json;
mod member_error;
pub mod strict;
pub mod text;
pub mod toml_file;
