//! Who may do what. Nothing here does I/O.

mod budget;
mod claim_path;
mod grant;
mod key;
mod limits;
mod pattern;
mod permissions;
mod trust_rule;

pub use budget::Budget;
pub use claim_path::ClaimPath;
pub use grant::{Grant, NamedRole, Role};
pub use key::{AccessKey, AccessKeyKind, KeyValue, MASTER};
pub use limits::{ClaimRule, Limits, USUAL_TYPE};
pub use pattern::Pattern;
pub use permissions::{Operation, Target};
pub use trust_rule::{Condition, KeyOrigin, TrustRule};
