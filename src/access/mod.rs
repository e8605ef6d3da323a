//! Who may do what. Nothing here does I/O.

mod budget;
mod claim_path;
mod claim_rules;
mod grant;
mod key;
mod limits;
mod pattern;
mod permissions;
mod scope;
mod template;
mod trust_rule;

pub use budget::Budget;
pub use claim_path::ClaimPath;
pub use claim_rules::{ClaimRule, folded};
pub use grant::{Decider, Grant, NamedRole, Role};
pub use key::{AccessKey, AccessKeyKind, KeyValue, MASTER};
pub use limits::Limits;
pub use pattern::Patterns;
pub use permissions::{Operation, Target};
pub use scope::{Scope, Scopes};
pub use template::Wanted;
pub use trust_rule::{Condition, KeyOrigin, TrustRule};
