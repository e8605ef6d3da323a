//! This process's view of the database: the snapshot, and how it is kept current.
//!
//! The snapshot moves in two ways: the follower reads what other replicas have committed, and a
//! write applies its own commit. Both go through `advance`, and whichever comes second starts over.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{Duration, Instant};

use arc_swap::{ArcSwap, Guard};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};

use super::snapshot::{Differences, Snapshot};
use crate::clock::{Clock, MAX_CLOCK_SKEW, Timestamp};
use crate::error::{Code, Error, Result};
use crate::log_throttle::LogThrottle;
use crate::store::{
    AuditRow, Change, DATABASE_TIMEOUT, Delta, Extent, ServerTime, Store, StoreError, WriteLock,
};

/// A silent connection is given up this soon, so that a change still arrives within a second.
const SHORTEST_TIMEOUT: Duration = Duration::from_millis(500);
/// A poll may take this many times as long as the last one that worked.
const SLOWDOWN_ALLOWED: u32 = 4;
/// One poll in so many failures gets the full timeout, in case the database is slow and not gone.
const FULL_TIMEOUT_EVERY: u64 = 16;
const LOG_OUTAGE_EVERY: Duration = Duration::from_secs(30);
/// Staler than this, the database is taken to be away.
const MAX_STALENESS_IN_CONTACT: Duration = Duration::from_secs(2);
const MAX_DIFFERENCES_LOGGED: usize = 100;
const RETRY_ERASING_EVERY: Duration = Duration::from_secs(2);

/// The store, with all that it held at the last contact.
pub struct Replica {
    store: Store,
    clock: Clock,
    settings: ReplicaSettings,
    snapshot: ArcSwap<Snapshot>,
    has_moved: watch::Sender<()>,
    last_contact: Mutex<Instant>,
    /// How many seconds this replica's clock was ahead of the database's, at the last contact.
    clock_skew: AtomicI64,
}

/// Where a replica is reached, and how closely it follows its database.
pub struct ReplicaSettings {
    /// Without a slash at its end.
    pub public_url: String,
    pub max_staleness: Duration,
    /// How often to ask the database for changes that no notification announced.
    pub poll_interval: Duration,
    /// Whether to compare the clock with the database's. Only tests with a clock of their own do
    /// not.
    pub checks_clock: bool,
}

impl Default for ReplicaSettings {
    /// For a command that makes one call and serves nobody.
    fn default() -> Self {
        Self {
            public_url: String::new(),
            max_staleness: Duration::MAX,
            poll_interval: Duration::from_millis(250),
            checks_clock: true,
        }
    }
}

/// The database's write lock, with a snapshot that lacks no commit.
pub struct Locked<'a> {
    replica: &'a Replica,
    lock: WriteLock<'a>,
    pub snapshot: Arc<Snapshot>,
}

impl Replica {
    /// Reads the whole database into memory.
    pub async fn load(
        store: Store,
        clock: Clock,
        settings: ReplicaSettings,
    ) -> Result<Self, StoreError> {
        let (everything, server_time) = store.changes_since(None, DATABASE_TIMEOUT).await?;
        let replica = Self {
            snapshot: ArcSwap::from_pointee(Snapshot::new(everything, &clock)),
            store,
            clock,
            settings,
            has_moved: watch::Sender::new(()),
            last_contact: Mutex::new(Instant::now()),
            clock_skew: AtomicI64::new(0),
        };
        replica.note_contact(Instant::now(), server_time);
        Ok(replica)
    }

    /// For what is not in the snapshot: the audit trail, and times of last use.
    pub(super) fn store(&self) -> &Store {
        &self.store
    }

    pub fn clock(&self) -> &Clock {
        &self.clock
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
        &self.settings.public_url
    }

    /// How long ago the snapshot was last known to match the database.
    pub fn staleness(&self) -> Duration {
        self.last_contact.lock().elapsed()
    }

    /// Fails once a revocation may have gone unseen for too long.
    pub fn check_fresh(&self) -> Result<()> {
        if self.staleness() <= self.settings.max_staleness {
            return Ok(());
        }
        Err(Code::Unavailable.because(
            "this replica has lost contact with its database for too long; try another, or try \
             again later",
        ))
    }

    /// How many seconds this replica's clock is ahead of the database's. 0 with SQLite.
    pub fn clock_skew(&self) -> i64 {
        self.clock_skew.load(Ordering::Relaxed)
    }

    /// Like `snapshot`, for work that takes long or waits.
    pub fn snapshot_to_keep(&self) -> Arc<Snapshot> {
        self.snapshot.load_full()
    }

    /// Is told each time that the snapshot has moved on.
    pub(super) fn watch(&self) -> watch::Receiver<()> {
        self.has_moved.subscribe()
    }

    /// While it is not, a write in the background would only keep callers' writes waiting.
    pub(super) fn is_in_contact(&self) -> bool {
        self.staleness() < MAX_STALENESS_IN_CONTACT
    }

    /// Takes the write lock, and catches up with the other replicas.
    pub(super) async fn lock(&self) -> Result<Locked<'_>> {
        let mut lock = self.store.lock().await?;
        // The follower may get there first, once: nobody can commit while the lock is held.
        loop {
            let asked_at = Instant::now();
            let base = self.snapshot_to_keep();
            let missed = lock.changes_since(&base.cursor).await?;
            if let Some(snapshot) = self.advance(&base, missed) {
                self.note_contact(asked_at, lock.server_time);
                return Ok(Locked {
                    replica: self,
                    lock,
                    snapshot,
                });
            }
        }
    }

    /// Catches up with the database. `limit` is for the wait for its first answer.
    pub async fn follow(&self, limit: Duration) -> Result<(), StoreError> {
        // A write on this replica may get there first. Then what was read is for an old snapshot.
        loop {
            let asked_at = Instant::now();
            let base = self.snapshot_to_keep();
            let (delta, server_time) = self.store.changes_since(Some(&base.cursor), limit).await?;
            if self.advance(&base, delta).is_some() {
                self.note_contact(asked_at, server_time);
                return Ok(());
            }
        }
    }

    /// Follows the database until it is dropped.
    pub(super) async fn run(&self) -> Infallible {
        let changed = Notify::new();
        let (never, ..) = tokio::join!(
            self.keep_polling(&changed),
            self.store.database().listen(&changed),
            self.keep_erasing(),
        );
        never
    }

    async fn keep_polling(&self, changed: &Notify) -> Infallible {
        let mut usual_limit = DATABASE_TIMEOUT;
        let mut failures = 0_u64;
        let outage = LogThrottle::new(1, LOG_OUTAGE_EVERY);
        loop {
            let gets_full_timeout = (failures + 1).is_multiple_of(FULL_TIMEOUT_EVERY);
            let limit = if gets_full_timeout {
                DATABASE_TIMEOUT
            } else {
                usual_limit
            };
            let started = Instant::now();
            match self.follow(limit).await {
                Ok(()) => {
                    usual_limit = (SLOWDOWN_ALLOWED * started.elapsed())
                        .clamp(SHORTEST_TIMEOUT, DATABASE_TIMEOUT);
                    failures = 0;
                    if outage.reset() {
                        tracing::info!("the database is back");
                    }
                }
                Err(error) => {
                    failures += 1;
                    // One failure is only a connection that had to be replaced.
                    if failures > 1 && outage.admit().is_some() {
                        let stale_seconds = self.staleness().as_secs();
                        tracing::error!(
                            %error,
                            stale_seconds,
                            "cannot follow the database; serving from memory"
                        );
                    }
                }
            }
            let until_next_poll = self
                .settings
                .poll_interval
                .saturating_sub(started.elapsed());
            timeout(until_next_poll, changed.notified()).await.ok();
        }
    }

    async fn keep_erasing(&self) {
        loop {
            self.store.erase_old_copies().await;
            sleep(RETRY_ERASING_EVERY).await;
        }
    }

    /// Applies `delta`, which was read since `base`. `None` if the snapshot is no longer `base`.
    ///
    /// Revisions of two histories cannot be compared, so the newer one cannot simply win.
    fn advance(&self, base: &Arc<Snapshot>, delta: Delta) -> Option<Arc<Snapshot>> {
        let mut differences = None;
        let next = match delta.extent {
            Extent::SinceCursor if delta.cursor == base.cursor => base.clone(),
            Extent::SinceCursor => Arc::new(base.with_changes(delta)),
            Extent::Everything => Arc::new(base.reloaded(delta, base.lost.clone())),
            Extent::ReplacedHistory => {
                let (next, found) = base.after_replacement(delta);
                differences = Some(found);
                Arc::new(next)
            }
        };
        let replaced = self.snapshot.compare_and_swap(base, next.clone());
        if !Arc::ptr_eq(&replaced, base) {
            return None;
        }
        if !Arc::ptr_eq(base, &next) {
            self.has_moved.send_replace(());
        }
        if let Some(differences) = differences {
            log_replacement(base, &next, &differences);
        }
        Some(next)
    }

    /// Records that the snapshot matched the database at `asked_at`.
    fn note_contact(&self, asked_at: Instant, server_time: Option<ServerTime>) {
        let mut last_contact = self.last_contact.lock();
        *last_contact = asked_at.max(*last_contact);
        drop(last_contact);

        let Some(time) = server_time.filter(|_| self.settings.checks_clock) else {
            return;
        };
        let skew_seconds = time.skew_of(self.now());
        let was_off = self.clock_skew.swap(skew_seconds, Ordering::Relaxed).abs() > MAX_CLOCK_SKEW;
        match (was_off, skew_seconds.abs() > MAX_CLOCK_SKEW) {
            (false, true) => tracing::error!(
                skew_seconds,
                "this replica's clock is too far from the database's, so it rotates and repairs \
                 nothing"
            ),
            (true, false) => tracing::info!(skew_seconds, "the clock agrees with the database's"),
            (false, false) | (true, true) => {}
        }
    }
}

impl Locked<'_> {
    /// The database's clock, if there is one to compare this replica's with.
    pub fn server_time(&self) -> Option<ServerTime> {
        let checks_clock = self.replica.settings.checks_clock;
        self.lock.server_time.filter(|_| checks_clock)
    }

    /// Lets go of the lock, and stores nothing.
    pub async fn release(self) {
        self.lock.release().await;
    }

    /// Commits, and moves the snapshot on. With nothing to store, it only lets go of the lock.
    /// Gives the revision that the database has then.
    pub async fn commit(self, changes: Vec<Change>, events: &[AuditRow]) -> Result<i64> {
        let Self {
            replica,
            lock,
            snapshot,
        } = self;
        if changes.is_empty() && events.is_empty() {
            lock.release().await;
            return Ok(snapshot.cursor.revision);
        }
        let committed = lock.commit(&snapshot.cursor, &changes, events).await;
        let delta = Delta {
            cursor: committed.map_err(Error::from)?,
            extent: Extent::SinceCursor,
            changes,
        };
        let revision = delta.cursor.revision;
        // If the follower got there first, it has read this commit, unless it found another
        // history.
        if replica.advance(&snapshot, delta).is_none()
            && replica.snapshot().replacements != snapshot.replacements
        {
            let cause = "the database was replaced during the change; read the current state \
                         before you repeat the call";
            return Err(Code::OutcomeUnknown.because(cause));
        }
        Ok(revision)
    }
}

fn log_replacement(before: &Snapshot, after: &Snapshot, differences: &Differences) {
    let Differences {
        trust_rules,
        access_keys,
        keysets,
    } = differences;
    let all = [trust_rules, keysets, access_keys];
    // Each sort gets its share of the line, and what the others leave of theirs.
    let mut shares = all.map(|names| names.len().min(MAX_DIFFERENCES_LOGGED / all.len()));
    for (index, names) in all.iter().enumerate() {
        let spare = MAX_DIFFERENCES_LOGGED - shares.iter().sum::<usize>();
        shares[index] = names.len().min(shares[index] + spare);
    }
    let named =
        |index: usize| Vec::from_iter(all[index].iter().take(shares[index]).cloned()).join(", ");
    tracing::error!(
        followed_to = before.cursor.revision,
        found = after.cursor.revision,
        records_that_lost_a_revocation = after.lost.unwritten().count(),
        trust_rules = named(0),
        keysets = named(1),
        access_keys = named(2),
        left_out =
            all.iter().map(|names| names.len()).sum::<usize>() - shares.iter().sum::<usize>(),
        "the database's history was replaced: revocations are kept, other changes are lost"
    );
}
