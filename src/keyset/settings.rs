//! A keyset's settings, and the rules for changing them.

use std::ops::RangeInclusive;

use super::key::trust_after_expiry;
use crate::clock::{DAY, YEAR};
use crate::crypto::{KeySpec, SpecRequest, Use};
use crate::error::{Code, Error, Result, grouped};
use crate::named::named_enum;

/// The values of `maxTokenLifetimeSeconds`.
pub const TOKEN_LIFETIMES: RangeInclusive<i64> = 1..=YEAR;
/// The values of `rotation.everySeconds`.
pub const ROTATION_PERIODS: RangeInclusive<i64> = 1..=100 * YEAR;
/// In bytes.
pub const LONGEST_ISSUER: usize = 2048;
const MAX_TRUSTED_KEYS: u64 = 30;

named_enum!(JwksAccess {
    Anonymous = "anonymous",
    Key = "key",
});

/// What an admin can set on a keyset.
#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    /// `None` follows the service's public URL.
    pub issuer: Option<String>,
    pub max_token_lifetime: i64,
    pub jwks_access: JwksAccess,
    pub publish_encryption_keys: bool,
    pub exportable: bool,
    pub rotation: Option<RotationPolicy>,
    /// Whether claims without a `jti` get a random one.
    pub add_jti: bool,
    /// Where new key pairs are made. `None` for here.
    pub provider: Option<String>,
}

/// How often rotation makes a key, in seconds, and of what type.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RotationPolicy {
    pub every: i64,
    pub spec: KeySpec,
}

/// The outer `None` leaves a setting as it is, and an inner one turns it off.
#[derive(Clone, Debug, Default)]
pub struct SettingsChange {
    pub issuer: Option<Option<String>>,
    pub max_token_lifetime: Option<i64>,
    pub jwks_access: Option<JwksAccess>,
    pub publish_encryption_keys: Option<bool>,
    pub exportable: Option<bool>,
    pub rotation: Option<Option<RotationChange>>,
    pub add_jti: Option<bool>,
    pub provider: Option<Option<String>>,
}

/// A rotation policy as it was asked for. The keyset fills in the rest of its type of key.
#[derive(Clone, Copy, Debug)]
pub struct RotationChange {
    pub every: i64,
    pub spec: SpecRequest,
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
            add_jti: false,
            provider: None,
        }
    }
}

impl Settings {
    /// Applies all of `change` but the rotation policy, which depends on the keys.
    pub(super) fn changed(&self, change: &SettingsChange) -> Result<Self> {
        let changed = Self {
            issuer: change.issuer.clone().unwrap_or_else(|| self.issuer.clone()),
            max_token_lifetime: change.max_token_lifetime.unwrap_or(self.max_token_lifetime),
            jwks_access: change.jwks_access.unwrap_or(self.jwks_access),
            publish_encryption_keys: change
                .publish_encryption_keys
                .unwrap_or(self.publish_encryption_keys),
            exportable: change.exportable.unwrap_or(self.exportable),
            rotation: self.rotation,
            add_jti: change.add_jti.unwrap_or(self.add_jti),
            provider: change
                .provider
                .clone()
                .unwrap_or_else(|| self.provider.clone()),
        };
        if changed.exportable != self.exportable {
            return Err(Error::invalid(
                "'exportable' cannot change after creation; create another keyset",
            ));
        }
        if let Some(issuer) = &changed.issuer {
            check_issuer(issuer)?;
        }
        check_token_lifetime(changed.max_token_lifetime)?;
        Ok(changed)
    }

    /// Refuses a period so short, beside the token lifetime, that the JWKS would grow too large.
    pub(super) fn check_trusted_key_count(&self) -> Result<()> {
        let Some(policy) = self
            .rotation
            .filter(|policy| policy.spec.alg.usage() == Use::Sig)
        else {
            return Ok(());
        };
        let trust = trust_after_expiry(self.max_token_lifetime);
        let with_live_tokens = trust.unsigned_abs().div_ceil(policy.every.unsigned_abs());
        let active_and_upcoming = 2;
        let trusted = with_live_tokens + active_and_upcoming;
        if trusted > MAX_TRUSTED_KEYS {
            return Err(Code::LimitExceeded.because(format!(
                "these settings would keep {trusted} keys trusted at once, and {MAX_TRUSTED_KEYS} \
                 is the most; raise 'rotation.everySeconds' or lower 'maxTokenLifetimeSeconds'"
            )));
        }
        Ok(())
    }
}

impl RotationChange {
    pub(super) fn check_period(self) -> Result<()> {
        if ROTATION_PERIODS.contains(&self.every) {
            return Ok(());
        }
        let years = ROTATION_PERIODS.end() / YEAR;
        Err(Error::invalid(format!(
            "'rotation.everySeconds' must be from 1 second to {years} years"
        )))
    }
}

fn check_issuer(issuer: &str) -> Result<()> {
    if (1..=LONGEST_ISSUER).contains(&issuer.len()) && !issuer.contains(char::is_control) {
        return Ok(());
    }
    let longest = grouped(LONGEST_ISSUER);
    Err(Error::invalid(format!(
        "'issuer' must be 1 to {longest} bytes without control characters"
    )))
}

fn check_token_lifetime(lifetime: i64) -> Result<()> {
    if TOKEN_LIFETIMES.contains(&lifetime) {
        return Ok(());
    }
    let longest = grouped(TOKEN_LIFETIMES.end());
    Err(Error::invalid(format!(
        "'maxTokenLifetimeSeconds' must be from 1 to {longest}"
    )))
}
