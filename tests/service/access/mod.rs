//! Who may do what, and the record of it.

mod access_keys;
mod audit;
pub mod oidc_roles;
mod permissions;
mod trust_rules;
