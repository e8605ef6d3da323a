//! Outside OIDC issuers: fetching their keys, and verifying their tokens.
//!
//! What a verified token may do here is the service's decision.

mod fetch;
mod issuer;

pub use self::issuer::{Identity, Issuer};
