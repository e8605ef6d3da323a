//! Keysets and their rules. Nothing here does I/O, and the time is always an argument.

mod active;
mod add;
mod certificate;
mod edit;
mod forecast;
mod handover;
mod impact;
mod joint;
mod key;
mod last_use;
mod name;
mod order;
mod provider;
mod rotation;
mod settings;
mod skew;
mod supply;
#[cfg(test)]
mod tests;
mod update;

use std::collections::BTreeMap;

pub use self::active::Span;
pub use self::add::LONGEST_KID;
pub use self::edit::{Edit, EditError, EditResult, Edited, KeyChange};
pub use self::handover::Handover;
pub use self::impact::Impact;
pub use self::joint::{Joint, Part};
pub use self::key::{Key, Lifetimes, Origin, Status};
pub use self::name::{KeysetId, KeysetName};
pub use self::order::{KEY_NAME_PREFIX, KeyOrder, OrderState};
pub use self::settings::{
    CERTIFICATE_LIFETIMES, CertificatePolicy, JwksAccess, LONGEST_ISSUER, MAX_PARTS,
    ROTATION_PERIODS, RotationChange, RotationPolicy, Settings, SettingsChange, TOKEN_LIFETIMES,
};
pub use self::skew::latest_believable_change;
pub use self::supply::{CertificateOrder, KeySupply, KnownProviders, Lack, Need, Urgency};
pub use self::update::{KeyEntry, LeftOutKeys};
use crate::clock::Timestamp;
use crate::crypto::{Kind, Use};
use crate::error::{Code, Result};

/// The keys for one purpose over time, with their settings.
#[derive(Clone, Debug, PartialEq)]
pub struct Keyset {
    pub settings: Settings,
    /// In order of addition. Of two keys with the same dates, the later one is active.
    pub keys: Vec<Key>,
    pub history: History,
}

/// When keys stopped being active, so that rotation can later give them an `exp` that cuts no
/// token short.
#[derive(Clone, Debug, PartialEq)]
pub struct History {
    /// The time of the last change. What happened since then follows from the keys' dates.
    pub as_of: Timestamp,
    /// By `kid`.
    pub replaced_at: BTreeMap<String, Timestamp>,
}

impl Keyset {
    /// An empty keyset with the default settings.
    pub fn new(exportable: bool, now: Timestamp) -> Self {
        Self {
            settings: Settings {
                exportable,
                ..Settings::default()
            },
            keys: Vec::new(),
            history: History {
                as_of: now,
                replaced_at: BTreeMap::new(),
            },
        }
    }

    /// The key with this `kid`, enabled or not.
    pub fn key(&self, kid: &str) -> Result<&Key> {
        let found = self.keys.iter().find(|key| key.kid == kid);
        found.ok_or_else(|| {
            Code::KeyNotFound
                .because("the keyset has no key with that kid; list its keys to see theirs")
        })
    }

    /// Whether anyone may fetch its JWKS.
    pub fn has_open_jwks(&self) -> bool {
        self.settings.jwks_access == JwksAccess::Anonymous
    }

    /// The use that all its keys share. `None` while it is empty.
    pub fn usage(&self) -> Option<Use> {
        self.keys.first().map(Key::usage)
    }

    /// The kind that all its keys share. `None` while it is empty.
    pub fn kind(&self) -> Option<Kind> {
        self.keys.first().map(|key| key.material.kind())
    }

    /// Refuses a call that needs keys of another use.
    pub fn require_use(&self, needed: Use) -> Result<()> {
        match self.usage() {
            Some(usage) if usage != needed => Err(Code::WrongUse.because(format!(
                "the keyset holds '{usage}' keys; this call needs a keyset of '{needed}' keys"
            ))),
            _ => Ok(()),
        }
    }

    /// By rising `nbf`, keys without one last.
    pub fn keys_by_date(&self) -> Vec<&Key> {
        let mut keys: Vec<_> = self.keys.iter().collect();
        keys.sort_by_key(|key| key.nbf.unwrap_or(Timestamp::MAX));
        keys
    }

    /// The keys in its own JWKS when this replica's clock shows `now`, the active one first.
    pub fn published_now(&self, now: Timestamp) -> Vec<&Key> {
        let active = self.active_at(self.present(now)).map(|key| &key.kid);
        let mut keys = self.keys_by_date();
        keys.retain(|key| self.publishes(key) && key.is_current_at(now));
        keys.sort_by_key(|key| Some(&key.kid) != active);
        keys
    }

    /// The first moment after `at` at which the active key or the JWKS could differ.
    pub fn next_change_after(&self, at: Timestamp) -> Option<Timestamp> {
        self.keys
            .iter()
            .flat_map(|key| [key.nbf, key.exp, key.trusted_until()])
            .flatten()
            .chain([self.last_change_becomes_believable()])
            .filter(|moment| *moment > at)
            .min()
    }

    /// Whoever has a public encryption key can make a token that decrypts, so such keys are not
    /// public by default.
    pub fn hides_public_keys(&self) -> bool {
        self.keys
            .first()
            .is_some_and(|key| key.material.public().is_some() && !self.publishes(key))
    }

    fn publishes(&self, key: &Key) -> bool {
        let is_meant_to_be_public =
            key.usage() == Use::Sig || self.settings.publish_encryption_keys;
        is_meant_to_be_public && key.material.public().is_some()
    }

    fn key_mut(&mut self, kid: &str) -> Option<&mut Key> {
        self.keys.iter_mut().find(|key| key.kid == kid)
    }
}
