//! Rotation: under a policy there is always an active key, and a published one to follow it.

use std::mem;

use super::forecast::{NOTICE, short_notice};
use super::{Edit, Key, Keyset, Origin, Policy, Status};
use crate::clock::Timestamp;
use crate::crypto::Use;
use crate::encoding::date;
use crate::error::{Error, Result};

const RETIRED_KEYS_KEPT: usize = 100;

impl Keyset {
    /// The key that rotation has published ahead of its turn.
    pub fn upcoming_at(&self, at: Timestamp) -> Option<&Key> {
        self.keys
            .iter()
            .rev()
            .filter(|key| is_upcoming(key, at))
            .min_by_key(|key| key.nbf)
    }

    /// When rotation next has work to do. An edit that changes nothing does that work.
    pub fn rotation_due(&self) -> Option<Timestamp> {
        self.settings.rotation?;
        let as_of = self.handovers.as_of;
        self.timeline(as_of)[0]
            .until
            .into_iter()
            .chain(self.upcoming_at(as_of).and_then(|key| key.nbf))
            .min()
    }
}

impl Edit<'_> {
    /// Makes another key active now. With `from`, only if that key is still the active one.
    pub fn rotate(&mut self, from: Option<&str>, revoke: bool) -> Result<()> {
        let active = self.keyset.active_at(self.now).cloned();
        let outgoing = match from {
            Some(kid) => self.keyset.key(kid)?.clone(),
            None => active
                .clone()
                .ok_or_else(|| self.keyset.no_active_key(self.now))?,
        };
        if active.is_some_and(|active| active.kid == outgoing.kid) {
            self.replace(&outgoing)?;
        }
        if revoke {
            self.keyset.set_status(&outgoing.kid, Status::Disabled)
        } else {
            Ok(())
        }
    }

    /// Notes the handovers that the dates alone have brought about since the last change.
    pub(super) fn catch_up(&mut self) {
        let (as_of, now) = (self.before.handovers.as_of, self.now);
        let handovers = &mut self.keyset.handovers;
        // A key of rotation's that lost a tie has no span, and must not stay published for good.
        let started = self
            .before
            .keys
            .iter()
            .filter(|key| key.by_rotation && key.is_enabled());
        handovers.replaced_at.extend(started.filter_map(|key| {
            Some((
                key.kid.clone(),
                key.nbf.filter(|nbf| (as_of + 1..=now).contains(nbf))?,
            ))
        }));
        for span in self
            .before
            .timeline(as_of)
            .iter()
            .take_while(|span| span.from <= now)
        {
            let Some(key) = span.key else { continue };
            match span.until.filter(|until| *until <= now) {
                Some(until) => handovers.replaced_at.insert(key.kid.clone(), until),
                None => handovers.replaced_at.remove(&key.kid),
            };
        }
        handovers.as_of = now;
        self.retire_replaced_keys();
    }

    pub(super) fn keep_rotating(&mut self) -> Result<()> {
        let policy = self.keyset.settings.rotation;
        if let Some(policy) = policy.filter(|_| self.keyset.active_at(self.now).is_none()) {
            self.promote(policy)?;
        }
        let outgoing = self.before.active_at(self.now).map(|key| key.kid.clone());
        let active = self.keyset.active_at(self.now).map(|key| key.kid.clone());
        // An upcoming key that was backdated behind the active one has lost its turn.
        let was_upcoming = self
            .before
            .upcoming_at(self.now)
            .and_then(|key| self.keyset.key(&key.kid).ok());
        let passed_over = was_upcoming
            .filter(|key| key.nbf <= Some(self.now))
            .map(|key| key.kid.clone());
        let replaced_at = &mut self.keyset.handovers.replaced_at;
        replaced_at.extend(
            outgoing
                .into_iter()
                .chain(passed_over)
                .map(|kid| (kid, self.now)),
        );
        replaced_at.retain(|kid, _| Some(kid) != active.as_ref());

        let Some(policy) = policy else { return Ok(()) };
        self.retire_replaced_keys();
        self.schedule_upcoming(policy)?;
        self.drop_oldest_retired_keys();
        Ok(())
    }

    fn replace(&mut self, outgoing: &Key) -> Result<()> {
        let kid = match self.keyset.settings.rotation {
            Some(policy) => self.promote(policy)?,
            None if outgoing.origin == Origin::Generated => {
                self.add_by_rotation(outgoing.spec(), self.now)?
            }
            None => {
                return Err(Error::invalid(format!(
                    "the active key is {} and the keyset has no rotation policy, so no successor can be made; \
                     add the next key with 'nbf' set to now and then revoke this one, or disable this one outright",
                    outgoing.origin
                )));
            }
        };
        let incoming = self.keyset.key(&kid)?;
        if self.keyset.settings.rotation.is_none()
            || (self.keyset.publishes(incoming) && self.now - incoming.created_at < NOTICE)
        {
            self.warnings.push(short_notice(incoming, self.now));
        }
        self.retire(&outgoing.kid, self.now);
        Ok(())
    }

    /// Makes the upcoming key active, or a new key if there is none. Gives its `kid`.
    fn promote(&mut self, policy: Policy) -> Result<String> {
        let Some(upcoming) = self.keyset.upcoming_at(self.now).cloned() else {
            return self.add_by_rotation(policy.spec, self.now);
        };
        let kid = upcoming.kid.clone();
        // At the end of the list it wins a tie with a key that started in this same second.
        self.keyset.keys.retain(|key| key.kid != kid);
        self.keyset.keys.push(Key {
            nbf: Some(self.now),
            ..upcoming
        });
        Ok(kid)
    }

    fn retire_replaced_keys(&mut self) {
        if self.keyset.settings.rotation.is_some() {
            for (kid, at) in mem::take(&mut self.keyset.handovers.replaced_at) {
                self.retire(&kid, at);
            }
        }
    }

    /// `at` is the successor's `nbf`, unless that was backdated: then it is when the successor came.
    fn retire(&mut self, kid: &str, at: Timestamp) {
        self.modify(kid, |key| {
            // A key whose `nbf` was moved ahead has its turn still to come.
            if !key.is_fallback() && key.nbf <= Some(at) {
                key.exp = Some(key.exp.map_or(at, |exp| exp.min(at)));
            }
        });
    }

    fn schedule_upcoming(&mut self, policy: Policy) -> Result<()> {
        let upcoming = self.keyset.upcoming_at(self.now).cloned();
        let active = self.keyset.active_at(self.now);
        let planned = (active.and_then(|key| key.nbf).unwrap_or(self.now) + policy.every)
            .max(self.now + policy.every.min(NOTICE));

        // A date stands until what it was worked out from changes.
        let basis = |keyset: &Keyset| {
            let active = keyset.active_at(keyset.handovers.as_of);
            (
                keyset.settings.rotation.map(|policy| policy.every),
                active.map(|key| (key.kid.clone(), key.nbf, key.exp)),
            )
        };
        let standing = upcoming
            .as_ref()
            .and_then(|key| key.nbf)
            .filter(|_| basis(self.before) == basis(&self.keyset));

        // No key that signs before then may expire without its successor in place.
        let mut others = self.keyset.clone();
        others.keys.retain(|key| !is_upcoming(key, self.now));
        let expiries = others
            .timeline(self.now)
            .into_iter()
            .filter_map(|span| span.key?.exp);
        let nbf = expiries.fold(
            standing.unwrap_or(planned).min(date::LATEST),
            Timestamp::min,
        );

        if upcoming.is_none() {
            self.add_by_rotation(policy.spec, nbf)?;
        }
        // There are two if one was disabled and enabled again. One of them takes over; the other is retired unused.
        for key in self
            .keyset
            .keys
            .iter_mut()
            .filter(|key| is_upcoming(key, self.now))
        {
            key.nbf = Some(nbf);
            key.exp = key.exp.filter(|exp| *exp > nbf);
        }
        // A successor that an admin scheduled for the same second must win the tie.
        let keys = &mut self.keyset.keys;
        if let Some(tied) = keys
            .iter()
            .position(|key| key.is_enabled() && !key.by_rotation && key.nbf == Some(nbf))
        {
            keys[tied..].sort_by_key(|key| !is_upcoming(key, self.now));
        }
        Ok(())
    }

    fn drop_oldest_retired_keys(&mut self) {
        let now = self.now;
        let is_retired =
            |key: &Key| key.by_rotation && key.usage() == Use::Sig && !key.is_current_at(now);
        let mut excess = self
            .keyset
            .keys
            .iter()
            .filter(|key| is_retired(key))
            .count()
            .saturating_sub(RETIRED_KEYS_KEPT);
        self.keyset.keys.retain(|key| {
            let drop = excess > 0 && is_retired(key);
            excess -= usize::from(drop);
            !drop
        });
    }
}

fn is_upcoming(key: &Key, at: Timestamp) -> bool {
    key.by_rotation && key.is_enabled() && key.nbf > Some(at)
}
