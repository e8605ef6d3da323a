//! The orders for keys in providers, as the snapshot holds them.

use std::sync::Arc;
use std::time::Duration;

use imbl::{OrdMap, OrdSet};

use crate::clock::Clock;
use crate::crypto::RemoteKey;
use crate::keyset::{KeyOrder, OrderState};
use crate::store::Slot;

/// How often a replica writes an order anew while its provider is at work.
pub const HEARTBEAT: Duration = Duration::from_secs(2);
/// After this long without a heartbeat, the replica is taken to have died. It is timed by each
/// replica that watches, so their clocks need not agree.
const PRESUMED_DEAD_AFTER: Duration = Duration::from_secs(6);

#[derive(Clone)]
pub struct OrderIndex {
    clock: Clock,
    /// By id.
    all: OrdMap<String, Arc<KeyOrder>>,
    /// Those whose key no keyset has taken, by keyset and id, with when each was read.
    open: OrdMap<(String, String), (Arc<KeyOrder>, Duration)>,
    /// The ids of those whose key the provider does not show yet.
    unshown: OrdSet<String>,
}

impl OrderIndex {
    pub(super) fn new(clock: Clock) -> Self {
        Self {
            clock,
            all: OrdMap::new(),
            open: OrdMap::new(),
            unshown: OrdSet::new(),
        }
    }

    pub(super) fn clock(&self) -> &Clock {
        &self.clock
    }

    /// Every order that can be read.
    pub fn all(&self) -> impl Iterator<Item = &KeyOrder> {
        self.all.values().map(Arc::as_ref)
    }

    pub fn get(&self, id: &str) -> Option<&KeyOrder> {
        self.all.get(id).map(Arc::as_ref)
    }

    /// Those for one keyset whose key it has not taken.
    pub fn open_for(&self, keyset: &str) -> impl Iterator<Item = &KeyOrder> + use<'_> {
        self.entries_for(keyset).map(|(order, _)| order.as_ref())
    }

    /// The keys that have been made for one keyset, and that it has not taken.
    pub fn keys_waiting_for(&self, keyset: &str) -> Vec<&RemoteKey> {
        self.open_for(keyset).filter_map(KeyOrder::key).collect()
    }

    /// Those for one keyset whose key is on its way, each with the moment on the steady clock at which
    /// that is no longer believed.
    pub fn in_progress_for(
        &self,
        keyset: &str,
    ) -> impl Iterator<Item = (&KeyOrder, Duration)> + use<'_> {
        self.entries_for(keyset).filter_map(|(order, read_at)| {
            let lapses_at = match order.state {
                OrderState::Making => *read_at + PRESUMED_DEAD_AFTER,
                OrderState::Unshown(_) => Duration::MAX,
                _ => return None,
            };
            (self.clock.steady() < lapses_at).then_some((order.as_ref(), lapses_at))
        })
    }

    /// Those whose key must be asked for.
    pub fn unshown(&self) -> impl Iterator<Item = &KeyOrder> {
        self.unshown.iter().filter_map(|id| self.get(id))
    }

    /// One that cannot be read is forgotten, so its key is never called unused.
    pub(super) fn apply(&mut self, id: String, slot: Slot<Arc<KeyOrder>>) {
        if let Some(earlier) = self.all.remove(&id) {
            self.open.remove(&(earlier.keyset.clone(), id.clone()));
            self.unshown.remove(&id);
        }
        let Slot::Present(order) = slot else {
            return;
        };
        if !matches!(order.state, OrderState::Stored(_) | OrderState::Dropped(_)) {
            let place = (order.keyset.clone(), id.clone());
            self.open
                .insert(place, (order.clone(), self.clock.steady()));
        }
        if matches!(order.state, OrderState::Unshown(_)) {
            self.unshown.insert(id.clone());
        }
        self.all.insert(id, order);
    }

    fn entries_for(
        &self,
        keyset: &str,
    ) -> impl Iterator<Item = &(Arc<KeyOrder>, Duration)> + use<'_> {
        let keyset = keyset.to_owned();
        let from_first = self.open.range((keyset.clone(), String::new())..);
        from_first
            .take_while(move |((name, _), _)| *name == keyset)
            .map(|(_, entry)| entry)
    }
}
