//! What every replica does by itself: follow the database, and rotate keys that are due.

use std::sync::PoisonError;
use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::Service;
use crate::error::Result;
use crate::store::StoreError;

const POLL: Duration = Duration::from_millis(250);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);
const REMINDER: Duration = Duration::from_secs(30);
const PARALLEL_ROTATIONS: usize = 4;

impl Service {
    /// Runs until it is dropped.
    pub async fn run_background(&self) {
        let changed = Notify::new();
        tokio::join!(self.store.database().listen(&changed), self.keep_following(&changed), self.keep_rotating());
    }

    pub async fn follow(&self) -> Result<(), StoreError> {
        let (asked_at, base) = (Instant::now(), self.snapshot.load_full());
        let delta = self.store.changes_since(Some(&base.cursor)).await?;
        self.install(&base, base.advanced(delta));
        *self.last_contact.lock().unwrap_or_else(PoisonError::into_inner) = asked_at;
        Ok(())
    }

    /// There is no leader. Under the write lock the first replica finds work, and the others find it done.
    pub async fn rotate_due(&self) -> Result<()> {
        let due: Vec<String> = self.snapshot().due_for_rotation(self.now()).map(str::to_owned).collect();
        let rotations = stream::iter(due).map(|name| async move {
            self.write("rotation", |snapshot, transaction| match snapshot.find(&name) {
                Some(loaded) => transaction.edit(&loaded.record, |_| Ok(())).map(drop),
                None => Ok(()),
            })
            .await
        });
        rotations.buffer_unordered(PARALLEL_ROTATIONS).fold(Ok(()), |all, one| async { all.and(one) }).await
    }

    async fn keep_following(&self, changed: &Notify) {
        let mut complained_at: Option<Instant> = None;
        loop {
            match self.follow().await {
                Ok(()) if complained_at.take().is_some() => tracing::info!("the database is back"),
                Err(error) if complained_at.is_none_or(|at| at.elapsed() > REMINDER) => {
                    tracing::error!(%error, stale_seconds = self.staleness().as_secs(), "cannot follow the database; serving from memory");
                    complained_at = Some(Instant::now());
                }
                _ => {}
            }
            timeout(POLL, changed.notified()).await.ok();
        }
    }

    async fn keep_rotating(&self) {
        loop {
            // While the database is away, the published upcoming keys take over by their dates alone.
            let failed = self.staleness() < 8 * POLL && self.rotate_due().await.is_err();
            sleep(if failed { PAUSE_AFTER_FAILURE } else { POLL / 2 }).await;
        }
    }
}
