//! The orders for keys in providers, as the snapshot holds them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use imbl::OrdMap;

use crate::keyset::{KeyOrder, OrderState};
use crate::store::Slot;

/// How often a replica writes an order anew while its provider is at work.
pub const HEARTBEAT: Duration = Duration::from_secs(2);
/// After this long without a heartbeat, the replica is taken to have died. It is timed by each
/// replica that watches, so their clocks need not agree.
const PRESUMED_DEAD_AFTER: Duration = Duration::from_secs(6);

#[derive(Clone, Default)]
pub struct OrderIndex {
    /// By id.
    all: OrdMap<String, Arc<KeyOrder>>,
    /// Those that can still lead to a key in a keyset, by keyset and id, with when each was read.
    open: OrdMap<(String, String), (Arc<KeyOrder>, Instant)>,
}

impl OrderIndex {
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

    /// Those for one keyset that some replica is working on.
    pub fn in_progress_for(&self, keyset: &str) -> impl Iterator<Item = &KeyOrder> {
        let is_alive = |(order, read_at): &&(Arc<KeyOrder>, Instant)| {
            order.state == OrderState::Making && read_at.elapsed() < PRESUMED_DEAD_AFTER
        };
        let alive = self.entries_for(keyset).filter(is_alive);
        alive.map(|(order, _)| order.as_ref())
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
                self.open.insert(place, (order.clone(), Instant::now()));
            }
            OrderState::Unanswered | OrderState::Stored(_) => {}
        }
        self.all.insert(id, order);
    }

    fn entries_for(
        &self,
        keyset: &str,
    ) -> impl Iterator<Item = &(Arc<KeyOrder>, Instant)> + use<'_> {
        let keyset = keyset.to_owned();
        let from_first = self.open.range((keyset.clone(), String::new())..);
        from_first
            .take_while(move |((name, _), _)| *name == keyset)
            .map(|(_, entry)| entry)
    }
}
