//! What the first start makes.

use super::transaction::Transaction;
use super::{DEFAULT, Service};
use crate::access::{AccessKey, AccessKeyKind, KeyValue, MASTER};
use crate::clock::{Clock, DAY};
use crate::crypto::{KeySpec, KeySupply, SpecRequest};
use crate::error::Result;
use crate::keyset::{KeysetId, PolicyRequest, SettingsChange};
use crate::store::Store;

impl Service {
    /// Fills an empty database with what a first start makes. Says whether it did.
    pub async fn first_start(
        store: &Store,
        clock: &Clock,
        master_key: impl FnOnce() -> Result<Option<KeyValue>>,
    ) -> Result<bool> {
        if store.has_data().await? {
            return Ok(false);
        }
        let master_key = master_key()?;
        // One key to sign, and the one that follows it.
        let mut supply = KeySupply::default();
        for _ in 0..2 {
            supply.stock(KeySpec::DEFAULT, KeySpec::DEFAULT.generate()?);
        }
        let now = clock.now();
        let mut transaction = Transaction::new(now, "system", &mut supply);

        let permanent = AccessKey::PERMANENT
            .iter()
            .filter_map(|(id, _)| AccessKey::permanent(id, now));
        for mut key in permanent.chain(
            [AccessKeyKind::Host, AccessKeyKind::Query]
                .map(|kind| AccessKey::new(kind, Some(DEFAULT), now)),
        ) {
            if let Some(chosen) = master_key.as_ref().filter(|_| key.id == MASTER) {
                key.value = chosen.clone();
            }
            transaction.audit_access_key("accessKey.create", &key);
            transaction.put_access_key(key);
        }
        let rotation = Some(Some(PolicyRequest {
            every: 90 * DAY,
            spec: SpecRequest::default(),
        }));
        transaction.create_keyset(
            &KeysetId::parse(DEFAULT)?,
            &SettingsChange {
                rotation,
                ..SettingsChange::default()
            },
            &[],
        )?;

        Ok(store
            .initialise(&transaction.changes, &transaction.events)
            .await?)
    }
}
