//! A revocation is final, even if the database forgets it.
//!
//! A disabled key stays in its keyset, and a deleted access key or trust rule leaves a tombstone under
//! its id. So a replica knows each revocation that the database has ever held, also those from before
//! its start.
//!
//! When the database's history is replaced by one that lacks some, they are *lost*: the replica applies them to every record that it reads,
//! until the database has them again.

use std::sync::Arc;

use imbl::{HashMap, HashSet, OrdMap};

use super::Snapshot;
use crate::access::{AccessKey, TrustRule};
use crate::crypto::Digest;
use crate::keyset::{Key, Keyset, Status};
use crate::store::{Change, KeysetRecord, Slot};

/// A keyset's id in lower case, and the digest of a key's material. A `.bak` has its keyset's id.
type KeyInKeyset = (String, Digest);

/// The revocations that this replica knows of.
#[derive(Clone, Default)]
pub struct Seen {
    /// By material alone, since a keyset can be restored under another id.
    disabled_keys: HashSet<Digest>,
    dead_values: HashSet<Digest>,
    /// The ids of access keys and trust rules. A name may be used again, and an id never is.
    deleted: HashSet<String>,
}

impl Seen {
    /// Comes before `changes` are applied to `earlier`.
    pub fn observe(&mut self, changes: &[Change], earlier: &Snapshot) {
        for change in changes {
            match change {
                Change::Keyset(_, Slot::Present(record)) => {
                    for key in record.keyset.keys.iter().filter(|key| !key.is_enabled()) {
                        self.disabled_keys.insert(key.material.digest());
                    }
                    for key in &record.access_keys {
                        self.observe_value(key, earlier);
                    }
                }
                Change::AccessKey(_, Slot::Present(key)) => self.observe_value(key, earlier),
                Change::AccessKey(id, Slot::Deleted) => _ = self.deleted.insert(id.clone()),
                _ => {}
            }
            self.deleted
                .extend(deleted_without_a_tombstone(change, changes, earlier));
        }
    }

    fn observe_value(&mut self, key: &AccessKey, earlier: &Snapshot) {
        let before = earlier.access_key(&key.id).map(|it| it.value.digest());
        self.dead_values
            .extend(before.filter(|digest| *digest != key.value.digest()));
    }

    /// Whether the access key or trust rule of this id was deleted.
    pub fn was_deleted(&self, id: &str) -> bool {
        self.deleted.contains(id)
    }

    /// Whether the material with this digest was ever seen disabled, in any keyset.
    pub fn was_disabled(&self, digest: impl FnOnce() -> Digest) -> bool {
        !self.disabled_keys.is_empty() && self.disabled_keys.contains(&digest())
    }

    /// Whether this value was seen to be regenerated.
    pub fn was_replaced(&self, key: &AccessKey) -> bool {
        self.dead_values.contains(&key.value.digest())
    }
}

/// The revocations that the database has lost, until they are written again.
#[derive(Clone, Default)]
pub struct Lost {
    in_live_keysets: HashSet<KeyInKeyset>,
    in_baks: HashSet<KeyInKeyset>,
    /// By the folded name of a keyset or `.bak`: the disabled keys that it has lost altogether.
    missing_keys: HashMap<String, Vec<Key>>,
    /// By the digest of a dead value: the key as it was last seen, or `None` if it was deleted.
    access_keys: HashMap<Digest, Option<AccessKey>>,
    /// The ids of the trust rules that must be deleted.
    rules: HashSet<String>,
    /// The records that lack a revocation, as the database has them.
    stored: OrdMap<String, Change>,
}

impl Lost {
    /// Notes that this key must be disabled.
    pub fn add_key(&mut self, record: &KeysetRecord, key: &Key) {
        self.in_baks.insert(key_in(record, key));
        if !record.name.is_bak() {
            self.in_live_keysets.insert(key_in(record, key));
        }
    }

    /// Notes that this disabled key must be in `record`, or it could be uploaded again.
    pub fn add_missing_key(&mut self, record: &KeysetRecord, key: &Key) {
        let keys = self.missing_keys.entry(record.name.folded()).or_default();
        keys.push(key.clone());
    }

    /// The record's keyset with the disabled keys that it has lost. `None` if there are none.
    pub fn with_missing_keys(&self, record: &KeysetRecord) -> Option<Keyset> {
        record
            .keyset
            .with_disabled_keys(self.missing_keys.get(&record.name.folded())?)
    }

    /// Notes that `dead` must give way to `last_seen`, or with none, be deleted.
    pub fn add_access_key(&mut self, dead: &AccessKey, last_seen: Option<&AccessKey>) {
        self.access_keys
            .insert(dead.value.digest(), last_seen.cloned());
    }

    /// Notes that this rule must be deleted.
    pub fn add_rule(&mut self, rule: &TrustRule) {
        self.rules.insert(rule.id.clone());
    }

    /// The records that are to be written again, as the database has them.
    pub fn unwritten(&self) -> impl Iterator<Item = &Change> {
        self.stored.values()
    }

    /// Applies the lost revocations to records that come from the database.
    pub fn enforce(&mut self, changes: &mut [Change]) {
        if self.in_baks.is_empty()
            && self.missing_keys.is_empty()
            && self.access_keys.is_empty()
            && self.rules.is_empty()
        {
            return;
        }
        for change in changes {
            let identity = change.identity();
            match self.revoked(change) {
                Some(revoked) => self
                    .stored
                    .insert(identity, std::mem::replace(change, revoked)),
                None => self.stored.remove(&identity),
            };
        }
        // From here on, an admin may enable those keys on purpose.
        if self.stored.is_empty() {
            *self = Self::default();
        }
    }

    /// Whether this key of this record is enabled and must not be.
    pub fn disables(&self, record: &KeysetRecord, key: &Key) -> bool {
        let lost = if record.name.is_bak() {
            &self.in_baks
        } else {
            &self.in_live_keysets
        };
        key.is_enabled() && lost.contains(&key_in(record, key))
    }

    /// Whether this access key has a dead value.
    pub fn kills(&self, key: &AccessKey) -> bool {
        self.access_keys.contains_key(&key.value.digest())
    }

    /// The access key as it must be. `None` if it must be deleted.
    pub fn corrected(&self, key: &AccessKey) -> Option<AccessKey> {
        let Some(last_seen) = self.access_keys.get(&key.value.digest()) else {
            return Some(key.clone());
        };
        // A new value is often given together with tighter limits, and must not outlive those.
        let AccessKey {
            value,
            created_at,
            limits,
            exp,
            ..
        } = last_seen.clone()?;
        Some(AccessKey {
            value,
            created_at,
            limits,
            exp,
            ..key.clone()
        })
    }

    /// `None` if the change lacks no revocation.
    fn revoked(&self, change: &Change) -> Option<Change> {
        match change {
            Change::Keyset(name, Slot::Present(record)) => {
                let revoked = self.revoked_keyset(record)?;
                Some(Change::Keyset(
                    name.clone(),
                    Slot::Present(Arc::new(revoked)),
                ))
            }
            Change::AccessKey(id, Slot::Present(key)) if self.kills(key) => {
                let slot = self
                    .corrected(key)
                    .map(Arc::new)
                    .map_or(Slot::Deleted, Slot::Present);
                Some(Change::AccessKey(id.clone(), slot))
            }
            Change::TrustRule(name, Slot::Present(rule)) if self.rules.contains(&rule.id) => {
                Some(Change::TrustRule(name.clone(), Slot::Deleted))
            }
            Change::Keyset(..)
            | Change::AccessKey(..)
            | Change::TrustRule(..)
            | Change::KeyOrder(..) => None,
        }
    }

    fn revoked_keyset(&self, record: &KeysetRecord) -> Option<KeysetRecord> {
        let disables_a_key = record
            .keyset
            .keys
            .iter()
            .any(|key| self.disables(record, key));
        let completed = self.with_missing_keys(record);
        if !disables_a_key
            && completed.is_none()
            && !record.access_keys.iter().any(|key| self.kills(key))
        {
            return None;
        }
        let mut revoked = record.clone();
        revoked.keyset = completed.unwrap_or(revoked.keyset);
        for key in &mut revoked.keyset.keys {
            if self.disables(record, key) {
                key.status = Status::Disabled;
            }
        }
        revoked.access_keys = record
            .access_keys
            .iter()
            .filter_map(|key| self.corrected(key))
            .collect();
        Some(revoked)
    }
}

/// Version 0.2 leaves no tombstone for a keyset's access key or a trust rule, so beside such a replica
/// their deletion shows only as a difference.
fn deleted_without_a_tombstone(change: &Change, all: &[Change], earlier: &Snapshot) -> Vec<String> {
    match change {
        Change::TrustRule(_, Slot::Unreadable(_)) => Vec::new(),
        Change::TrustRule(name, slot) => {
            let is_gone =
                |rule: &&Arc<TrustRule>| !matches!(slot, Slot::Present(now) if now.id == rule.id);
            Vec::from_iter(
                earlier
                    .trust_rules
                    .get(name)
                    .filter(is_gone)
                    .map(|it| it.id.clone()),
            )
        }
        Change::Keyset(name, Slot::Present(record)) if !record.name.is_bak() => {
            let before = earlier
                .find(name)
                .into_iter()
                .flat_map(|it| &it.record.access_keys);
            let gone = before.filter(|key| record.access_keys.iter().all(|it| it.id != key.id));
            // Keys that went with their whole keyset were not revoked, and may return with it.
            let is_its_bak = |change: &Change| matches!(change, Change::Keyset(other, _) if other.starts_with(&format!("{name}.")));
            gone.filter(|_| !all.iter().any(is_its_bak))
                .map(|key| key.id.clone())
                .collect()
        }
        _ => Vec::new(),
    }
}

fn key_in(record: &KeysetRecord, key: &Key) -> KeyInKeyset {
    (record.name.id.folded(), key.material.digest())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::access::{AccessKeyKind, KeyValue};
    use crate::clock::Clock;
    use crate::keyset::{KeysetId, KeysetName};
    use crate::store::Cursor;

    fn stored(key: &AccessKey) -> Change {
        Change::AccessKey(key.id.clone(), Slot::Present(Arc::new(key.clone())))
    }

    fn keyset(name: &str, access_keys: &[&AccessKey]) -> Change {
        let record = KeysetRecord {
            name: KeysetName::parse(name).unwrap(),
            keyset: Keyset::new(false, 0),
            access_keys: access_keys.iter().copied().cloned().collect(),
        };
        Change::Keyset(name.to_owned(), Slot::Present(Arc::new(record)))
    }

    fn regenerated(key: &AccessKey) -> AccessKey {
        AccessKey {
            value: KeyValue::generate(),
            ..key.clone()
        }
    }

    #[test]
    #[rustfmt::skip]
    fn only_regenerating_or_deleting_an_access_key_kills_its_value() {
        let host = AccessKey::new(AccessKeyKind::Host, Some("host"), 0);
        let own = AccessKey::for_keyset(&KeysetId::parse("k").unwrap(), "own", 0);
        let keyset_gone = || Change::Keyset("k".to_owned(), Slot::Deleted);
        let cases = [
            ("given an exp", &host, vec![stored(&AccessKey { exp: Some(1), ..host.clone() })], false),
            ("regenerated", &host, vec![stored(&regenerated(&host))], true),
            ("deleted", &host, vec![Change::AccessKey(host.id.clone(), Slot::Deleted)], true),
            ("left as it was", &own, vec![keyset("k", &[&own])], false),
            ("regenerated", &own, vec![keyset("k", &[&regenerated(&own)])], true),
            ("deleted", &own, vec![keyset("k", &[])], true),
            ("moved to a .bak", &own, vec![keyset_gone(), keyset("k.bak", &[&own])], false),
            ("regenerated in a .bak", &own, vec![keyset_gone(), keyset("k.bak", &[&regenerated(&own)])], true),
            ("not inherited by a namesake", &own, vec![keyset("k", &[]), keyset("k.bak", &[&own])], false),
            ("gone with its keyset", &own, vec![keyset_gone()], false),
        ];
        for (what, key, changes, is_dead) in cases {
            let mut snapshot = Snapshot::empty(Cursor::for_tests(), &Clock::system());
            snapshot.apply(vec![stored(&host), keyset("k", &[&own])], &Default::default());
            snapshot.apply(changes, &Default::default());
            let seen = &snapshot.seen;
            assert_eq!(seen.was_replaced(key) || seen.was_deleted(&key.id), is_dead, "{} {what}", key.label());
        }
    }

    #[test]
    fn a_lost_revocation_is_applied_to_each_reading_until_the_database_has_it_again() {
        let old = AccessKey::new(AccessKeyKind::Host, Some("host"), 0);
        let new = regenerated(&old);
        let mut lost = Lost::default();
        lost.add_access_key(&old, Some(&new));
        for (in_the_database, unwritten) in [(&old, 1), (&old, 1), (&new, 0)] {
            let mut changes = [stored(in_the_database)];
            lost.enforce(&mut changes);
            let [Change::AccessKey(_, Slot::Present(served))] = &changes else {
                panic!("the key is gone");
            };
            assert_eq!(served.value.digest(), new.value.digest());
            assert_eq!(lost.unwritten().count(), unwritten);
        }
        assert!(!lost.kills(&old));
    }
}
