//! One key, and how long it is trusted.

use std::sync::Arc;

use crate::clock::{MINUTE, Timestamp};
use crate::crypto::{Algorithm, Certificate, KeySpec, Material, Use};
use crate::encoding::date;
use crate::error::{Error, Result};
use crate::import;
use crate::named::named_enum;

/// How long a key outlives its last token, since the clocks of replicas and verifiers differ.
const GRACE: i64 = 5 * MINUTE;

named_enum!(
    /// A disabled key is neither published nor used.
    Status {
        Enabled = "enabled",
        Disabled = "disabled",
    }
);

named_enum!(
    /// How a key came: typed as a secret, made here, or from a file or a provider.
    Origin {
        Manual = "manual",
        Generated = "generated",
        Uploaded = "uploaded",
    }
);

/// A key as a keyset holds it. Its `kid`, algorithm and material never change.
#[derive(Clone, Debug, PartialEq)]
pub struct Key {
    pub kid: String,
    pub alg: Algorithm,
    pub status: Status,
    pub origin: Origin,
    /// Made by the service itself rather than at a caller's request.
    pub by_rotation: bool,
    pub nbf: Option<Timestamp>,
    pub exp: Option<Timestamp>,
    /// Rotation made the key, but an admin chose its `nbf`.
    pub nbf_by_admin: bool,
    /// Set when its dates stop telling when it was last active: they were changed or repaired, or it
    /// has none. Rotation gives the key no `exp` before this.
    pub may_have_signed_until: Option<Timestamp>,
    pub created_at: Timestamp,
    pub lifetimes: Lifetimes,
    pub material: Arc<Material>,
    pub chain: Vec<Certificate>,
    /// Its certificate came after it, and so has no say in its dates.
    pub leaf_was_attached: bool,
}

impl Key {
    /// Whether it signs or encrypts.
    pub fn usage(&self) -> Use {
        self.alg.usage()
    }

    /// What to generate for another key like it.
    pub fn spec(&self) -> KeySpec {
        KeySpec::like(self.alg, &self.material)
    }

    pub fn is_enabled(&self) -> bool {
        self.status == Status::Enabled
    }

    /// A key with neither date, which is active only when no dated key is.
    pub(super) fn is_fallback(&self) -> bool {
        self.nbf.is_none() && self.exp.is_none()
    }

    /// Whether it has an `nbf`, and that is still ahead.
    pub(super) fn starts_after(&self, at: Timestamp) -> bool {
        self.nbf.is_some_and(|nbf| nbf > at)
    }

    /// Whether it has an `nbf`, and that has been reached.
    pub(super) fn has_started_at(&self, at: Timestamp) -> bool {
        self.nbf.is_some_and(|nbf| nbf <= at)
    }

    /// Whether it has an `exp`, and that has been reached.
    pub fn is_expired_at(&self, at: Timestamp) -> bool {
        self.exp.is_some_and(|exp| exp <= at)
    }

    /// When the last token that this key can have signed has run out. `None` means never.
    pub fn trusted_until(&self) -> Option<Timestamp> {
        let exp = self.exp.filter(|_| self.usage() == Use::Sig)?;
        Some(exp + trust_after_expiry(self.lifetimes.longest_until(exp)))
    }

    /// The latest `exp` of a token that it signed at `at`.
    pub(super) fn last_token_expiry(&self, at: Timestamp) -> Timestamp {
        at + self.lifetimes.longest_until(at)
    }

    /// Refuses a signing key that has no private half, or is too short.
    pub fn check_can_sign(&self) -> Result<()> {
        self.material.require_private()?;
        self.material.check_strength(self.alg)
    }

    /// Whether the JWKS has its certificates. One that Go cannot parse makes its verifiers refuse
    /// every key of the set.
    pub fn publishes_chain(&self) -> bool {
        self.chain.iter().all(import::is_readable_by_go)
    }

    /// Whether a signing key is still trusted, or an encryption key still unexpired.
    pub fn is_current_at(&self, at: Timestamp) -> bool {
        self.is_enabled() && self.trusted_until().or(self.exp).is_none_or(|end| at < end)
    }

    /// Records that it may have been used as late as `at`.
    pub(super) fn note_use(&mut self, at: Timestamp) {
        self.may_have_signed_until =
            Some(self.may_have_signed_until.map_or(at, |noted| noted.max(at)));
    }

    /// Records that tokens may live for `lifetime` seconds from now on.
    pub(super) fn allow_lifetime(&mut self, lifetime: i64, now: Timestamp) {
        // For an expired key this counts only if its `exp` is later moved out.
        let from_exp = if self.exp == Some(now) { now + 1 } else { now };
        if lifetime != self.lifetimes.in_force_at(from_exp) {
            self.lifetimes.changes.push((from_exp, lifetime));
        }
    }
}

/// How long a key stays trusted after its `exp`, if its tokens live for `lifetime`.
pub(super) fn trust_after_expiry(lifetime: i64) -> i64 {
    lifetime + lifetime.min(GRACE)
}

pub(super) fn check_dates(nbf: Option<Timestamp>, exp: Option<Timestamp>) -> Result<()> {
    match nbf.zip(exp) {
        Some((nbf, exp)) if exp <= nbf => Err(Error::invalid(format!(
            "'exp' ({}) must be later than 'nbf' ({}); set both dates",
            date::display(exp),
            date::display(nbf)
        ))),
        _ => Ok(()),
    }
}

/// The values of `maxTokenLifetimeSeconds` that a key has lived under.
#[derive(Clone, Debug, PartialEq)]
pub struct Lifetimes {
    pub initial: i64,
    /// The earliest `exp` that each later value applies to, and the value. Version 0.2 notes only those that
    /// are the highest so far.
    pub changes: Vec<(Timestamp, i64)>,
}

impl Lifetimes {
    pub(super) fn in_force_at(&self, at: Timestamp) -> i64 {
        let latest = self.changes.iter().rfind(|(from, _)| *from <= at);
        latest.map_or(self.initial, |(_, lifetime)| *lifetime)
    }

    fn longest_until(&self, exp: Timestamp) -> i64 {
        self.changes
            .iter()
            .filter(|(from, _)| *from <= exp)
            .map(|(_, lifetime)| *lifetime)
            .fold(self.initial, i64::max)
    }
}
