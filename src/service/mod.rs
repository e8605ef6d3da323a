//! The use cases. Reads come from a snapshot in memory. Writes go to the store, and then replace
//! that snapshot.

#[path = "admin/access_keys.rs"]
mod access_keys;
#[path = "admin/audit.rs"]
mod audit;
#[path = "auth/mod.rs"]
mod authentication;
#[path = "rotation/mod.rs"]
mod background;
#[path = "tokens/budgets.rs"]
mod budgets;
#[path = "snapshot/cached.rs"]
mod cached;
#[path = "auth/caller.rs"]
mod caller;
#[path = "admin/certificates.rs"]
mod certificates;
#[path = "admin/change.rs"]
mod change;
#[path = "tokens/draft.rs"]
mod draft;
#[path = "tokens/encryption.rs"]
mod encryption;
#[path = "pool/fair_queue.rs"]
mod fair_queue;
#[path = "write/first_start.rs"]
mod first_start;
#[path = "../api/token_header.rs"]
mod header;
#[path = "snapshot/held_keys.rs"]
mod held_keys;
#[path = "snapshot/lost_history.rs"]
mod history;
#[path = "snapshot/joint.rs"]
mod joint;
#[path = "admin/keys.rs"]
mod keys;
#[path = "admin/keysets.rs"]
mod keysets;
#[path = "auth/last_use.rs"]
mod last_use;
#[path = "admin/listing.rs"]
mod listing;
#[path = "rotation/orders.rs"]
mod making;
#[path = "snapshot/order_index.rs"]
mod order_index;
mod pool;
#[path = "pool/priority.rs"]
mod priority;
#[path = "admin/providers.rs"]
mod providers;
#[path = "admin/reading.rs"]
mod reading;
#[path = "auth/request_id.rs"]
mod request_id;
#[path = "snapshot/revocations.rs"]
mod revocations;
#[path = "snapshot/rule_index.rs"]
mod rule_index;
#[path = "tokens/threads.rs"]
mod scheduling;
#[path = "tokens/sign.rs"]
mod sign;
#[path = "tokens/signing_log/mod.rs"]
mod signing_log;
mod snapshot;
#[path = "write/transaction.rs"]
mod transaction;
#[path = "admin/trust_rules.rs"]
mod trust_rules;
#[path = "tokens/verify.rs"]
mod verify;
#[path = "auth/bearer.rs"]
mod workload;
mod write;

use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use arc_swap::{ArcSwap, Guard};
use tokio::time::timeout;

pub use self::authentication::Credential;
use self::budgets::Budgets;
pub use self::cached::Document;
pub use self::caller::{Caller, Denial, DenialCause, Intent};
pub use self::change::ChangeContext;
pub use self::keys::Needs;
use self::last_use::LastUse;
pub use self::listing::{KeysetFilter, Page};
use self::making::Workshop;
use self::pool::Pools;
pub use self::reading::Publication;
pub use self::request_id::RequestId;
pub use self::signing_log::SigningLog;
pub use self::snapshot::Snapshot;
pub use self::trust_rules::{MAX_TRUST_RULES, read_trust_rule};
use crate::clock::{Clock, MAX_CLOCK_SKEW, Timestamp};
use crate::error::{Code, Result};
use crate::identity::{KeySource, Location, TokenCache};
use crate::provider::Providers;
use crate::store::{DATABASE_TIMEOUT, ServerTime, Store, StoreError};

/// The keyset that the first start makes, and the name of the access keys that come by themselves.
pub const DEFAULT: &str = "default";

/// The actor of what the service writes on nobody's behalf, but for rotation.
const SYSTEM: &str = "system";

/// How long a stop waits for the times of last use to be saved.
const LAST_SAVE_TIMEOUT: Duration = Duration::from_secs(2);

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
    tokens: TokenCache,
    budgets: Budgets,
    last_use: LastUse,
    workshop: Workshop,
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
    pub oidc: Option<Oidc>,
    pub api_keys_disabled: bool,
    pub signing_log: Option<SigningLog>,
    pub providers: Arc<Providers>,
}

/// `--oidc-issuer` and `--oidc-audience`: whose bearer tokens act by their `roles` claim.
pub struct Oidc {
    /// Without a slash at its end.
    issuer: String,
    audience: String,
    source: Arc<KeySource>,
}

impl Oidc {
    /// Fetches nothing yet.
    pub fn new(issuer: &str, audience: &str) -> Result<Self> {
        let location = Location::of_issuer(issuer);
        location.validate("--oidc-issuer")?;
        Ok(Self {
            issuer: issuer.trim_end_matches('/').to_owned(),
            audience: audience.to_owned(),
            source: Arc::new(KeySource::new(location, &|_, _| false)),
        })
    }
}

impl Default for Config {
    /// For a command that makes one call and serves nobody.
    fn default() -> Self {
        Self {
            public_url: String::new(),
            max_staleness: Duration::MAX,
            poll_interval: Duration::from_millis(250),
            checks_clock: true,
            oidc: None,
            api_keys_disabled: false,
            signing_log: None,
            providers: Arc::default(),
        }
    }
}

impl Service {
    /// Reads the whole database into memory.
    pub async fn load(store: Store, clock: Clock, config: Config) -> Result<Self, StoreError> {
        let (everything, server_time) = store.changes_since(None, DATABASE_TIMEOUT).await?;
        let service = Self {
            workshop: Workshop::new(config.providers.iter().map(|each| each.name.as_str())),
            store,
            clock,
            config,
            snapshot: ArcSwap::from_pointee(Snapshot::new(everything)),
            last_contact: Mutex::new(Instant::now()),
            clock_skew: AtomicI64::new(0),
            pools: Pools::new(),
            tokens: TokenCache::default(),
            budgets: Budgets::default(),
            last_use: LastUse::default(),
        };
        service.note_contact(Instant::now(), server_time);
        Ok(service)
    }

    /// What a replica does before its first request, and a command does not.
    pub async fn prepare_to_serve(&self) {
        self.store.add_side_tables().await;
        // The background tries again, and logs a failure.
        self.share_last_use().await.ok();
        self.close_gaps().await;
    }

    /// Finishes what is under way, and ends the connections to the database cleanly.
    pub async fn close(&self) {
        self.workshop.finish().await;
        let saved = timeout(LAST_SAVE_TIMEOUT, self.save_last_use()).await;
        if let Err(error) = saved.unwrap_or(Err(StoreError::Timeout)) {
            tracing::warn!(%error, "cannot save when credentials were last used");
        }
        self.store.close().await;
    }

    /// For log rotation. It does nothing without a signing log.
    pub fn reopen_signing_log(&self) {
        if let Some(log) = &self.config.signing_log {
            log.reopen();
        }
    }

    /// The time by this replica's clock.
    pub fn now(&self) -> Timestamp {
        self.clock.now()
    }

    /// Everything that is stored, as last seen. Do not hold it across an `await`.
    pub fn snapshot(&self) -> Guard<Arc<Snapshot>> {
        self.snapshot.load()
    }

    pub fn providers(&self) -> &Providers {
        &self.config.providers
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
