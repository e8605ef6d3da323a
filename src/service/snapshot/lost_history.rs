//! Finding the revocations that a database lacks after a failover or a restore that lost commits.

use super::Snapshot;
use super::revocations::Lost;
use crate::access::AccessKey;
use crate::keyset::Key;
use crate::store::{Change, Delta, KeysetRecord, Slot};

impl Snapshot {
    /// The snapshot of the history that has replaced this one's.
    pub fn after_replacement(&self, delta: Delta) -> Self {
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
