//! Storing access keys and trust rules.

use std::sync::Arc;

use super::Transaction;
use crate::access::{AccessKey, TrustRule};
use crate::api::audit::{self, AuditAction};
use crate::api::trust_rule::TrustRuleView;
use crate::error::Result;
use crate::service::snapshot::Snapshot;
use crate::store::{Change, KeysetRecord, Slot};

impl Transaction<'_> {
    /// For a key that belongs to no keyset.
    pub(super) fn put_access_key(&mut self, key: AccessKey) {
        self.changes.push(Change::AccessKey(
            key.id.clone(),
            Slot::Present(Arc::new(key)),
        ));
    }

    /// Puts `new` where `key` is or belongs, or deletes `key`.
    pub fn set_access_key(
        &mut self,
        snapshot: &Snapshot,
        key: &AccessKey,
        new: Option<AccessKey>,
    ) -> Result<()> {
        if new.is_none() {
            self.leave_tombstone(&key.id);
        }
        let owner = match (snapshot.owner_of(&key.id), &key.keyset) {
            (Some(owner), _) => owner,
            (None, Some(id)) => &snapshot.live(id.as_str())?.record,
            (None, None) => {
                new.into_iter().for_each(|key| self.put_access_key(key));
                return Ok(());
            }
        };
        let mut record = KeysetRecord::clone(owner);
        record.access_keys.retain(|other| other.id != key.id);
        record.access_keys.extend(new);
        self.put_keyset(record);
        Ok(())
    }

    /// Records for good that the access key or trust rule of this id was deleted. To every release the
    /// row is that of a deleted access key, so none stumbles over it.
    pub(super) fn leave_tombstone(&mut self, id: &str) {
        self.changes
            .push(Change::AccessKey(id.to_owned(), Slot::Deleted));
    }

    /// Stores `after` if it differs from `before`, or with none, deletes the rule.
    pub fn set_trust_rule(
        &mut self,
        name: &str,
        before: Option<&TrustRule>,
        after: Option<&TrustRule>,
    ) {
        let settings = |rule: Option<_>| rule.map(TrustRuleView::of_settings).unwrap_or_default();
        let changes = audit::changes(&settings(before), &settings(after));
        let action = match (before, after) {
            (_, None) => AuditAction::TrustRuleDelete,
            (None, Some(_)) => AuditAction::TrustRuleCreate,
            (Some(_), Some(_)) if changes.is_none() => return,
            (Some(_), Some(_)) => AuditAction::TrustRuleUpdate,
        };
        let event = self.audit(action);
        event.details.trust_rule = Some(name.to_owned());
        event.details.changes = changes;
        event.details.scopes.extend(
            before
                .iter()
                .chain(&after)
                .map(|rule| rule.role.scope.to_string()),
        );
        if let (Some(deleted), None) = (before, after) {
            self.leave_tombstone(&deleted.id);
        }
        let slot = after.map_or(Slot::Deleted, |rule| Slot::Present(Arc::new(rule.clone())));
        self.changes
            .push(Change::TrustRule(name.to_ascii_lowercase(), slot));
    }
}
