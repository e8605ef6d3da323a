//! Rotation. After every edit of a keyset that has a rotation policy, these hold:
//!
//! 1. A key is active.
//! 2. An upcoming key is published, and starts no later than the active key expires.
//! 3. A key that was replaced has an `exp`, which is no earlier than its last signature.
//!
//! While a keyset's provider can make no key, the first two wait until it can.
//!
//! A key gets that `exp` only after its successor has taken over. So if nothing runs for a while,
//! the dates alone hand over to the upcoming key, and that one signs for as long as it has to.
//!
//! With a period of 90 days:
//!
//! | Day | What happens            | A              | B               | C         | D         |
//! |-----|-------------------------|----------------|-----------------|-----------|-----------|
//! | 0   | the policy is set       | `nbf` 0, signs | `nbf` 90        |           |           |
//! | 90  | B's date comes          |                | signs           |           |           |
//! | 90  | the background edits    | `exp` 90       |                 | `nbf` 180 |           |
//! | 91  | A's last token runs out | not published  |                 |           |           |
//! | 100 | an admin calls `rotate` |                | `exp` 100       | `nbf` 100 | `nbf` 190 |

use std::mem;

use super::forecast::NOTICE;
use super::{Edit, EditError, EditResult, Key, Keyset, RotationPolicy, Urgency};
use crate::clock::Timestamp;
use crate::crypto::Use;
use crate::encoding::date;
use crate::warning::WarningCode;

const RETIRED_KEYS_KEPT: usize = 100;
const LONG_AGO: Timestamp = 0;

impl Keyset {
    /// The key that rotation has published ahead of its turn.
    pub fn upcoming_at(&self, at: Timestamp) -> Option<&Key> {
        // `min_by_key` gives a tie to the first, and the key added last must win it.
        let last_added_first = self.keys.iter().rev();
        last_added_first
            .filter(|key| is_upcoming(key, at))
            .min_by_key(|key| key.nbf)
    }

    /// When rotation next has work to do. An edit that changes nothing does that work.
    pub fn rotation_due(&self) -> Option<Timestamp> {
        self.settings.rotation?;
        let as_of = self.history.as_of;
        if self.awaits_a_key_at(as_of) {
            // Not `as_of`, or each edit that still gets no key would count as a change.
            return Some(LONG_AGO);
        }
        let active_key_ends = self.timeline(as_of)[0].until;
        let upcoming_key_starts = self.upcoming_at(as_of).and_then(|key| key.nbf);
        [active_key_ends, upcoming_key_starts]
            .into_iter()
            .flatten()
            .min()
    }

    /// Lets this key be active rather than any other that starts in the same second.
    pub(super) fn let_win_ties(&mut self, kid: &str) {
        self.keys.sort_by_key(|key| key.kid == kid);
    }

    /// Lets a key that an admin scheduled for `nbf` be active then, rather than an upcoming key.
    fn let_admins_key_win_tie(&mut self, nbf: Timestamp, now: Timestamp) {
        let is_tied = |key: &Key| key.is_enabled() && !key.by_rotation && key.nbf == Some(nbf);
        if let Some(tied) = self.keys.iter().position(is_tied) {
            // The later of two keys wins, so upcoming keys move to just before the admin's.
            self.keys[tied..].sort_by_key(|key| !is_upcoming(key, now));
        }
    }
}

/// The steps that every edit takes, before and after its change.
impl Edit<'_> {
    /// Notes what the dates alone have brought about since the last edit.
    pub(super) fn catch_up(&mut self) {
        self.note_keys_that_started();
        self.note_turns_that_ended();
        self.keyset.history.as_of = self.now;
        self.retire_replaced_keys();
    }

    /// Makes the three rules hold again.
    pub(super) fn keep_rotating(&mut self) -> EditResult<()> {
        let Some(policy) = self.keyset.settings.rotation else {
            // A policy that is set later will need to know.
            self.note_keys_replaced_by_this_edit();
            return Ok(());
        };
        if self.keyset.active_at(self.now).is_none() {
            // Whoever sets up a keyset expects it to sign. Whoever disables its last key must not
            // be kept from that.
            let urgency = if self.before.keys.is_empty() {
                Urgency::AtOnce
            } else {
                self.urgency
            };
            let promoted = self.promote_upcoming_key(policy, urgency);
            self.unless_it_can_wait(promoted, urgency)?;
        }
        self.note_keys_replaced_by_this_edit();
        self.retire_replaced_keys();
        self.schedule_upcoming_key(policy)?;
        self.drop_oldest_retired_keys();
        Ok(())
    }

    /// Turns the failure of a provider to make a key that can wait into a warning.
    fn unless_it_can_wait(
        &mut self,
        added: EditResult<String>,
        urgency: Urgency,
    ) -> EditResult<()> {
        let can_wait = urgency != Urgency::AtOnce && self.keyset.settings.provider.is_some();
        match added {
            Err(EditError::Refused(error)) if can_wait => {
                let code = WarningCode::ProviderUnavailable;
                if !self.warnings.iter().any(|warning| warning.is(code)) {
                    let message = format!("the policy lacks a key until it can be made: {error}");
                    self.warnings.push(code.because(message));
                }
                Ok(())
            }
            added => added.map(|_kid| ()),
        }
    }
}

/// Rule 1: a key is active.
impl Edit<'_> {
    /// Makes the upcoming key active, or a new key if there is none. Gives its `kid`.
    pub(super) fn promote_upcoming_key(
        &mut self,
        policy: RotationPolicy,
        urgency: Urgency,
    ) -> EditResult<String> {
        let Some(upcoming) = self.keyset.upcoming_at(self.now) else {
            return self.add_by_rotation(policy.spec, self.now, urgency);
        };
        let kid = upcoming.kid.clone();
        if let Some(key) = self.keyset.key_mut(&kid) {
            key.schedule(self.now);
        }
        self.keyset.let_win_ties(&kid);
        Ok(kid)
    }
}

/// Rule 2: an upcoming key is published, and starts in time.
impl Edit<'_> {
    fn schedule_upcoming_key(&mut self, policy: RotationPolicy) -> EditResult<()> {
        let wanted = self
            .standing_start()
            .unwrap_or_else(|| self.regular_start(policy));
        let nbf = wanted
            .min(self.first_expiry_of_a_signing_key())
            .min(date::LATEST);
        if self.keyset.upcoming_at(self.now).is_none() {
            let added = self.add_by_rotation(policy.spec, nbf, self.urgency);
            self.unless_it_can_wait(added, self.urgency)?;
        }
        // There are two if one was disabled and enabled again. One of them takes over, and the
        // other is retired unused.
        for key in &mut self.keyset.keys {
            if is_upcoming(key, self.now) {
                key.schedule(nbf);
                key.exp = key.exp.filter(|exp| *exp > nbf);
            }
        }
        self.keyset.let_admins_key_win_tie(nbf, self.now);
        Ok(())
    }

    /// One period after the active key started, but late enough for verifiers to have fetched it.
    fn regular_start(&self, policy: RotationPolicy) -> Timestamp {
        let active = self.keyset.active_at(self.now);
        let active_since = active.and_then(|key| key.nbf).unwrap_or(self.now);
        let earliest = self.now + policy.every.min(NOTICE);
        earliest.max(active_since + policy.every)
    }

    /// The upcoming key's date, which stands until what it was worked out from changes.
    fn standing_start(&self) -> Option<Timestamp> {
        let upcoming = self.keyset.upcoming_at(self.now)?;
        let is_unchanged = ScheduleInputs::of(self.before) == ScheduleInputs::of(&self.keyset);
        upcoming.nbf.filter(|_| is_unchanged)
    }

    /// Among the keys that would sign from now on if there were no upcoming key.
    fn first_expiry_of_a_signing_key(&self) -> Timestamp {
        let mut others = self.keyset.clone();
        others.keys.retain(|key| !is_upcoming(key, self.now));
        let timeline = others.timeline(self.now);
        let expiries = timeline.iter().filter_map(|span| span.key?.exp);
        expiries.min().unwrap_or(Timestamp::MAX)
    }
}

/// What the upcoming key's date is worked out from.
#[derive(PartialEq)]
struct ScheduleInputs<'a> {
    period: Option<i64>,
    active_kid: Option<&'a str>,
    active_nbf: Option<Timestamp>,
    active_exp: Option<Timestamp>,
}

impl<'a> ScheduleInputs<'a> {
    fn of(keyset: &'a Keyset) -> Self {
        let active = keyset.active_at(keyset.history.as_of);
        Self {
            period: keyset.settings.rotation.map(|policy| policy.every),
            active_kid: active.map(|key| key.kid.as_str()),
            active_nbf: active.and_then(|key| key.nbf),
            active_exp: active.and_then(|key| key.exp),
        }
    }
}

/// Rule 3: a key that was replaced has an `exp`.
impl Edit<'_> {
    /// A key of rotation's that lost a tie never has a turn, and must not stay published for good.
    /// So each counts as replaced at its start, unless `note_turns_that_ended` knows better.
    fn note_keys_that_started(&mut self) {
        let since = self.before.history.as_of;
        for key in &self.before.keys {
            if let Some(nbf) = key.nbf
                && is_upcoming(key, since)
                && nbf <= self.now
            {
                self.keyset.history.replaced_at.insert(key.kid.clone(), nbf);
            }
        }
    }

    fn note_turns_that_ended(&mut self) {
        let replaced_at = &mut self.keyset.history.replaced_at;
        let timeline = self.before.timeline(self.before.history.as_of);
        for span in timeline.iter().take_while(|span| span.from <= self.now) {
            let Some(key) = span.key else { continue };
            match span.until {
                Some(until) if until <= self.now => replaced_at.insert(key.kid.clone(), until),
                _still_active => replaced_at.remove(&key.kid),
            };
        }
    }

    fn note_keys_replaced_by_this_edit(&mut self) {
        let was_active = self.before.active_at(self.now);
        // An upcoming key that was backdated behind the active one has lost its turn.
        let lost_its_turn = self.before.upcoming_at(self.now).filter(|was_upcoming| {
            let key = self.keyset.key(&was_upcoming.kid);
            key.is_ok_and(|key| !key.starts_after(self.now))
        });
        for key in [was_active, lost_its_turn].into_iter().flatten() {
            self.keyset
                .history
                .replaced_at
                .insert(key.kid.clone(), self.now);
        }
        self.note_keys_enabled_too_late();
        if let Some(active) = self.keyset.active_at(self.now) {
            let kid = active.kid.clone();
            self.keyset.history.replaced_at.remove(&kid);
        }
    }

    /// An upcoming key that was disabled across its `nbf` has missed its turn.
    fn note_keys_enabled_too_late(&mut self) {
        for earlier in self.before.keys.iter().filter(|key| !key.is_enabled()) {
            if let Ok(key) = self.keyset.key(&earlier.kid)
                && key.is_enabled()
                && key.by_rotation
                && key.exp.is_none()
                && let Some(nbf) = key.nbf.filter(|nbf| *nbf <= self.now)
            {
                let replaced_at = &mut self.keyset.history.replaced_at;
                replaced_at.entry(earlier.kid.clone()).or_insert(nbf);
            }
        }
    }

    fn retire_replaced_keys(&mut self) {
        if self.keyset.settings.rotation.is_some() {
            for (kid, at) in mem::take(&mut self.keyset.history.replaced_at) {
                self.retire(&kid, at);
            }
        }
    }

    /// `at` is the successor's `nbf`, or when the successor was added if that `nbf` was backdated.
    pub(super) fn retire(&mut self, kid: &str, at: Timestamp) {
        let Some(key) = self.keyset.key_mut(kid) else {
            return;
        };
        // A fallback is there to come back, and a key whose `nbf` was moved ahead has its turn
        // still to come.
        if key.is_fallback() || key.starts_after(at) {
            key.note_use(at);
            return;
        }
        let end_of_turn = if at == self.now { self.latest_now } else { at };
        let last_signature = key
            .may_have_signed_until
            .map_or(end_of_turn, |until| until.max(end_of_turn));
        if !key.is_expired_at(last_signature) {
            key.exp = Some(last_signature);
        }
        // Such an `exp` alone would say that the key came expired, and never signed.
        if key.is_expired_at(key.created_at) {
            key.note_use(at);
        }
    }

    fn drop_oldest_retired_keys(&mut self) {
        let now = self.now;
        // Data that was encrypted long ago may still need its key, and a disabled key is what
        // keeps its material from being added again.
        let is_retired = |key: &Key| {
            key.by_rotation
                && key.usage() == Use::Sig
                && key.is_enabled()
                && !key.is_current_at(now)
        };
        let retired = self.keyset.keys.iter().filter(|key| is_retired(key));
        let oldest: Vec<_> = retired
            .rev()
            .skip(RETIRED_KEYS_KEPT)
            .map(|key| key.kid.clone())
            .collect();
        self.keyset.keys.retain(|key| !oldest.contains(&key.kid));
    }
}

impl Key {
    /// Sets `nbf` on rotation's behalf.
    fn schedule(&mut self, nbf: Timestamp) {
        if self.nbf != Some(nbf) {
            self.nbf = Some(nbf);
            self.nbf_by_admin = false;
        }
    }
}

fn is_upcoming(key: &Key, at: Timestamp) -> bool {
    key.by_rotation && key.is_enabled() && key.starts_after(at)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::clock::DAY;
    use crate::crypto::{Algorithm, SpecRequest};
    use crate::keyset::{
        Handover, KeyChange, KeySupply, LeftOutKeys, RotationChange, SettingsChange,
    };

    const START: Timestamp = 1000 * DAY;

    #[derive(Clone, Copy, Debug)]
    enum Step {
        Background,
        Rotate,
        /// The key of this index, in the order of the dates.
        Disable(usize),
        SetPeriod(i64),
    }

    fn apply(edit: &mut Edit<'_>, step: Step) -> EditResult<()> {
        match step {
            Step::Background => Ok(()),
            Step::Rotate => edit.rotate(Handover::default()),
            Step::Disable(index) => {
                let kid = edit.keyset.keys_by_date()[index].kid.clone();
                Ok(edit.change_key(&kid, KeyChange::DISABLE)?)
            }
            Step::SetPeriod(days) => {
                let spec = SpecRequest {
                    alg: Some(Algorithm::Es256),
                    ..SpecRequest::default()
                };
                let settings = SettingsChange {
                    rotation: Some(Some(RotationChange {
                        every: days * DAY,
                        spec,
                    })),
                    ..SettingsChange::default()
                };
                Ok(edit.update(&settings, &[], LeftOutKeys::Keep)?)
            }
        }
    }

    /// The enabled keys as `nbf..exp` in days, after a policy of 90 days and then these steps.
    fn dates_after(steps: &[(i64, Step)]) -> String {
        let mut keyset = Keyset::new(false, START);
        for (day, step) in [(0, Step::SetPeriod(90))].iter().chain(steps) {
            let supply = &mut KeySupply::default();
            let edited = keyset.edit(START + day * DAY, supply, |edit| apply(edit, *step));
            keyset = edited.unwrap().keyset;
        }
        let day =
            |at: Option<Timestamp>| at.map_or(String::new(), |at| ((at - START) / DAY).to_string());
        let enabled = keyset
            .keys_by_date()
            .into_iter()
            .filter(|key| key.is_enabled());
        let dates: Vec<_> = enabled
            .map(|key| format!("{}..{}", day(key.nbf), day(key.exp)))
            .collect();
        dates.join(" ")
    }

    #[test]
    fn each_edit_leaves_an_active_key_an_upcoming_one_and_the_replaced_ones_retired() {
        use Step::*;
        let cases: [(&[_], _); 9] = [
            (&[], "0.. 90.."),
            (&[(89, Background)], "0.. 90.."),
            (&[(90, Background)], "0..90 90.. 180.."),
            (
                &[(90, Background), (100, Rotate)],
                "0..90 90..100 100.. 190..",
            ),
            // After downtime, the next key still gets a day's notice.
            (&[(400, Background)], "0..90 90.. 401.."),
            (&[(10, Disable(0))], "10.. 100.."),
            (&[(10, Disable(1))], "0.. 90.."),
            (&[(10, SetPeriod(30))], "0.. 30.."),
            (&[(50, SetPeriod(30))], "0.. 51.."),
        ];
        for (steps, dates) in cases {
            assert_eq!(dates_after(steps), dates, "{steps:?}");
        }
    }
}
