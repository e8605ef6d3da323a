//! Creating, changing, deleting and restoring keysets.

use std::sync::Arc;

use super::transaction::Transaction;
use super::view::{self, KeysetView};
use super::{DEFAULT, Outcome, Service, Snapshot};
use crate::access::{AccessKey, Caller};
use crate::error::{Code, Error, Result};
use crate::keyset::{
    EditResult, KeyEntry, Keyset, KeysetId, KeysetName, LeftOutKeys, SettingsChange,
};
use crate::store::{KeysetRecord, Slot};

const MAX_KEYSETS: usize = 100_000;

pub struct KeysetBody {
    pub settings: SettingsChange,
    /// `keys` and its other name, as far as they were sent.
    pub key_lists: Vec<Vec<KeyEntry>>,
}

/// The entity tags of an `If-Match` header, one of which must be current.
pub struct Precondition(pub Option<Vec<String>>);

impl Service {
    pub async fn create_keyset(
        &self,
        caller: &Caller,
        id: &KeysetId,
        body: &KeysetBody,
    ) -> Result<Outcome<Arc<KeysetRecord>>> {
        self.write(caller, |snapshot, transaction| {
            check_free(snapshot, id)?;
            if snapshot.keyset_count() >= MAX_KEYSETS {
                return Err(Code::LimitExceeded
                    .because(
                        "there are already 100,000 keysets, backups included; delete some for good",
                    )
                    .into());
            }
            transaction.create_keyset(id, &self.settings_for(id, body), &body.key_lists)
        })
        .await
    }

    pub async fn update_keyset(
        &self,
        caller: &Caller,
        name: &str,
        body: &KeysetBody,
        replace: bool,
        precondition: &Precondition,
    ) -> Result<Outcome<Arc<KeysetRecord>>> {
        self.write(caller, |snapshot, transaction| {
            let record = &snapshot.live(name)?.record;
            self.check(precondition, record)?;
            let settings = self.settings_for(&record.name.id, body);
            let Outcome {
                value: (record, ()),
                warnings,
            } = transaction.edit(record, |edit| {
                Ok(edit.update(
                    &settings,
                    &body.key_lists,
                    if replace {
                        LeftOutKeys::Disable
                    } else {
                        LeftOutKeys::Keep
                    },
                )?)
            })?;
            Ok(Outcome {
                value: record,
                warnings,
            })
        })
        .await
    }

    /// Moves a keyset to its backup, or deletes a backup for good. It works on a damaged record too.
    pub async fn delete_keyset(
        &self,
        caller: &Caller,
        name: &str,
        precondition: &Precondition,
    ) -> Result<()> {
        self.write(caller, |snapshot, transaction| {
            let name = match KeysetName::parse(name).filter(|_| snapshot.damaged(name).is_some()) {
                Some(damaged) => damaged,
                None => {
                    let record = &snapshot.keyset(name)?.record;
                    self.check(precondition, record)?;
                    record.name.clone()
                }
            };
            transaction.set_keyset(&name, Slot::Deleted);
            if name.is_bak() {
                transaction.audit_keyset("keyset.purge", &name, None);
                return Ok(());
            }
            if let Some(free @ 1..) =
                (0..u32::MAX).find(|number| !snapshot.is_taken(&name.as_bak(*number).folded()))
            {
                transaction.copy_to_backup(snapshot, &name.as_bak(0), free);
            }
            transaction.copy_to_backup(snapshot, &name, 0);
            transaction.audit_keyset("keyset.delete", &name, None);
            Ok(())
        })
        .await
    }

    pub async fn restore_keyset(
        &self,
        caller: &Caller,
        backup: &str,
        new_id: Option<&KeysetId>,
    ) -> Result<Outcome<Arc<KeysetRecord>>> {
        self.write(caller, |snapshot, transaction| {
            let backup = &snapshot.keyset(backup)?.record;
            if !backup.name.is_bak() {
                return Err(Error::invalid(format!(
                    "'{0}' is not a backup; its backup would be '{0}.bak'",
                    backup.name
                ))
                .into());
            }
            let id = new_id.unwrap_or(&backup.name.id);
            check_free(snapshot, id)?;
            // Whoever was given a key to the old keyset was not given one to a keyset of another name.
            let access_keys = if *id == backup.name.id {
                backup
                    .access_keys
                    .iter()
                    .map(|key| AccessKey {
                        keyset: Some(id.clone()),
                        ..key.clone()
                    })
                    .collect()
            } else {
                vec![AccessKey::for_keyset(id, DEFAULT, transaction.now)]
            };
            let record = transaction.put_keyset(KeysetRecord {
                name: KeysetName::live(id.clone()),
                keyset: backup.keyset.clone(),
                access_keys,
            });
            transaction.set_keyset(&backup.name, Slot::Deleted);
            transaction.audit_keyset("keyset.restoreFrom", &backup.name, None);
            transaction.audit_keyset("keyset.restore", &record.name, None);
            let Outcome {
                value: (record, ()),
                warnings,
            } = transaction.edit(&record, |_| Ok(()))?;
            Ok(Outcome {
                value: record,
                warnings,
            })
        })
        .await
    }

    /// The default issuer, sent back, keeps following the public URL.
    fn settings_for(&self, id: &KeysetId, body: &KeysetBody) -> SettingsChange {
        let default = view::base_url(self.public_url(), id);
        let issuer = body
            .settings
            .issuer
            .clone()
            .map(|issuer| issuer.filter(|issuer| *issuer != default));
        SettingsChange {
            issuer,
            ..body.settings.clone()
        }
    }

    fn check(&self, Precondition(tags): &Precondition, record: &KeysetRecord) -> Result<()> {
        let Some(tags) = tags else { return Ok(()) };
        let current = KeysetView::new(record, self.public_url()).etag();
        if tags
            .iter()
            .any(|tag| tag == "*" || tag == current.trim_matches('"'))
        {
            return Ok(());
        }
        Err(Code::PreconditionFailed
            .because("the keyset has changed since the ETag in If-Match was read; read it again"))
    }
}

impl Transaction<'_> {
    pub(super) fn create_keyset(
        &mut self,
        id: &KeysetId,
        settings: &SettingsChange,
        key_lists: &[Vec<KeyEntry>],
    ) -> EditResult<Outcome<Arc<KeysetRecord>>> {
        let empty = self.put_keyset(KeysetRecord {
            name: KeysetName::live(id.clone()),
            keyset: Keyset::new(settings.exportable.unwrap_or(false), self.now),
            access_keys: vec![AccessKey::for_keyset(id, DEFAULT, self.now)],
        });
        self.audit_keyset("keyset.create", &empty.name, None);
        let Outcome {
            value: (record, ()),
            warnings,
        } = self.edit(&empty, |edit| {
            Ok(edit.update(settings, key_lists, LeftOutKeys::Keep)?)
        })?;
        // Settings that a keyset is born with are no update.
        self.events.retain(|event| event.action != "keyset.update");
        Ok(Outcome {
            value: record,
            warnings,
        })
    }

    fn copy_to_backup(&mut self, snapshot: &Snapshot, from: &KeysetName, number: u32) {
        if let Some(loaded) = snapshot.find(&from.folded()) {
            self.put_keyset(KeysetRecord {
                name: loaded.record.name.as_bak(number),
                ..KeysetRecord::clone(&loaded.record)
            });
        } else if let Some(bytes) = snapshot.damaged(&from.folded()) {
            self.set_keyset(&from.as_bak(number), Slot::Damaged(bytes.clone()));
        }
    }
}

fn check_free(snapshot: &Snapshot, id: &KeysetId) -> Result<()> {
    if snapshot.is_taken(id.as_str()) {
        return Err(Code::KeysetExists.because(format!(
            "a keyset '{id}' already exists; choose another id, or delete that one first"
        )));
    }
    Ok(())
}
