//! What every replica does by itself: follow the database, rotate keys that are due, fetch
//! issuers' keys, look after providers, and share when credentials were last used.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::Caller;
use super::transaction::Transaction;
use super::{SYSTEM, Service, Snapshot};
use crate::clock::{MAX_CLOCK_SKEW, Timestamp};
use crate::crypto::KeySupply;
use crate::error::Result;
use crate::keyset::Keyset;
use crate::store::{DATABASE_TIMEOUT, StoreError};

/// A silent connection is given up this soon, so that a change still arrives within a second.
const SHORTEST_TIMEOUT: Duration = Duration::from_millis(500);
/// A poll may take this many times as long as the last one that worked.
const SLOWDOWN_ALLOWED: u32 = 4;
/// One poll in so many failures gets the full timeout, in case the database is slow and not gone.
const FULL_TIMEOUT_EVERY: u64 = 16;
const LOG_OUTAGE_EVERY: Duration = Duration::from_secs(30);

const ROTATION_CHECK_INTERVAL: Duration = Duration::from_millis(125);
const PAUSE_AFTER_FAILED_ROTATION: Duration = Duration::from_secs(1);
/// Staler than this, the database is taken to be away.
const MAX_STALENESS_IN_CONTACT: Duration = Duration::from_secs(2);
const PARALLEL_ROTATIONS: usize = 4;
const RETRY_ERASING_EVERY: Duration = Duration::from_secs(2);
const CHECK_ISSUERS_EVERY: Duration = Duration::from_secs(1);
/// A use is saved within one period, and read by the others within the next.
const SHARE_LAST_USE_EVERY: Duration = Duration::from_secs(15);

impl Service {
    /// Runs until it is dropped.
    pub async fn run_background(self: &Arc<Self>) -> Infallible {
        let changed = Notify::new();
        let (never, ..) = tokio::join!(
            self.keep_following(&changed),
            self.store.database().listen(&changed),
            self.keep_rotating(),
            self.keep_erasing(),
            self.keep_issuers_fresh(),
            self.config.providers.keep_pinging(&self.clock),
            self.keep_making(),
            self.keep_sharing_last_use()
        );
        never
    }

    /// Catches up with the database. `limit` is for the wait for its first answer.
    pub async fn follow(&self, limit: Duration) -> Result<(), StoreError> {
        // A write on this replica may get there first. Then what was read is for an old snapshot.
        loop {
            let asked_at = Instant::now();
            let base = self.snapshot.load_full();
            let (delta, server_time) = self.store.changes_since(Some(&base.cursor), limit).await?;
            if self.advance(&base, delta).is_some() {
                self.note_contact(asked_at, server_time);
                return Ok(());
            }
        }
    }

    /// For the start, before any request: a key added by hand can have taken over and expired
    /// during downtime.
    pub(super) async fn close_gaps(&self) {
        // A failure is logged, and must not keep the other keysets from being served.
        self.rotate_where(|keyset, now| keyset.active_now(now).is_err())
            .await
            .ok();
    }

    /// Writes lost revocations again, and rotates or mends every keyset that is due. One that fails
    /// does not stop the others.
    pub async fn do_what_is_due(&self) -> Result<()> {
        let has_lost_revocations = self.snapshot().lost.unwritten().next().is_some();
        if has_lost_revocations {
            // Every write begins with them.
            self.write(&Caller::internal(SYSTEM), |_, _| Ok(())).await?;
        }
        self.rotate_where(|_, _| true).await
    }

    async fn rotate_where(&self, is_wanted: fn(&Keyset, Timestamp) -> bool) -> Result<()> {
        if self.clock_skew().abs() > MAX_CLOCK_SKEW {
            return Ok(());
        }
        let now = self.now();
        let due: Vec<_> = {
            let snapshot = self.snapshot();
            let due = snapshot
                .due_for_mending(now)
                .chain(snapshot.due_for_rotation(now));
            due.filter(|record| is_wanted(&record.keyset, now))
                .map(|record| record.name.folded())
                .collect()
        };
        let rotations = stream::iter(due).map(|name| self.rotate_if_due(name));
        let results: Vec<_> = rotations
            .buffer_unordered(PARALLEL_ROTATIONS)
            .collect()
            .await;
        results.into_iter().collect()
    }

    /// There is no leader. Under the write lock the first replica finds work, and the others find
    /// it done.
    pub(super) async fn rotate_if_due(&self, name: String) -> Result<()> {
        let is_ready = |snapshot: &Snapshot| {
            let cached = snapshot.find(&name);
            cached.is_some_and(|it| self.is_ready_to_rotate(&name, &it.record.keyset))
        };
        if !is_ready(&self.snapshot()) {
            return Ok(());
        }
        let rotate = |snapshot: &Snapshot, transaction: &mut Transaction<'_>| {
            // The clock may have jumped since the last poll.
            if let Some(cached) = snapshot.find(&name)
                && transaction.trusts_clock
            {
                transaction.edit(&cached.record, |_| Ok(()))?;
            }
            Ok(())
        };
        // A key that must be ordered is taken in a later round, so no other keyset waits for it.
        let caller = Caller::internal("rotation");
        let mut supply = KeySupply::default();
        self.write_or_order(&self.pools.schedule, &caller, &mut supply, rotate)
            .await?;
        Ok(())
    }

    async fn keep_following(&self, changed: &Notify) -> Infallible {
        let mut usual_limit = DATABASE_TIMEOUT;
        let mut failures = 0_u64;
        let mut logged_outage_at: Option<Instant> = None;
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
                    if logged_outage_at.take().is_some() {
                        tracing::info!("the database is back");
                    }
                }
                Err(error) => {
                    failures += 1;
                    // One failure is only a connection that had to be replaced.
                    if failures > 1
                        && logged_outage_at.is_none_or(|at| at.elapsed() > LOG_OUTAGE_EVERY)
                    {
                        let stale_seconds = self.staleness().as_secs();
                        tracing::error!(
                            %error,
                            stale_seconds,
                            "cannot follow the database; serving from memory"
                        );
                        logged_outage_at = Some(Instant::now());
                    }
                }
            }
            let until_next_poll = self.config.poll_interval.saturating_sub(started.elapsed());
            timeout(until_next_poll, changed.notified()).await.ok();
        }
    }

    async fn keep_issuers_fresh(self: &Arc<Self>) {
        loop {
            self.refresh_issuers();
            sleep(CHECK_ISSUERS_EVERY).await;
        }
    }

    async fn keep_sharing_last_use(&self) {
        let mut is_failing = false;
        loop {
            sleep(SHARE_LAST_USE_EVERY).await;
            self.budgets.forget_full(self.clock.steady());
            // While the database is away, an attempt would only keep real writes waiting.
            if !self.is_in_contact() {
                continue;
            }
            let shared = self.share_last_use().await;
            if let Some(error) = shared.as_ref().err().filter(|_| !is_failing) {
                tracing::warn!(%error, "cannot share when credentials were last used");
            }
            is_failing = shared.is_err();
        }
    }

    fn is_in_contact(&self) -> bool {
        self.staleness() < MAX_STALENESS_IN_CONTACT
    }

    async fn keep_erasing(&self) {
        loop {
            self.store.erase_old_copies().await;
            sleep(RETRY_ERASING_EVERY).await;
        }
    }

    async fn keep_rotating(&self) {
        loop {
            // While the database is away, the upcoming keys take over by their dates alone.
            if self.is_in_contact() && self.do_what_is_due().await.is_err() {
                sleep(PAUSE_AFTER_FAILED_ROTATION).await;
            } else {
                sleep(ROTATION_CHECK_INTERVAL).await;
            }
        }
    }
}
