//! The keys that this database had a provider make and no longer needs, and destroying them.
//!
//! A provider cannot take part in a transaction. So a key is first dropped from the database, under
//! the write lock, and only destroyed once nothing can come to need it. Its order stays until then,
//! for the next run to finish the job.

use std::collections::HashMap;
use std::sync::Arc;

use super::Admin;
use crate::api::audit::AuditAction;
use crate::clock::{MAX_CLOCK_SKEW, Timestamp};
use crate::crypto::{Handle, Material};
use crate::error::{Code, Result};
use crate::keyset::{Key, KeyOrder, OrderState};
use crate::service::snapshot::Snapshot;
use crate::service::write::Transaction;
use crate::store::KeysetRecord;

struct UnusedKey {
    order: KeyOrder,
    handle: Handle,
}

/// The keysets and `.bak`s that hold each key, by its reference. It does not matter in which
/// provider, since two names in the file can lead to the same keys.
type Holders<'a> = HashMap<&'a str, Vec<&'a Arc<KeysetRecord>>>;

impl Admin {
    /// Tells `report` the reference of each unused key, oldest first. With `destroy`, it does so once
    /// that key is destroyed.
    pub async fn unused_keys(
        &self,
        provider: &str,
        destroy: bool,
        mut report: impl FnMut(&str),
    ) -> Result<()> {
        let provider = self.providers.named(provider)?;
        if destroy {
            // Also with nothing to destroy, since a standby or a wrong clock makes the list wrong.
            self.writer
                .write(&self.caller, |_, transaction| Ok(check_clock(transaction)?))
                .await?;
        }
        let mut outcome = Ok(());
        for key in self.find_unused_keys(&provider.name).await? {
            let reference = &key.handle.reference;
            if destroy {
                if !self.drop_key(&key).await? {
                    continue;
                }
                if let Err(error) = provider.destroy(&key.handle).await {
                    outcome = outcome.and(Err(
                        error.within(format_args!("cannot destroy '{reference}'"))
                    ));
                    // One key that it will not give up must not shield all later ones.
                    if provider.ping().await {
                        continue;
                    }
                    break;
                }
                self.record_destruction(&key).await?;
            }
            report(reference);
        }
        outcome
    }

    async fn find_unused_keys(&self, provider: &str) -> Result<Vec<UnusedKey>> {
        let provider = self.providers.get(provider)?;
        let snapshot = self.replica.snapshot_to_keep();
        let now = self.replica.now();
        let holders = holders(&snapshot)?;
        let mut unused = Vec::new();
        for order in snapshot.orders.all() {
            if order.provider != provider.name || !order.is_settled_at(now) {
                continue;
            }
            let handle = match &order.state {
                OrderState::Ready(key) | OrderState::Stored(key) => Some(key.handle.clone()),
                OrderState::Dropped(handle) => Some(handle.clone()),
                OrderState::Unshown(reference) => Some(Handle {
                    reference: reference.clone(),
                    version: String::new(),
                }),
                OrderState::Making | OrderState::Unanswered | OrderState::Replaced => {
                    provider.find_generated(&order.key_name()).await?
                }
                OrderState::Failed => None,
            };
            if let Some(handle) = handle
                && is_unused(&holders, &handle.reference, now)
                && !is_held_under_another_name(&snapshot, order)
            {
                let order = order.clone();
                unused.push(UnusedKey { order, handle });
            }
        }
        unused.sort_by_key(|key| key.order.began_at);
        Ok(unused)
    }

    /// Takes the key out of every keyset, if it is still unused. Says whether it was.
    async fn drop_key(&self, UnusedKey { order, handle }: &UnusedKey) -> Result<bool> {
        let reference = handle.reference.as_str();
        self.writer
            .write(&self.caller, |snapshot, transaction| {
                check_clock(transaction)?;
                let (holders, now) = (holders(snapshot)?, transaction.now);
                // The order has changed if its key was taken or adopted, or is being asked for again.
                if snapshot.orders.get(&order.id) != Some(order)
                    || !is_unused(&holders, reference, now)
                    || is_held_under_another_name(snapshot, order)
                {
                    return Ok(false);
                }
                for record in holders.get(reference).into_iter().flatten() {
                    if let Some(rest) = record.keyset.without_remote_key(reference, now) {
                        transaction.replace_keyset(record, rest);
                    }
                }
                transaction.put_order(order.with_state(OrderState::Dropped(handle.clone())));
                Ok(true)
            })
            .await
    }

    async fn record_destruction(&self, UnusedKey { order, handle }: &UnusedKey) -> Result<()> {
        let recorded = self.writer.write(&self.caller, |_, transaction| {
            transaction.delete_order(order);
            let event = transaction.audit(AuditAction::ProviderKeyDestroy);
            event.keyset = Some(order.keyset.clone());
            event.details.reference = Some(handle.reference.clone());
            Ok(())
        });
        recorded.await.map_err(|error| {
            error.within(format_args!(
                "'{}' is destroyed, and the next run will record that",
                handle.reference
            ))
        })
    }
}

fn check_clock(transaction: &Transaction<'_>) -> Result<()> {
    if transaction.trusts_clock {
        return Ok(());
    }
    Err(Code::Unavailable.because(format!(
        "this machine's clock is more than {MAX_CLOCK_SKEW} seconds from the database's, so a key \
         that is in use could look expired; correct the clock, and run this again"
    )))
}

fn holders(snapshot: &Snapshot) -> Result<Holders<'_>> {
    if let Some((name, _)) = snapshot.unreadable_keysets("").next() {
        return Err(Code::Unavailable.because(format!(
            "the keyset '{name}' cannot be read, so it may hold any key; repair it, or use the \
             release that wrote it"
        )));
    }
    let mut holders = Holders::new();
    for record in snapshot.keysets("") {
        for reference in record.keyset.keys.iter().filter_map(Key::reference) {
            let records = holders.entry(reference).or_default();
            if records.last().is_none_or(|last| !Arc::ptr_eq(last, record)) {
                records.push(record);
            }
        }
    }
    Ok(holders)
}

fn is_unused(holders: &Holders<'_>, reference: &str, now: Timestamp) -> bool {
    let mut records = holders.get(reference).into_iter().flatten();
    records.all(|record| record.keyset.without_remote_key(reference, now).is_some())
}

/// Key Vault takes a name in any letter case, and a PKCS#11 token knows a key by its id too.
fn is_held_under_another_name(snapshot: &Snapshot, order: &KeyOrder) -> bool {
    let reference = order.reference();
    let mut keys = snapshot.keysets("").flat_map(|record| &record.keyset.keys);
    keys.any(|key| match key.material.as_ref() {
        Material::Remote(remote) => remote.handle.reference != reference && order.is_for(remote),
        _ => false,
    })
}
