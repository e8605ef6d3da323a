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

    /// Puts `new` where `key` belongs, or deletes `key`.
    pub fn set_access_key(
        &mut self,
        snapshot: &Snapshot,
        key: &AccessKey,
        new: Option<AccessKey>,
    ) -> Result<()> {
        match (&key.keyset, new) {
            (None, Some(new)) => self.put_access_key(new),
            (None, None) => self
                .changes
                .push(Change::AccessKey(key.id.clone(), Slot::Deleted)),
            (Some(owner), new) => {
                let mut record = KeysetRecord::clone(&snapshot.live(owner.as_str())?.record);
                record.access_keys.retain(|other| other.id != key.id);
                record.access_keys.extend(new);
                self.put_keyset(record);
            }
        }
        Ok(())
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
        let slot = after.map_or(Slot::Deleted, |rule| Slot::Present(Arc::new(rule.clone())));
        self.changes
            .push(Change::TrustRule(name.to_ascii_lowercase(), slot));
    }
}
