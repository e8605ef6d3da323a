//! A keyset's settings, and changing them.

use super::key::trust_after_expiry;
use super::{Edit, Key};
use crate::clock::DAY;
use crate::crypto::{KeySpec, KeyType, Kind, SpecRequest, Use};
use crate::encoding::named::named_enum;
use crate::error::{Code, Error, Result, Warning};

const MAX_TOKEN_LIFETIME: i64 = 365 * DAY;
const MAX_ROTATION_PERIOD: i64 = 100 * 365 * DAY;
const MAX_PUBLISHED_KEYS: u64 = 30;

named_enum!(JwksAccess {
    Anonymous = "anonymous",
    Key = "key",
});

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    /// `None` follows the service's public URL.
    pub issuer: Option<String>,
    pub max_token_lifetime: i64,
    pub jwks_access: JwksAccess,
    pub publish_encryption_keys: bool,
    pub exportable: bool,
    pub rotation: Option<Policy>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            issuer: None,
            max_token_lifetime: DAY,
            jwks_access: JwksAccess::Anonymous,
            publish_encryption_keys: false,
            exportable: false,
            rotation: None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Policy {
    pub every: i64,
    pub spec: KeySpec,
}

#[derive(Clone, Copy, Debug)]
pub struct PolicyRequest {
    pub every: i64,
    pub spec: SpecRequest,
}

/// `None` leaves a setting as it is.
#[derive(Clone, Debug, Default)]
pub struct SettingsChange {
    pub issuer: Option<Option<String>>,
    pub max_token_lifetime: Option<i64>,
    pub jwks_access: Option<JwksAccess>,
    pub publish_encryption_keys: Option<bool>,
    pub exportable: Option<bool>,
    pub rotation: Option<Option<PolicyRequest>>,
}

impl Edit<'_> {
    /// Changes all but the rotation policy, which depends on the keys and so is set after them.
    pub(super) fn change_settings(&mut self, change: &SettingsChange) -> Result<()> {
        let settings = &mut self.keyset.settings;
        if change
            .exportable
            .is_some_and(|exportable| exportable != settings.exportable)
        {
            return Err(Error::invalid(
                "'exportable' cannot change after creation; create another keyset",
            ));
        }
        if let Some(issuer) = &change.issuer {
            if issuer.as_ref().is_some_and(|issuer| {
                issuer.is_empty() || issuer.len() > 2048 || issuer.contains(char::is_control)
            }) {
                return Err(Error::invalid(
                    "'issuer' must be 1 to 2,048 bytes without control characters",
                ));
            }
            settings.issuer.clone_from(issuer);
        }
        settings.jwks_access = change.jwks_access.unwrap_or(settings.jwks_access);
        settings.publish_encryption_keys = change
            .publish_encryption_keys
            .unwrap_or(settings.publish_encryption_keys);
        if let Some(lifetime) = change
            .max_token_lifetime
            .filter(|lifetime| *lifetime != settings.max_token_lifetime)
        {
            if !(1..=MAX_TOKEN_LIFETIME).contains(&lifetime) {
                return Err(Error::invalid(
                    "'maxTokenLifetimeSeconds' must be from 1 to 31,536,000",
                ));
            }
            settings.max_token_lifetime = lifetime;
            self.keyset
                .keys
                .iter_mut()
                .for_each(|key| key.allow_lifetime(lifetime, self.now));
        }
        Ok(())
    }

    pub(super) fn change_policy(&mut self, request: Option<Option<PolicyRequest>>) -> Result<()> {
        if let Some(request) = request {
            self.keyset.settings.rotation = request
                .map(|request| self.resolve_policy(request))
                .transpose()?;
        }
        let Some(policy) = self
            .keyset
            .settings
            .rotation
            .filter(|policy| policy.spec.alg.usage() == Use::Sig)
        else {
            return Ok(());
        };
        let trust = trust_after_expiry(self.keyset.settings.max_token_lifetime);
        // The active key, the upcoming one, and those whose tokens can still be alive.
        let published = 2 + trust.unsigned_abs().div_ceil(policy.every.unsigned_abs());
        if published > MAX_PUBLISHED_KEYS {
            return Err(Code::LimitExceeded.because(format!(
                "these settings would keep {published} keys trusted at once, and {MAX_PUBLISHED_KEYS} is the most; \
                 raise 'rotation.everySeconds' or lower 'maxTokenLifetimeSeconds'"
            )));
        }
        Ok(())
    }

    /// What a key is modelled on when a caller does not say what to generate.
    pub fn model(&self) -> KeySpec {
        let by_policy = self.keyset.settings.rotation.map(|policy| policy.spec);
        by_policy
            .or(self.keyset.keys.last().map(Key::spec))
            .unwrap_or(KeySpec::DEFAULT)
    }

    fn resolve_policy(&mut self, request: PolicyRequest) -> Result<Policy> {
        if !(1..=MAX_ROTATION_PERIOD).contains(&request.every) {
            return Err(Error::invalid(
                "'rotation.everySeconds' must be from 1 second to 100 years",
            ));
        }
        if self.keyset.kind() == Some(Kind::PublicKeys) {
            return Err(Code::MixedKind.because(
                "a keyset of public keys alone cannot rotate; upload each new key instead",
            ));
        }
        let spec = request
            .spec
            .resolve(self.model())
            .map_err(|error| error.within("'rotation'"))?;
        self.check_fits(spec.alg.usage(), kind_of(spec))?;
        let is_new = self
            .keyset
            .settings
            .rotation
            .is_none_or(|policy| policy.spec != spec);
        if is_new
            && self
                .keyset
                .upcoming_at(self.now)
                .is_some_and(|key| key.spec() != spec)
        {
            let message = "the upcoming key is already published and keeps its type; disable it to replace it now";
            self.warnings.push(Warning::new("upcomingKeyKept", message));
        }
        Ok(Policy {
            every: request.every,
            spec,
        })
    }
}

pub(super) fn kind_of(spec: KeySpec) -> Kind {
    if spec.alg.key_type() == KeyType::Oct {
        Kind::Secrets
    } else {
        Kind::Pairs
    }
}
