//! Having providers make the keys that this replica's writer has ordered.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::Rotator;
use crate::error::Result;
use crate::keyset::{KeyOrder, OrderState};
use crate::service::auth::Caller;
use crate::service::snapshot::HEARTBEAT;
use crate::service::write::SYSTEM;

/// How long a stop waits for keys that are being made, which would else be left over.
const WAIT_AT_STOP: Duration = Duration::from_secs(3);
const TRIES_TO_RECORD: usize = 5;

impl Rotator {
    /// Waits a little for the orders that are under way.
    pub async fn finish_orders(&self) {
        let all_finished = self.writer.placed_orders.wait_until_all_are_finished();
        timeout(WAIT_AT_STOP, all_finished).await.ok();
    }

    /// Runs until it is dropped. Each order is a task of its own, so a stop does not cut it short.
    pub(super) async fn keep_making(self: &Arc<Self>) {
        while let Some(order) = self.writer.placed_orders.next().await {
            let rotator = self.clone();
            tokio::spawn(async move {
                rotator.make(&order).await;
                rotator.writer.placed_orders.finish(&order);
            });
        }
    }

    async fn make(&self, order: &KeyOrder) {
        let Ok(provider) = self.providers.get(&order.provider) else {
            return;
        };
        let name = order.key_name();
        let mut generate = pin!(provider.generate(&name, order.spec));
        let generated = loop {
            let clock = self.replica.clock();
            match clock.until(clock.steady() + HEARTBEAT, &mut generate).await {
                Some(generated) => break generated,
                // At worst another replica makes a second key.
                None => self.record(order).await.ok(),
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
        self.writer
            .write(&Caller::internal(SYSTEM), |snapshot, transaction| {
                let stored = snapshot.orders.get(&order.id);
                if stored.is_none_or(|stored| stored.state == OrderState::Making) {
                    transaction.put_order(order.clone());
                }
                Ok(())
            })
            .await
    }
}
