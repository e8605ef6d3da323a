//! What one write stores.

use std::sync::Arc;

use crate::clock::{MAX_CLOCK_SKEW, Timestamp};
use crate::crypto::RemoteKey;
use crate::error::Code;
use crate::keyset::{
    Edit, EditResult, Edited, KeyOrder, KeySupply, Keyset, KeysetName, OrderState,
};
use crate::service::auth::RequestId;
use crate::service::snapshot::Snapshot;
use crate::store::{AuditRow, Change, KeysetRecord, ServerTime, Slot};
use crate::warning::Warning;

/// What a change has decided to write.
pub struct Transaction<'a> {
    pub now: Timestamp,
    /// False if `now` is too far from the database's clock to schedule or repair anything by.
    pub trusts_clock: bool,
    /// The later of the two clocks, if they disagree.
    latest_now: Timestamp,
    pub(super) actor: &'a str,
    pub actor_name: Option<&'a str>,
    pub request_id: Option<RequestId>,
    /// If so, no access key comes by itself.
    pub is_hardened: bool,
    supply: KeySupply,
    /// For the keys that providers have ready. `None` on the first start.
    snapshot: Option<&'a Snapshot>,
    pub changes: Vec<Change>,
    pub events: Vec<AuditRow>,
}

/// A keyset after an edit.
pub struct Changed<T> {
    pub record: Arc<KeysetRecord>,
    /// What the edit gave.
    pub value: T,
    pub warnings: Vec<Warning>,
}

impl<'a> Transaction<'a> {
    /// An empty one.
    pub fn new(now: Timestamp, actor: &'a str, supply: KeySupply) -> Self {
        Self {
            now,
            trusts_clock: true,
            latest_now: now,
            actor,
            actor_name: None,
            request_id: None,
            is_hardened: false,
            supply,
            snapshot: None,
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
        // From the keyset's own present, nothing looks as if it needed repair.
        let now = if self.trusts_clock {
            self.now
        } else {
            before.present(self.now)
        };
        if before.needs_repair(now) {
            tracing::warn!(
                keyset = %record.name,
                seconds_ahead = before.history.as_of - now,
                "the keyset was last changed in the future, so a clock is or was wrong; repairing it"
            );
        }
        let name = record.name.folded();
        let ready = self
            .snapshot
            .map(|it| it.ready_keys(&name, self.now))
            .unwrap_or_default();
        let offered = ready
            .iter()
            .map(|(order, key)| (order.spec, RemoteKey::clone(key)));
        self.supply.offer(name, offered.collect());
        let Edited {
            keyset,
            value,
            warnings,
        } = before.edit(now, &mut self.supply, |edit| {
            edit.allow_for_a_clock_at(self.latest_now);
            change(edit)
        })?;
        for (order, key) in ready {
            if !self.supply.still_has(key) {
                self.put_order(order.with_state(OrderState::Stored(key.clone())));
            }
        }
        Ok(Changed {
            record: self.replace_keyset(record, keyset),
            value,
            warnings,
        })
    }

    /// Stores and audits a keyset, if it differs from the record.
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
        self.audit_difference(record, &keyset);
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

    /// Lets edits go without the keys that providers have not made yet, and order none.
    pub fn do_without_missing_keys(&mut self) {
        self.supply.out_of_time = Some(Code::ProviderUnavailable.because("it is still being made"));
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
}
