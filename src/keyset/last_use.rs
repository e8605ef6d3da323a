//! When each key may last have signed or encrypted.
//!
//! Signing writes nothing, so a key is taken to have been used whenever it was active. Its dates
//! and the keyset's history mostly tell when that was. An edit that wipes out that trace notes the
//! time in `Key::may_have_signed_until`.

use std::collections::HashMap;

use super::{Key, Keyset};
use crate::clock::Timestamp;
use crate::crypto::{Kind, Use};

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
