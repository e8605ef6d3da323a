//! A keyset's settings, and the rules for changing them.

use std::ops::RangeInclusive;

use super::KeysetId;
use super::key::trust_after_expiry;
use crate::clock::{DAY, YEAR};
use crate::crypto::{KeySpec, SpecRequest, Subject, Use};
use crate::error::{Code, Error, Result, grouped};
use crate::named::named_enum;

/// The values of `maxTokenLifetimeSeconds`.
pub const TOKEN_LIFETIMES: RangeInclusive<i64> = 1..=YEAR;
/// The values of `rotation.everySeconds`.
pub const ROTATION_PERIODS: RangeInclusive<i64> = 1..=100 * YEAR;
/// In bytes.
pub const LONGEST_ISSUER: usize = 2048;
/// The values of `certificate.validForSeconds`.
pub const CERTIFICATE_LIFETIMES: RangeInclusive<i64> = 1..=100 * YEAR;
const USUAL_CERTIFICATE_LIFETIME: i64 = 10 * YEAR;
/// The most names in `alsoPublish`.
pub const MAX_PARTS: usize = 8;
const MAX_TRUSTED_KEYS: u64 = 30;

named_enum!(
    /// Who may fetch a JWKS: anyone, or only callers with a credential.
    JwksAccess {
        Anonymous = "anonymous",
        Key = "key",
    }
);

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
    pub certificate: Option<CertificatePolicy>,
    /// The keysets whose keys follow its own in its JWKS.
    pub also_publish: Vec<KeysetId>,
}

/// How often rotation makes a key, in seconds, and of what type.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RotationPolicy {
    pub every: i64,
    pub spec: KeySpec,
}

/// The self-signed certificate that each generated key pair gets.
#[derive(Clone, Debug, PartialEq)]
pub struct CertificatePolicy {
    pub subject: Subject,
    /// In seconds from the key's `nbf`.
    pub valid_for: i64,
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
    pub certificate: Option<Option<CertificatePolicy>>,
    pub also_publish: Option<Vec<KeysetId>>,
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
            certificate: None,
            also_publish: Vec::new(),
        }
    }
}

impl Settings {
    /// Applies all of `change` but the rotation policy, which depends on the keys.
    pub(super) fn changed(&self, change: &SettingsChange) -> Result<Self> {
        let old = self.clone();
        let new = change.clone();
        let changed = Self {
            issuer: new.issuer.unwrap_or(old.issuer),
            max_token_lifetime: new.max_token_lifetime.unwrap_or(old.max_token_lifetime),
            jwks_access: new.jwks_access.unwrap_or(old.jwks_access),
            publish_encryption_keys: new
                .publish_encryption_keys
                .unwrap_or(old.publish_encryption_keys),
            exportable: new.exportable.unwrap_or(old.exportable),
            rotation: old.rotation,
            add_jti: new.add_jti.unwrap_or(old.add_jti),
            provider: new.provider.unwrap_or(old.provider),
            certificate: new.certificate.unwrap_or(old.certificate),
            also_publish: new.also_publish.unwrap_or(old.also_publish),
        };
        if changed.also_publish.len() > MAX_PARTS {
            return Err(Code::LimitExceeded
                .because(format!("'alsoPublish' names more than {MAX_PARTS} keysets")));
        }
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

impl CertificatePolicy {
    /// Checks what a request says.
    pub fn new(subject: &str, valid_for: Option<i64>) -> Result<Self> {
        let valid_for = valid_for.unwrap_or(USUAL_CERTIFICATE_LIFETIME);
        if !CERTIFICATE_LIFETIMES.contains(&valid_for) {
            let years = CERTIFICATE_LIFETIMES.end() / YEAR;
            return Err(Error::invalid(format!(
                "'validForSeconds' must be from 1 second to {years} years"
            )));
        }
        Ok(Self {
            subject: Subject::parse(subject)?,
            valid_for,
        })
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
