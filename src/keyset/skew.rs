//! Clocks that differ between replicas, and clocks that were wrong.
//!
//! A keyset's time never runs back behind its last change. So a replica whose clock is a little
//! slow sees the same active key as the one that made the change, and no date has to be backdated.
//!
//! If the last change lies far ahead, either the clock that made it was fast or ours is slow.
//! Nothing here can tell which, so repairing must be safe in both cases: it moves the dates that
//! rotation set back to the present, and takes no trust from any key.

use super::Keyset;
use crate::clock::{MAX_CLOCK_SKEW, Timestamp};

/// Two replicas may each be off by the most that is allowed, and each reads whole seconds.
const TOLERANCE: i64 = 2 * MAX_CLOCK_SKEW + 1;

/// A keyset that was last changed after this moment was changed in the future.
pub fn latest_believable_change(now: Timestamp) -> Timestamp {
    now + TOLERANCE
}

impl Keyset {
    /// The moment for which the active key is chosen, when the clock shows `now`.
    pub fn present(&self, now: Timestamp) -> Timestamp {
        // Without a policy nothing would repair it, so it cannot be left waiting in the future.
        if self.settings.rotation.is_none() && self.history.as_of > latest_believable_change(now) {
            return now;
        }
        now.max(self.history.as_of)
    }

    /// When `present` begins to follow the last change, if it does not yet.
    pub(super) fn last_change_becomes_believable(&self) -> Timestamp {
        self.history.as_of - TOLERANCE
    }

    /// Whether it rotates, and was last changed in the future.
    pub fn needs_repair(&self, now: Timestamp) -> bool {
        self.settings.rotation.is_some() && self.history.as_of > latest_believable_change(now)
    }

    /// The keyset as if its last change had been made now. `None` if it needs no repair.
    pub(super) fn repaired(&self, now: Timestamp) -> Option<Self> {
        let policy = self.settings.rotation.filter(|_| self.needs_repair(now))?;
        let as_of = self.history.as_of;
        let turn = self.timeline(as_of)[0];
        let active_kid = turn.key.map(|key| key.kid.as_str());

        let mut repaired = self.clone();
        repaired.history.as_of = now;
        for key in &mut repaired.keys {
            // If ours is the clock that is wrong, the key may have signed to the end of its turn.
            let end_of_turn = if Some(key.kid.as_str()) == active_kid {
                turn.until.or(Some(as_of))
            } else {
                key.exp.filter(|exp| (now..=as_of).contains(exp))
            };
            if let Some(end) = end_of_turn {
                key.note_use(end);
            }
            if !key.is_expired_at(as_of) {
                key.allow_lifetime(self.settings.max_token_lifetime, now);
            }
            if !key.by_rotation {
                continue;
            }
            key.created_at = key.created_at.min(now);
            if !key.nbf_by_admin {
                let latest_start = if key.starts_after(as_of) {
                    now + policy.every
                } else {
                    now
                };
                key.nbf = key.nbf.map(|nbf| nbf.min(latest_start));
            }
        }
        // The keys that it replaced in the future now start in the same second.
        if let Some(kid) = active_kid {
            repaired.let_win_ties(kid);
        }
        Some(repaired)
    }
}
