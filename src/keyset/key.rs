//! One key, and how long it is trusted.

use std::sync::Arc;

use crate::clock::Timestamp;
use crate::crypto::{Algorithm, Certificate, KeySpec, Material, Use};
use crate::encoding::named::named_enum;

named_enum!(Status {
    Enabled = "enabled",
    Disabled = "disabled",
});

named_enum!(Origin {
    Manual = "manual",
    Generated = "generated",
    Uploaded = "uploaded",
});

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
    pub created_at: Timestamp,
    pub lifetimes: Lifetimes,
    pub material: Arc<Material>,
    pub chain: Vec<Certificate>,
}

impl Key {
    pub fn usage(&self) -> Use {
        self.alg.usage()
    }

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

    pub fn is_expired_at(&self, at: Timestamp) -> bool {
        self.exp.is_some_and(|exp| exp <= at)
    }

    /// When the last token that this key can have signed has run out. `None` means never.
    pub fn trusted_until(&self) -> Option<Timestamp> {
        let exp = self.exp.filter(|_| self.usage() == Use::Sig)?;
        Some(exp + trust_after_expiry(self.lifetimes.longest_until(exp)))
    }

    /// Whether a signing key is still trusted, or an encryption key still unexpired.
    pub fn is_current_at(&self, at: Timestamp) -> bool {
        self.is_enabled() && self.trusted_until().or(self.exp).is_none_or(|end| at < end)
    }

    /// Records that tokens may live for `lifetime` seconds from now on.
    pub(super) fn allow_lifetime(&mut self, lifetime: i64, now: Timestamp) {
        // For an expired key this counts only if its `exp` is later moved out.
        let from_exp = if self.exp == Some(now) { now + 1 } else { now };
        if lifetime > self.lifetimes.longest_until(from_exp) {
            self.lifetimes.raises.push((from_exp, lifetime));
        }
    }
}

/// A token's lifetime, plus room for the clocks of replicas and verifiers to differ.
pub(super) fn trust_after_expiry(lifetime: i64) -> i64 {
    lifetime + lifetime.min(300)
}

/// The values of `maxTokenLifetimeSeconds` that a key has lived under.
#[derive(Clone, Debug, PartialEq)]
pub struct Lifetimes {
    pub initial: i64,
    /// The earliest `exp` that each higher value applies to, and the value.
    pub raises: Vec<(Timestamp, i64)>,
}

impl Lifetimes {
    fn longest_until(&self, exp: Timestamp) -> i64 {
        self.raises
            .iter()
            .filter(|(from, _)| *from <= exp)
            .map(|(_, lifetime)| *lifetime)
            .fold(self.initial, i64::max)
    }
}
