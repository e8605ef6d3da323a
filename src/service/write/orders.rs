//! The writer's side of an order for a provider's key: placing it, and waiting for the key.
//!
//! 1. A change finds that it lacks a key. In place of the change an order is committed, unless some
//!    replica is already at work on one.
//! 2. The rotator of the replica that placed the order calls the provider, and commits the order as
//!    ready.
//!    If the provider has made the key and does not show it yet, every replica asks for it until it does.
//! 3. The change runs again, on whichever replica, and takes the key.

use std::collections::HashMap;
use std::time::Duration;

use tokio::sync::{Mutex, mpsc, watch};

use crate::clock::{DAY, Timestamp};
use crate::error::{Code, Error, Result};
use crate::keyset::{KeyOrder, Lack, OrderState, Urgency};
use crate::provider::Providers;
use crate::service::replica::Replica;
use crate::service::snapshot::OrderIndex;

/// How long a change waits for a key. It leaves time to respond within five seconds.
const USUAL_WAIT: Duration = Duration::from_millis(3500);
/// For a large RSA key that is needed at once, as long as the provider answers pings.
const LONGEST_WAIT: Duration = Duration::from_secs(100);
/// For a change that revokes a key. A provider that works has made the next key by then.
pub(super) const BRIEF_WAIT: Duration = Duration::from_millis(400);
/// How many more keys rotation may order for one keyset in a day, in place of keys that may exist and
/// cannot be looked up.
const MAX_REPLACEMENTS_IN_A_DAY: usize = 3;
const PING_WHILE_WAITING_EVERY: Duration = Duration::from_secs(1);

/// An order to store, and to work on.
pub struct Placement {
    pub order: KeyOrder,
    /// The same order as it was left, if it is being taken up again.
    pub earlier: Option<KeyOrder>,
    /// Another order to store, which this one takes the place of.
    pub(super) replaced: Option<KeyOrder>,
}

/// The orders that this replica has placed and not finished.
pub struct PlacedOrders {
    sender: mpsc::UnboundedSender<Placement>,
    receiver: Mutex<mpsc::UnboundedReceiver<Placement>>,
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
    pub(super) fn add(&self, placement: Placement) {
        let order = &placement.order;
        self.unfinished
            .send_modify(|counts| *counts.entry(order.provider.clone()).or_default() += 1);
        self.sender.send(placement).ok();
    }

    /// Waits for an order to work on. It counts as unfinished until `finish`.
    pub async fn next(&self) -> Option<Placement> {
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

/// An order for each of one keyset's `lacks` whose key is not on its way. Wherever it can, it takes up
/// an earlier order, so that a provider which keeps failing fills neither itself nor the database.
pub fn orders_to_place(
    lacks: &[Lack],
    orders: &OrderIndex,
    providers: &Providers,
    now: Timestamp,
) -> Result<Vec<Placement>> {
    let Some(Lack {
        keyset, provider, ..
    }) = lacks.first()
    else {
        return Ok(Vec::new());
    };
    let finds_keys_by_name = providers.get(provider)?.finds_keys_by_name();
    let is_recent = |order: &KeyOrder| now - order.began_at < DAY;
    let mut in_progress: Vec<_> = orders
        .in_progress_for(keyset)
        .map(|(order, _)| order)
        .collect();
    let replaced = || {
        orders
            .open_for(keyset)
            .filter(|it| it.state == OrderState::Replaced)
    };
    let mut replacements = replaced().filter(|order| is_recent(order)).count();
    // Version 0.2 may have left thousands, which must not use up the replacements of every day, nor
    // count against the keys that follow one which came.
    let last_replacement = replaced().map(|order| order.began_at).max();
    let answered = orders
        .all()
        .filter(|it| it.keyset == *keyset && it.key().is_some());
    let last_answered = answered.map(|order| order.began_at).max();
    let is_still_owed = |order: &KeyOrder| {
        let began_at = Some(order.began_at);
        (is_recent(order) || began_at == last_replacement) && began_at >= last_answered
    };
    let mut left = Vec::new();
    for order in orders
        .open_for(keyset)
        .filter(|it| !in_progress.contains(it))
    {
        match order.state {
            OrderState::Making | OrderState::Unanswered
                if finds_keys_by_name || is_still_owed(order) =>
            {
                left.push(order.with_state(OrderState::Unanswered));
            }
            // The change was offered those that it may take.
            OrderState::Ready(_) if order.ready_key_at(now).is_none() => left.push(order.clone()),
            OrderState::Failed => left.push(order.clone()),
            _ => {}
        }
    }
    // A key that is known to exist is the first choice.
    left.sort_by_key(|order| (order.key().is_none(), order.state != OrderState::Failed));

    let can_wait = lacks.iter().all(|lack| lack.urgency != Urgency::AtOnce);
    let mut placements = Vec::new();
    for lack in lacks {
        if take_first(&mut in_progress, |order| order.fills(lack)).is_some() {
            continue;
        }
        let mut placement = Placement {
            order: KeyOrder::new(lack, now),
            earlier: None,
            replaced: None,
        };
        match take_first(&mut left, |order| order.fills(lack)) {
            Some(lost) if lost.state == OrderState::Unanswered && !finds_keys_by_name => {
                if replacements >= MAX_REPLACEMENTS_IN_A_DAY && can_wait {
                    return Err(too_many_replacements(provider));
                }
                replacements += 1;
                placement.replaced = Some(KeyOrder {
                    began_at: now,
                    ..lost.with_state(OrderState::Replaced)
                });
            }
            Some(earlier) => {
                placement.order.id = earlier.id.clone();
                placement.earlier = Some(earlier);
            }
            None => {}
        }
        placements.push(placement);
    }
    Ok(placements)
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
    orders_to_place(lacks, &replica.snapshot().orders, providers, replica.now())?;
    let until_out_of_time = async {
        let is_slow = |lack: &Lack| lack.urgency == Urgency::AtOnce && lack.spec.is_slow_to_make();
        if lacks.iter().all(|lack| lack.urgency == Urgency::Briefly) {
            return clock.sleep_until(started + BRIEF_WAIT).await;
        }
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
        () = until_out_of_time => Err(not_made_in_time(&provider.name)),
        () = until_an_order_has_ended(replica, lacks) => Ok(()),
    }
}

pub(super) fn not_made_in_time(provider: &str) -> Error {
    Code::ProviderUnavailable.because(format!(
        "provider '{provider}': it has not made or shown the key in time; if it still does, the next \
         try takes that key"
    ))
}

fn too_many_replacements(provider: &str) -> Error {
    Code::ProviderUnavailable.because(format!(
        "provider '{provider}': it keeps giving no response when asked for a key, and each try may \
         have made one, so rotation waits for up to a day; 'provider unused' lists such keys"
    ))
}

async fn until_an_order_has_ended(replica: &Replica, lacks: &[Lack]) {
    let mut snapshots = replica.watch();
    loop {
        let lapses: Vec<_> = {
            let snapshot = replica.snapshot();
            let in_progress = snapshot.orders.in_progress_for(&lacks[0].keyset);
            let awaited = in_progress.filter(|(order, _)| lacks.iter().any(|it| order.fills(it)));
            awaited.map(|(_, lapses_at)| lapses_at).collect()
        };
        if lapses.len() < lacks.len() {
            return;
        }
        let latest = replica.clock().steady() + LONGEST_WAIT;
        let first_lapse = lapses.into_iter().fold(latest, Duration::min);
        replica
            .clock()
            .until(first_lapse, snapshots.changed())
            .await;
    }
}

fn take_first<T>(items: &mut Vec<T>, is_wanted: impl Fn(&T) -> bool) -> Option<T> {
    let index = items.iter().position(is_wanted)?;
    Some(items.remove(index))
}
