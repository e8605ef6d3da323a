//! Every request and answer of the REST API, as a type.
//!
//! The handlers, the OpenAPI document and the command line all use these types, so they cannot
//! disagree. The doc comments of their fields are published in that document.
//!
//! A request may hold a secret, so none implements `Debug`. A response leaves an unset field out.

pub mod access_key;
pub mod audit;
pub mod certificate;
pub mod envelope;
pub mod explanation;
pub mod key;
pub mod keyset;
pub mod limits;
pub mod oauth;
pub mod parameter;
pub mod password;
pub mod provider;
pub mod publishing;
pub mod schema;
pub mod status;
pub mod token;
pub mod trust_rule;
pub mod whoami;
