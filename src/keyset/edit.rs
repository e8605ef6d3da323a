//! Every change to a keyset passes through an `Edit`, which restores rotation's promises at its end.

use super::add::check_dates;
use super::{Key, Keyset, Origin, SettingsChange, Status};
use crate::clock::Timestamp;
use crate::crypto::{KeySupply, Kind};
use crate::error::{Result, Warning};
use crate::import::NewKey;

pub struct Edit<'a> {
    pub(super) keyset: Keyset,
    pub(super) before: &'a Keyset,
    pub(super) now: Timestamp,
    pub(super) supply: &'a mut KeySupply,
    /// The keys that the caller added, by `kid`.
    pub(super) added: Vec<String>,
    pub(super) warnings: Vec<Warning>,
}

/// `None` leaves a member as it is.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct KeyChange {
    pub status: Option<Status>,
    pub nbf: Option<Option<Timestamp>>,
    pub exp: Option<Option<Timestamp>>,
}

impl KeyChange {
    pub const DISABLE: Self = Self {
        status: Some(Status::Disabled),
        nbf: None,
        exp: None,
    };
}

/// An entry of `keys` in a request.
#[derive(Clone, Debug)]
pub struct KeyEntry {
    pub kid: Option<String>,
    pub disabled: bool,
    /// An error counts only if the `kid` is new: a copy of a stored secret has no `k`.
    pub key: Result<NewKey>,
}

impl Keyset {
    /// Applies `change` to a copy, and gives the copy, the change's result and the warnings.
    pub fn edit<T>(
        &self,
        now: Timestamp,
        supply: &mut KeySupply,
        change: impl FnOnce(&mut Edit<'_>) -> Result<T>,
    ) -> Result<(Self, T, Vec<Warning>)> {
        let mut edit = Edit {
            keyset: self.clone(),
            before: self,
            now,
            supply,
            added: Vec::new(),
            warnings: Vec::new(),
        };
        edit.catch_up();
        let result = change(&mut edit)?;
        edit.keep_rotating()?;
        edit.warn_about_added_keys();
        Ok((edit.keyset, result, edit.warnings))
    }

    /// Disables a key and its copies, and nothing else happens: for backups, which do not rotate.
    pub fn with_key_disabled(&self, kid: &str) -> Result<Self> {
        let mut keyset = self.clone();
        keyset.set_status(kid, Status::Disabled)?;
        Ok(keyset)
    }

    pub(super) fn set_status(&mut self, kid: &str, status: Status) -> Result<()> {
        let material = self.key(kid)?.material.clone();
        self.keys
            .iter_mut()
            .filter(|key| key.material == material)
            .for_each(|key| key.status = status);
        Ok(())
    }
}

impl Edit<'_> {
    /// Applies a request body. With `replace`, stored keys that a list leaves out are disabled.
    ///
    /// Graph clients have two names for the list, and a key taken out of either counts as left out.
    pub fn update(
        &mut self,
        settings: &SettingsChange,
        lists: &[Vec<KeyEntry>],
        replace: bool,
    ) -> Result<()> {
        self.change_settings(settings)?;
        let mut to_disable = Vec::new();
        for entries in lists {
            let mut listed = Vec::new();
            for (index, entry) in entries.iter().enumerate() {
                let kid = self
                    .take_entry(entry)
                    .map_err(|error| error.within(format_args!("keys[{index}]")))?;
                to_disable.extend(entry.disabled.then(|| kid.clone()));
                listed.push(kid);
            }
            let left_out = self
                .before
                .keys
                .iter()
                .filter(|key| replace && !key.by_rotation && !listed.contains(&key.kid));
            to_disable.extend(left_out.map(|key| key.kid.clone()));
        }
        let unnamed: Vec<_> = self
            .keyset
            .keys
            .iter()
            .filter(|key| key.is_enabled() && !to_disable.contains(&key.kid))
            .map(|key| key.kid.clone())
            .collect();
        for kid in to_disable {
            self.keyset.set_status(&kid, Status::Disabled)?;
        }
        for twin in self
            .keyset
            .keys
            .iter()
            .filter(|key| !key.is_enabled() && unnamed.contains(&key.kid))
        {
            let message = format!(
                "'{}' is disabled too, as it is the same key as one that was disabled or left out; enable it to get both back",
                twin.kid
            );
            self.warnings.push(Warning::new("alsoDisabled", message));
        }
        self.change_policy(settings.rotation)
    }

    /// Gives the `kid` of the stored key that an entry stands for, adding the key if it is new.
    fn take_entry(&mut self, entry: &KeyEntry) -> Result<String> {
        let stored = match (&entry.kid, &entry.key) {
            (Some(kid), _) => self.keyset.key(kid).ok(),
            // Or a repeated PUT would add each secret anew and then disable it as left out.
            (None, Ok(new)) if new.material.kind() == Kind::Secrets => {
                self.keyset.keys.iter().find(|key| {
                    key.is_enabled()
                        && key.material == new.material
                        && (key.nbf, key.exp) == (new.nbf, new.exp)
                })
            }
            (None, _) => None,
        };
        match (stored, &entry.key) {
            (Some(stored), Ok(new)) if stored.material != new.material => {
                let kid = stored.kid.clone();
                self.warnings.push(Warning::new(
                    "unchanged",
                    format!("'{kid}' keeps its stored key; give the new key another 'kid'"),
                ));
                Ok(kid)
            }
            (Some(stored), _) => Ok(stored.kid.clone()),
            (None, Ok(new)) => self.add(new.clone(), Origin::Uploaded),
            (None, Err(error)) if entry.kid.is_some() => Err(error
                .clone()
                .within("no stored key has this 'kid', and as a new key")),
            (None, Err(error)) => Err(error.clone()),
        }
    }

    pub fn change_key(&mut self, kid: &str, change: KeyChange) -> Result<()> {
        let stored = self.keyset.key(kid)?;
        let (nbf, exp) = (
            change.nbf.unwrap_or(stored.nbf),
            change.exp.unwrap_or(stored.exp),
        );
        if (nbf, exp) != (stored.nbf, stored.exp) {
            check_dates(nbf, exp)?;
            let (lifetime, now) = (self.keyset.settings.max_token_lifetime, self.now);
            // Dates set by hand stand: rotation does not go back over them.
            self.keyset.handovers.replaced_at.remove(kid);
            self.modify(kid, |key| {
                (key.nbf, key.exp) = (nbf, exp);
                if !key.is_expired_at(now) {
                    key.allow_lifetime(lifetime, now);
                }
            });
        }
        change
            .status
            .map_or(Ok(()), |status| self.keyset.set_status(kid, status))
    }

    pub(super) fn modify(&mut self, kid: &str, change: impl FnOnce(&mut Key)) {
        if let Some(key) = self.keyset.keys.iter_mut().find(|key| key.kid == kid) {
            change(key);
        }
    }
}
