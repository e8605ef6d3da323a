//! The one way to write.
//!
//! A change is a plain function of an up-to-date snapshot, and runs under the database's write lock.
//! It must not wait there. So if it needs something slow, such as an RSA key or a provider's
//! signature, it ends with that `Need`. The writer lets go of the lock, meets the need, and runs the
//! change again from its start, since anything may have changed meanwhile.

mod credentials;
mod events;
mod first_start;
mod keysets;
mod orders;
mod revoke_again;
mod transaction;

use std::sync::Arc;
use std::time::Duration;

pub use self::first_start::first_start;
use self::orders::{BRIEF_WAIT, PlacedOrders, not_made_in_time, wait_for_keys};
pub use self::orders::{Placement, orders_to_place};
pub use self::transaction::{Changed, Transaction};
use super::auth::{Authenticator, Caller};
use super::pool::{Pool, Pools};
use super::replica::{Locked, Replica};
use super::snapshot::Snapshot;
use crate::clock::Timestamp;
use crate::error::Result;
use crate::keyset::{EditError, EditResult, KeySupply, Lack, Need, Urgency};
use crate::provider::Providers;
use crate::store::{Change, Place, Slot};

/// The keyset that the first start makes, and the name of the access keys that come by themselves.
pub const DEFAULT: &str = "default";

/// The actor of what the service writes on nobody's behalf, but for rotation.
pub const SYSTEM: &str = "system";

/// Commits changes.
pub struct Writer {
    replica: Arc<Replica>,
    auth: Arc<Authenticator>,
    pools: Arc<Pools>,
    providers: Arc<Providers>,
    /// For the rotator, which has the providers make their keys.
    pub placed_orders: PlacedOrders,
}

/// For whom a change is made, and how.
pub struct Terms<'a> {
    pub caller: &'a Caller,
    /// It makes the RSA keys that the change needs.
    pub pool: &'a Pool,
    /// The change passes every check, and is then dropped.
    pub is_dry_run: bool,
    /// If not, a change that lacks a provider's key orders it, and fails with `providerUnavailable`.
    pub waits_for_orders: bool,
}

/// How one turn under the lock ends, if the change is not refused.
enum Attempt<T> {
    Done(T),
    Needs(Need),
}

impl Writer {
    pub fn new(
        replica: &Arc<Replica>,
        auth: &Arc<Authenticator>,
        pools: &Arc<Pools>,
        providers: &Arc<Providers>,
    ) -> Self {
        Self {
            replica: replica.clone(),
            auth: auth.clone(),
            pools: pools.clone(),
            providers: providers.clone(),
            placed_orders: PlacedOrders::new(),
        }
    }

    /// Runs `change` under the write lock, and commits what it put into the transaction.
    pub async fn write<T>(
        &self,
        caller: &Caller,
        change: impl FnMut(&Snapshot, &mut Transaction<'_>) -> EditResult<T>,
    ) -> Result<T> {
        let terms = Terms {
            caller,
            pool: &self.pools.rotation,
            is_dry_run: false,
            waits_for_orders: true,
        };
        self.write_on(&terms, change).await
    }

    /// Like `write`, on other terms than the usual ones.
    pub async fn write_on<T>(
        &self,
        terms: &Terms<'_>,
        mut change: impl FnMut(&Snapshot, &mut Transaction<'_>) -> EditResult<T>,
    ) -> Result<T> {
        let started = self.replica.clock().steady();
        let mut stock = KeySupply::default();
        loop {
            let locked = self.replica.lock().await?;
            let mut supply = stock.clone();
            let attempt = if locked.snapshot.lost.unwritten().next().is_some() {
                // Lost revocations come first, so that every change starts from what is stored.
                // They wait for no provider.
                let system = Caller::internal(SYSTEM);
                let revoke_again = |snapshot: &Snapshot, transaction: &mut Transaction<'_>| {
                    transaction.revoke_again(&snapshot.lost).map(|()| None)
                };
                self.attempt(locked, &system, supply, revoke_again).await?
            } else {
                supply.providers = Some(self.providers.clone());
                supply.is_dry_run = terms.is_dry_run;
                let change = |snapshot: &Snapshot, transaction: &mut Transaction<'_>| {
                    change(snapshot, transaction).map(Some)
                };
                self.attempt(locked, terms.caller, supply, change).await?
            };
            match attempt {
                Attempt::Done(Some(value)) => return Ok(value),
                // The revocations may have used these keys, and none may be used twice.
                Attempt::Done(None) => stock.rsa_keys.clear(),
                Attempt::Needs(need) => self.meet(need, &mut stock, terms, started).await?,
            }
        }
    }

    /// Runs `change` once, and lets go of the lock.
    async fn attempt<T>(
        &self,
        locked: Locked<'_>,
        caller: &Caller,
        supply: KeySupply,
        change: impl FnOnce(&Snapshot, &mut Transaction<'_>) -> EditResult<T>,
    ) -> Result<Attempt<T>> {
        let snapshot = locked.snapshot.clone();
        let grant = match self.auth.current_grant(&snapshot, caller) {
            Ok(grant) => grant,
            Err(error) => {
                locked.release().await;
                return Err(error);
            }
        };
        let is_dry_run = supply.is_dry_run;
        let mut transaction = Transaction::new(self.replica.now(), &grant.actor, supply);
        transaction.actor_name = grant.actor_name.as_deref();
        transaction.request_id = caller.request_id;
        transaction.is_hardened = self.auth.is_hardened;
        transaction.check_clock(locked.server_time());
        match transaction.run(&snapshot, change) {
            Ok(value) if is_dry_run => {
                locked.release().await;
                Ok(Attempt::Done(value))
            }
            Ok(value) => {
                transaction.credit_events_to(&grant.deciders);
                let revision = locked
                    .commit(transaction.changes, &transaction.events)
                    .await?;
                Place::all_in(revision)
                    .zip(&transaction.events)
                    .for_each(events::log);
                Ok(Attempt::Done(value))
            }
            Err(EditError::Needs(need)) => {
                match &need {
                    Need::ProviderKeys(lacks) => self.order(locked, lacks, transaction.now).await?,
                    Need::LocalKey(_) | Need::Certificate(_) => locked.release().await,
                }
                Ok(Attempt::Needs(need))
            }
            Err(EditError::Refused(error)) => {
                locked.release().await;
                Err(error)
            }
        }
    }

    /// Under the same lock as the change that lacks the keys, so that no other replica orders them
    /// too. If they may not be ordered, `meet` tells the change why.
    async fn order(&self, locked: Locked<'_>, lacks: &[Lack], now: Timestamp) -> Result<()> {
        let placements = orders_to_place(lacks, &locked.snapshot.orders, &self.providers, now);
        let placements = placements.unwrap_or_default();
        let orders = placements
            .iter()
            .flat_map(|it| it.replaced.iter().chain([&it.order]));
        let changes = orders.map(|order| {
            Change::KeyOrder(order.id.clone(), Slot::Present(Arc::new(order.clone())))
        });
        locked.commit(changes.collect(), &[]).await?;
        for placement in placements {
            self.placed_orders.add(placement);
        }
        Ok(())
    }

    /// Puts into `stock` what the change needs, or why it must do without.
    async fn meet(
        &self,
        need: Need,
        stock: &mut KeySupply,
        terms: &Terms<'_>,
        started: Duration,
    ) -> Result<()> {
        match need {
            Need::LocalKey(spec) => {
                let generate = move || spec.generate();
                let key = terms.pool.run(terms.caller.actor(), generate).await?;
                stock.rsa_keys.push((spec, key));
            }
            Need::Certificate(order) => {
                let provider = self.providers.get(&order.key.provider)?;
                let outcome = if order.urgency == Urgency::Briefly {
                    let briefly = self
                        .replica
                        .clock()
                        .until(started + BRIEF_WAIT, provider.certify(&order));
                    briefly
                        .await
                        .unwrap_or_else(|| Err(not_made_in_time(&provider.name)))
                } else {
                    provider.certify(&order).await
                };
                stock.certificates.push((order.key, outcome));
            }
            Need::ProviderKeys(lacks) if terms.waits_for_orders => {
                // The next attempt finds the keys in its snapshot.
                let waited = wait_for_keys(&self.replica, &self.providers, &lacks, started).await;
                stock.out_of_time = waited.err();
            }
            Need::ProviderKeys(lacks) => return Err(not_made_in_time(&lacks[0].provider)),
        }
        Ok(())
    }
}
