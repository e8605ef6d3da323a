//! The one way to write. A change is a plain function of an up-to-date snapshot, run under the
//! database's lock.

use std::sync::Arc;
use std::time::Instant;

use super::Caller;
use super::making::Awaited;
use super::pool::Pool;
use super::transaction::Transaction;
use super::{SYSTEM, Service, Snapshot};
use crate::crypto::KeySupply;
use crate::error::{Code, Error, Result};
use crate::keyset::{EditError, EditResult};
use crate::store::{AuditRow, Change, Delta, Extent, Slot, Writer};

/// How an attempt ends, if the change is not refused.
pub(super) enum Attempted<T> {
    Done(T),
    /// Nothing of the change was committed. The keys that it lacks are on order.
    Awaits(Awaited),
}

impl Service {
    /// Runs `change` under the write lock, and commits what it put into the transaction.
    pub(super) async fn write<T>(
        &self,
        caller: &Caller,
        change: impl FnMut(&Snapshot, &mut Transaction<'_>) -> EditResult<T>,
    ) -> Result<T> {
        self.write_generating_on(&self.pools.rotation, caller, change)
            .await
    }

    /// `change` runs again whenever it lacks a key. Those of a provider are waited for, and RSA
    /// keys
    /// are made by `pool`, both without the lock held.
    pub(super) async fn write_generating_on<T>(
        &self,
        pool: &Pool,
        caller: &Caller,
        mut change: impl FnMut(&Snapshot, &mut Transaction<'_>) -> EditResult<T>,
    ) -> Result<T> {
        let started = self.clock.steady();
        let mut supply = KeySupply::default();
        loop {
            match self
                .write_or_order(pool, caller, &mut supply, &mut change)
                .await?
            {
                Attempted::Done(value) => return Ok(value),
                Attempted::Awaits(awaited) => {
                    supply.remote.out_of_time = self.wait_for_keys(&awaited, started).await.err();
                }
            }
        }
    }

    /// Like `write_generating_on`, but it does not wait for a provider to make a key.
    pub(super) async fn write_or_order<T>(
        &self,
        pool: &Pool,
        caller: &Caller,
        supply: &mut KeySupply,
        mut change: impl FnMut(&Snapshot, &mut Transaction<'_>) -> EditResult<T>,
    ) -> Result<Attempted<T>> {
        loop {
            match self.attempt(caller, supply, &mut change).await {
                Ok(attempted) => return Ok(attempted),
                Err(EditError::Refused(error)) => return Err(error),
                Err(EditError::NeedsKey(spec)) => {
                    let material = pool.run(caller.actor(), move || spec.generate()).await?;
                    supply.stock(spec, material);
                }
                Err(EditError::NeedsCertificate(order)) => {
                    let provider = self.config.providers.get(&order.key.provider)?;
                    let outcome = provider.certify(&order).await;
                    supply.remote.certificates.push((order.key, outcome));
                }
            }
        }
    }

    async fn attempt<T>(
        &self,
        caller: &Caller,
        supply: &mut KeySupply,
        change: impl FnOnce(&Snapshot, &mut Transaction<'_>) -> EditResult<T>,
    ) -> EditResult<Attempted<T>> {
        loop {
            let (writer, snapshot) = self.lock().await?;
            if snapshot.lost.unwritten().next().is_none() {
                supply.remote.providers = Some(self.config.providers.clone());
                return self.commit(writer, &snapshot, caller, supply, change).await;
            }
            // Lost revocations come first, so that every change starts from what is stored. They
            // wait for no provider.
            supply.remote.providers = None;
            let revoke_again = |snapshot: &Snapshot, transaction: &mut Transaction<'_>| {
                transaction.revoke_again(&snapshot.lost)
            };
            self.commit(
                writer,
                &snapshot,
                &Caller::internal(SYSTEM),
                supply,
                revoke_again,
            )
            .await?;
            supply.use_up();
        }
    }

    /// Takes the write lock, and catches up with the other replicas.
    async fn lock(&self) -> Result<(Writer<'_>, Arc<Snapshot>)> {
        let mut writer = self.store.lock().await?;
        // The follower may get there first, once: nobody can commit while the lock is held.
        loop {
            let asked_at = Instant::now();
            let base = self.snapshot.load_full();
            let missed = writer.changes_since(&base.cursor).await?;
            if let Some(snapshot) = self.advance(&base, missed) {
                self.note_contact(asked_at, writer.server_time);
                return Ok((writer, snapshot));
            }
        }
    }

    async fn commit<T>(
        &self,
        writer: Writer<'_>,
        snapshot: &Arc<Snapshot>,
        caller: &Caller,
        supply: &mut KeySupply,
        change: impl FnOnce(&Snapshot, &mut Transaction<'_>) -> EditResult<T>,
    ) -> EditResult<Attempted<T>> {
        let grant = match self.current_grant(snapshot, caller) {
            Ok(grant) => grant,
            Err(error) => {
                writer.release().await;
                return Err(error.into());
            }
        };
        let mut transaction = Transaction::new(self.now(), &grant.actor, supply);
        transaction.request_id = caller.request_id;
        transaction.check_clock(writer.server_time.filter(|_| self.config.checks_clock));
        let result = transaction.run(snapshot, change);
        match (result, transaction.awaited) {
            (Err(error), _) => {
                writer.release().await;
                Err(error)
            }
            (Ok(value), _) if transaction.is_dry_run => {
                writer.release().await;
                Ok(Attempted::Done(value))
            }
            (Ok(value), None) => {
                self.store_changes(writer, snapshot, transaction.changes, transaction.events)
                    .await?;
                Ok(Attempted::Done(value))
            }
            (Ok(_), Some(awaited)) => {
                let orders = awaited.orders_to_place(snapshot, transaction.now);
                let changes = orders.iter().map(|order| {
                    Change::KeyOrder(order.id.clone(), Slot::Present(Arc::new(order.clone())))
                });
                let changes = changes.collect();
                self.store_changes(writer, snapshot, changes, Vec::new())
                    .await?;
                for order in orders {
                    self.workshop.begin(order);
                }
                Ok(Attempted::Awaits(awaited))
            }
        }
    }

    /// Commits, and moves the snapshot on. With nothing to store, it only lets go of the lock.
    async fn store_changes(
        &self,
        writer: Writer<'_>,
        snapshot: &Arc<Snapshot>,
        changes: Vec<Change>,
        events: Vec<AuditRow>,
    ) -> Result<()> {
        if changes.is_empty() && events.is_empty() {
            writer.release().await;
            return Ok(());
        }
        let committed = writer.commit(&snapshot.cursor, &changes, &events).await;
        let cursor = committed.map_err(Error::from)?;
        let delta = Delta {
            cursor,
            extent: Extent::SinceCursor,
            changes,
        };
        // If the follower got there first, it has read this commit, unless it found another
        // history.
        if self.advance(snapshot, delta).is_none()
            && self.snapshot().replacements != snapshot.replacements
        {
            let cause = "the database was replaced during the change; read the current state \
                         before you repeat the call";
            return Err(Code::OutcomeUnknown.because(cause));
        }
        for event in events {
            log(event);
        }
        Ok(())
    }
}

fn log(event: AuditRow) {
    let AuditRow {
        at: _,
        actor,
        action,
        keyset,
        kid,
        access_key,
        details,
    } = event;
    let trust_rule = details.trust_rule;
    tracing::info!(actor, action, keyset, kid, access_key, trust_rule, "audit");
}
