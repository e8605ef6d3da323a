//! The use cases. Reads come from a snapshot in memory. Writes go to the store, and then replace
//! that snapshot.

mod access_keys;
mod audit;
mod authentication;
mod background;
mod cached;
mod encryption;
mod first_start;
mod header;
mod keys;
mod keysets;
mod pool;
mod reading;
mod scheduling;
mod sign;
mod snapshot;
mod transaction;
mod verify;

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use arc_swap::{ArcSwap, Guard};

pub use self::cached::Document;
pub use self::keys::Needs;
pub use self::keysets::Precondition;
use self::pool::Pools;
pub use self::reading::{Page, Publication};
pub use self::snapshot::Snapshot;
use crate::clock::{Clock, Timestamp};
use crate::error::{Code, Result};
use crate::identity::Issuer;
use crate::store::{DATABASE_TIMEOUT, Store, StoreError};

/// The keyset that the first start makes, and the name of the access keys that come by themselves.
pub const DEFAULT: &str = "default";

/// One replica.
pub struct Service {
    store: Store,
    clock: Clock,
    config: Config,
    snapshot: ArcSwap<Snapshot>,
    last_contact: Mutex<Instant>,
    pools: Pools,
}

/// What the operator has set.
pub struct Config {
    /// Without a slash at its end.
    pub public_url: String,
    pub max_staleness: Duration,
    /// How often to ask the database for changes that no notification announced.
    pub poll_interval: Duration,
    /// Whose bearer tokens grant roles.
    pub issuer: Option<Issuer>,
    pub api_keys_disabled: bool,
}

impl Default for Config {
    /// For a command that makes one call and serves nobody.
    fn default() -> Self {
        Self {
            public_url: String::new(),
            max_staleness: Duration::MAX,
            poll_interval: Duration::from_millis(250),
            issuer: None,
            api_keys_disabled: false,
        }
    }
}

impl Service {
    /// Reads the whole database into memory.
    pub async fn load(store: Store, clock: Clock, config: Config) -> Result<Self, StoreError> {
        let snapshot = Snapshot::new(store.changes_since(None, DATABASE_TIMEOUT).await?);
        Ok(Self {
            store,
            clock,
            config,
            snapshot: ArcSwap::from_pointee(snapshot),
            last_contact: Mutex::new(Instant::now()),
            pools: Pools::new(),
        })
    }

    /// Ends the connections to the database cleanly.
    pub async fn close(&self) {
        self.store.close().await;
    }

    /// The time by this replica's clock.
    pub fn now(&self) -> Timestamp {
        self.clock.now()
    }

    /// Everything that is stored, as last seen. Do not hold it across an `await`.
    pub fn snapshot(&self) -> Guard<Arc<Snapshot>> {
        self.snapshot.load()
    }

    /// The base of issuers and links, without a slash at its end.
    pub fn public_url(&self) -> &str {
        &self.config.public_url
    }

    /// How long ago the snapshot was last known to match the database.
    pub fn staleness(&self) -> Duration {
        self.last_contact
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .elapsed()
    }

    /// Fails once a revocation may have gone unseen for too long.
    pub fn check_fresh(&self) -> Result<()> {
        if self.staleness() <= self.config.max_staleness {
            return Ok(());
        }
        Err(Code::Unavailable.because(
            "this replica has lost contact with its database for too long; try another, or try \
             again later",
        ))
    }

    /// For tests that hold work in its queue.
    #[cfg(feature = "testing")]
    pub fn pools(&self) -> &Pools {
        &self.pools
    }

    /// Puts `next`, which was worked out from `base`, in place unless something newer got there
    /// first.
    fn install(&self, base: &Snapshot, next: Arc<Snapshot>) {
        self.snapshot.rcu(|current| {
            // This also lets the revision fall, when the database was put back to an earlier state.
            let is_unchanged = current.cursor == base.cursor;
            if is_unchanged || current.cursor.revision < next.cursor.revision {
                next.clone()
            } else {
                current.clone()
            }
        });
    }
}
