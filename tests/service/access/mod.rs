//! Who may do what, and the record of it.

mod access_keys;
mod audit;
mod hardened;
mod inherited;
mod issuers;
pub mod oidc_roles;
mod overlapping_rules;
mod permissions;
mod teams;
mod trust_rules;
