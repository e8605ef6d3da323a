//! The audit events of a write.

use std::collections::HashMap;

use serde_json::{Value, json};

use super::Transaction;
use crate::access::{AccessKey, AccessKeyKind, Decider};
use crate::api::audit::{AuditAction, changes};
use crate::api::key::KeyView;
use crate::api::keyset::KeysetView;
use crate::encoding::base64;
use crate::keyset::{Key, Keyset, KeysetName, Origin};
use crate::named::Named;
use crate::store::{AuditRow, KeysetRecord, Place};

impl Transaction<'_> {
    /// Records an action, and gives its event for more to be said.
    pub fn audit(&mut self, action: AuditAction) -> &mut AuditRow {
        let mut event = AuditRow::new(self.now, self.actor, action.name());
        event.details.request_id = self.request_id.map(|id| id.to_string());
        event.details.actor_name = self.actor_name.map(str::to_owned);
        self.events.push_mut(event)
    }

    /// Records an action on a keyset.
    pub fn audit_keyset(&mut self, action: AuditAction, name: &KeysetName) -> &mut AuditRow {
        let event = self.audit(action);
        event.keyset = Some(name.to_string());
        event
    }

    /// Records an action on a whole keyset, which turns the access keys `before` into those `after`.
    pub fn audit_keyset_with_access_keys(
        &mut self,
        action: AuditAction,
        name: &KeysetName,
        before: &[AccessKey],
        after: &[AccessKey],
    ) {
        let [from, to] = [before, after].map(|keys| json!({ "accessKeys": names_of(keys) }));
        self.audit_keyset(action, name).details.changes = changes(&from, &to);
    }

    /// Records an action on one key of a keyset.
    pub fn audit_key(
        &mut self,
        action: AuditAction,
        name: &KeysetName,
        key: &Key,
    ) -> &mut AuditRow {
        let event = self.audit_keyset(action, name);
        event.kid = Some(key.kid.clone());
        event.details.thumbprint = key
            .material
            .public()
            .map(|public| base64::url(public.thumbprint()));
        event
    }

    /// Records an action on an access key.
    pub fn audit_access_key(&mut self, action: AuditAction, key: &AccessKey) -> &mut AuditRow {
        let event = self.audit(action);
        event.keyset = key.keyset.as_ref().map(ToString::to_string);
        event.access_key = Some(key.label());
        event.details.access_key_name = key
            .name
            .clone()
            .filter(|_| key.kind == AccessKeyKind::Query);
        event
            .details
            .scopes
            .extend(key.role.iter().map(|named| named.scope.to_string()));
        event
    }

    /// Names as each event's actor the first of these whose scope covers it.
    pub(super) fn credit_events_to(&mut self, deciders: &[Decider]) {
        for event in &mut self.events {
            let covers_it =
                |it: &&Decider| event.is_within(&[it.scope.clone()].into_iter().collect());
            if let Some(decider) = deciders.iter().find(covers_it) {
                event.actor = decider.actor.clone();
            }
        }
    }

    /// Whether it has recorded such an action.
    pub fn has_audited(&self, action: AuditAction) -> bool {
        self.events
            .iter()
            .any(|event| event.action == action.name())
    }

    /// Works the events out from the difference, so that no change can go unrecorded.
    pub(super) fn audit_difference(&mut self, record: &KeysetRecord, keyset: &Keyset) {
        let before = &record.keyset;
        if before.settings != keyset.settings {
            let [from, to] =
                [before, keyset].map(|each| KeysetView::of_settings(&record.name, &each.settings));
            let event = self.audit_keyset(AuditAction::KeysetUpdate, &record.name);
            event.details.changes = changes(&from, &to);
        }
        let mut earlier: HashMap<&str, &Key> = before
            .keys
            .iter()
            .map(|key| (key.kid.as_str(), key))
            .collect();
        for key in &keyset.keys {
            let was = earlier.remove(key.kid.as_str());
            for action in key_actions(was, key) {
                let event = self.audit_key(action, &record.name, key);
                event.details.changes = was.and_then(|was| key_changes(action, was, key));
            }
        }
        for dropped in earlier.values() {
            self.audit_key(AuditAction::KeyDrop, &record.name, dropped);
        }
    }
}

/// Copies an event that was committed to the log.
pub(super) fn log((place, event): (Place, &AuditRow)) {
    let AuditRow {
        at: _,
        actor,
        action,
        keyset,
        kid,
        access_key,
        details,
    } = event;
    let (actor_name, trust_rule) = (&details.actor_name, &details.trust_rule);
    tracing::info!(
        id = place.id(),
        actor,
        actor_name,
        action,
        keyset,
        kid,
        access_key,
        trust_rule,
        "audit"
    );
}

/// The `changes` of a keyset's creation: all that it is born with, but for its keys.
pub(super) fn changes_of_creating(record: &KeysetRecord) -> Option<Value> {
    let mut born_with = KeysetView::of_settings(&record.name, &record.keyset.settings);
    born_with["id"] = Value::Null;
    born_with["keys"] = Value::Null;
    born_with["accessKeys"] = json!(names_of(&record.access_keys));
    changes(&Value::Null, &born_with)
}

fn names_of(keys: &[AccessKey]) -> Option<Vec<&String>> {
    (!keys.is_empty()).then(|| keys.iter().flat_map(|key| &key.name).collect())
}

/// The fields that an action on a key has changed, if it is about any.
fn key_changes(action: AuditAction, before: &Key, after: &Key) -> Option<Value> {
    let fields = |key: &Key| match action {
        AuditAction::KeySetDates => json!({ "nbf": key.nbf, "exp": key.exp }),
        AuditAction::KeySetCertificate => json!({ "certificate": KeyView::from(key).certificate }),
        _ => Value::Null,
    };
    changes(&fields(before), &fields(after))
}

fn key_actions(before: Option<&Key>, after: &Key) -> Vec<AuditAction> {
    let mut actions = Vec::new();
    match before {
        None if after.origin == Origin::Generated => actions.push(AuditAction::KeyGenerate),
        None => actions.push(AuditAction::KeyUpload),
        Some(before) if before.nbf != after.nbf || before.exp != after.exp => {
            actions.push(AuditAction::KeySetDates)
        }
        Some(_) => {}
    }
    if before.is_some_and(|before| before.chain != after.chain) {
        actions.push(AuditAction::KeySetCertificate);
    }
    let was_enabled = before.is_none_or(Key::is_enabled);
    match (was_enabled, after.is_enabled()) {
        (false, true) => actions.push(AuditAction::KeyEnable),
        (true, false) => actions.push(AuditAction::KeyDisable),
        (true, true) | (false, false) => {}
    }
    actions
}
