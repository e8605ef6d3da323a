//! When each key may last have signed or encrypted.
//!
//! Signing writes nothing, so a key is taken to have been used whenever it was active. Its dates
//! and the keyset's history mostly tell when that was. An edit that wipes out that trace notes the
//! time in `Key::may_have_signed_until`.

use std::collections::HashMap;

use super::{Key, Keyset};
use crate::clock::Timestamp;
use crate::crypto::{Certificate, Kind, Use};
use crate::error::{Code, Result};

/// By `kid`: when a turn ended, or `now` for the one that goes on.
type RecentTurns<'a> = HashMap<&'a str, Timestamp>;

impl Keyset {
    /// Every key that may have been used, with the last moment at which it may have been.
    pub(super) fn last_uses(&self, now: Timestamp) -> Vec<(&Key, Timestamp)> {
        let now = self.present(now);
        let recent = self.turns_since_last_change(now);
        let with_last_use = |key| Some((key, self.last_use(key, &recent, now)?));
        self.keys.iter().filter_map(with_last_use).collect()
    }

    /// `None` if the key has never been active.
    pub(super) fn last_use_of(&self, key: &Key, now: Timestamp) -> Option<Timestamp> {
        let now = self.present(now);
        self.last_use(key, &self.turns_since_last_change(now), now)
    }

    /// The signing key that is active, or else the one that was active last.
    pub(super) fn last_signer(&self, now: Timestamp) -> Option<&Key> {
        let signer = self.active_now(now).ok().or_else(|| {
            let (key, _) = self.last_uses(now).into_iter().max_by_key(|(_, at)| *at)?;
            Some(key)
        });
        signer.filter(|key| key.usage() == Use::Sig)
    }

    /// The key `kid`, which is not the active one, with the latest `exp` that it may still sign.
    ///
    /// A library names its key before it asks for a signature, and learns of a rotation only afterwards.
    /// So the key before the active one may go on, but only with tokens that it could have signed in its
    /// turn. Whatever protects those protects these.
    pub fn predecessor(&self, kid: &str, now: Timestamp) -> Result<(&Key, Timestamp)> {
        let (key, active) = (self.key(kid)?, self.active_now(now)?);
        let refusal = |code: Code, cause: &str| {
            code.because(format!(
                "the key '{kid}' {cause}; sign with the active key, '{}'",
                active.kid
            ))
        };
        if !key.is_enabled() {
            return Err(refusal(Code::KeyDisabled, "is disabled"));
        }
        let now = self.present(now);
        let leaf = key.chain.first().and_then(Certificate::summary);
        let is_certified = leaf.is_none_or(|leaf| now <= leaf.not_after);
        let takeover = self
            .end_of_last_turn(key, active, now)
            .filter(|_| is_certified);
        let takeover = takeover.ok_or_else(|| refusal(Code::KeyNotActive, "is not active"))?;
        let by_lifetime = takeover
            + key
                .lifetimes
                .in_force_at(takeover)
                .min(self.settings.max_token_lifetime);
        Ok((
            key,
            key.trusted_until()
                .map_or(by_lifetime, |end| by_lifetime.min(end - 1)),
        ))
    }

    /// When `active` took over from `key`. `None` if another key or a gap came between them.
    fn end_of_last_turn(&self, key: &Key, active: &Key, now: Timestamp) -> Option<Timestamp> {
        let recent = self.turns_since_last_change(now);
        // `last_use` takes any `exp` that has passed for the end of a turn, which is safe for a warning but
        // not for a right to sign.
        let had_a_turn = |it: &Key, at: Timestamp| {
            recent.contains_key(it.kid.as_str())
                || self.history.replaced_at.contains_key(&it.kid)
                || it.may_have_signed_until == Some(at)
                || self
                    .active_at(at - 1)
                    .is_some_and(|then| then.kid == it.kid)
        };
        let others = self.keys.iter().filter(|it| it.kid != active.kid);
        let turns = others.filter_map(|it| {
            Some((
                it,
                self.last_use(it, &recent, now)
                    .filter(|at| had_a_turn(it, *at))?,
            ))
        });
        // Of turns that ended in one second, the one that began last was the last. `rotate` puts its key last.
        let (last, ended) = turns.max_by_key(|(it, at)| (*at, it.nbf))?;
        let followed_at_once = active.created_at <= ended && !active.starts_after(ended);
        (last.kid == key.kid && followed_at_once && ended <= now).then_some(ended)
    }

    fn turns_since_last_change(&self, now: Timestamp) -> RecentTurns<'_> {
        let mut turns = RecentTurns::new();
        for span in self.timeline(self.history.as_of.min(now)) {
            if let Some(key) = span.key
                && span.from <= now
            {
                turns.insert(&key.kid, span.until.unwrap_or(now).min(now));
            }
        }
        turns
    }

    fn last_use(&self, key: &Key, recent: &RecentTurns<'_>, now: Timestamp) -> Option<Timestamp> {
        let came_expired = key.is_expired_at(key.created_at);
        let by_its_dates = if key.material.kind() == Kind::PublicKeys {
            // Whoever holds the private half does not go by our choice of the active key.
            let has_started = !key.starts_after(now) && !came_expired;
            has_started.then(|| key.exp.unwrap_or(now).min(now))
        } else {
            // Rotation turns the time of replacement into an `exp`.
            let has_passed = |exp: &Timestamp| *exp <= self.history.as_of && !came_expired;
            let replaced_at = self.history.replaced_at.get(&key.kid).copied();
            replaced_at.or(key.exp.filter(has_passed))
        };
        let in_a_recent_turn = recent.get(key.kid.as_str()).copied();
        [by_its_dates, in_a_recent_turn, key.may_have_signed_until]
            .into_iter()
            .flatten()
            .max()
    }
}
