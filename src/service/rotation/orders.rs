//! Having a provider make keys, without holding the write lock and only once for all replicas.
//!
//! 1. A change finds that it lacks a key. Instead of the change, an order is committed, unless some
//!    replica is already at work on one.
//! 2. The replica that placed the order calls the provider, and commits the order as ready.
//! 3. The change runs again, on whichever replica, and takes the key.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use tokio::sync::{Mutex, mpsc};
use tokio::time::{sleep, timeout};

use super::order_index::HEARTBEAT;
use super::{Caller, SYSTEM, Service, Snapshot};
use crate::crypto::{KnownProviders, Lack, Need};
use crate::error::{Code, Error, Result};
use crate::keyset::{KeyOrder, Keyset, OrderState};

/// How long a change waits for a key. It leaves time to answer within five seconds.
const USUAL_WAIT: Duration = Duration::from_millis(3500);
/// For a large RSA key that is needed at once, as long as the provider answers pings.
const LONGEST_WAIT: Duration = Duration::from_secs(100);
const FIRST_PING_AFTER: Duration = Duration::from_secs(1);
const LOOK_FOR_THE_KEY_EVERY: Duration = Duration::from_millis(10);
/// How long a stop waits for keys that are being made, which would else be left over.
const WAIT_AT_STOP: Duration = Duration::from_secs(3);
/// Rotation places no more orders while this replica has this many for one provider.
const MAX_ORDERS_BY_ROTATION: usize = 4;
const TRIES_TO_RECORD: usize = 5;

/// The orders that this replica has placed and not finished.
pub struct Workshop {
    placed: mpsc::UnboundedSender<KeyOrder>,
    to_do: Mutex<mpsc::UnboundedReceiver<KeyOrder>>,
    /// By the name of the provider.
    unfinished: Vec<(String, AtomicUsize)>,
}

/// What a change that was not committed is waiting for.
pub struct Awaited {
    /// A folded name.
    pub keyset: String,
    pub lacks: Vec<Lack>,
}

impl Workshop {
    pub fn new<'a>(providers: impl Iterator<Item = &'a str>) -> Self {
        let (placed, to_do) = mpsc::unbounded_channel();
        Self {
            placed,
            to_do: Mutex::new(to_do),
            unfinished: providers.map(|name| (name.to_owned(), 0.into())).collect(),
        }
    }

    /// For an order that has been committed.
    pub fn begin(&self, order: KeyOrder) {
        if let Some(count) = self.count_of(&order.provider) {
            count.fetch_add(1, Ordering::SeqCst);
            self.placed.send(order).ok();
        }
    }

    /// Waits a little for the orders that are under way.
    pub async fn finish(&self) {
        let started = Instant::now();
        let is_busy = || {
            self.unfinished
                .iter()
                .any(|(name, _)| self.unfinished(name) > 0)
        };
        while is_busy() && started.elapsed() < WAIT_AT_STOP {
            sleep(LOOK_FOR_THE_KEY_EVERY).await;
        }
    }

    fn unfinished(&self, provider: &str) -> usize {
        self.count_of(provider)
            .map_or(0, |count| count.load(Ordering::SeqCst))
    }

    fn count_of(&self, provider: &str) -> Option<&AtomicUsize> {
        let entry = self.unfinished.iter().find(|(name, _)| name == provider);
        entry.map(|(_, count)| count)
    }
}

impl Awaited {
    /// An order for each key that nobody is making yet.
    pub fn orders_to_place(&self, snapshot: &Snapshot, now: i64) -> Vec<KeyOrder> {
        let orders = &snapshot.orders;
        let mut in_progress: Vec<_> = orders.in_progress_for(&self.keyset).collect();
        let has_failed = |order: &&KeyOrder| order.state == OrderState::Failed;
        let mut failed: Vec<_> = orders.open_for(&self.keyset).filter(has_failed).collect();
        let mut to_place = Vec::new();
        for lack in &self.lacks {
            if take_one_for(lack, &mut in_progress).is_some() {
                continue;
            }
            let mut order = KeyOrder::new(&self.keyset, lack, now);
            // So that a provider which keeps refusing does not fill the database with records.
            if let Some(earlier) = take_one_for(lack, &mut failed) {
                order.id = earlier.id.clone();
            }
            to_place.push(order);
        }
        to_place
    }

    fn may_take_long(&self) -> bool {
        let is_slow = |lack: &Lack| lack.need == Need::AtOnce && lack.spec.is_slow_to_make();
        self.lacks.iter().any(is_slow)
    }
}

impl Service {
    /// Ends when the change that began at `since` should run again. An error is the reason why it
    /// must then do without the keys that are still missing.
    pub(super) async fn wait_for_keys(&self, awaited: &Awaited, since: Duration) -> Result<()> {
        let Some(lack) = awaited.lacks.first() else {
            return Ok(());
        };
        let provider = self.config.providers.get(&lack.provider)?;
        let until_made = async {
            loop {
                sleep(LOOK_FOR_THE_KEY_EVERY).await;
                if !self.is_being_made_for(&awaited.keyset) {
                    return;
                }
            }
        };
        let until_out_of_time = async {
            if awaited.may_take_long() {
                self.clock
                    .sleep_until(self.clock.steady() + FIRST_PING_AFTER)
                    .await;
                while self.clock.since(since) < LONGEST_WAIT && provider.ping().await {
                    self.clock
                        .sleep_until(self.clock.steady() + FIRST_PING_AFTER)
                        .await;
                }
            } else {
                self.clock.sleep_until(since + USUAL_WAIT).await;
            }
        };
        tokio::select! {
            () = until_made => Ok(()),
            () = until_out_of_time => Err(not_made_in_time(&lack.provider)),
        }
    }

    /// Whether rotation can get anywhere with this keyset now. If not, it need not take the lock.
    pub(super) fn is_ready_to_rotate(&self, name: &str, keyset: &Keyset) -> bool {
        let settings = &keyset.settings;
        let Some((provider, policy)) = settings.provider.as_ref().zip(settings.rotation) else {
            return true;
        };
        if keyset.needs_mending(self.now()) {
            return true;
        }
        let can_make = self.config.providers.check_can_make(provider, policy.spec);
        if can_make.is_err() {
            // Once, to retire the key that was replaced. From then on it only awaits a key.
            return !keyset.awaits_a_key_at(keyset.history.as_of);
        }
        !self.is_being_made_for(name) && self.workshop.unfinished(provider) < MAX_ORDERS_BY_ROTATION
    }

    /// Runs until it is dropped. Each order is a task of its own, so a stop does not cut it short.
    pub(super) async fn keep_making(self: &Arc<Self>) {
        let mut to_do = self.workshop.to_do.lock().await;
        while let Some(order) = to_do.recv().await {
            let service = self.clone();
            tokio::spawn(async move {
                service.make(&order).await;
                if let Some(count) = service.workshop.count_of(&order.provider) {
                    count.fetch_sub(1, Ordering::SeqCst);
                }
            });
        }
    }

    async fn make(&self, order: &KeyOrder) {
        let Ok(provider) = self.config.providers.get(&order.provider) else {
            return;
        };
        let name = order.key_name();
        let mut generate = pin!(provider.generate(&name, order.spec));
        let generated = loop {
            match timeout(HEARTBEAT, &mut generate).await {
                Ok(generated) => break generated,
                // At worst another replica makes a second key.
                Err(_) => self.record(order).await.ok(),
            };
        };
        let finished = order.with_state(match generated {
            Ok(key) => OrderState::Ready(key),
            Err(failure) if failure.may_exist => OrderState::Unanswered,
            Err(_) => OrderState::Failed,
        });
        for _ in 0..TRIES_TO_RECORD {
            if self.record(&finished).await.is_ok() {
                break;
            }
            sleep(HEARTBEAT).await;
        }
        if finished.key().is_some() {
            // The next round of rotation would do the same, but a stop may come first.
            self.rotate_if_due(order.keyset.clone()).await.ok();
        }
    }

    /// An order that has moved on is left alone: an earlier commit that got no answer went through.
    async fn record(&self, order: &KeyOrder) -> Result<()> {
        self.write(&Caller::internal(SYSTEM), |snapshot, transaction| {
            let stored = snapshot.orders.get(&order.id);
            if stored.is_none_or(|stored| stored.state == OrderState::Making) {
                transaction.put_order(order.clone());
            }
            Ok(())
        })
        .await
    }

    fn is_being_made_for(&self, keyset: &str) -> bool {
        let snapshot = self.snapshot();
        snapshot.orders.in_progress_for(keyset).next().is_some()
    }
}

fn take_one_for<'a>(lack: &Lack, orders: &mut Vec<&'a KeyOrder>) -> Option<&'a KeyOrder> {
    let index = orders.iter().position(|order| order.fills(lack))?;
    Some(orders.swap_remove(index))
}

fn not_made_in_time(provider: &str) -> Error {
    Code::ProviderUnavailable.because(format!(
        "provider '{provider}': it has not made the key in time; if it still does, the next try \
         takes that key"
    ))
}
