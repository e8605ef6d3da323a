//! `rotate`: an admin makes another key active now.

use super::forecast::short_notice;
use super::{Edit, EditResult, Key, Origin, Status, Urgency};
use crate::clock::Timestamp;
use crate::encoding::date::display;
use crate::error::{Code, Error, Result};
use crate::import;

/// What an admin asks of `rotate`.
#[derive(Clone, Copy, Default)]
pub struct Handover<'a> {
    /// Another key takes over only if this one is still the active one.
    pub from: Option<&'a str>,
    /// The key to take over, if not the next in line.
    pub to: Option<&'a str>,
    /// Whether to disable the outgoing key.
    pub revoke: bool,
}

impl Edit<'_> {
    /// Makes another key active now. It is safe to repeat if it names `from` or `to`.
    pub fn rotate(&mut self, Handover { from, to, revoke }: Handover<'_>) -> EditResult<()> {
        let active = self.keyset.active_at(self.now).cloned();
        let is_active = |key: &Key| active.as_ref().is_some_and(|active| active.kid == key.kid);
        let from = from.map(|kid| self.keyset.key(kid).cloned()).transpose()?;
        let to = to.map(|kid| self.keyset.key(kid).cloned()).transpose()?;
        if revoke {
            self.urgency = Urgency::Briefly;
        }
        match (&from, &to) {
            (Some(from), Some(to)) if from.kid == to.kid => return Ok(()),
            (Some(from), Some(to)) if revoke && is_copy(to, Some(from)) => {
                return Err(same_key().into());
            }
            // A repeat of this call must not revoke the key that it made active.
            (None, Some(to)) if is_active(to) => return Ok(()),
            _ => {}
        }
        let is_due = from.as_ref().is_none_or(is_active);
        let revoked = from.or(active.clone()).filter(|_| revoke);

        if is_due {
            match (to, &active) {
                (Some(chosen), _) => self.promote(&chosen, revoked.as_ref())?,
                (None, Some(active)) => self.promote_next_in_line(active, revoked.as_ref())?,
                (None, None) => return Err(self.keyset.no_active_key(self.now).into()),
            }
            if let Some(outgoing) = active {
                self.retire(&outgoing.kid, self.now);
            }
        }
        if let Some(revoked) = revoked {
            self.keyset.set_status(&revoked.kid, Status::Disabled)?;
        }
        Ok(())
    }

    fn promote_next_in_line(&mut self, outgoing: &Key, revoked: Option<&Key>) -> EditResult<()> {
        let policy = self.keyset.settings.rotation;
        let kid = match policy {
            Some(policy) => self.promote_upcoming_key(policy, Urgency::AtOnce)?,
            None if outgoing.origin == Origin::Generated => {
                self.add_by_rotation(outgoing.spec(), self.now, Urgency::AtOnce)?
            }
            None => {
                let next = self.next_scheduled_key(outgoing, revoked)?.clone();
                self.start_now(&next.kid, next.exp)?;
                return Ok(());
            }
        };
        let incoming = self.keyset.key(&kid)?;
        let is_new = self.before.key(&kid).is_err();
        if is_new && (policy.is_none() || self.keyset.publishes(incoming)) {
            self.warnings.push(short_notice(incoming, self.now));
        }
        Ok(())
    }

    /// The enabled key whose `nbf` comes next, and that a revocation would leave enabled.
    fn next_scheduled_key(&self, outgoing: &Key, revoked: Option<&Key>) -> Result<&Key> {
        let is_scheduled = |key: &&Key| key.is_enabled() && key.starts_after(self.now);
        // `min_by_key` gives a tie to the first, and the key added last must win it.
        let scheduled: Vec<_> = self.keyset.keys.iter().rev().filter(is_scheduled).collect();
        if scheduled.is_empty() {
            return Err(Error::invalid(format!(
                "the active key is {} and the keyset has no rotation policy, so no successor can \
                 be made; add a new key first, or name one that is there in 'to'",
                outgoing.origin
            )));
        }
        let survivors = scheduled.into_iter().filter(|key| !is_copy(key, revoked));
        survivors.min_by_key(|key| key.nbf).ok_or_else(same_key)
    }

    fn promote(&mut self, chosen: &Key, revoked: Option<&Key>) -> Result<()> {
        let kid = &chosen.kid;
        if !chosen.is_enabled() {
            let cause = format!("'{kid}' is disabled; enable it first, unless it has leaked");
            return Err(Code::KeyDisabled.because(cause));
        }
        if is_copy(chosen, revoked) {
            return Err(same_key());
        }
        let certificate_ends = end_of_uploaded_certificate(chosen);
        // A key that was retired in the second of its making looks as if it had come expired.
        let came_expired = chosen.is_expired_at(chosen.created_at)
            && self.keyset.last_use_of(chosen, self.now).is_none();
        let ended = certificate_ends.filter(|end| *end <= self.now);
        if let Some(end) = ended.or(chosen.exp.filter(|_| came_expired)) {
            return Err(Error::invalid(format!(
                "'{kid}' or its certificate expired at {}; to use it all the same, change its \
                 dates",
                display(end)
            )));
        }
        let exp = if chosen.is_expired_at(self.now) {
            certificate_ends
        } else {
            chosen.exp
        };
        self.start_now(kid, exp)
    }

    fn start_now(&mut self, kid: &str, exp: Option<Timestamp>) -> Result<()> {
        self.set_dates(kid, Some(self.now), exp)?;
        if let Some(key) = self.keyset.key_mut(kid) {
            // The date is the clock's and not the admin's, so it may be repaired.
            key.nbf_by_admin = false;
        }
        self.keyset.let_win_ties(kid);
        Ok(())
    }
}

/// A renewed certificate often holds the same key, and disabling covers every copy.
fn is_copy(key: &Key, of: Option<&Key>) -> bool {
    of.is_some_and(|other| other.material == key.material)
}

fn same_key() -> Error {
    Error::invalid(
        "the successor is the same key under another 'kid', so revoking would disable both; add a \
         new key first",
    )
}

fn end_of_uploaded_certificate(key: &Key) -> Option<Timestamp> {
    let leaf = key
        .chain
        .first()
        .filter(|_| key.origin == Origin::Uploaded && !key.leaf_was_attached)?;
    Some(*import::validity(leaf.der())?.end())
}
