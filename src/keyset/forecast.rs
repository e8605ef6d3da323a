//! Trouble that can be seen ahead.

use super::{Edit, Key, Keyset, Span};
use crate::clock::{DAY, Timestamp};
use crate::encoding::date::display;
use crate::error::Warning;

/// Some verifiers keep a JWKS for a day, so a key should be published that long before it signs.
pub(super) const NOTICE: i64 = DAY;

impl Keyset {
    /// When the keyset will first be without an active key. `None` means never, as things stand.
    pub fn first_gap(&self, now: Timestamp) -> Option<Timestamp> {
        // Under a policy, keys not yet made fill whatever gap today's keys would leave.
        let is_gap = |span: &Span<'_>| {
            span.key.is_none() && (span.from == now || self.settings.rotation.is_none())
        };
        self.timeline(now)
            .into_iter()
            .find(is_gap)
            .map(|span| span.from)
    }

    pub fn forecast(&self, now: Timestamp) -> Vec<Warning> {
        let timeline = self.timeline(now);
        let mut warnings = Vec::new();
        match timeline[0].key {
            None => warnings.push(Warning::new("noActiveKey", self.no_active_key(now).message)),
            Some(key) if key.is_fallback() => {
                let message = format!(
                    "the fallback key '{}' is active, because no dated key is",
                    key.kid
                );
                warnings.push(Warning::new("onFallback", message));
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
            warnings.push(Warning::new("gapAhead", message));
        }
        let sudden = timeline
            .windows(2)
            .filter_map(|pair| self.sudden_takeover(pair[0].key, pair[1]));
        warnings.extend(sudden.take(10));
        warnings
    }

    fn sudden_takeover(&self, outgoing: Option<&Key>, span: Span<'_>) -> Option<Warning> {
        let key = span
            .key
            .filter(|key| outgoing.is_some_and(|outgoing| outgoing.kid != key.kid))?;
        (self.publishes(key) && span.from - key.created_at < NOTICE)
            .then(|| short_notice(key, span.from))
    }
}

impl Edit<'_> {
    pub(super) fn warn_about_added_keys(&mut self) {
        let timeline = self.keyset.timeline(self.now);
        for key in self
            .keyset
            .keys
            .iter()
            .filter(|key| key.is_enabled() && self.added.contains(&key.kid))
        {
            let kid = &key.kid;
            if let Err(weak) = key.material.check_strength(key.alg) {
                self.warnings.push(Warning::new(
                    "weakKey",
                    format!("'{kid}': {}", weak.message),
                ));
            }
            let turn = timeline
                .iter()
                .position(|span| span.key.is_some_and(|active| active.kid == *kid));
            self.warnings.extend(match (turn, key.exp.filter(|exp| *exp <= self.now)) {
                (_, Some(exp)) => Some(Warning::new(
                    "expired",
                    format!(
                        "'{kid}' expired at {} and will not be active; to use it, change its dates: 'nbf' to now and 'exp' to later",
                        display(exp)
                    ),
                )),
                (None, _) => Some(Warning::new(
                    "neverActive",
                    format!("'{kid}' will never be active as things stand; give it a later 'nbf' than the other keys"),
                )),
                (Some(0), _) => self.keyset.sudden_takeover(self.before.active_at(self.now), timeline[0]),
                (Some(turn), _) => self.keyset.sudden_takeover(timeline[turn - 1].key, timeline[turn]),
            });
        }
    }
}

pub(super) fn short_notice(key: &Key, takes_over: Timestamp) -> Warning {
    Warning::new(
        "shortNotice",
        format!(
            "'{}' takes over at {}, less than 24 hours after it was added; a verifier with a cached JWKS may refuse its first tokens",
            key.kid,
            display(takes_over)
        ),
    )
}
