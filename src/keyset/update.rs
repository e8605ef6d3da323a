//! Applying the body of a keyset's POST, PUT or PATCH: its settings and its list of keys.

use super::{Edit, Key, Origin, RotationChange, RotationPolicy, SettingsChange, Status, Urgency};
use crate::crypto::{KeySpec, Kind};
use crate::error::{Code, Result};
use crate::import::NewKey;
use crate::warning::WarningCode;

/// An entry of `keys` in a request.
#[derive(Clone, Debug)]
pub struct KeyEntry {
    pub kid: Option<String>,
    pub disabled: bool,
    /// An error counts only if the `kid` is new: a copy of a stored secret has no `k`.
    pub key: Result<NewKey>,
}

/// What becomes of the stored keys that a list leaves out.
#[derive(Clone, Copy, PartialEq)]
pub enum LeftOutKeys {
    Keep,
    /// Except those that rotation made, which the sender may never have seen.
    Disable,
}

impl Edit<'_> {
    /// Graph clients have two names for the list of keys, so there can be two `lists`. A key that
    /// was taken out of either counts as left out.
    pub fn update(
        &mut self,
        change: &SettingsChange,
        lists: &[Vec<KeyEntry>],
        left_out: LeftOutKeys,
    ) -> Result<()> {
        self.change_settings(change)?;
        let mut to_disable = Vec::new();
        for entries in lists {
            to_disable.extend(self.take_list(entries, left_out)?);
        }
        self.disable_all(&to_disable)?;

        // The policy comes last, because its type of key may follow from the keys just added.
        if let Some(rotation) = change.rotation {
            let policy = rotation.map(|rotation| self.resolve_policy(rotation));
            self.keyset.settings.rotation = policy.transpose()?;
        }
        self.check_provider_settings()?;
        self.warn_about_new_certificate_setting();
        self.keyset.settings.check_trusted_key_count()
    }

    fn change_settings(&mut self, change: &SettingsChange) -> Result<()> {
        let settings = self.keyset.settings.changed(change)?;
        if settings.max_token_lifetime != self.keyset.settings.max_token_lifetime {
            for key in &mut self.keyset.keys {
                key.allow_lifetime(settings.max_token_lifetime, self.now);
            }
        }
        self.keyset.settings = settings;
        Ok(())
    }

    /// Adds the new keys of a list, and gives the `kid`s of those that it wants disabled.
    fn take_list(&mut self, entries: &[KeyEntry], left_out: LeftOutKeys) -> Result<Vec<String>> {
        let mut listed = Vec::new();
        let mut to_disable = Vec::new();
        for (index, entry) in entries.iter().enumerate() {
            let kid = self
                .take_entry(entry)
                .map_err(|error| error.within(format_args!("keys[{index}]")))?;
            if entry.kid.is_some() && listed.contains(&kid) && !self.has_other_material(entry, &kid)
            {
                let message = format!("keys[{index}] repeats '{kid}', and adds nothing");
                self.warnings.push(WarningCode::Unchanged.because(message));
            }
            if entry.disabled {
                to_disable.push(kid.clone());
            }
            listed.push(kid);
        }
        if left_out == LeftOutKeys::Disable {
            for key in &self.before.keys {
                if !key.by_rotation && !listed.contains(&key.kid) {
                    to_disable.push(key.kid.clone());
                }
            }
        }
        Ok(to_disable)
    }

    /// Gives the `kid` of the stored key that an entry stands for, adding the key if it is new.
    fn take_entry(&mut self, entry: &KeyEntry) -> Result<String> {
        let Some(stored) = self.stored_key_for(entry) else {
            return match (&entry.key, &entry.kid) {
                (Ok(new), _) => self.add(new.clone(), Origin::Uploaded),
                (Err(error), Some(_)) => Err(error
                    .clone()
                    .within("no stored key has this 'kid', and as a new key")),
                (Err(error), None) => Err(error.clone()),
            };
        };
        let kid = stored.kid.clone();
        if self.has_other_material(entry, &kid) {
            let message = format!("'{kid}' keeps its stored key; give the new key another 'kid'");
            self.warnings.push(WarningCode::Unchanged.because(message));
        }
        Ok(kid)
    }

    fn has_other_material(&self, entry: &KeyEntry, kid: &str) -> bool {
        match (&entry.key, self.keyset.key(kid)) {
            (Ok(new), Ok(stored)) => new.material != stored.material,
            _ => false,
        }
    }

    fn stored_key_for(&self, entry: &KeyEntry) -> Option<&Key> {
        match (&entry.kid, &entry.key) {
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
        }
    }

    /// Warns of each key that is disabled along with them because it has the same material.
    pub(super) fn disable_all(&mut self, kids: &[String]) -> Result<()> {
        if !kids.is_empty() {
            self.urgency = Urgency::Briefly;
        }
        let meant_to_stay: Vec<_> = self
            .keyset
            .keys
            .iter()
            .filter(|key| key.is_enabled() && !kids.contains(&key.kid))
            .map(|key| key.kid.clone())
            .collect();
        for kid in kids {
            self.keyset.set_status(kid, Status::Disabled)?;
        }
        for kid in meant_to_stay {
            if !self.keyset.key(&kid)?.is_enabled() {
                let message = format!(
                    "'{kid}' is disabled too, as it is the same key as one that was disabled or \
                     left out; enable it to get both back"
                );
                self.warnings
                    .push(WarningCode::AlsoDisabled.because(message));
            }
        }
        Ok(())
    }

    fn resolve_policy(&mut self, change: RotationChange) -> Result<RotationPolicy> {
        change.check_period()?;
        if self.keyset.kind() == Some(Kind::PublicKeys) {
            return Err(Code::MixedKind.because(
                "a keyset of public keys alone cannot rotate; upload each new key instead",
            ));
        }
        let spec = change
            .spec
            .resolve(self.default_spec())
            .map_err(|error| error.within("'rotation'"))?;
        self.check_can_hold(spec)?;
        self.warn_if_upcoming_key_is_kept(spec);
        Ok(RotationPolicy {
            every: change.every,
            spec,
        })
    }

    fn warn_if_upcoming_key_is_kept(&mut self, spec: KeySpec) {
        let policy = self.keyset.settings.rotation;
        let is_new_type = policy.is_none_or(|policy| policy.spec != spec);
        let upcoming = self.keyset.upcoming_at(self.now);
        if is_new_type && upcoming.is_some_and(|key| key.spec() != spec) {
            let message = "the upcoming key is already published and keeps its type; disable it \
                           to replace it now";
            self.warnings
                .push(WarningCode::UpcomingKeyKept.because(message));
        }
    }
}
