//! The use cases. Reads come from a snapshot in memory. Writes go to the store, and then replace
//! that snapshot.

mod access_keys;
mod audit;
mod authentication;
mod background;
mod cached;
mod change;
mod encryption;
mod first_start;
mod header;
mod history;
mod keys;
mod keysets;
mod pool;
mod reading;
mod revocations;
mod scheduling;
mod sign;
mod snapshot;
mod transaction;
mod verify;
mod write;

use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use arc_swap::{ArcSwap, Guard};

pub use self::cached::Document;
pub use self::change::ChangeContext;
pub use self::keys::Needs;
use self::pool::Pools;
pub use self::reading::{Page, Publication};
pub use self::snapshot::Snapshot;
use crate::clock::{Clock, MAX_CLOCK_SKEW, Timestamp};
use crate::error::{Code, Result};
use crate::identity::Issuer;
use crate::store::{DATABASE_TIMEOUT, ServerTime, Store, StoreError};

/// The keyset that the first start makes, and the name of the access keys that come by themselves.
pub const DEFAULT: &str = "default";

/// The actor of what the service writes on nobody's behalf, but for rotation.
const SYSTEM: &str = "system";

/// One replica.
pub struct Service {
    store: Store,
    clock: Clock,
    config: Config,
    snapshot: ArcSwap<Snapshot>,
    last_contact: Mutex<Instant>,
    /// How many seconds this replica's clock was ahead of the database's, at the last contact.
    clock_skew: AtomicI64,
    pools: Pools,
}

/// What the operator has set.
pub struct Config {
    /// Without a slash at its end.
    pub public_url: String,
    pub max_staleness: Duration,
    /// How often to ask the database for changes that no notification announced.
    pub poll_interval: Duration,
    /// Whether to compare the clock with the database's. Only tests with a clock of their own do
    /// not.
    pub checks_clock: bool,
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
            checks_clock: true,
            issuer: None,
            api_keys_disabled: false,
        }
    }
}

impl Service {
    /// Reads the whole database into memory.
    pub async fn load(store: Store, clock: Clock, config: Config) -> Result<Self, StoreError> {
        let (everything, server_time) = store.changes_since(None, DATABASE_TIMEOUT).await?;
        let service = Self {
            store,
            clock,
            config,
            snapshot: ArcSwap::from_pointee(Snapshot::new(everything)),
            last_contact: Mutex::new(Instant::now()),
            clock_skew: AtomicI64::new(0),
            pools: Pools::new(),
        };
        service.note_contact(Instant::now(), server_time);
        Ok(service)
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

    /// How many seconds this replica's clock is ahead of the database's. 0 with SQLite.
    pub fn clock_skew(&self) -> i64 {
        self.clock_skew.load(Ordering::Relaxed)
    }

    /// Records that the snapshot matched the database at `asked_at`.
    fn note_contact(&self, asked_at: Instant, server_time: Option<ServerTime>) {
        let mut last_contact = self
            .last_contact
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        *last_contact = asked_at.max(*last_contact);
        drop(last_contact);

        let Some(time) = server_time.filter(|_| self.config.checks_clock) else {
            return;
        };
        let skew_seconds = time.skew_of(self.now());
        let was_off = self.clock_skew.swap(skew_seconds, Ordering::Relaxed).abs() > MAX_CLOCK_SKEW;
        match (was_off, skew_seconds.abs() > MAX_CLOCK_SKEW) {
            (false, true) => tracing::error!(
                skew_seconds,
                "this replica's clock is too far from the database's, so it rotates and mends \
                 nothing"
            ),
            (true, false) => tracing::info!(skew_seconds, "the clock agrees with the database's"),
            (false, false) | (true, true) => {}
        }
    }
}
