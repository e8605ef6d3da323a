//! The use cases. Reads come from a snapshot in memory; writes go to the store and then replace it.

mod access_keys;
mod background;
mod encryption;
mod first_start;
mod keys;
mod keysets;
mod loaded;
mod pool;
mod sign;
mod snapshot;
mod transaction;
pub mod verify;
pub mod view;

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use arc_swap::{ArcSwap, Guard};

pub use self::encryption::{Decrypted, Encrypted};
pub use self::keys::{KeyOptions, Upload};
pub use self::keysets::{KeysetBody, Precondition};
pub use self::loaded::Document;
pub use self::pool::Pool;
use self::pool::Pools;
pub use self::sign::{Content, SignRequest, Signed};
pub use self::snapshot::Snapshot;
use crate::clock::{Clock, Timestamp};
use crate::error::{Code, Result};
use crate::store::{AuditEvent, PATIENCE, Store, StoreError};
use crate::warning::Warning;

/// The keyset that the first start makes, and the name of the access keys that come by themselves.
pub const DEFAULT: &str = "default";

pub struct Service {
    store: Store,
    clock: Clock,
    config: Config,
    snapshot: ArcSwap<Snapshot>,
    last_contact: Mutex<Instant>,
    pub pools: Pools,
}

pub struct Config {
    /// Without a slash at its end.
    pub public_url: String,
    pub max_staleness: Duration,
}

/// The result of a change, with what its caller should know.
pub struct Outcome<T> {
    pub value: T,
    pub warnings: Vec<Warning>,
}

impl Service {
    pub async fn load(store: Store, clock: Clock, config: Config) -> Result<Self, StoreError> {
        let snapshot = Snapshot::new(store.changes_since(None, PATIENCE).await?);
        Ok(Self {
            store,
            clock,
            config,
            snapshot: ArcSwap::from_pointee(snapshot),
            last_contact: Mutex::new(Instant::now()),
            pools: Pools::new(),
        })
    }

    pub async fn close(&self) {
        self.store.close().await;
    }

    pub fn now(&self) -> Timestamp {
        self.clock.now()
    }

    pub fn snapshot(&self) -> Guard<Arc<Snapshot>> {
        self.snapshot.load()
    }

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
        Err(Code::Unavailable
            .because("this replica has lost contact with its database for too long; try another, or try again later"))
    }

    pub async fn audit(
        &self,
        keyset: Option<&str>,
        skip: usize,
        limit: usize,
    ) -> Result<Vec<AuditEvent>> {
        let bound = |count: usize| i64::try_from(count).unwrap_or(i64::MAX);
        Ok(self.store.audit(keyset, bound(skip), bound(limit)).await?)
    }

    /// Puts `next`, which was worked out from `base`, in place unless something newer got there first.
    fn install(&self, base: &Snapshot, next: Arc<Snapshot>) {
        // The first case also lets the revision fall, when the database was put back to an earlier state.
        self.snapshot.rcu(|current| {
            if current.cursor == base.cursor || current.cursor.revision < next.cursor.revision {
                next.clone()
            } else {
                current.clone()
            }
        });
    }
}
