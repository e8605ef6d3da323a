//! Rotation on a schedule, and the orders for keys in providers.
//!
//! There is no leader. Every replica looks for keysets that are due. Under the write lock the first
//! one finds work, and the others find it done.

mod orders;

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::auth::Caller;
use super::pool::Pools;
use super::replica::Replica;
use super::snapshot::Snapshot;
use super::write::{SYSTEM, Terms, Transaction, Writer, orders_to_place};
use crate::clock::{MAX_CLOCK_SKEW, Timestamp};
use crate::error::{Code, Result};
use crate::keyset::{Keyset, KnownProviders};
use crate::provider::Providers;

const ROTATION_CHECK_INTERVAL: Duration = Duration::from_millis(125);
const PAUSE_AFTER_FAILED_ROTATION: Duration = Duration::from_secs(1);
const PARALLEL_ROTATIONS: usize = 4;
/// Rotation places no more orders while this replica has this many for one provider.
const MAX_ORDERS_BY_ROTATION: usize = 4;

/// Makes the changes that no caller asks for.
pub struct Rotator {
    replica: Arc<Replica>,
    writer: Arc<Writer>,
    pools: Arc<Pools>,
    providers: Arc<Providers>,
    /// A task for each order that this replica is at work on.
    making: Mutex<JoinSet<()>>,
}

impl Rotator {
    pub fn new(
        replica: &Arc<Replica>,
        writer: &Arc<Writer>,
        pools: &Arc<Pools>,
        providers: &Arc<Providers>,
    ) -> Self {
        Self {
            replica: replica.clone(),
            writer: writer.clone(),
            pools: pools.clone(),
            providers: providers.clone(),
            making: Mutex::default(),
        }
    }

    /// Runs until it is dropped.
    pub async fn run(self: &Arc<Self>) {
        tokio::join!(self.keep_rotating(), self.keep_making(), self.keep_asking());
    }

    /// For the start, before any request: a key added by hand can have taken over and expired
    /// during downtime.
    pub async fn close_gaps(&self) {
        // A failure is logged, and must not keep the other keysets from being served.
        self.rotate_where(|keyset, now| keyset.active_now(now).is_err())
            .await
            .ok();
    }

    /// Writes lost revocations again, and rotates or repairs every keyset that is due. One that fails
    /// does not stop the others.
    pub async fn do_what_is_due(&self) -> Result<()> {
        let has_lost_revocations = self.replica.snapshot().lost.unwritten().next().is_some();
        if has_lost_revocations {
            // Every write begins with them.
            self.writer
                .write(&Caller::internal(SYSTEM), |_, _| Ok(()))
                .await?;
        }
        self.rotate_where(|_, _| true).await
    }

    async fn rotate_where(&self, is_wanted: fn(&Keyset, Timestamp) -> bool) -> Result<()> {
        if self.replica.clock_skew().abs() > MAX_CLOCK_SKEW {
            return Ok(());
        }
        let now = self.replica.now();
        let due: Vec<_> = {
            let snapshot = self.replica.snapshot();
            let due = snapshot
                .due_for_repair(now)
                .chain(snapshot.due_for_rotation(now));
            due.filter(|record| is_wanted(&record.keyset, now))
                .map(|record| record.name.folded())
                .collect()
        };
        let rotations = stream::iter(due).map(|name| self.rotate_if_due(name));
        let results: Vec<_> = rotations
            .buffer_unordered(PARALLEL_ROTATIONS)
            .collect()
            .await;
        results.into_iter().collect()
    }

    async fn rotate_if_due(&self, name: String) -> Result<()> {
        let is_ready = |snapshot: &Snapshot| {
            let cached = snapshot.find(&name);
            cached.is_some_and(|it| self.is_ready_to_rotate(snapshot, &name, &it.record.keyset))
        };
        if !is_ready(&self.replica.snapshot()) {
            return Ok(());
        }
        let rotate = |snapshot: &Snapshot, transaction: &mut Transaction<'_>| {
            // The clock may have jumped since the last poll.
            if let Some(cached) = snapshot.find(&name)
                && transaction.trusts_clock
            {
                let lacks = cached.record.keyset.lacks_at(&name, transaction.now);
                // A keyset without an active key must not wait for its upcoming one too.
                if snapshot.has_a_key_ready_for(&lacks, transaction.now) {
                    transaction.do_without_missing_keys();
                }
                transaction.edit(&cached.record, |_| Ok(()))?;
            }
            Ok(())
        };
        let terms = Terms {
            caller: &Caller::internal("rotation"),
            pool: &self.pools.schedule,
            is_dry_run: false,
            waits_for_orders: false,
        };
        match self.writer.write_on(&terms, rotate).await {
            // The key is on order. A later round takes it, so that no other keyset waits for it.
            Err(error) if error.code == Code::ProviderUnavailable => Ok(()),
            outcome => outcome,
        }
    }

    async fn keep_rotating(&self) {
        loop {
            // While the database is away, the upcoming keys take over by their dates alone.
            if self.replica.is_in_contact() && self.do_what_is_due().await.is_err() {
                sleep(PAUSE_AFTER_FAILED_ROTATION).await;
            } else {
                sleep(ROTATION_CHECK_INTERVAL).await;
            }
        }
    }

    /// Whether rotation can get anywhere with this keyset now. If not, it need not take the lock.
    fn is_ready_to_rotate(&self, snapshot: &Snapshot, name: &str, keyset: &Keyset) -> bool {
        let settings = &keyset.settings;
        let Some((provider, policy)) = settings.provider.as_ref().zip(settings.rotation) else {
            return true;
        };
        if keyset.needs_repair(self.replica.now()) {
            return true;
        }
        let waiting = snapshot.orders.keys_waiting_for(name);
        let can_make = self
            .providers
            .check_can_make(provider, policy.spec, &waiting);
        if can_make.is_err() {
            // Once, to retire the key that was replaced. From then on it only awaits a key.
            return !keyset.awaits_a_key_at(keyset.history.as_of);
        }
        let now = self.replica.now();
        let lacks = keyset.lacks_at(name, now);
        if lacks.is_empty() || snapshot.has_a_key_ready_for(&lacks, now) {
            return true;
        }
        let placements = orders_to_place(&lacks, &snapshot.orders, &self.providers, now);
        placements.is_ok_and(|placements| !placements.is_empty())
            && self.writer.placed_orders.unfinished_for(provider) < MAX_ORDERS_BY_ROTATION
    }
}
