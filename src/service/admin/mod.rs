//! The management use cases: everything that the console and the admin commands do.
//!
//! They hold no state. Reads come from the snapshot, and changes go through the writer. The table of
//! permissions has checked the keyset in the path. Whatever else a use case lists, counts or names, it
//! takes from `InScope`.

mod access_keys;
mod audit;
mod cautions;
mod certificates;
mod change;
mod in_scope;
mod keys;
mod keysets;
mod listing;
mod providers;
mod reading;
mod trust_rules;
mod unused_keys;

use std::sync::Arc;

pub use self::access_keys::AccessKeyFilter;
pub use self::change::ChangeContext;
pub use self::keys::MustHold;
pub use self::listing::{KeysetFilter, Page};
pub use self::trust_rules::{MAX_TRUST_RULES, Preconditions, validate_source};
use super::auth::{Authenticator, Caller};
use super::pool::Pools;
use super::replica::Replica;
use super::write::Writer;
use crate::provider::Providers;

/// The service as one caller manages it, for the length of one call.
#[derive(Clone)]
pub struct Admin {
    pub(super) caller: Arc<Caller>,
    pub(super) replica: Arc<Replica>,
    pub(super) auth: Arc<Authenticator>,
    pub(super) writer: Arc<Writer>,
    pub(super) pools: Arc<Pools>,
    pub(super) providers: Arc<Providers>,
}
