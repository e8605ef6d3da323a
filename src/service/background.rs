//! What every replica does by itself: follow the database, and rotate keys that are due.

use std::sync::PoisonError;
use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::Service;
use crate::access::Caller;
use crate::clock::Timestamp;
use crate::error::Result;
use crate::keyset::Keyset;
use crate::store::{PATIENCE, StoreError};

const POLL: Duration = Duration::from_millis(250);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);
const REMINDER: Duration = Duration::from_secs(30);
/// A silent connection is given up this soon, so that a change still arrives within a second.
const LEAST_PATIENCE: Duration = Duration::from_millis(500);
const PARALLEL_ROTATIONS: usize = 4;

impl Service {
    /// Runs until it is dropped.
    pub async fn run_background(&self) {
        let changed = Notify::new();
        tokio::join!(
            self.store.database().listen(&changed),
            self.keep_following(&changed),
            self.keep_rotating()
        );
    }

    /// `patience` limits the wait for the database's first answer.
    pub async fn follow(&self, patience: Duration) -> Result<(), StoreError> {
        let (asked_at, base) = (Instant::now(), self.snapshot.load_full());
        let delta = self
            .store
            .changes_since(Some(&base.cursor), patience)
            .await?;
        self.install(&base, base.advanced(delta));
        *self
            .last_contact
            .lock()
            .unwrap_or_else(PoisonError::into_inner) = asked_at;
        Ok(())
    }

    /// For the start, before any request: a key added by hand can have taken over and expired during downtime.
    pub async fn close_gaps(&self) {
        // A failure is logged, and must not keep the other keysets from being served.
        self.rotate_where(|keyset, now| keyset.active_at(now).is_none())
            .await
            .ok();
    }

    pub async fn rotate_due(&self) -> Result<()> {
        self.rotate_where(|_, _| true).await
    }

    /// There is no leader. Under the write lock the first replica finds work, and the others find it done.
    async fn rotate_where(&self, wanted: fn(&Keyset, Timestamp) -> bool) -> Result<()> {
        let due: Vec<String> = {
            let (snapshot, now) = (self.snapshot(), self.now());
            let is_wanted = |name: &&str| {
                snapshot
                    .find(name)
                    .is_some_and(|loaded| wanted(&loaded.record.keyset, now))
            };
            snapshot
                .due_for_rotation(now)
                .filter(is_wanted)
                .map(str::to_owned)
                .collect()
        };
        let rotations = stream::iter(due).map(|name| async move {
            self.write(
                &Caller::internal("rotation"),
                |snapshot, transaction| match snapshot.find(&name) {
                    Some(loaded) => transaction.edit(&loaded.record, |_| Ok(())).map(drop),
                    None => Ok(()),
                },
            )
            .await
        });
        rotations
            .buffer_unordered(PARALLEL_ROTATIONS)
            .fold(Ok(()), |all, one| async { all.and(one) })
            .await
    }

    async fn keep_following(&self, changed: &Notify) {
        let (mut usual_patience, mut failures) = (PATIENCE, 0_u64);
        let mut complained_at: Option<Instant> = None;
        loop {
            // Now and then the full wait, in case the database is not gone but has become slow.
            let patience = if failures % 16 == 15 {
                PATIENCE
            } else {
                usual_patience
            };
            let started = Instant::now();
            match self.follow(patience).await {
                Ok(()) => {
                    (usual_patience, failures) =
                        ((4 * started.elapsed()).clamp(LEAST_PATIENCE, PATIENCE), 0);
                    complained_at
                        .take()
                        .inspect(|_| tracing::info!("the database is back"));
                }
                Err(error) => {
                    failures += 1;
                    if failures > 1 && complained_at.is_none_or(|at| at.elapsed() > REMINDER) {
                        tracing::error!(%error, stale_seconds = self.staleness().as_secs(), "cannot follow the database; serving from memory");
                        complained_at = Some(Instant::now());
                    }
                }
            }
            timeout(POLL.saturating_sub(started.elapsed()), changed.notified())
                .await
                .ok();
        }
    }

    async fn keep_rotating(&self) {
        loop {
            // While the database is away, the published upcoming keys take over by their dates alone.
            let failed = self.staleness() < 8 * POLL && self.rotate_due().await.is_err();
            sleep(if failed {
                PAUSE_AFTER_FAILURE
            } else {
                POLL / 2
            })
            .await;
        }
    }
}
