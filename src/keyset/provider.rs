//! The rules for a keyset whose new keys are made in a provider.

use super::{Edit, Key, Keyset, Lack, Origin, Settings, Urgency};
use crate::clock::Timestamp;
use crate::crypto::{Algorithm, Kind, RemoteKey, Use};
use crate::error::{Error, Result};
use crate::import::NewKey;
use crate::warning::WarningCode;

impl Keyset {
    /// Whether its policy calls for a key that its provider has not made yet.
    pub fn awaits_a_key_at(&self, at: Timestamp) -> bool {
        self.settings.rotation.is_some()
            && self.settings.provider.is_some()
            && (self.active_at(at).is_none() || self.upcoming_at(at).is_none())
    }

    /// The keys that its policy calls for at `at`, and that its provider must make. `name` is its
    /// folded name.
    pub fn lacks_at(&self, name: &str, at: Timestamp) -> Vec<Lack> {
        let Some((provider, policy)) = self.settings.provider.as_ref().zip(self.settings.rotation)
        else {
            return Vec::new();
        };
        let lack = |_| Lack {
            keyset: name.to_owned(),
            provider: provider.clone(),
            spec: policy.spec,
            urgency: Urgency::Later,
        };
        let wanted = [self.active_at(at), self.upcoming_at(at)];
        wanted
            .into_iter()
            .filter(Option::is_none)
            .map(lack)
            .collect()
    }

    /// The keys in providers that sign now or are due to, in the order of their turns.
    pub fn remote_signers(&self, now: Timestamp) -> Vec<(&RemoteKey, Algorithm)> {
        // Most keysets have none, and need no timeline.
        if self.keys.iter().all(|key| key.provider().is_none()) {
            return Vec::new();
        }
        let timeline = self.timeline(self.present(now));
        let signers = timeline.iter().filter_map(|span| span.key);
        signers
            .filter_map(|key| Some((key.material.remote()?, key.alg)))
            .collect()
    }

    /// The keyset without its copies of a provider's key. `None` if it still needs that key: a copy
    /// is trusted, or another key would become active without it.
    pub fn without_remote_key(&self, reference: &str, now: Timestamp) -> Option<Self> {
        let is_a_copy = |key: &Key| key.reference() == Some(reference);
        let mut rest = self.clone();
        rest.keys.retain(|key| !is_a_copy(key));
        for copy in self.keys.iter().filter(|key| is_a_copy(key)) {
            if copy.trusted_until().is_none_or(|end| now < end) {
                return None;
            }
            rest.history.replaced_at.remove(&copy.kid);
        }
        // An expired key can still be what keeps an older one from coming back.
        let turns = |keyset: &Self| -> Vec<_> {
            let timeline = keyset.timeline(self.present(now)).into_iter();
            timeline
                .map(|span| (span.from, span.key.map(|key| key.kid.clone())))
                .collect()
        };
        (turns(self) == turns(&rest)).then_some(rest)
    }

    /// Refuses what could not be in its provider, if it has one.
    pub(super) fn check_provider_takes(&self, usage: Use, kind: Kind) -> Result<()> {
        if self.settings.provider.is_some() && (usage == Use::Enc || kind == Kind::Secrets) {
            return Err(Error::invalid(
                "a keyset with a 'provider' holds only key pairs for 'sig'; put secrets and 'enc' \
                 keys in another keyset",
            ));
        }
        Ok(())
    }

    /// Refuses a keyset that promises to hand out its private keys.
    pub fn check_may_hold_remote_keys(&self) -> Result<()> {
        if self.settings.exportable {
            return Err(Error::invalid(
                "a key in a provider cannot be exported, so it does not go with 'exportable'; use \
                 another keyset",
            ));
        }
        Ok(())
    }
}

impl Edit<'_> {
    /// Adds a key that is in a provider already. Gives its `kid`.
    pub fn adopt(&mut self, new: NewKey) -> Result<String> {
        self.keyset.check_may_hold_remote_keys()?;
        let material = new.material.clone();
        let kid = self.add(new, Origin::Uploaded)?;
        if self.keyset.key(&kid)?.material.remote() != material.remote() {
            self.warnings.push(WarningCode::Unchanged.because(format!(
                "'{kid}' is the same key, and stays where it is; to sign with this copy, adopt it \
                 under another 'kid'"
            )));
        }
        Ok(kid)
    }

    /// Only what changes is checked, so that a provider which has left the file stops no other
    /// change.
    pub(super) fn check_provider_settings(&mut self) -> Result<()> {
        let Settings {
            provider, rotation, ..
        } = &self.keyset.settings;
        let is_new = *provider != self.before.settings.provider;
        if let Some(provider) = provider {
            if is_new {
                self.supply.providers()?.check_is_named(provider)?;
                self.keyset.check_may_hold_remote_keys()?;
                if let Some((usage, kind)) = self.keyset.usage().zip(self.keyset.kind()) {
                    self.keyset.check_provider_takes(usage, kind)?;
                }
            }
            if let Some(policy) = rotation
                && (is_new || *rotation != self.before.settings.rotation)
            {
                self.supply
                    .providers()?
                    .check_has(provider, policy.spec.alg)?;
            }
        }
        let upcoming = self.keyset.upcoming_at(self.now);
        if is_new && upcoming.is_some_and(|key| key.provider() != provider.as_deref()) {
            self.warnings.push(WarningCode::UpcomingKeyKept.because(
                "the upcoming key is already published and stays where it is; disable it to \
                 replace it now",
            ));
        }
        Ok(())
    }
}

impl Key {
    /// What it is called in its provider, if it is in one.
    pub fn reference(&self) -> Option<&str> {
        Some(&self.material.remote()?.handle.reference)
    }

    /// The name of the provider that keeps its private half, if one does.
    pub fn provider(&self) -> Option<&str> {
        Some(&self.material.remote()?.provider)
    }
}
