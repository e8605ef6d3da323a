//! The orders for keys in providers, as the snapshot holds them.

use std::sync::Arc;
use std::time::Duration;

use imbl::OrdMap;

use crate::clock::Clock;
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
    /// Those that can still lead to a key in a keyset, by keyset and id, with when each was read.
    open: OrdMap<(String, String), (Arc<KeyOrder>, Duration)>,
}

impl OrderIndex {
    pub(super) fn new(clock: Clock) -> Self {
        Self {
            clock,
            all: OrdMap::new(),
            open: OrdMap::new(),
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

    /// Those for one keyset that are being made, have failed or are ready.
    pub fn open_for(&self, keyset: &str) -> impl Iterator<Item = &KeyOrder> + use<'_> {
        self.entries_for(keyset).map(|(order, _)| order.as_ref())
    }

    /// Those for one keyset that some replica is working on, each with the moment on the steady
    /// clock at which that replica is taken to have died.
    pub fn in_progress_for(&self, keyset: &str) -> impl Iterator<Item = (&KeyOrder, Duration)> {
        self.entries_for(keyset)
            .filter(|(order, _)| order.state == OrderState::Making)
            .map(|(order, read_at)| (order.as_ref(), *read_at + PRESUMED_DEAD_AFTER))
            .filter(|(_, dead_at)| self.clock.steady() < *dead_at)
    }

    /// One that cannot be read is forgotten, so its key is never called unused.
    pub(super) fn apply(&mut self, id: String, slot: Slot<Arc<KeyOrder>>) {
        if let Some(earlier) = self.all.remove(&id) {
            self.open.remove(&(earlier.keyset.clone(), id.clone()));
        }
        let Slot::Present(order) = slot else {
            return;
        };
        match order.state {
            OrderState::Making | OrderState::Failed | OrderState::Ready(_) => {
                let place = (order.keyset.clone(), id.clone());
                self.open
                    .insert(place, (order.clone(), self.clock.steady()));
            }
            OrderState::Unanswered | OrderState::Stored(_) => {}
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
