//! Who may do what. Nothing here does I/O.

mod caller;
mod key;
mod permissions;

pub use caller::{Caller, Role};
pub use key::{AccessKey, AccessKeyKind, KeyValue, MASTER};
pub use permissions::{Operation, Target};
