//! Moving the snapshot along the database's history, and what happens when that is replaced.

use std::sync::Arc;

use super::revocations::Lost;
use super::transaction::Transaction;
use super::{Service, Snapshot};
use crate::access::AccessKey;
use crate::api::audit::AuditAction;
use crate::keyset::{EditResult, Key, KeyChange};
use crate::store::{Change, Delta, Extent, KeysetRecord, Slot};

impl Service {
    /// Applies `delta`, which was read since `base`. `None` if the snapshot is no longer `base`.
    ///
    /// Revisions of two histories cannot be compared, so the newer one cannot simply win.
    pub(super) fn advance(&self, base: &Arc<Snapshot>, delta: Delta) -> Option<Arc<Snapshot>> {
        let extent = delta.extent;
        let next = match extent {
            Extent::SinceCursor if delta.cursor == base.cursor => base.clone(),
            Extent::SinceCursor => Arc::new(base.with_changes(delta)),
            Extent::Everything => Arc::new(base.reloaded(delta, base.lost.clone())),
            Extent::ReplacedHistory => Arc::new(base.after_replacement(delta)),
        };
        let replaced = self.snapshot.compare_and_swap(base, next.clone());
        if !Arc::ptr_eq(&replaced, base) {
            return None;
        }
        if extent == Extent::ReplacedHistory {
            tracing::error!(
                followed_to = base.cursor.revision,
                found = next.cursor.revision,
                records_that_lost_a_revocation = next.lost.unwritten().count(),
                "the database's history was replaced: revocations are kept, other changes are lost"
            );
        }
        Some(next)
    }
}

impl Snapshot {
    fn after_replacement(&self, delta: Delta) -> Self {
        let mut lost = Lost::default();
        let is_same_installation = delta.cursor.has_data_key_of(&self.cursor);
        for change in &delta.changes {
            let access_keys = match change {
                Change::Keyset(_, Slot::Present(record)) => {
                    for key in &record.keyset.keys {
                        if key.is_enabled() && self.last_saw_disabled(record, key) {
                            lost.add_key(record, key);
                        }
                    }
                    record.access_keys.as_slice()
                }
                Change::AccessKey(_, Slot::Present(key)) => std::slice::from_ref(key.as_ref()),
                Change::TrustRule(_, Slot::Present(rule)) if self.seen.was_deleted(rule) => {
                    lost.add_rule(rule);
                    &[]
                }
                Change::Keyset(..)
                | Change::AccessKey(..)
                | Change::TrustRule(..)
                | Change::KeyOrder(..) => &[],
            };
            for key in access_keys {
                let last_seen = self.last_seen(key);
                // This also finds a value that was replaced before this replica started.
                let is_an_earlier_value = is_same_installation
                    && last_seen.is_some_and(|seen| seen.created_at > key.created_at);
                if is_an_earlier_value || self.seen.is_dead(key) {
                    lost.add_access_key(key, last_seen);
                }
            }
        }
        let mut next = self.reloaded(delta, lost);
        next.replacements += 1;
        next
    }

    /// A key that was disabled once may since have been enabled on purpose, or only elsewhere.
    fn last_saw_disabled(&self, record: &KeysetRecord, key: &Key) -> bool {
        if !self.seen.was_disabled(|| key.material.digest()) {
            return false;
        }
        let is_enabled_in = |seen: &KeysetRecord| {
            let mut keys = seen.keyset.keys.iter();
            keys.find(|other| other.material == key.material)
                .map(Key::is_enabled)
        };
        // If it is no longer under the same name, it has moved to a `.bak` or back.
        let under_same_name = self
            .find(&record.name.folded())
            .and_then(|same| is_enabled_in(&same.record));
        let anywhere = || self.with_id(&record.name.id).find_map(is_enabled_in);
        under_same_name.or_else(anywhere) != Some(true)
    }

    /// The access key with the same id, also if its keyset has been deleted.
    fn last_seen(&self, key: &AccessKey) -> Option<&AccessKey> {
        self.access_key(&key.id).or_else(|| {
            let records = self.with_id(key.keyset.as_ref()?);
            records
                .flat_map(|record| &record.access_keys)
                .find(|seen| seen.id == key.id)
        })
    }
}

impl Transaction<'_> {
    /// Writes the lost revocations again, and nothing else that was lost.
    pub(super) fn revoke_again(&mut self, lost: &Lost) -> EditResult<()> {
        for stored in lost.unwritten() {
            match stored {
                Change::Keyset(_, Slot::Present(record)) => self.revoke_again_in(record, lost)?,
                Change::AccessKey(id, Slot::Present(key)) => match self.correct(key, lost) {
                    Some(corrected) => self.put_access_key(corrected),
                    None => self
                        .changes
                        .push(Change::AccessKey(id.clone(), Slot::Deleted)),
                },
                Change::TrustRule(_, Slot::Present(rule)) => {
                    self.set_trust_rule(&rule.name, Some(rule), None);
                }
                Change::Keyset(..)
                | Change::AccessKey(..)
                | Change::TrustRule(..)
                | Change::KeyOrder(..) => {}
            }
        }
        Ok(())
    }

    fn revoke_again_in(&mut self, stored: &Arc<KeysetRecord>, lost: &Lost) -> EditResult<()> {
        let to_disable: Vec<_> = stored
            .keyset
            .keys
            .iter()
            .filter(|key| lost.disables(stored, key))
            .collect();
        let record = if stored.name.is_bak() {
            let mut keyset = stored.keyset.clone();
            for key in to_disable {
                keyset = keyset.with_key_disabled(&key.kid)?;
            }
            self.replace_keyset(stored, keyset)
        } else {
            // As an edit, so that under a policy another key takes over.
            let edited = self.edit(stored, |edit| {
                for key in to_disable {
                    edit.change_key(&key.kid, KeyChange::DISABLE)?;
                }
                Ok(())
            });
            edited?.record
        };
        let access_keys = stored
            .access_keys
            .iter()
            .filter_map(|key| self.correct(key, lost))
            .collect();
        self.put_keyset(KeysetRecord {
            access_keys,
            ..KeysetRecord::clone(&record)
        });
        Ok(())
    }

    /// The access key as it must be, with an audit event if that is not as it is.
    fn correct(&mut self, key: &AccessKey, lost: &Lost) -> Option<AccessKey> {
        let corrected = lost.corrected(key);
        if lost.kills(key) {
            let action = match corrected {
                Some(_) => AuditAction::AccessKeyRegenerate,
                None => AuditAction::AccessKeyDelete,
            };
            self.audit_access_key(action, key);
        }
        corrected
    }
}
