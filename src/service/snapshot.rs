//! Everything that reads need. Its maps share structure, so a change costs the same with any number
//! of keysets.

use std::sync::Arc;

use imbl::{HashMap, OrdMap, OrdSet};

use super::cached::CachedKeyset;
use super::revocations::{Lost, Seen};
use crate::access::{AccessKey, Caller};
use crate::clock::Timestamp;
use crate::crypto::{Digest, Material, PublicKey, sha256};
use crate::error::{Code, Error, Result, quoted};
use crate::keyset::{KeysetId, latest_believable_change};
use crate::store::{Cause, Change, Cursor, Delta, KeysetRecord, Slot, Unreadable};

/// One moment of the database, unsealed and indexed.
#[derive(Clone)]
pub struct Snapshot {
    pub cursor: Cursor,
    /// By folded name, as are the other sets of keysets.
    keysets: OrdMap<String, Arc<CachedKeyset>>,
    unreadable_keysets: OrdMap<String, Unreadable>,
    /// The keysets that rotate: by when they are next due, and by when they were last changed.
    rotation_due: OrdSet<(Timestamp, Arc<str>)>,
    last_changed: OrdSet<(Timestamp, Arc<str>)>,
    /// By id, those that belong to no keyset.
    access_keys: OrdMap<String, Arc<AccessKey>>,
    unreadable_access_keys: OrdMap<String, Cause>,
    /// The keyset that each of the other access keys belongs to, by the key's id.
    access_key_owners: HashMap<String, String>,
    callers: HashMap<Digest, Arc<Caller>>,
    /// How many times each private key is held, by thumbprint.
    private_keys: HashMap<Digest, usize>,
    /// How often the database's history has been replaced since this replica started.
    pub replacements: u64,
    pub(super) seen: Seen,
    pub(super) lost: Lost,
}

impl Snapshot {
    /// From everything that the database holds.
    pub fn new(delta: Delta) -> Self {
        let mut snapshot = Self::empty(delta.cursor);
        snapshot.apply(delta.changes);
        snapshot
    }

    /// A snapshot with the changes applied. This one stays as it is.
    pub(super) fn with_changes(&self, delta: Delta) -> Self {
        let mut next = Self {
            cursor: delta.cursor,
            ..self.clone()
        };
        next.apply(delta.changes);
        next
    }

    /// Like `new`, but it remembers the revocations that this one has seen, and enforces `lost`.
    pub(super) fn reloaded(&self, delta: Delta, lost: Lost) -> Self {
        let mut next = Self {
            replacements: self.replacements,
            seen: self.seen.clone(),
            lost,
            ..Self::empty(delta.cursor)
        };
        next.apply(delta.changes);
        next
    }

    fn empty(cursor: Cursor) -> Self {
        Self {
            cursor,
            keysets: OrdMap::new(),
            unreadable_keysets: OrdMap::new(),
            rotation_due: OrdSet::new(),
            last_changed: OrdSet::new(),
            access_keys: OrdMap::new(),
            unreadable_access_keys: OrdMap::new(),
            access_key_owners: HashMap::new(),
            callers: HashMap::new(),
            private_keys: HashMap::new(),
            replacements: 0,
            seen: Seen::default(),
            lost: Lost::default(),
        }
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
    pub fn keysets(&self, prefix: &str) -> impl Iterator<Item = &KeysetRecord> {
        starting_with(&self.keysets, prefix).map(|(_, cached)| cached.record.as_ref())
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
        keysets.chain(self.unreadable_access_keys.values().copied())
    }

    /// Refuses to write over what a newer release wrote, since part of it would be lost.
    pub fn check_may_replace(&self, change: &Change) -> Result<()> {
        match change {
            Change::AccessKey(id, _) => self.check_access_key_is_not_newer(id),
            Change::Keyset(name, _) => match self.unreadable(name).map(|row| row.cause) {
                Some(Cause::NewerRelease) => Err(written_by_a_newer_release("keyset", name)),
                Some(Cause::Damaged(_)) | None => Ok(()),
            },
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
    pub fn due_for_mending(&self, now: Timestamp) -> impl Iterator<Item = &KeysetRecord> {
        let latest = latest_believable_change(now);
        let ahead = self
            .last_changed
            .iter()
            .rev()
            .take_while(move |(changed, _)| *changed > latest);
        ahead.filter_map(|(_, name)| Some(self.find(name)?.record.as_ref()))
    }

    /// The access keys that belong to no keyset.
    pub fn access_keys(&self) -> impl Iterator<Item = &AccessKey> {
        self.access_keys.values().map(Arc::as_ref)
    }

    /// By its id, whether or not it belongs to a keyset.
    pub fn access_key(&self, id: &str) -> Option<&AccessKey> {
        match self.access_key_owners.get(id) {
            Some(owner) => self
                .keysets
                .get(owner)?
                .record
                .access_keys
                .iter()
                .find(|key| key.id == id),
            None => self.access_keys.get(id).map(Arc::as_ref),
        }
    }

    /// The holder of this access key, if it is valid.
    pub fn caller(&self, access_key: &[u8]) -> Option<&Arc<Caller>> {
        self.callers.get(&sha256(access_key))
    }

    /// A request can wait for its body, a queue or the write lock while its access key is revoked.
    pub fn check_not_revoked(&self, caller: &Caller) -> Result<()> {
        match caller.access_key {
            Some(digest) if !self.callers.contains_key(&digest) => {
                Err(Code::Forbidden.because("the access key was revoked while this call waited"))
            }
            _ => Ok(()),
        }
    }

    /// In any keyset or `.bak`, enabled or not.
    pub fn holds_private_half_of(&self, key: &PublicKey) -> bool {
        self.private_keys.contains_key(&key.thumbprint())
    }

    fn apply(&mut self, mut changes: Vec<Change>) {
        self.lost.enforce(&mut changes);
        // Everything goes out before anything comes in, whatever order the rows came in.
        let mut replaced = Vec::new();
        for change in &changes {
            match change {
                Change::Keyset(name, _) => self.remove_keyset(name, &mut replaced),
                // A record that cannot be read was not revoked.
                Change::AccessKey(id, Slot::Unreadable(_)) => {
                    self.remove_access_key(id, &mut Vec::new())
                }
                Change::AccessKey(id, _) => self.remove_access_key(id, &mut replaced),
            }
        }
        self.seen.observe(&changes, &replaced);
        for change in changes {
            match change {
                Change::Keyset(name, Slot::Present(record)) => self.insert_keyset(name, record),
                Change::Keyset(name, Slot::Unreadable(row)) => {
                    self.unreadable_keysets.insert(name, row);
                }
                Change::AccessKey(id, Slot::Present(key)) => {
                    self.callers
                        .insert(key.value.digest(), Arc::new(key.caller()));
                    self.access_keys.insert(id, key);
                }
                Change::AccessKey(id, Slot::Unreadable(row)) => {
                    self.unreadable_access_keys.insert(id, row.cause);
                }
                Change::Keyset(_, Slot::Deleted) | Change::AccessKey(_, Slot::Deleted) => {}
            }
        }
    }

    fn insert_keyset(&mut self, name: String, record: Arc<KeysetRecord>) {
        for thumbprint in private_key_thumbprints(&record) {
            *self.private_keys.entry(thumbprint).or_default() += 1;
        }
        // A `.bak` does not rotate, and its access keys open nothing.
        if !record.name.is_bak() {
            if let Some(due) = record.keyset.rotation_due() {
                let name: Arc<str> = name.as_str().into();
                self.rotation_due.insert((due, name.clone()));
                self.last_changed
                    .insert((record.keyset.history.as_of, name));
            }
            for key in &record.access_keys {
                self.callers
                    .insert(key.value.digest(), Arc::new(key.caller()));
                self.access_key_owners.insert(key.id.clone(), name.clone());
            }
        }
        self.keysets
            .insert(name, Arc::new(CachedKeyset::new(record)));
    }

    /// Adds the access keys that stop working to `replaced`.
    fn remove_keyset(&mut self, name: &str, replaced: &mut Vec<AccessKey>) {
        self.unreadable_keysets.remove(name);
        let Some(cached) = self.keysets.remove(name) else {
            return;
        };
        for thumbprint in private_key_thumbprints(&cached.record) {
            if let Some(count @ 2..) = self.private_keys.remove(&thumbprint) {
                self.private_keys.insert(thumbprint, count - 1);
            }
        }
        if !cached.record.name.is_bak() {
            if let Some(due) = cached.record.keyset.rotation_due() {
                self.rotation_due.remove(&(due, name.into()));
                self.last_changed
                    .remove(&(cached.record.keyset.history.as_of, name.into()));
            }
            for key in &cached.record.access_keys {
                self.callers.remove(&key.value.digest());
                self.access_key_owners.remove(&key.id);
                replaced.push(key.clone());
            }
        }
    }

    fn remove_access_key(&mut self, id: &str, replaced: &mut Vec<AccessKey>) {
        self.unreadable_access_keys.remove(id);
        if let Some(key) = self.access_keys.remove(id) {
            self.callers.remove(&key.value.digest());
            replaced.push(AccessKey::clone(&key));
        }
    }
}

fn written_by_a_newer_release(kind: &str, name: &str) -> Error {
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

fn private_key_thumbprints(record: &KeysetRecord) -> impl Iterator<Item = Digest> {
    record
        .keyset
        .keys
        .iter()
        .filter_map(|key| match key.material.as_ref() {
            Material::Pair(pair) => Some(pair.public().thumbprint()),
            Material::Secret(_) | Material::Public(_) => None,
        })
}
