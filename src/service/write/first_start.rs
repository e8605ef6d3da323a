//! What the first start makes.

use super::transaction::Transaction;
use super::{DEFAULT, SYSTEM, Service};
use crate::access::{AccessKey, AccessKeyKind, KeyValue, MASTER};
use crate::api::audit::AuditAction;
use crate::clock::{Clock, DAY};
use crate::crypto::{KeySupply, SpecRequest};
use crate::error::{Code, Result};
use crate::keyset::{EditError, EditResult, KeysetId, RotationChange, SettingsChange};
use crate::store::Store;

const ROTATION_PERIOD: i64 = 90 * DAY;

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
        let now = clock.now();
        let mut supply = KeySupply::default();
        loop {
            let mut transaction = Transaction::new(now, SYSTEM, &mut supply);
            match transaction.fill_empty_database(master_key.as_ref()) {
                Ok(()) => {
                    return Ok(store
                        .initialise(&transaction.changes, &transaction.events)
                        .await?);
                }
                Err(EditError::Refused(error)) => return Err(error),
                Err(EditError::NeedsCertificate(_)) => {
                    return Err(Code::Internal.because("the first start asks no provider"));
                }
                Err(EditError::NeedsKey(spec)) => supply.stock(spec, spec.generate()?),
            }
        }
    }
}

impl Transaction<'_> {
    fn fill_empty_database(&mut self, master_key: Option<&KeyValue>) -> EditResult<()> {
        let now = self.now;

        let permanent = AccessKey::PERMANENT
            .iter()
            .filter_map(|(id, _)| AccessKey::permanent(id, now));
        let defaults = [AccessKeyKind::Host, AccessKeyKind::Query]
            .map(|kind| AccessKey::new(kind, Some(DEFAULT), now));
        for mut key in permanent.chain(defaults) {
            if let Some(chosen) = master_key
                && key.id == MASTER
            {
                key.value = chosen.clone();
            }
            self.audit_access_key(AuditAction::AccessKeyCreate, &key);
            self.put_access_key(key);
        }
        let rotation = RotationChange {
            every: ROTATION_PERIOD,
            spec: SpecRequest::default(),
        };
        let settings = SettingsChange {
            rotation: Some(Some(rotation)),
            ..SettingsChange::default()
        };
        self.create_keyset(&KeysetId::parse(DEFAULT)?, &settings, &[])?;
        Ok(())
    }
}
