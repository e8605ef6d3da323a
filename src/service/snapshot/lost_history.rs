//! Comparing a snapshot with the database after a failover or a restore that lost commits: which
//! revocations are missing, and what else differs.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::Snapshot;
use super::revocations::Lost;
use crate::access::{AccessKey, TrustRule};
use crate::keyset::Key;
use crate::store::{Change, Delta, KeysetRecord, Slot};

/// What the operator must look at, by name.
#[derive(Default)]
pub struct Differences {
    pub trust_rules: BTreeSet<String>,
    pub access_keys: BTreeSet<String>,
    pub keysets: BTreeSet<String>,
}

/// The records of the history that has taken a snapshot's place.
#[derive(Default)]
struct Found<'a> {
    /// By folded name, as are the rules.
    keysets: BTreeMap<&'a str, &'a KeysetRecord>,
    rules: BTreeMap<&'a str, &'a TrustRule>,
    /// By id, with those of keysets.
    access_keys: BTreeMap<&'a str, &'a AccessKey>,
}

impl<'a> Found<'a> {
    fn new(changes: &'a [Change]) -> Self {
        let mut found = Self::default();
        for change in changes {
            match change {
                Change::Keyset(name, Slot::Present(record)) => {
                    found.keysets.insert(name, record);
                    let keys = record.access_keys.iter();
                    found
                        .access_keys
                        .extend(keys.map(|key| (key.id.as_str(), key)));
                }
                Change::AccessKey(id, Slot::Present(key)) => _ = found.access_keys.insert(id, key),
                Change::TrustRule(name, Slot::Present(rule)) => _ = found.rules.insert(name, rule),
                _ => {}
            }
        }
        found
    }

    fn keyset(&self, name: &str) -> Option<&'a KeysetRecord> {
        self.keysets.get(name).copied()
    }
}

impl Snapshot {
    /// The snapshot of the history that has replaced this one's.
    pub fn after_replacement(&self, delta: Delta) -> (Self, Differences) {
        let found = Found::new(&delta.changes);
        let mut lost = Lost::default();
        for record in found.keysets.values() {
            for key in &record.keyset.keys {
                if key.is_enabled() && self.last_saw_disabled(record, key, &found) {
                    lost.add_key(record, key);
                }
            }
        }
        for rule in found
            .rules
            .values()
            .filter(|it| self.seen.was_deleted(&it.id))
        {
            lost.add_rule(rule);
        }
        let is_same_installation = delta.cursor.has_data_key_of(&self.cursor);
        for key in found.access_keys.values() {
            let last_seen = self.access_key(&key.id);
            // This also finds a value that was replaced before this replica started.
            let is_an_earlier_value = is_same_installation
                && last_seen.is_some_and(|seen| {
                    seen.created_at >= key.created_at && seen.value.digest() != key.value.digest()
                });
            if is_an_earlier_value || self.seen.was_replaced(key) || self.seen.was_deleted(&key.id)
            {
                lost.add_access_key(key, last_seen);
            }
        }
        if is_same_installation {
            self.find_missing_keys(&found, &mut lost);
        }
        let differences = self.differences_from(&found);
        let mut next = self.reloaded(delta, lost);
        next.replacements += 1;
        (next, differences)
    }

    /// A key that was disabled once may since have been enabled on purpose, or only elsewhere. Its
    /// keyset may also have moved to a `.bak` or back.
    fn last_saw_disabled(&self, record: &KeysetRecord, key: &Key, found: &Found<'_>) -> bool {
        if !self.seen.was_disabled(|| key.material.digest()) {
            return false;
        }
        let is_enabled_in = |record: &KeysetRecord| {
            let mut keys = record.keyset.keys.iter();
            keys.find(|it| it.material == key.material)
                .map(Key::is_enabled)
        };
        let was_enabled_in = |name: String| is_enabled_in(&self.find(&name)?.record);
        let name = &record.name;
        if !name.is_bak() {
            // Deleting a keyset moves it to the first `.bak`. The others are older copies.
            let latest =
                was_enabled_in(name.folded()).or_else(|| was_enabled_in(name.as_bak(0).folded()));
            return latest != Some(true);
        }
        // The `.bak`s of one id cannot be told apart, since they are renumbered.
        let is_newly_disabled = |seen: &KeysetRecord| {
            let as_found = found.keyset(&seen.name.folded());
            seen.name.is_bak()
                && is_enabled_in(seen) == Some(false)
                && as_found.and_then(is_enabled_in) != Some(false)
        };
        let latest = was_enabled_in(name.folded())
            .or_else(|| self.with_id(&name.id).find_map(is_enabled_in));
        latest != Some(true) || self.with_id(&name.id).any(is_newly_disabled)
    }

    /// The disabled keys whose upload was lost too.
    fn find_missing_keys(&self, found: &Found<'_>, lost: &mut Lost) {
        let has_a_disabled_key =
            |it: &&Arc<KeysetRecord>| !it.keyset.keys.iter().all(Key::is_enabled);
        for seen in self.keysets("").filter(has_a_disabled_key) {
            let name = &seen.name;
            // If its deletion or its restore was lost, it is under its other name.
            let names = [name.folded(), name.id.folded(), name.as_bak(0).folded()];
            let by_name = names.iter().find_map(|name| found.keyset(name));
            let Some(record) = by_name.or_else(|| self.bak_that_became(seen, found)) else {
                continue;
            };
            for key in seen.keyset.keys.iter().filter(|key| !key.is_enabled()) {
                if record
                    .keyset
                    .keys
                    .iter()
                    .all(|it| it.material != key.material)
                {
                    lost.add_missing_key(record, key);
                }
            }
        }
    }

    /// If `seen` was restored under another id, the `.bak` that has come back in its place.
    fn bak_that_became<'a>(
        &self,
        seen: &KeysetRecord,
        found: &Found<'a>,
    ) -> Option<&'a KeysetRecord> {
        let is_in_seen = |key: &Key| {
            seen.keyset
                .key(&key.kid)
                .is_ok_and(|it| it.material == key.material)
        };
        let mut returned = found
            .keysets
            .iter()
            .filter(|(name, _)| self.find(name).is_none());
        let (_, record) = returned.find(|(_, record)| record.keyset.keys.iter().any(is_in_seen))?;
        Some(record)
    }

    fn differences_from(&self, found: &Found<'_>) -> Differences {
        let seen_rules = self.trust_rules.rules();
        let rules = seen_rules
            .chain(found.rules.values().copied())
            .filter(|rule| {
                let as_found = found.rules.get(rule.name.to_ascii_lowercase().as_str());
                self.trust_rules.get(&rule.name).map(AsRef::as_ref) != as_found.copied()
            });

        let seen_keysets = self.keysets("").map(AsRef::as_ref);
        let keysets = seen_keysets
            .chain(found.keysets.values().copied())
            .filter(|record| {
                let name = record.name.folded();
                let seen = self.find(&name).map(|it| &it.record.keyset);
                seen != found.keyset(&name).map(|it| &it.keyset)
            });

        let of_keysets = self.keysets("").flat_map(|record| &record.access_keys);
        let seen_keys = self.access_keys().chain(of_keysets);
        let access_keys = seen_keys
            .chain(found.access_keys.values().copied())
            .filter(|key| {
                let terms = |key: &AccessKey| (key.value.digest(), key.limits.clone(), key.exp);
                self.access_key(&key.id).map(terms)
                    != found.access_keys.get(key.id.as_str()).copied().map(terms)
            });
        Differences {
            trust_rules: rules.map(|rule| rule.name.clone()).collect(),
            access_keys: access_keys.map(AccessKey::label).collect(),
            keysets: keysets.map(|record| record.name.to_string()).collect(),
        }
    }
}
