//! When each access key and trust rule was last used. Requests note it in memory, and the
//! background shares it with the other replicas.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::RwLock;
use tokio::time::{sleep, timeout};

use crate::clock::{DAY, MAX_CLOCK_SKEW, Timestamp};
use crate::log_throttle::LogThrottle;
use crate::service::replica::Replica;
use crate::store::{LastUses, StoreError};

/// A credential that is gone may return with its keyset, so its time is kept for a while.
const KEEP_AFTER_LAST_USE: i64 = 30 * DAY;
const MAX_FORGOTTEN_AT_ONCE: usize = 100;
/// A use is saved within one period, and read by the others within the next.
const SHARE_EVERY: Duration = Duration::from_secs(15);
/// How long a stop waits for the times to be saved.
const LAST_SAVE_TIMEOUT: Duration = Duration::from_secs(2);

/// By the id of the credential.
pub struct LastUse {
    replica: Arc<Replica>,
    unsaved: RwLock<HashMap<String, AtomicI64>>,
    saved: ArcSwap<LastUses>,
}

impl LastUse {
    pub(super) fn new(replica: Arc<Replica>) -> Self {
        Self {
            replica,
            unsaved: RwLock::default(),
            saved: ArcSwap::default(),
        }
    }

    /// Quick enough for every request.
    pub fn note(&self, id: &str, now: Timestamp) {
        let unsaved = self.unsaved.read();
        if let Some(at) = unsaved.get(id) {
            return at.store(now, Ordering::Relaxed);
        }
        drop(unsaved);
        let mut unsaved = self.unsaved.write();
        unsaved.insert(id.to_owned(), now.into());
    }

    fn unsaved(&self) -> LastUses {
        let unsaved = self.unsaved.read();
        let copy = |(id, at): (&String, &AtomicI64)| (id.clone(), at.load(Ordering::Relaxed));
        unsaved.iter().map(copy).collect()
    }

    /// Runs until it is dropped.
    pub(super) async fn keep_sharing(&self) {
        let failure = LogThrottle::once();
        loop {
            sleep(SHARE_EVERY).await;
            if !self.replica.is_in_contact() {
                continue;
            }
            match self.share().await {
                Ok(()) => _ = failure.reset(),
                Err(error) if failure.admit().is_some() => {
                    tracing::warn!(%error, "cannot share when credentials were last used")
                }
                Err(_) => {}
            }
        }
    }

    /// For a stop, which it holds up only briefly.
    pub async fn save_a_last_time(&self) {
        let saved = timeout(LAST_SAVE_TIMEOUT, self.save()).await;
        if let Err(error) = saved.unwrap_or(Err(StoreError::Timeout)) {
            tracing::warn!(%error, "cannot save when credentials were last used");
        }
    }

    /// Saves this replica's uses, and reads those of the others.
    pub async fn share(&self) -> Result<(), StoreError> {
        let saving = self.save().await;
        let saved = Arc::new(self.replica.store().last_uses().await?);
        self.saved.store(saved.clone());
        let latest = self.latest_believable_use();
        let is_saved = |id: &String, at| saved.get(id).is_some_and(|it| (at..=latest).contains(it));
        self.unsaved
            .write()
            .retain(|id, at| !is_saved(id, *at.get_mut()));
        saving
    }

    async fn save(&self) -> Result<(), StoreError> {
        let unsaved = self.unsaved();
        if unsaved.is_empty() {
            return Ok(());
        }
        let saved = self.saved.load_full();
        let gone = self.long_gone(&saved);
        self.replica
            .store()
            .save_last_uses(&unsaved, &gone, self.latest_believable_use())
            .await
    }

    /// `None` if it was never used.
    pub fn of(&self, id: &str) -> Option<Timestamp> {
        let unsaved = self.unsaved.read();
        let here = unsaved.get(id).map(|at| at.load(Ordering::Relaxed));
        let saved = self.saved.load().get(id).copied();
        let is_from_a_wrong_clock = saved > Some(self.latest_believable_use());
        if here.is_some() && is_from_a_wrong_clock {
            here
        } else {
            here.max(saved)
        }
    }

    fn latest_believable_use(&self) -> Timestamp {
        self.replica.now() + MAX_CLOCK_SKEW
    }

    fn long_gone<'a>(&self, saved: &'a LastUses) -> Vec<&'a str> {
        let snapshot = self.replica.snapshot();
        // What cannot be read here may work on other replicas.
        if snapshot.unreadable_records().next().is_some() {
            return Vec::new();
        }
        let exists = |id: &str| {
            snapshot.access_key(id).is_some() || snapshot.trust_rules.rules().any(|it| it.id == id)
        };
        let long_ago = self.replica.now() - KEEP_AFTER_LAST_USE;
        saved
            .iter()
            .filter(|(id, at)| **at < long_ago && !exists(id))
            .map(|(id, _)| id.as_str())
            .take(MAX_FORGOTTEN_AT_ONCE)
            .collect()
    }
}
