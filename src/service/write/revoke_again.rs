//! Writing again the revocations that the database has lost.

use std::sync::Arc;

use super::Transaction;
use crate::access::AccessKey;
use crate::api::audit::AuditAction;
use crate::keyset::{EditResult, KeyChange};
use crate::service::snapshot::Lost;
use crate::store::{Change, KeysetRecord, Slot};

impl Transaction<'_> {
    /// Writes the lost revocations again, and nothing else that was lost.
    pub(super) fn revoke_again(&mut self, lost: &Lost) -> EditResult<()> {
        for stored in lost.unwritten() {
            match stored {
                Change::Keyset(_, Slot::Present(record)) => self.revoke_again_in(record, lost)?,
                Change::AccessKey(_, Slot::Present(key)) => {
                    if let Some(corrected) = self.correct(key, lost) {
                        self.put_access_key(corrected);
                    }
                }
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
        let stored = &match lost.with_missing_keys(stored) {
            Some(completed) => self.replace_keyset(stored, completed),
            None => stored.clone(),
        };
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
        if corrected.is_none() {
            self.leave_tombstone(&key.id);
        }
        corrected
    }
}
