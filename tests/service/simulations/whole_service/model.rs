//! Who may do what, and which keys are revoked, as the manual has it. It knows nothing of the code.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

/// What a credential may sign with one keyset.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Right {
    Nothing,
    /// Not as `admin`.
    Limited,
    Anything,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Credential {
    Key(String),
    Token(Workload),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Workload {
    pub issuer: usize,
    pub subject: &'static str,
}

#[derive(Clone)]
pub struct AccessKey {
    /// Their order, since ids differ from run to run.
    pub serial: usize,
    pub value: String,
    /// The `serial` of its keyset. `None` for a host key.
    pub keyset: Option<usize>,
    pub right: Right,
}

#[derive(Clone)]
pub struct Rule {
    /// Replacing a rule keeps it.
    pub serial: usize,
    pub issuer: usize,
    pub subject: &'static str,
    pub role: String,
    pub right: Right,
}

#[derive(Clone)]
pub struct Keyset {
    /// It stays with the keyset through a `.bak` and a change of id.
    pub serial: usize,
    pub id: &'static str,
    pub is_deleted: bool,
    pub revoked: BTreeSet<String>,
}

#[derive(Clone, Default)]
pub struct Model {
    /// The `.bak`s of one id are in the order of their deletion.
    pub keysets: Vec<Keyset>,
    /// By id.
    pub access_keys: BTreeMap<String, AccessKey>,
    /// By name, which is their order.
    pub rules: BTreeMap<&'static str, Rule>,
    /// Values that must never work again, the oldest first.
    dead_values: Vec<String>,
    deleted_access_keys: BTreeSet<String>,
    regenerated_access_keys: BTreeSet<String>,
    deleted_rules: BTreeSet<usize>,
    serials: usize,
}

impl Workload {
    pub fn all() -> impl Iterator<Item = Self> {
        let workloads = [(0, "job:1"), (0, "job:2"), (1, "job:1")].into_iter();
        workloads.map(|(issuer, subject)| Self { issuer, subject })
    }

    /// Whether its token has `Signer` in its `roles` claim. That counts only from the first issuer.
    pub fn claims_signer(self) -> bool {
        self.subject == "job:1"
    }
}

impl fmt::Display for Credential {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Key(value) => write!(out, "the key {}", &value[value.len() - 6..]),
            Self::Token(it) => write!(out, "{} of issuer {}", it.subject, it.issuer),
        }
    }
}

impl Rule {
    pub fn matches(&self, workload: Workload) -> bool {
        self.issuer == workload.issuer && [workload.subject, "job:*"].contains(&self.subject)
    }

    fn signs_with(&self, id: &str) -> bool {
        ["Owner", "Signer", &format!("Signer:{id}")].contains(&self.role.as_str())
    }
}

impl Model {
    pub fn next_serial(&mut self) -> usize {
        self.serials += 1;
        self.serials
    }

    pub fn live(&self, id: &str) -> Option<&Keyset> {
        self.keysets.iter().find(|it| it.id == id && !it.is_deleted)
    }

    pub fn newest_bak(&self, id: &str) -> Option<&Keyset> {
        self.keysets.iter().rfind(|it| it.id == id && it.is_deleted)
    }

    pub fn keyset_mut(&mut self, serial: usize) -> &mut Keyset {
        self.keysets
            .iter_mut()
            .find(|it| it.serial == serial)
            .unwrap()
    }

    pub fn remove_keyset(&mut self, serial: usize) -> Keyset {
        let place = self.keysets.iter().position(|it| it.serial == serial);
        self.keysets.remove(place.unwrap())
    }

    /// Those that work or wait in a `.bak`, and the last few that are dead.
    pub fn values(&self) -> impl Iterator<Item = Credential> {
        let ids = self.ids_of_access_keys().into_iter();
        let dead = self.dead_values.iter().rev().take(4);
        let values = ids.map(|id| &self.access_keys[&id].value).chain(dead);
        values.cloned().map(Credential::Key)
    }

    pub fn ids_of_access_keys(&self) -> Vec<String> {
        let mut ids: Vec<_> = self.access_keys.keys().cloned().collect();
        ids.sort_by_key(|id| self.access_keys[id].serial);
        ids
    }

    pub fn right(&self, credential: &Credential, id: &str) -> Right {
        match credential {
            Credential::Key(value) => {
                let serial = self.live(id).map(|it| it.serial);
                let opens =
                    |key: &&AccessKey| key.value == *value && [None, serial].contains(&key.keyset);
                self.access_keys
                    .values()
                    .find(opens)
                    .map_or(Right::Nothing, |key| key.right)
            }
            Credential::Token(workload) => {
                let decides = |rule: &&Rule| rule.matches(*workload) && rule.signs_with(id);
                match self.rules.values().find(decides) {
                    Some(rule) => rule.right,
                    None if workload.issuer == 0 && workload.claims_signer() => Right::Anything,
                    None => Right::Nothing,
                }
            }
        }
    }

    pub fn is_owner(&self, credential: &Credential) -> bool {
        let Credential::Token(workload) = credential else {
            return false;
        };
        self.rules
            .values()
            .any(|rule| rule.matches(*workload) && rule.role == "Owner")
    }

    pub fn delete_access_key(&mut self, id: &str) {
        self.dead_values
            .extend(self.access_keys.remove(id).map(|key| key.value));
        self.deleted_access_keys.insert(id.to_owned());
    }

    pub fn regenerate_access_key(&mut self, id: &str, value: &str) {
        let key = self.access_keys.get_mut(id).unwrap();
        self.dead_values
            .push(std::mem::replace(&mut key.value, value.to_owned()));
        self.regenerated_access_keys.insert(id.to_owned());
    }

    /// As erasing a `.bak` does, or restoring it under another id.
    pub fn drop_access_keys_of(&mut self, serial: usize) {
        let dropped = self
            .access_keys
            .extract_if(.., |_, key| key.keyset == Some(serial));
        self.dead_values.extend(dropped.map(|(_, key)| key.value));
    }

    pub fn delete_rule(&mut self, name: &str) {
        self.deleted_rules
            .extend(self.rules.remove(name).map(|rule| rule.serial));
    }

    /// Everything is as in `saved`, but that revocations hold.
    pub fn go_back_to(&mut self, saved: Self) {
        let lost_keys = std::mem::take(&mut self.access_keys);
        self.dead_values
            .extend(lost_keys.values().map(|key| key.value.clone()));
        for (id, mut key) in saved.access_keys {
            self.dead_values.retain(|value| *value != key.value);
            match lost_keys.get(&id) {
                Some(last) if last.value != key.value => {
                    self.dead_values.retain(|value| *value != last.value);
                    self.dead_values
                        .push(std::mem::replace(&mut key, last.clone()).value);
                }
                None if self.deleted_access_keys.contains(&id) => {
                    self.dead_values.push(key.value);
                    continue;
                }
                // It went with its keyset, and with it all that was known of its last value.
                None if self.regenerated_access_keys.contains(&id) => continue,
                _ => {}
            }
            self.access_keys.insert(id, key);
        }

        self.rules = saved.rules;
        self.rules
            .retain(|_, rule| !self.deleted_rules.contains(&rule.serial));

        let lost_keysets = std::mem::replace(&mut self.keysets, saved.keysets);
        for lost in lost_keysets {
            if let Some(keyset) = self.keysets.iter_mut().find(|it| it.serial == lost.serial) {
                keyset.revoked.extend(lost.revoked);
            }
        }
    }
}
