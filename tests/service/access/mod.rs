//! Who may do what, and the record of it.

mod access_keys;
mod audit;
mod inherited;
mod issuers;
pub mod oidc_roles;
mod overlapping_rules;
mod permissions;
mod trust_rules;
