//! Keysets and their rules. Nothing here does I/O, and the time is always an argument.

mod active;
mod add;
mod edit;
mod forecast;
mod key;
mod name;
mod rotation;
mod settings;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

pub use self::active::Span;
pub use self::edit::{Edit, KeyChange, KeyEntry};
pub use self::key::{Key, Lifetimes, Origin, Status};
pub use self::name::{KeysetId, KeysetName};
pub use self::settings::{JwksAccess, Policy, PolicyRequest, Settings, SettingsChange};
use crate::clock::Timestamp;
use crate::crypto::{Kind, Use};
use crate::error::{Code, Result};

#[derive(Clone, Debug, PartialEq)]
pub struct Keyset {
    pub settings: Settings,
    /// In order of addition, which settles ties.
    pub keys: Vec<Key>,
    pub handovers: Handovers,
}

/// When keys stopped being active, so that rotation can later give them an `exp` that cuts no token short.
#[derive(Clone, Debug, PartialEq)]
pub struct Handovers {
    /// The time of the last change. Handovers since then follow from the keys' dates.
    pub as_of: Timestamp,
    /// By `kid`.
    pub replaced_at: BTreeMap<String, Timestamp>,
}

impl Keyset {
    pub fn new(exportable: bool, now: Timestamp) -> Self {
        Self {
            settings: Settings {
                exportable,
                ..Settings::default()
            },
            keys: Vec::new(),
            handovers: Handovers {
                as_of: now,
                replaced_at: BTreeMap::new(),
            },
        }
    }

    pub fn key(&self, kid: &str) -> Result<&Key> {
        let missing = || {
            Code::KeyNotFound
                .because("the keyset has no key with that kid; list its keys to see theirs")
        };
        self.keys
            .iter()
            .find(|key| key.kid == kid)
            .ok_or_else(missing)
    }

    pub fn usage(&self) -> Option<Use> {
        self.keys.first().map(Key::usage)
    }

    pub fn kind(&self) -> Option<Kind> {
        self.keys.first().map(|key| key.material.kind())
    }

    /// By rising `nbf`, keys without one last.
    pub fn keys_by_date(&self) -> Vec<&Key> {
        let mut keys: Vec<_> = self.keys.iter().collect();
        keys.sort_by_key(|key| key.nbf.unwrap_or(Timestamp::MAX));
        keys
    }

    /// The keys in the JWKS, the active one first.
    pub fn published_at(&self, at: Timestamp) -> Vec<&Key> {
        let active = self.active_at(at).map(|key| &key.kid);
        let mut keys = self.keys_by_date();
        keys.retain(|key| self.publishes(key) && key.is_current_at(at));
        keys.sort_by_key(|key| Some(&key.kid) != active);
        keys
    }

    /// The first moment after `at` at which the active key or the JWKS could differ.
    pub fn next_change_after(&self, at: Timestamp) -> Option<Timestamp> {
        self.keys
            .iter()
            .flat_map(|key| [key.nbf, key.exp, key.trusted_until()])
            .flatten()
            .filter(|moment| *moment > at)
            .min()
    }

    /// Whoever has a public encryption key can make a token that decrypts, so it is not public by default.
    pub fn hides_public_keys(&self) -> bool {
        self.keys
            .first()
            .is_some_and(|key| key.material.public().is_some() && !self.publishes(key))
    }

    fn publishes(&self, key: &Key) -> bool {
        key.material.public().is_some()
            && (key.usage() == Use::Sig || self.settings.publish_encryption_keys)
    }
}
