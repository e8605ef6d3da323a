//! The one way to write. A change is a plain function of an up-to-date snapshot, run under the database's lock.

use std::collections::HashMap;
use std::sync::Arc;

use super::{Outcome, Pool, Service, Snapshot};
use crate::access::{AccessKey, Caller};
use crate::clock::Timestamp;
use crate::crypto::KeySupply;
use crate::error::{Error, Result};
use crate::keyset::{Edit, EditError, EditResult, Edited, Key, Keyset, KeysetName, Origin};
use crate::store::{AuditEvent, Change, Delta, KeysetRecord, Slot};

/// What a change has decided to write.
pub(super) struct Transaction<'a> {
    pub now: Timestamp,
    actor: &'a str,
    supply: &'a mut KeySupply,
    pub changes: Vec<Change>,
    pub events: Vec<AuditEvent>,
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

    /// `change` runs again whenever it lacks an RSA key, which `pool` makes without the lock held.
    pub(super) async fn write_generating_on<T>(
        &self,
        pool: &Pool,
        caller: &Caller,
        mut change: impl FnMut(&Snapshot, &mut Transaction<'_>) -> EditResult<T>,
    ) -> Result<T> {
        let mut supply = KeySupply::default();
        loop {
            match self.attempt(caller, &mut supply, &mut change).await {
                Ok(value) => return Ok(value),
                Err(EditError::Refused(error)) => return Err(error),
                Err(EditError::NeedsKey(spec)) => {
                    let material = pool.run(move || spec.generate()).await?;
                    supply.stock(spec, material);
                }
            }
        }
    }

    async fn attempt<T>(
        &self,
        caller: &Caller,
        supply: &mut KeySupply,
        change: impl FnOnce(&Snapshot, &mut Transaction<'_>) -> EditResult<T>,
    ) -> EditResult<T> {
        let base = self.snapshot.load_full();
        let (writer, missed) = self.store.lock(&base.cursor).await.map_err(Error::from)?;
        let current = base.advanced(missed);
        self.install(&base, current.clone());

        let mut transaction = Transaction::new(self.now(), &caller.actor, supply);
        let result = current
            .check_not_revoked(caller)
            .map_err(EditError::from)
            .and_then(|()| change(&current, &mut transaction));
        let Transaction {
            changes, events, ..
        } = transaction;
        if result.is_err() || (changes.is_empty() && events.is_empty()) {
            writer.release().await;
            return result;
        }
        let cursor = writer
            .commit(&changes, &events)
            .await
            .map_err(Error::from)?;
        self.install(
            &current,
            current.advanced(Delta {
                cursor,
                is_complete: false,
                changes,
            }),
        );
        for AuditEvent {
            actor,
            action,
            keyset,
            kid,
            access_key,
            ..
        } in events
        {
            tracing::info!(actor, action, keyset, kid, access_key, "audit");
        }
        result
    }
}

impl<'a> Transaction<'a> {
    pub fn new(now: Timestamp, actor: &'a str, supply: &'a mut KeySupply) -> Self {
        Self {
            now,
            actor,
            supply,
            changes: Vec::new(),
            events: Vec::new(),
        }
    }

    /// Edits a keyset and stores it if that changed anything.
    pub fn edit<T>(
        &mut self,
        record: &Arc<KeysetRecord>,
        change: impl FnOnce(&mut Edit<'_>) -> EditResult<T>,
    ) -> EditResult<Outcome<(Arc<KeysetRecord>, T)>> {
        let Edited {
            keyset,
            value,
            warnings,
        } = record.keyset.edit(self.now, self.supply, change)?;
        Ok(Outcome {
            value: (self.replace_keyset(record, keyset), value),
            warnings,
        })
    }

    /// The audit events are worked out from the difference, so no change can go unrecorded.
    pub fn replace_keyset(
        &mut self,
        record: &Arc<KeysetRecord>,
        keyset: Keyset,
    ) -> Arc<KeysetRecord> {
        let before = &record.keyset;
        if before.settings == keyset.settings
            && before.keys == keyset.keys
            && before.rotation_due() == keyset.rotation_due()
        {
            return record.clone();
        }
        if before.settings != keyset.settings {
            self.audit_keyset("keyset.update", &record.name, None);
        }
        let mut earlier: HashMap<&str, &Key> = before
            .keys
            .iter()
            .map(|key| (key.kid.as_str(), key))
            .collect();
        for key in &keyset.keys {
            for action in key_actions(earlier.remove(key.kid.as_str()), key) {
                self.audit_keyset(action, &record.name, Some(&key.kid));
            }
        }
        for dropped in earlier.keys() {
            self.audit_keyset("key.drop", &record.name, Some(dropped));
        }
        self.put_keyset(KeysetRecord {
            name: record.name.clone(),
            keyset,
            access_keys: record.access_keys.clone(),
        })
    }

    pub fn put_keyset(&mut self, record: KeysetRecord) -> Arc<KeysetRecord> {
        let record = Arc::new(record);
        self.set_keyset(&record.name, Slot::Present(record.clone()));
        record
    }

    pub fn set_keyset(&mut self, name: &KeysetName, slot: Slot<Arc<KeysetRecord>>) {
        let name = name.folded();
        self.changes
            .retain(|change| !matches!(change, Change::Keyset(earlier, _) if *earlier == name));
        self.changes.push(Change::Keyset(name, slot));
    }

    pub fn audit(&mut self, action: &str) {
        self.events.push(self.event(action));
    }

    pub fn audit_keyset(&mut self, action: &str, name: &KeysetName, kid: Option<&str>) {
        self.events.push(AuditEvent {
            keyset: Some(name.to_string()),
            kid: kid.map(str::to_owned),
            ..self.event(action)
        });
    }

    pub fn audit_access_key(&mut self, action: &str, key: &AccessKey) {
        let keyset = key.keyset.as_ref().map(ToString::to_string);
        self.events.push(AuditEvent {
            keyset,
            access_key: Some(key.label()),
            ..self.event(action)
        });
    }

    fn event(&self, action: &str) -> AuditEvent {
        AuditEvent::new(self.now, self.actor, action)
    }
}

fn key_actions(before: Option<&Key>, after: &Key) -> impl Iterator<Item = &'static str> {
    let added = before
        .is_none()
        .then_some(if after.origin == Origin::Generated {
            "key.generate"
        } else {
            "key.upload"
        });
    let dated = before
        .filter(|before| (before.nbf, before.exp) != (after.nbf, after.exp))
        .map(|_| "key.setDates");
    let switched = (before.is_none_or(Key::is_enabled) != after.is_enabled()).then_some(
        if after.is_enabled() {
            "key.enable"
        } else {
            "key.disable"
        },
    );
    [added, dated, switched].into_iter().flatten()
}
