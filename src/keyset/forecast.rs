//! Trouble that can be seen ahead.

use super::{Edit, Key, Keyset, Span};
use crate::clock::{DAY, HOUR, Timestamp};
use crate::crypto::{Algorithm, Kind, Use};
use crate::encoding::date::display;
use crate::warning::{Severity, Warning, WarningCode};

/// Some verifiers keep a JWKS for a day, so a key should be published that long before it signs.
pub(super) const NOTICE: i64 = DAY;

/// A gap that is further ahead than this needs no action yet.
const GAP_IS_NEAR: i64 = 30 * DAY;

const MAX_SHORT_NOTICES: usize = 10;

/// Another algorithm than the one that signed last, and how far it has come.
#[derive(PartialEq)]
pub(super) enum ComingAlgorithm {
    Active(Algorithm),
    Published(Algorithm),
    InThePolicy(Algorithm),
}

impl ComingAlgorithm {
    /// `current` is the algorithm that verifiers know.
    pub fn warning(&self, current: Algorithm) -> Warning {
        let (alg, when, remedy) = match self {
            Self::Active(alg) => (alg, "now", "unless they started since it was published"),
            Self::Published(alg) => (alg, "by its dates", "before then"),
            Self::InThePolicy(alg) => (alg, "by the policy", "once it is published"),
        };
        WarningCode::AlgorithmChange.because(format!(
            "a key for {alg} takes over from {current} {when}; go-oidc and Spring fix their \
             algorithms when they start, so restart such verifiers {remedy}"
        ))
    }
}

impl Keyset {
    /// When the keyset will first be without an active key. `None` means never, as things stand.
    pub fn first_gap(&self, now: Timestamp) -> Option<Timestamp> {
        let timeline = self.timeline(self.present(now));
        if timeline[0].key.is_none() {
            return Some(now);
        }
        // Under a policy, keys not yet made fill whatever gap today's keys would leave.
        let gap = timeline.iter().find(|span| span.key.is_none());
        gap.filter(|_| self.settings.rotation.is_none())
            .map(|span| span.from)
    }

    /// What `status` warns of: the state of the active key, gaps, and takeovers.
    pub fn forecast(&self, now: Timestamp) -> Vec<Warning> {
        let now = self.present(now);
        let timeline = self.timeline(now);
        let mut warnings = Vec::new();
        match timeline[0].key {
            None => {
                warnings.push(WarningCode::NoActiveKey.because(self.no_active_key(now).message))
            }
            Some(key) if key.is_fallback() => {
                let message = format!(
                    "the fallback key '{}' is active, because no dated key is",
                    key.kid
                );
                warnings.push(WarningCode::OnFallback.because(message));
            }
            Some(_) => {}
        }
        if let Some(gap) = timeline[1..]
            .iter()
            .find(|span| span.key.is_none() && self.settings.rotation.is_none())
        {
            let message = format!(
                "no key is active from {}; add one before then, or set 'rotation'",
                display(gap.from)
            );
            let severity = if gap.from - now <= GAP_IS_NEAR {
                Severity::Warning
            } else {
                Severity::Info
            };
            warnings.push(
                WarningCode::GapAhead
                    .because(message)
                    .with_severity(severity),
            );
        }
        let sudden = timeline
            .windows(2)
            .filter_map(|pair| self.sudden_takeover(pair[0].key, pair[1]));
        warnings.extend(sudden.take(MAX_SHORT_NOTICES));
        if let Some(signer) = self.last_signer(now)
            && let Some(coming) = self.other_algorithms(signer.alg, now).first()
        {
            warnings.push(coming.warning(signer.alg));
        }
        warnings.extend(self.cannot_sign(now));
        warnings.extend(self.expiring_certificates(now));
        warnings
    }

    /// Warns of the first key that is to sign, now or by its dates, and is unfit for it.
    pub fn cannot_sign(&self, now: Timestamp) -> Option<Warning> {
        let now = self.present(now);
        self.timeline(now).into_iter().find_map(|span| {
            let key = span.key.filter(|key| key.usage() == Use::Sig)?;
            let cause = key.check_can_sign().err()?.message;
            let kid = &key.kid;
            Some(WarningCode::CannotSign.because(if span.from <= now {
                format!("'{kid}' cannot sign: {cause}")
            } else {
                format!(
                    "'{kid}' takes over at {} and cannot sign: {cause}",
                    display(span.from)
                )
            }))
        })
    }

    /// Whether verifiers must have fetched the key before its turn. Nobody signs by the turns of
    /// public keys.
    pub(super) fn needs_notice_of(&self, key: &Key) -> bool {
        let only_verifies = key.usage() == Use::Sig && key.material.kind() == Kind::PublicKeys;
        self.publishes(key) && !only_verifies
    }

    /// The algorithms besides `current` that sign now or will, the soonest first.
    pub(super) fn other_algorithms(
        &self,
        current: Algorithm,
        now: Timestamp,
    ) -> Vec<ComingAlgorithm> {
        let mut coming = Vec::new();
        for (index, span) in self.timeline(self.present(now)).iter().enumerate() {
            match span.key.map(|key| key.alg).filter(|alg| *alg != current) {
                Some(alg) if index == 0 => coming.push(ComingAlgorithm::Active(alg)),
                Some(alg) => coming.push(ComingAlgorithm::Published(alg)),
                None => {}
            }
        }
        let of_policy = self.settings.rotation.map(|policy| policy.spec.alg);
        coming.extend(
            of_policy
                .filter(|alg| *alg != current)
                .map(ComingAlgorithm::InThePolicy),
        );
        coming
    }

    /// Warns if the key of `span` replaces `outgoing` before verifiers can be sure to have it.
    fn sudden_takeover(&self, outgoing: Option<&Key>, span: Span<'_>) -> Option<Warning> {
        let incoming = span.key?;
        let is_takeover = outgoing?.kid != incoming.kid;
        let is_sudden = self.needs_notice_of(incoming) && span.from - incoming.created_at < NOTICE;
        (is_takeover && is_sudden).then(|| short_notice(incoming, span.from))
    }
}

impl Edit<'_> {
    pub(super) fn warn_about_added_keys(&mut self) {
        let timeline = self.keyset.timeline(self.now);
        for key in &self.keyset.keys {
            if !key.is_enabled() || !self.added.contains(&key.kid) {
                continue;
            }
            if let Err(weak) = key.material.check_strength(key.alg) {
                let message = format!("'{}': {}", key.kid, weak.message);
                self.warnings.push(WarningCode::WeakKey.because(message));
            }
            if key.material.is_a_secret_in_pem() {
                self.warnings.push(WarningCode::WeakKey.because(format!(
                    "the secret '{}' is the PEM text of a key or certificate, which others may have; \
                     disable it, and add the file with importKey", key.kid
                )));
            }
            self.warnings.extend(key.chain_not_published());
            self.warnings
                .extend(self.warning_about_turn(key, &timeline));
        }
    }

    /// What is odd about when a new key will be active, if anything.
    fn warning_about_turn(&self, key: &Key, timeline: &[Span<'_>]) -> Option<Warning> {
        let kid = &key.kid;
        if let Some(exp) = key.exp.filter(|exp| *exp <= self.now) {
            return Some(WarningCode::Expired.because(format!(
                "'{kid}' expired at {} and will not be active; to use it, change its dates: 'nbf' \
                 to now and 'exp' to later",
                display(exp)
            )));
        }
        let mut outgoing = self.before.active_at(self.now);
        for span in timeline {
            if span.key.is_some_and(|active| active.kid == *kid) {
                return self.keyset.sudden_takeover(outgoing, *span);
            }
            outgoing = span.key;
        }
        // Public keys are there to verify, and that needs no turn.
        if key.material.kind() == Kind::PublicKeys {
            return None;
        }
        if key.is_fallback() {
            return Some(WarningCode::NeverActive.because(format!(
                "'{kid}' is a fallback, and becomes active only if no dated key is; to have it \
                 take over, give it a later 'nbf' than the other keys"
            )));
        }
        Some(WarningCode::NeverActive.because(format!(
            "'{kid}' will never be active as things stand; give it a later 'nbf' than the other \
             keys"
        )))
    }
}

pub(super) fn short_notice(key: &Key, takes_over: Timestamp) -> Warning {
    WarningCode::ShortNotice.because(format!(
        "'{}' takes over at {}, less than {} hours after it was published; a verifier with a \
         cached JWKS may refuse its first tokens",
        key.kid,
        display(takes_over),
        NOTICE / HOUR
    ))
}
