//! What one write stores, and the audit events that follow from it.

use std::collections::HashMap;
use std::sync::Arc;

use serde_json::{Value, json};

use super::Snapshot;
use super::making::Awaited;
use super::request_id::RequestId;
use crate::access::AccessKey;
use crate::api::audit::{AuditAction, changes};
use crate::api::key::KeyView;
use crate::api::keyset::KeysetView;
use crate::clock::{MAX_CLOCK_SKEW, Timestamp};
use crate::crypto::{KeySupply, RemoteKey};
use crate::keyset::{
    Edit, EditResult, Edited, Key, KeyOrder, Keyset, KeysetName, OrderState, Origin,
};
use crate::named::Named;
use crate::store::{AuditRow, Change, KeysetRecord, ServerTime, Slot};
use crate::warning::Warning;

/// What a change has decided to write.
pub(super) struct Transaction<'a> {
    pub now: Timestamp,
    /// False if `now` is too far from the database's clock to schedule or mend anything by.
    pub trusts_clock: bool,
    /// The later of the two clocks, if they disagree.
    latest_now: Timestamp,
    /// It passes every check, and is then dropped.
    pub is_dry_run: bool,
    actor: &'a str,
    pub request_id: Option<RequestId>,
    supply: &'a mut KeySupply,
    /// For the keys that providers have ready. `None` on the first start.
    snapshot: Option<&'a Snapshot>,
    /// Set if an edit got a stand-in for a key, so that nothing of it may be committed.
    pub awaited: Option<Awaited>,
    pub changes: Vec<Change>,
    pub events: Vec<AuditRow>,
}

/// A keyset after an edit.
pub(super) struct Changed<T> {
    pub record: Arc<KeysetRecord>,
    /// What the edit gave.
    pub value: T,
    pub warnings: Vec<Warning>,
}

impl<'a> Transaction<'a> {
    /// An empty one.
    pub fn new(now: Timestamp, actor: &'a str, supply: &'a mut KeySupply) -> Self {
        Self {
            now,
            trusts_clock: true,
            latest_now: now,
            is_dry_run: false,
            actor,
            request_id: None,
            supply,
            snapshot: None,
            awaited: None,
            changes: Vec::new(),
            events: Vec::new(),
        }
    }

    /// Compares this transaction's time with the database's, if there is one to go by.
    ///
    /// If they disagree, either may be wrong. So the change goes by the earlier one, which brings
    /// no key forward, and a key that it retires is trusted as if it had signed until the later
    /// one.
    pub fn check_clock(&mut self, server_time: Option<ServerTime>) {
        let skew = server_time.map_or(0, |time| time.skew_of(self.now));
        self.trusts_clock = skew.abs() <= MAX_CLOCK_SKEW;
        if !self.trusts_clock {
            let by_the_database = self.now - skew;
            self.latest_now = self.now.max(by_the_database);
            self.now = self.now.min(by_the_database);
        }
    }

    /// Runs `change`, and refuses it if it would write over a newer release's record.
    pub fn run<T>(
        &mut self,

        snapshot: &'a Snapshot,
        change: impl FnOnce(&Snapshot, &mut Self) -> EditResult<T>,
    ) -> EditResult<T> {
        self.snapshot = Some(snapshot);
        let value = change(snapshot, self)?;
        for change in &self.changes {
            snapshot.check_may_replace(change)?;
        }
        Ok(value)
    }

    /// Edits a keyset and stores it if that changed anything.
    pub fn edit<T>(
        &mut self,
        record: &Arc<KeysetRecord>,
        change: impl FnOnce(&mut Edit<'_>) -> EditResult<T>,
    ) -> EditResult<Changed<T>> {
        let before = &record.keyset;
        // From the keyset's own present, nothing looks as if it needed mending.
        let now = if self.trusts_clock {
            self.now
        } else {
            before.present(self.now)
        };
        if before.needs_mending(now) {
            tracing::warn!(
                keyset = %record.name,
                seconds_ahead = before.history.as_of - now,
                "the keyset was last changed in the future, so a clock is or was wrong; mending it"
            );
        }
        let name = record.name.folded();
        let ready = self.ready_orders(&name);
        let offered = ready
            .iter()
            .map(|(order, key)| (order.spec, RemoteKey::clone(key)));
        self.supply.remote.ready = offered.collect();
        self.supply.remote.lacks.clear();
        let Edited {
            keyset,
            value,
            warnings,
        } = before.edit(now, self.supply, |edit| {
            edit.allow_for_a_clock_at(self.latest_now);
            change(edit)
        })?;
        for (order, key) in ready {
            if !self.supply.remote.ready.iter().any(|(_, left)| left == key) {
                self.put_order(order.with_state(OrderState::Stored(key.clone())));
            }
        }
        let lacks = std::mem::take(&mut self.supply.remote.lacks);
        if !lacks.is_empty() {
            self.awaited = Some(Awaited {
                keyset: name,
                lacks,
            });
        }
        Ok(Changed {
            record: self.replace_keyset(record, keyset),
            value,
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
            && before.history.as_of <= keyset.history.as_of
        {
            return record.clone();
        }
        if before.settings != keyset.settings {
            let [from, to] =
                [before, &keyset].map(|each| KeysetView::of_settings(&record.name, &each.settings));
            let event = self.audit_keyset(AuditAction::KeysetUpdate, &record.name, None);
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
                let event = self.audit_keyset(action, &record.name, Some(&key.kid));
                event.details.changes = was.and_then(|was| key_changes(action, was, key));
            }
        }
        for dropped in earlier.keys() {
            self.audit_keyset(AuditAction::KeyDrop, &record.name, Some(dropped));
        }
        self.put_keyset(KeysetRecord {
            name: record.name.clone(),
            keyset,
            access_keys: record.access_keys.clone(),
        })
    }

    /// Stores a keyset under its own name, and audits nothing.
    pub fn put_keyset(&mut self, record: KeysetRecord) -> Arc<KeysetRecord> {
        let record = Arc::new(record);
        self.set_keyset(&record.name, Slot::Present(record.clone()));
        record
    }

    /// Replaces whatever this transaction had put under that name.
    pub fn set_keyset(&mut self, name: &KeysetName, slot: Slot<Arc<KeysetRecord>>) {
        let name = name.folded();
        self.changes
            .retain(|change| !matches!(change, Change::Keyset(earlier, _) if *earlier == name));
        self.changes.push(Change::Keyset(name, slot));
    }

    /// Stores an order, and audits nothing: its key is audited when a keyset takes it.
    pub fn put_order(&mut self, order: KeyOrder) {
        let change = Change::KeyOrder(order.id.clone(), Slot::Present(Arc::new(order)));
        self.changes.push(change);
    }

    /// From then on, this database knows nothing of having made that key.
    pub fn delete_order(&mut self, order: &KeyOrder) {
        let change = Change::KeyOrder(order.id.clone(), Slot::Deleted);
        self.changes.push(change);
    }

    /// Records an action, and gives its event for more to be said.
    pub fn audit(&mut self, action: AuditAction) -> &mut AuditRow {
        let mut event = AuditRow::new(self.now, self.actor, action.name());
        event.details.request_id = self.request_id.map(|id| id.to_string());
        self.events.push_mut(event)
    }

    /// Records an action on a keyset, or on one of its keys.
    pub fn audit_keyset(
        &mut self,
        action: AuditAction,
        name: &KeysetName,
        kid: Option<&str>,
    ) -> &mut AuditRow {
        let event = self.audit(action);
        event.keyset = Some(name.to_string());
        event.kid = kid.map(str::to_owned);
        event
    }

    /// Records an action on an access key.
    pub fn audit_access_key(&mut self, action: AuditAction, key: &AccessKey) -> &mut AuditRow {
        let event = self.audit(action);
        event.keyset = key.keyset.as_ref().map(ToString::to_string);
        event.access_key = Some(key.label());
        event
    }

    /// Whether it has recorded such an action.
    pub fn has_audited(&self, action: AuditAction) -> bool {
        self.events
            .iter()
            .any(|event| event.action == action.name())
    }

    /// The keys that providers have made for this keyset, and that it may take.
    fn ready_orders(&self, keyset: &str) -> Vec<(&'a KeyOrder, &'a RemoteKey)> {
        let Some(snapshot) = self.snapshot else {
            return Vec::new();
        };
        let fresh = snapshot
            .orders
            .open_for(keyset)
            .filter(|order| order.is_fresh_at(self.now));
        // If the database has gone back, a key that was taken and revoked is ready again.
        fresh
            .filter_map(|order| Some((order, order.key()?)))
            .filter(|(_, key)| !snapshot.seen.was_disabled(|| key.public.thumbprint()))
            .collect()
    }
}

/// The members that an action on a key has changed, if it is about any.
fn key_changes(action: AuditAction, before: &Key, after: &Key) -> Option<Value> {
    let members = |key: &Key| match action {
        AuditAction::KeySetDates => json!({ "nbf": key.nbf, "exp": key.exp }),
        AuditAction::KeySetCertificate => json!({ "certificate": KeyView::from(key).certificate }),
        _ => Value::Null,
    };
    changes(&members(before), &members(after))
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
