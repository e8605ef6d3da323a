//! What the first start makes.

use super::{DEFAULT, SYSTEM, Transaction};
use crate::access::{AccessKey, AccessKeyKind, KeyValue, MASTER};
use crate::api::audit::AuditAction;
use crate::clock::{Clock, DAY};
use crate::crypto::{KeySpec, SpecRequest};
use crate::error::{Code, Result};
use crate::keyset::{
    EditError, EditResult, KeySupply, KeysetId, LeftOutKeys, RotationChange, SettingsChange,
};
use crate::store::Store;

const ROTATION_PERIOD: i64 = 90 * DAY;

/// Fills an empty database with what a first start makes. Says whether it did.
pub async fn first_start(
    store: &Store,
    clock: &Clock,
    is_hardened: bool,
    master_key: impl FnOnce() -> Result<Option<KeyValue>>,
) -> Result<bool> {
    if store.has_data().await? {
        return Ok(false);
    }
    let master_key = master_key()?;
    let spec = KeySpec::DEFAULT;
    let mut supply = KeySupply::default();
    // The active key and the upcoming one.
    supply.rsa_keys = vec![(spec, spec.generate()?), (spec, spec.generate()?)];
    let mut transaction = Transaction::new(clock.now(), SYSTEM, supply);
    transaction.is_hardened = is_hardened;
    match transaction.fill_empty_database(master_key.as_ref()) {
        Ok(()) => Ok(store
            .initialise(&transaction.changes, &transaction.events)
            .await?),
        Err(EditError::Refused(error)) => Err(error),
        Err(EditError::Needs(_)) => Err(Code::Internal.because("the first start lacks a key")),
    }
}

impl Transaction<'_> {
    fn fill_empty_database(&mut self, master_key: Option<&KeyValue>) -> EditResult<()> {
        let now = self.now;

        let permanent = AccessKey::PERMANENT
            .iter()
            .filter_map(|(id, _)| AccessKey::permanent(id, now));
        let kinds: &[_] = if self.is_hardened {
            &[]
        } else {
            &[AccessKeyKind::Host, AccessKeyKind::Query]
        };
        let defaults = kinds
            .iter()
            .map(|kind| AccessKey::new(*kind, Some(DEFAULT), now));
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
        self.create_keyset(&KeysetId::parse(DEFAULT)?, false, |edit| {
            Ok(edit.update(&settings, &[], LeftOutKeys::Keep)?)
        })?;
        Ok(())
    }
}
