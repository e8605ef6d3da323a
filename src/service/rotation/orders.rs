//! Having providers make the keys that were ordered, and asking for those that they do not show yet.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use tokio::time::{sleep, timeout};

use super::Rotator;
use crate::error::Result;
use crate::keyset::{KeyOrder, OrderState};
use crate::provider::Provider;
use crate::service::auth::Caller;
use crate::service::snapshot::HEARTBEAT;
use crate::service::write::{Placement, SYSTEM};

/// How long a stop waits for keys that are being made, which would else be left over.
const WAIT_AT_STOP: Duration = Duration::from_secs(3);
/// While a caller may still be waiting for a key that is not shown.
const ASK_AT_FIRST_EVERY: Duration = Duration::from_millis(150);
const ASK_OFTEN_FOR: Duration = Duration::from_secs(4);
const ASK_LATER_EVERY: Duration = Duration::from_secs(2);
const PARALLEL_QUESTIONS: usize = 16;

/// When a key was first asked for, and when it is next, by the steady clock.
#[derive(Clone, Copy)]
struct Asking {
    since: Duration,
    next: Duration,
}

impl Rotator {
    /// Waits a little for the orders that are under way. The next start takes up the rest.
    pub async fn finish_orders(&self) {
        let all_finished = self.writer.placed_orders.wait_until_all_are_finished();
        timeout(WAIT_AT_STOP, all_finished).await.ok();
        self.making.lock().abort_all();
    }

    /// Runs until it is dropped. Each order is a task of its own, so a stop does not cut it short.
    pub(super) async fn keep_making(self: &Arc<Self>) {
        while let Some(placement) = self.writer.placed_orders.next().await {
            let rotator = self.clone();
            let mut making = self.making.lock();
            while making.try_join_next().is_some() {}
            making.spawn(async move {
                rotator.make(&placement).await;
                rotator.writer.placed_orders.finish(&placement.order);
            });
        }
    }

    /// Runs until it is dropped. Asking changes nothing, so every replica does it, and nothing is
    /// written until the key is there.
    pub(super) async fn keep_asking(&self) {
        let clock = self.replica.clock();
        let mut snapshots = self.replica.watch();
        let mut schedule: HashMap<String, Asking> = HashMap::new();
        loop {
            let now = clock.steady();
            let unshown: Vec<_> = self.replica.snapshot().orders.unshown().cloned().collect();
            let mut earlier = std::mem::take(&mut schedule);
            let mut due = Vec::new();
            for order in unshown {
                let first = Asking {
                    since: now,
                    next: now,
                };
                let mut asking = earlier.remove(&order.id).unwrap_or(first);
                let id = order.id.clone();
                if asking.next <= now {
                    let is_new = now - asking.since < ASK_OFTEN_FOR;
                    asking.next = now
                        + if is_new {
                            ASK_AT_FIRST_EVERY
                        } else {
                            ASK_LATER_EVERY
                        };
                    due.push(order);
                }
                schedule.insert(id, asking);
            }
            let questions = stream::iter(due).map(|order| self.ask_for(order));
            questions.buffer_unordered(PARALLEL_QUESTIONS).count().await;

            let next = schedule.values().map(|asking| asking.next);
            clock
                .until(
                    next.fold(now + ASK_LATER_EVERY, Duration::min),
                    snapshots.changed(),
                )
                .await;
        }
    }

    async fn ask_for(&self, order: KeyOrder) -> Result<()> {
        let provider = self.providers.get(&order.provider)?;
        if let Some(ready @ OrderState::Ready(_)) = provider.look_up(&order).await? {
            self.record(&order.state, order.with_state(ready)).await?;
        }
        Ok(())
    }

    async fn make(&self, placement: &Placement) {
        let order = &placement.order;
        let Ok(provider) = self.providers.get(&order.provider) else {
            return;
        };
        let clock = self.replica.clock();
        let mut making = pin!(find_or_generate(provider, placement));
        let finished = loop {
            match clock.until(clock.steady() + HEARTBEAT, &mut making).await {
                Some(finished) => break finished,
                // Without it, another replica takes the order up.
                None => self.record(&order.state, order.clone()).await.ok(),
            };
        };
        // Only this replica knows the outcome, so it is kept for as long as the database is away.
        while self.record(&order.state, finished.clone()).await.is_err() {
            sleep(HEARTBEAT).await;
        }
        if finished.key().is_some() {
            // The next round of rotation would do the same, but a stop may come first.
            self.rotate_if_due(order.keyset.clone()).await.ok();
        }
    }

    /// Stores `order`, unless it has left the state `from`: another replica or an earlier commit got
    /// there first.
    async fn record(&self, from: &OrderState, mut order: KeyOrder) -> Result<()> {
        let has_just_come = matches!(from, OrderState::Unshown(_));
        let system = Caller::internal(SYSTEM);
        self.writer
            .write(&system, |snapshot, transaction| {
                if has_just_come {
                    // However long it took, a keyset gets the usual time to take it.
                    order.began_at = transaction.now;
                }
                // If the database has lost the order, the key would be left without a trace.
                let stored = snapshot.orders.get(&order.id);
                if stored.map_or(!has_just_come, |stored| stored.state == *from) {
                    transaction.put_order(order.clone());
                }
                Ok(())
            })
            .await
    }
}

/// Gives the order as it is afterwards.
async fn find_or_generate(
    provider: &Provider,
    Placement { order, earlier, .. }: &Placement,
) -> KeyOrder {
    let may_have_a_key = earlier.as_ref().filter(|it| it.state != OrderState::Failed);
    if let Some(earlier) = may_have_a_key {
        match provider.look_up(earlier).await {
            Ok(Some(state)) => return order.with_state(state),
            Ok(None) => {}
            Err(_) => return earlier.clone(),
        }
    }
    order.with_state(match provider.generate(order).await {
        // The earlier try may yet turn out to have worked.
        OrderState::Failed if may_have_a_key.is_some() => OrderState::Unanswered,
        state => state,
    })
}
