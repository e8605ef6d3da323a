//! Every change to a keyset passes through an `Edit`, which ends by restoring what rotation
//! promises.

use super::key::check_dates;
use super::{Key, KeySupply, Keyset, Need, Settings, Status, Urgency};
use crate::clock::Timestamp;
use crate::crypto::random;
use crate::error::{Error, Result};
use crate::warning::Warning;

/// A keyset while it is being changed.
pub struct Edit<'a> {
    pub(super) keyset: Keyset,
    pub(super) before: &'a Keyset,
    pub(super) now: Timestamp,
    /// The latest that the time may really be.
    pub(super) latest_now: Timestamp,
    pub(super) supply: &'a mut KeySupply,
    /// The keys that the caller added, by `kid`.
    pub(super) added: Vec<String>,
    /// How long to wait for a key that the policy calls for.
    pub(super) urgency: Urgency,
    pub(super) warnings: Vec<Warning>,
}

/// A finished edit.
pub struct Edited<T> {
    pub keyset: Keyset,
    /// What the change gave.
    pub value: T,
    pub warnings: Vec<Warning>,
}

/// Why an edit did not finish.
#[derive(Debug)]
pub enum EditError {
    Refused(Error),
    /// It can run again once the supply has this.
    Needs(Need),
}

pub type EditResult<T> = Result<T, EditError>;

impl From<Error> for EditError {
    fn from(error: Error) -> Self {
        Self::Refused(error)
    }
}

/// A change to one key. The outer `None` leaves a member as it is, and the inner one clears it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct KeyChange {
    pub status: Option<Status>,
    pub nbf: Option<Option<Timestamp>>,
    pub exp: Option<Option<Timestamp>>,
}

impl KeyChange {
    /// Disables a key, and changes nothing else.
    pub const DISABLE: Self = Self {
        status: Some(Status::Disabled),
        nbf: None,
        exp: None,
    };
}

impl Keyset {
    /// Applies `change` to a copy of the keyset, which is repaired first if it needs that.
    pub fn edit<T>(
        &self,
        now: Timestamp,
        supply: &mut KeySupply,
        change: impl FnOnce(&mut Edit<'_>) -> EditResult<T>,
    ) -> EditResult<Edited<T>> {
        let repaired = self.repaired(now);
        let before = repaired.as_ref().unwrap_or(self);
        let mut edit = Edit {
            keyset: before.clone(),
            before,
            now: before.present(now),
            latest_now: before.present(now),
            supply,
            added: Vec::new(),
            urgency: Urgency::Later,
            warnings: Vec::new(),
        };
        edit.catch_up();
        let value = change(&mut edit)?;
        edit.keep_rotating()?;
        if let Some(need) = edit.supply.finish() {
            return Err(EditError::Needs(need));
        }
        edit.warn_about_added_keys();
        Ok(Edited {
            keyset: edit.keyset,
            value,
            warnings: edit.warnings,
        })
    }

    /// Disables a key and its copies, and nothing else happens: for a `.bak`, which does not
    /// rotate.
    pub fn with_key_disabled(&self, kid: &str) -> Result<Self> {
        let mut keyset = self.clone();
        keyset.set_status(kid, Status::Disabled)?;
        Ok(keyset)
    }

    /// Adds those of these disabled keys whose material it lacks, and that are of its sort. `None` if
    /// there are none.
    pub fn with_disabled_keys(&self, keys: &[Key]) -> Option<Self> {
        let sort = |key: &Key| (key.usage(), key.material.kind(), key.alg.is_ml_dsa());
        let mut keyset = self.clone();
        for key in keys {
            let is_of_its_sort = keyset.keys.first().is_none_or(|it| sort(it) == sort(key));
            if is_of_its_sort && keyset.keys.iter().all(|it| it.material != key.material) {
                let is_taken = keyset.key(&key.kid).is_ok();
                let kid = if is_taken {
                    random::id()
                } else {
                    key.kid.clone()
                };
                keyset.keys.push(Key { kid, ..key.clone() });
            }
        }
        (keyset.keys.len() > self.keys.len()).then_some(keyset)
    }

    /// Covers every key with the same material, or a revoked key could live on under another name.
    pub(super) fn set_status(&mut self, kid: &str, status: Status) -> Result<()> {
        let material = self.key(kid)?.material.clone();
        for key in &mut self.keys {
            if key.material == material {
                key.status = status;
            }
        }
        Ok(())
    }
}

impl Edit<'_> {
    /// As the edit has left them so far.
    pub fn settings(&self) -> &Settings {
        &self.keyset.settings
    }

    /// Says that another clock shows this later time. Tokens may have been signed by that one.
    pub fn allow_for_a_clock_at(&mut self, time: Timestamp) {
        self.latest_now = self.latest_now.max(time);
    }

    /// Changes a key's dates, its status, or both.
    pub fn change_key(&mut self, kid: &str, change: KeyChange) -> Result<()> {
        let stored = self.keyset.key(kid)?;
        let nbf = change.nbf.unwrap_or(stored.nbf);
        let exp = change.exp.unwrap_or(stored.exp);
        if nbf != stored.nbf || exp != stored.exp {
            self.set_dates(kid, nbf, exp)?;
        }
        match change.status {
            Some(Status::Disabled) => self.disable_all(&[kid.to_owned()]),
            Some(Status::Enabled) => self.keyset.set_status(kid, Status::Enabled),
            None => Ok(()),
        }
    }

    /// Keeps a note of when the key was last active, which its new dates will not tell.
    pub(super) fn set_dates(
        &mut self,
        kid: &str,
        nbf: Option<Timestamp>,
        exp: Option<Timestamp>,
    ) -> Result<()> {
        check_dates(nbf, exp)?;
        let last_use = self
            .before
            .key(kid)
            .ok()
            .and_then(|key| self.before.last_use_of(key, self.now));
        // Dates set by hand stand: rotation does not go back over them.
        self.keyset.history.replaced_at.remove(kid);
        let lifetime = self.keyset.settings.max_token_lifetime;
        if let Some(key) = self.keyset.key_mut(kid) {
            key.nbf_by_admin |= key.by_rotation && key.nbf != nbf;
            key.nbf = nbf;
            key.exp = exp;
            if let Some(at) = last_use {
                key.note_use(at);
            }
            if !key.is_expired_at(self.now) {
                key.allow_lifetime(lifetime, self.now);
            }
        }
        Ok(())
    }
}
