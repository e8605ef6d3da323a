//! Creating, deleting and restoring a keyset, each of which moves whole records.

use super::events::changes_of_creating;
use super::{Changed, DEFAULT, Transaction};
use crate::access::AccessKey;
use crate::api::audit::AuditAction;
use crate::keyset::{Edit, EditResult, Keyset, KeysetId, KeysetName};
use crate::named::Named;
use crate::service::snapshot::Snapshot;
use crate::store::{KeysetRecord, Slot};

impl Transaction<'_> {
    /// Makes an empty keyset, for `fill` to edit.
    pub fn create_keyset(
        &mut self,
        id: &KeysetId,
        exportable: bool,
        fill: impl FnOnce(&mut Edit<'_>) -> EditResult<()>,
    ) -> EditResult<Changed<()>> {
        let empty = self.put_keyset(KeysetRecord {
            name: KeysetName::live(id.clone()),
            keyset: Keyset::new(exportable, self.now),
            access_keys: self.first_access_keys(id),
        });
        let creation = self.events.len();
        self.audit_keyset(AuditAction::KeysetCreate, &empty.name);
        let created = self.edit(&empty, fill)?;
        self.events[creation].details.changes = changes_of_creating(&created.record);
        // Settings that a keyset is born with are no update.
        self.events
            .retain(|event| event.action != AuditAction::KeysetUpdate.name());
        Ok(created)
    }

    /// Moves a `.bak` back, under `id`.
    pub fn restore_keyset(&mut self, bak: &KeysetRecord, id: &KeysetId) -> EditResult<Changed<()>> {
        // Whoever was given a key to the old keyset was not given one to a keyset of another name.
        let access_keys = if *id == bak.name.id {
            let respelt = |key: &AccessKey| AccessKey {
                keyset: Some(id.clone()),
                ..key.clone()
            };
            bak.access_keys.iter().map(respelt).collect()
        } else {
            self.first_access_keys(id)
        };
        let record = self.put_keyset(KeysetRecord {
            name: KeysetName::live(id.clone()),
            keyset: bak.keyset.clone(),
            access_keys,
        });
        self.set_keyset(&bak.name, Slot::Deleted);
        let dropped = if *id == bak.name.id {
            &[][..]
        } else {
            &bak.access_keys
        };
        self.audit_keyset_with_access_keys(AuditAction::KeysetRestoreFrom, &bak.name, dropped, &[]);
        self.audit_keyset_with_access_keys(
            AuditAction::KeysetRestore,
            &record.name,
            &[],
            &record.access_keys,
        );
        // A `.bak` does not rotate, so there may be rotations to catch up on.
        self.edit(&record, |_| Ok(()))
    }

    /// Copies a keyset to `id.bak`. What was there moves to the first `id.N.bak` that is free.
    pub fn keep_as_bak(&mut self, snapshot: &Snapshot, name: &KeysetName) {
        let is_free = |number: &u32| !snapshot.is_taken(&name.as_bak(*number).folded());
        if let Some(free @ 1..) = (0..u32::MAX).find(is_free) {
            self.copy_to_bak(snapshot, &name.as_bak(0), free);
        }
        self.copy_to_bak(snapshot, name, 0);
    }

    fn first_access_keys(&self, id: &KeysetId) -> Vec<AccessKey> {
        Vec::from_iter((!self.is_hardened).then(|| AccessKey::for_keyset(id, DEFAULT, self.now)))
    }

    fn copy_to_bak(&mut self, snapshot: &Snapshot, from: &KeysetName, number: u32) {
        if let Some(cached) = snapshot.find(&from.folded()) {
            self.put_keyset(KeysetRecord {
                name: cached.record.name.as_bak(number),
                ..KeysetRecord::clone(&cached.record)
            });
        } else if let Some(row) = snapshot.unreadable(&from.folded()) {
            self.set_keyset(&from.as_bak(number), Slot::Unreadable(row.clone()));
        }
    }
}
