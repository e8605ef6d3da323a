//! The writer's side of an order for a provider's key: placing it, and waiting for the key.
//!
//! 1. A change finds that it lacks a key. In place of the change an order is committed, unless some
//!    replica is already at work on one.
//! 2. The rotator of the replica that placed the order calls the provider, and commits the order as
//!    ready.
//! 3. The change runs again, on whichever replica, and takes the key.

use std::collections::HashMap;
use std::time::Duration;

use tokio::sync::{Mutex, mpsc, watch};

use crate::clock::Timestamp;
use crate::error::{Code, Error, Result};
use crate::keyset::{KeyOrder, Lack, Need, OrderState, Urgency};
use crate::provider::Providers;
use crate::service::replica::Replica;
use crate::service::snapshot::OrderIndex;

/// How long a change waits for a key. It leaves time to respond within five seconds.
const USUAL_WAIT: Duration = Duration::from_millis(3500);
/// For a large RSA key that is needed at once, as long as the provider answers pings.
const LONGEST_WAIT: Duration = Duration::from_secs(100);
const PING_WHILE_WAITING_EVERY: Duration = Duration::from_secs(1);

/// The orders that this replica has placed and not finished.
pub struct PlacedOrders {
    sender: mpsc::UnboundedSender<KeyOrder>,
    receiver: Mutex<mpsc::UnboundedReceiver<KeyOrder>>,
    /// How many, by the name of the provider.
    unfinished: watch::Sender<HashMap<String, usize>>,
}

impl PlacedOrders {
    pub(super) fn new() -> Self {
        let (sender, receiver) = mpsc::unbounded_channel();
        Self {
            sender,
            receiver: Mutex::new(receiver),
            unfinished: watch::Sender::default(),
        }
    }

    /// For an order that has been committed.
    pub(super) fn add(&self, order: KeyOrder) {
        self.unfinished
            .send_modify(|counts| *counts.entry(order.provider.clone()).or_default() += 1);
        self.sender.send(order).ok();
    }

    /// Waits for an order to work on. It counts as unfinished until `finish`.
    pub async fn next(&self) -> Option<KeyOrder> {
        self.receiver.lock().await.recv().await
    }

    pub fn finish(&self, order: &KeyOrder) {
        self.unfinished
            .send_modify(|counts| *counts.entry(order.provider.clone()).or_insert(1) -= 1);
    }

    pub fn unfinished_for(&self, provider: &str) -> usize {
        self.unfinished.borrow().get(provider).copied().unwrap_or(0)
    }

    pub async fn wait_until_all_are_finished(&self) {
        let mut counts = self.unfinished.subscribe();
        counts
            .wait_for(|it| it.values().all(|count| *count == 0))
            .await
            .ok();
    }
}

/// An order for each key of `need` that nobody is making yet.
pub(super) fn orders_to_place(need: &Need, orders: &OrderIndex, now: Timestamp) -> Vec<KeyOrder> {
    let Need::ProviderKeys(lacks) = need else {
        return Vec::new();
    };
    let keyset = &lacks[0].keyset;
    let mut in_progress: Vec<_> = orders
        .in_progress_for(keyset)
        .map(|(order, _)| order)
        .collect();
    let has_failed = |order: &&KeyOrder| order.state == OrderState::Failed;
    let mut failed: Vec<_> = orders.open_for(keyset).filter(has_failed).collect();
    let mut to_place = Vec::new();
    for lack in lacks {
        if take_one_for(lack, &mut in_progress).is_some() {
            continue;
        }
        let mut order = KeyOrder::new(lack, now);
        // So that a provider which keeps refusing does not fill the database with records.
        if let Some(earlier) = take_one_for(lack, &mut failed) {
            order.id = earlier.id.clone();
        }
        to_place.push(order);
    }
    to_place
}

/// Ends when the change that began at `started` should run again. An error is the reason why it
/// must then do without the keys that are still missing.
pub(super) async fn wait_for_keys(
    replica: &Replica,
    providers: &Providers,
    lacks: &[Lack],
    started: Duration,
) -> Result<()> {
    let clock = replica.clock();
    let provider = providers.get(&lacks[0].provider)?;
    let until_out_of_time = async {
        let is_slow = |lack: &Lack| lack.urgency == Urgency::AtOnce && lack.spec.is_slow_to_make();
        if !lacks.iter().any(is_slow) {
            return clock.sleep_until(started + USUAL_WAIT).await;
        }
        loop {
            clock
                .sleep_until(clock.steady() + PING_WHILE_WAITING_EVERY)
                .await;
            if clock.since(started) >= LONGEST_WAIT || !provider.ping().await {
                return;
            }
        }
    };
    tokio::select! {
        biased;
        () = until_out_of_time => Err(not_made_in_time(lacks)),
        () = until_nothing_is_in_progress(replica, &lacks[0].keyset) => Ok(()),
    }
}

pub(super) fn not_made_in_time(lacks: &[Lack]) -> Error {
    Code::ProviderUnavailable.because(format!(
        "provider '{}': it has not made the key in time; if it still does, the next try takes that \
         key",
        lacks[0].provider
    ))
}

async fn until_nothing_is_in_progress(replica: &Replica, keyset: &str) {
    let mut snapshots = replica.watch();
    loop {
        let first_to_lapse = {
            let snapshot = replica.snapshot();
            let in_progress = snapshot.orders.in_progress_for(keyset);
            in_progress.map(|(_, dead_at)| dead_at).min()
        };
        let Some(deadline) = first_to_lapse else {
            return;
        };
        replica.clock().until(deadline, snapshots.changed()).await;
    }
}

fn take_one_for<'a>(lack: &Lack, orders: &mut Vec<&'a KeyOrder>) -> Option<&'a KeyOrder> {
    let index = orders.iter().position(|order| order.fills(lack))?;
    Some(orders.swap_remove(index))
}
