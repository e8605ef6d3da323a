//! Everything that is stored, unsealed and indexed in memory, so that no read touches the database.
//!
//! A snapshot never changes: a commit gives a new one. The maps share structure, so that costs the
//! same with any number of keysets. They are ordered maps even where order is of no use, because
//! those take far less memory than the hash maps of the same crate.

mod cached;
mod held_keys;
mod joint;
mod lost_history;
mod order_index;
mod publishing;
mod revocations;
mod rule_index;

use std::sync::Arc;

use bytes::Bytes;
use imbl::{OrdMap, OrdSet};

pub use self::cached::{ActiveKey, CachedKeyset, Document};
use self::held_keys::HeldKeys;
pub use self::lost_history::Differences;
pub use self::order_index::{HEARTBEAT, OrderIndex};
pub use self::publishing::Publication;
pub use self::revocations::Lost;
use self::revocations::Seen;
use self::rule_index::RuleIndex;
use crate::access::{AccessKey, Grant, KeyValue, Target};
use crate::clock::{Clock, Timestamp};
use crate::crypto::{Digest, RemoteKey, sha256};
use crate::error::{Code, Error, Result, quoted};
use crate::identity::Origin;
use crate::keyset::{JwksAccess, KeyOrder, Keyset, KeysetId, Lack, latest_believable_change};
use crate::store::{Cause, Change, Cursor, Delta, KeysetRecord, Slot, Unreadable};

/// One moment of the database, unsealed and indexed.
#[derive(Clone)]
pub struct Snapshot {
    pub cursor: Cursor,
    /// What tells this installation's JWKS from any other.
    pub installation: Bytes,
    /// By folded name, as are the other sets of keysets.
    keysets: OrdMap<String, Arc<CachedKeyset>>,
    unreadable_keysets: OrdMap<String, Unreadable>,
    /// The keysets that rotate: by when they are next due, and by when they were last changed.
    rotation_due: OrdSet<(Timestamp, Arc<str>)>,
    last_changed: OrdSet<(Timestamp, Arc<str>)>,
    /// Each id that a keyset has in `alsoPublish`, with that keyset.
    joins: OrdSet<(String, Arc<str>)>,
    /// By id, those that belong to no keyset.
    access_keys: OrdMap<String, Arc<AccessKey>>,
    unreadable_access_keys: OrdMap<String, Cause>,
    /// The keyset or `.bak` that each of the other access keys belongs to, by the key's id.
    access_key_owners: OrdMap<Box<str>, Arc<str>>,
    /// By the digest of an access key's value.
    grants: OrdMap<Digest, Arc<Grant>>,
    pub trust_rules: Arc<RuleIndex>,
    pub held_keys: HeldKeys,
    pub orders: OrderIndex,
    /// How often the database's history has been replaced since this replica started.
    pub replacements: u64,
    pub seen: Seen,
    pub lost: Lost,
}

impl Snapshot {
    /// From everything that the database holds.
    pub fn new(delta: Delta, clock: &Clock) -> Self {
        let mut snapshot = Self::empty(delta.cursor, clock);
        snapshot.apply(delta.changes, &RuleIndex::default());
        snapshot
    }

    /// A snapshot with the changes applied. This one stays as it is.
    pub fn with_changes(&self, delta: Delta) -> Self {
        let mut next = Self {
            cursor: delta.cursor,
            ..self.clone()
        };
        next.apply(delta.changes, &self.trust_rules);
        next
    }

    /// Like `new`, but it remembers the revocations that this one has seen, and enforces `lost`.
    pub fn reloaded(&self, delta: Delta, lost: Lost) -> Self {
        let mut next = Self {
            replacements: self.replacements,
            seen: self.seen.clone(),
            lost,
            ..Self::empty(delta.cursor, self.orders.clock())
        };
        next.apply(delta.changes, &self.trust_rules);
        next.held_keys.succeed(&self.held_keys);
        next
    }

    fn empty(cursor: Cursor, clock: &Clock) -> Self {
        Self {
            installation: cursor.installation().into(),
            cursor,
            keysets: OrdMap::new(),
            unreadable_keysets: OrdMap::new(),
            rotation_due: OrdSet::new(),
            last_changed: OrdSet::new(),
            joins: OrdSet::new(),
            access_keys: OrdMap::new(),
            unreadable_access_keys: OrdMap::new(),
            access_key_owners: OrdMap::new(),
            grants: OrdMap::new(),
            trust_rules: Arc::default(),
            held_keys: HeldKeys::default(),
            orders: OrderIndex::new(clock.clone()),
            replacements: 0,
            seen: Seen::default(),
            lost: Lost::default(),
        }
    }

    /// Differs between any two snapshots of this replica that differ.
    pub fn version(&self) -> (u64, i64) {
        (self.replacements, self.cursor.revision)
    }

    /// A keyset or a `.bak`, by its name in any letter case.
    pub fn keyset(&self, name: &str) -> Result<&Arc<CachedKeyset>> {
        if let Some(cached) = self.find(name) {
            return Ok(cached);
        }
        let shown = quoted(name);
        Err(match self.unreadable(name).map(|row| row.cause) {
            Some(Cause::Damaged(_)) => Code::Unavailable.because(format!(
                "the stored record of keyset {shown} is damaged; an operator must bring it back \
                 from a backup"
            )),
            Some(Cause::NewerRelease) => written_by_a_newer_release("keyset", name),
            None => Code::KeysetNotFound.because(format!(
                "there is no keyset {shown}; check the id, or create it"
            )),
        })
    }

    /// A keyset that is not a `.bak`.
    pub fn live(&self, name: &str) -> Result<&Arc<CachedKeyset>> {
        let cached = self.keyset(name)?;
        if cached.record.name.is_bak() {
            return Err(Code::KeysetIsBackup.because(format!(
                "'{}' is a backup; restore it first",
                cached.record.name
            )));
        }
        Ok(cached)
    }

    /// Like `keyset`, for when it does not matter why there is none.
    pub fn find(&self, name: &str) -> Option<&Arc<CachedKeyset>> {
        if name.bytes().any(|byte| byte.is_ascii_uppercase()) {
            self.keysets.get(&name.to_ascii_lowercase())
        } else {
            self.keysets.get(name)
        }
    }

    /// The row of this name, if it is there and cannot be used.
    pub fn unreadable(&self, name: &str) -> Option<&Unreadable> {
        self.unreadable_keysets.get(&name.to_ascii_lowercase())
    }

    /// Whether a record has this name, readable or not.
    pub fn is_taken(&self, name: &str) -> bool {
        self.find(name).is_some() || self.unreadable(name).is_some()
    }

    /// In the order of their names, those that start with `prefix`.
    pub fn keysets(&self, prefix: &str) -> impl Iterator<Item = &Arc<KeysetRecord>> {
        starting_with(&self.keysets, prefix).map(|(_, cached)| &cached.record)
    }

    /// The keyset of this id, then its `.bak` copies.
    pub fn with_id(&self, id: &KeysetId) -> impl Iterator<Item = &KeysetRecord> + use<'_> {
        let live = self.find(id.as_str()).map(|cached| cached.record.as_ref());
        let baks = starting_with(&self.keysets, &format!("{id}."));
        live.into_iter()
            .chain(baks.map(|(_, cached)| cached.record.as_ref()))
    }

    /// With `.bak` keysets, and those that cannot be read.
    pub fn keyset_count(&self) -> usize {
        self.keysets.len() + self.unreadable_keysets.len()
    }

    /// The folded names that start with `prefix`.
    pub fn unreadable_keysets(&self, prefix: &str) -> impl Iterator<Item = (&str, Cause)> {
        starting_with(&self.unreadable_keysets, prefix)
            .map(|(name, row)| (name.as_str(), row.cause))
    }

    /// One cause for each record that cannot be used.
    pub fn unreadable_records(&self) -> impl Iterator<Item = Cause> {
        let keysets = self.unreadable_keysets.values().map(|row| row.cause);
        let rules = self.trust_rules.unreadable().map(|(_, cause)| cause);
        keysets
            .chain(self.unreadable_access_keys.values().copied())
            .chain(rules)
    }

    /// Refuses to write over what a newer release wrote, since part of it would be lost.
    pub fn check_may_replace(&self, change: &Change) -> Result<()> {
        let (kind, name, cause) = match change {
            Change::AccessKey(id, _) => return self.check_access_key_is_not_newer(id),
            Change::Keyset(name, _) => ("keyset", name, self.unreadable(name).map(|row| row.cause)),
            Change::TrustRule(name, _) => ("trust rule", name, self.trust_rules.fault_of(name)),
            // One that cannot be read is not in the snapshot, so no change is made to it.
            Change::KeyOrder(..) => return Ok(()),
        };
        match cause {
            Some(Cause::NewerRelease) => Err(written_by_a_newer_release(kind, name)),
            Some(Cause::Damaged(_)) | None => Ok(()),
        }
    }

    /// So that a key which works on newer replicas is not said to be missing.
    pub fn check_access_key_is_not_newer(&self, id: &str) -> Result<()> {
        match self.unreadable_access_keys.get(id) {
            Some(Cause::NewerRelease) => Err(written_by_a_newer_release("access key", id)),
            Some(Cause::Damaged(_)) | None => Ok(()),
        }
    }

    /// The keysets for which rotation has work, the longest overdue first.
    pub fn due_for_rotation(&self, now: Timestamp) -> impl Iterator<Item = &KeysetRecord> {
        let due = self
            .rotation_due
            .iter()
            .take_while(move |(due, _)| *due <= now);
        due.filter_map(|(_, name)| Some(self.find(name)?.record.as_ref()))
    }

    /// The keysets that rotate, and were last changed in the future.
    pub fn due_for_repair(&self, now: Timestamp) -> impl Iterator<Item = &KeysetRecord> {
        let latest = latest_believable_change(now);
        let ahead = self
            .last_changed
            .iter()
            .rev()
            .take_while(move |(changed, _)| *changed > latest);
        ahead.filter_map(|(_, name)| Some(self.find(name)?.record.as_ref()))
    }

    /// The keys that providers have made for this keyset, and that it may take.
    pub fn ready_keys(&self, keyset: &str, now: Timestamp) -> Vec<(&KeyOrder, &RemoteKey)> {
        let open = self.orders.open_for(keyset);
        // If the database has gone back, a key that was taken and revoked is ready again.
        open.filter_map(|order| Some((order, order.ready_key_at(now)?)))
            .filter(|(_, key)| !self.seen.was_disabled(|| key.public.thumbprint()))
            .collect()
    }

    /// Whether one of one keyset's `lacks` can be filled at once.
    pub fn has_a_key_ready_for(&self, lacks: &[Lack], now: Timestamp) -> bool {
        lacks.iter().any(|lack| {
            let ready = self.ready_keys(&lack.keyset, now);
            ready.iter().any(|(order, _)| order.fills(lack))
        })
    }

    /// The access keys that belong to no keyset.
    pub fn access_keys(&self) -> impl Iterator<Item = &AccessKey> {
        self.access_keys.values().map(Arc::as_ref)
    }

    /// By its id, whether it belongs to a keyset, a `.bak` or neither.
    pub fn access_key(&self, id: &str) -> Option<&AccessKey> {
        match self.owner_of(id) {
            Some(owner) => owner.access_keys.iter().find(|key| key.id == id),
            None => self.access_keys.get(id).map(Arc::as_ref),
        }
    }

    /// The keyset or `.bak` that has the access key of this id.
    pub fn owner_of(&self, access_key: &str) -> Option<&Arc<KeysetRecord>> {
        let name = self.access_key_owners.get(access_key)?;
        Some(&self.keysets.get(name.as_ref())?.record)
    }

    /// The keysets that have this id in `alsoPublish`.
    pub fn publishers_of(&self, id: &KeysetId) -> impl Iterator<Item = &KeysetRecord> + use<'_> {
        let id = id.folded();
        let from_first = self.joins.range((id.clone(), Arc::from(""))..);
        let names = from_first.take_while(move |(part, _)| *part == id);
        names.filter_map(|(_, name)| Some(self.find(name)?.record.as_ref()))
    }

    /// What the access key with this digest grants, expired or not.
    pub fn grant_of_key(&self, digest: &Digest) -> Option<&Arc<Grant>> {
        self.grants.get(digest)
    }

    /// Names are logged, so an access key that is pasted in the wrong field must not become one.
    pub fn check_name_is_no_key(&self, name: &str) -> Result<()> {
        if KeyValue::may_be_in(name) || self.grant_of_key(&sha256(name.as_bytes())).is_some() {
            return Err(Error::invalid(
                "the name looks like an access key, and names are logged; choose another name",
            ));
        }
        Ok(())
    }

    /// What the table of permissions needs to know of a keyset, whether or not it exists.
    pub fn target<'a>(&self, name: &'a str) -> Target<'a> {
        let live = self.find(name).filter(|found| !found.record.name.is_bak());
        let keyset = live.map(|found| &found.record.keyset);
        Target {
            keyset: name,
            jwks_needs_key: keyset
                .is_some_and(|keyset| keyset.settings.jwks_access == JwksAccess::Key),
            hides_public_keys: keyset.is_some_and(Keyset::hides_public_keys),
        }
    }

    fn apply(&mut self, mut changes: Vec<Change>, earlier_rules: &RuleIndex) {
        self.lost.enforce(&mut changes);
        let mut seen = std::mem::take(&mut self.seen);
        seen.observe(&changes, self);
        self.seen = seen;

        // Everything goes out before anything comes in, whatever order the rows came in.
        let mut keys_removed = Vec::new();
        for change in &changes {
            match change {
                Change::Keyset(name, _) => self.remove_keyset(name, &mut keys_removed),
                Change::AccessKey(id, _) => self.remove_access_key(id),
                Change::TrustRule(..) | Change::KeyOrder(..) => {}
            }
        }
        let mut rule_changes = Vec::new();
        for change in changes {
            match change {
                Change::Keyset(name, Slot::Present(record)) => self.insert_keyset(name, record),
                Change::Keyset(name, Slot::Unreadable(row)) => {
                    self.unreadable_keysets.insert(name, row);
                }
                Change::AccessKey(id, Slot::Present(key)) => {
                    self.grants
                        .insert(key.value.digest(), Arc::new(key.grant()));
                    self.access_keys.insert(id, key);
                }
                Change::AccessKey(id, Slot::Unreadable(row)) => {
                    self.unreadable_access_keys.insert(id, row.cause);
                }
                Change::TrustRule(name, slot) => rule_changes.push((name, slot)),
                Change::KeyOrder(id, slot) => self.orders.apply(id, slot),
                Change::Keyset(_, Slot::Deleted) | Change::AccessKey(_, Slot::Deleted) => {}
            }
        }
        self.held_keys.note_dropped(keys_removed);
        // Last, since the keys that a rule gives are compared with those of all keysets.
        if !rule_changes.is_empty() {
            let is_ours =
                |origin: &Origin<'_>| self.held_keys.holds_private_half(&origin.thumbprint);
            let rules = &self.trust_rules;
            self.trust_rules = Arc::new(rules.with_changes(rule_changes, earlier_rules, &is_ours));
        }
    }

    fn insert_keyset(&mut self, folded_name: String, record: Arc<KeysetRecord>) {
        let name: Arc<str> = folded_name.as_str().into();
        self.held_keys.add(&name, &record);
        for key in &record.access_keys {
            self.access_key_owners
                .insert(key.id.as_str().into(), name.clone());
        }
        // A `.bak` does not rotate or publish, and its access keys open nothing.
        if !record.name.is_bak() {
            if let Some(due) = record.keyset.rotation_due() {
                self.rotation_due.insert((due, name.clone()));
                self.last_changed
                    .insert((record.keyset.history.as_of, name.clone()));
            }
            for part in &record.keyset.settings.also_publish {
                self.joins.insert((part.folded(), name.clone()));
            }
            for key in &record.access_keys {
                self.grants
                    .insert(key.value.digest(), Arc::new(key.grant()));
            }
        }
        self.keysets
            .insert(folded_name, Arc::new(CachedKeyset::new(record)));
    }

    /// Adds its private keys to `keys_removed`.
    fn remove_keyset(&mut self, name: &str, keys_removed: &mut Vec<Digest>) {
        self.unreadable_keysets.remove(name);
        let Some(cached) = self.keysets.remove(name) else {
            return;
        };
        let (name, record): (Arc<str>, _) = (name.into(), &cached.record);
        self.held_keys.remove(&name, record, keys_removed);
        for key in &record.access_keys {
            self.access_key_owners.remove(key.id.as_str());
        }
        if !record.name.is_bak() {
            if let Some(due) = record.keyset.rotation_due() {
                self.rotation_due.remove(&(due, name.clone()));
                self.last_changed
                    .remove(&(record.keyset.history.as_of, name.clone()));
            }
            for part in &record.keyset.settings.also_publish {
                self.joins.remove(&(part.folded(), name.clone()));
            }
            for key in &record.access_keys {
                self.grants.remove(&key.value.digest());
            }
        }
    }

    fn remove_access_key(&mut self, id: &str) {
        self.unreadable_access_keys.remove(id);
        if let Some(key) = self.access_keys.remove(id) {
            self.grants.remove(&key.value.digest());
        }
    }
}

pub fn written_by_a_newer_release(kind: &str, name: &str) -> Error {
    Code::Unavailable.because(format!(
        "the {kind} {} was written by a newer release; upgrade this replica, or ask one that has \
         been upgraded",
        quoted(name)
    ))
}

fn starting_with<'a, T>(
    by_name: &'a OrdMap<String, T>,
    prefix: &str,
) -> impl Iterator<Item = (&'a String, &'a T)> + use<'a, T> {
    let prefix = prefix.to_ascii_lowercase();
    by_name
        .range(prefix.clone()..)
        .take_while(move |(name, _)| name.starts_with(&prefix))
}
