//! When each access key and trust rule was last used. Requests note it in memory, and the
//! background shares it with the other replicas.

use std::collections::HashMap;
use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, PoisonError, RwLock};

use arc_swap::ArcSwap;

use super::Service;
use crate::clock::{DAY, MAX_CLOCK_SKEW, Timestamp};
use crate::store::{LastUses, StoreError};

/// A credential that is gone may return with its keyset, so its time is kept for a while.
const KEEP_AFTER_LAST_USE: i64 = 30 * DAY;
const MAX_FORGOTTEN_AT_ONCE: usize = 100;

/// By the id of the credential.
#[derive(Default)]
pub struct LastUse {
    unsaved: RwLock<HashMap<String, AtomicI64>>,
    saved: ArcSwap<LastUses>,
}

impl LastUse {
    /// Quick enough for every request.
    pub fn note(&self, id: &str, now: Timestamp) {
        let unsaved = self.unsaved.read().unwrap_or_else(PoisonError::into_inner);
        if let Some(at) = unsaved.get(id) {
            return at.store(now, Ordering::Relaxed);
        }
        drop(unsaved);
        let mut unsaved = self.unsaved.write().unwrap_or_else(PoisonError::into_inner);
        unsaved.insert(id.to_owned(), now.into());
    }

    fn unsaved(&self) -> LastUses {
        let unsaved = self.unsaved.read().unwrap_or_else(PoisonError::into_inner);
        let copy = |(id, at): (&String, &AtomicI64)| (id.clone(), at.load(Ordering::Relaxed));
        unsaved.iter().map(copy).collect()
    }
}

impl Service {
    /// Saves this replica's uses, and reads those of the others.
    pub async fn share_last_use(&self) -> Result<(), StoreError> {
        let saving = self.save_last_use().await;
        let saved = Arc::new(self.store.last_uses().await?);
        self.last_use.saved.store(saved.clone());
        let latest = self.latest_believable_use();
        let is_saved = |id: &String, at| saved.get(id).is_some_and(|it| (at..=latest).contains(it));
        let unsaved = self.last_use.unsaved.write();
        unsaved
            .unwrap_or_else(PoisonError::into_inner)
            .retain(|id, at| !is_saved(id, *at.get_mut()));
        saving
    }

    pub(super) async fn save_last_use(&self) -> Result<(), StoreError> {
        let unsaved = self.last_use.unsaved();
        if unsaved.is_empty() {
            return Ok(());
        }
        let saved = self.last_use.saved.load_full();
        let gone = self.long_gone(&saved);
        self.store
            .save_last_uses(&unsaved, &gone, self.latest_believable_use())
            .await
    }

    /// `None` if it was never used.
    pub(super) fn last_used_at(&self, id: &str) -> Option<Timestamp> {
        let unsaved = self.last_use.unsaved.read();
        let unsaved = unsaved.unwrap_or_else(PoisonError::into_inner);
        let here = unsaved.get(id).map(|at| at.load(Ordering::Relaxed));
        let saved = self.last_use.saved.load().get(id).copied();
        let is_from_a_wrong_clock = saved > Some(self.latest_believable_use());
        if here.is_some() && is_from_a_wrong_clock {
            here
        } else {
            here.max(saved)
        }
    }

    fn latest_believable_use(&self) -> Timestamp {
        self.now() + MAX_CLOCK_SKEW
    }

    fn long_gone<'a>(&self, saved: &'a LastUses) -> Vec<&'a str> {
        let snapshot = self.snapshot();
        // What cannot be read here may work on other replicas.
        if snapshot.unreadable_records().next().is_some() {
            return Vec::new();
        }
        let exists = |id: &str| {
            snapshot.access_key(id).is_some() || snapshot.trust_rules.rules().any(|it| it.id == id)
        };
        let long_ago = self.now() - KEEP_AFTER_LAST_USE;
        saved
            .iter()
            .filter(|(id, at)| **at < long_ago && !exists(id))
            .map(|(id, _)| id.as_str())
            .take(MAX_FORGOTTEN_AT_ONCE)
            .collect()
    }
}
