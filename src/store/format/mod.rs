//! The JSON inside a sealed record.
//!
//! Users' databases and backup files hold this, so no member ever changes its name or meaning. A
//! new member is left out while it is unset, and raises the record's `format()` while it is set.
//! The conversions use no `..`, so that the compiler asks for both.
//!
//! This is also the only code that stores key material, which is why the domain types cannot.

mod access_key;
mod keyset;
mod limits;
mod order;
mod trust_rule;

pub use self::access_key::{read_access_key, write_access_key};
pub use self::keyset::{KeysetRecord, read_keyset, write_keyset};
pub use self::order::{read_order, write_order};
pub use self::trust_rule::{read_trust_rule, write_trust_rule};
