//! What a change means for those who sign and verify.
//!
//! It is worked out from the keyset before and after, so it does not matter which call made it.

use super::forecast::{NOTICE, short_notice};
use super::{Key, Keyset};
use crate::clock::Timestamp;
use crate::crypto::{Kind, Use};
use crate::encoding::date::display;
use crate::warning::{Warning, WarningCode, some_of};

/// One change to a keyset that was there before it.
pub struct Impact<'a> {
    pub before: &'a Keyset,
    /// `None` if the keyset was deleted.
    pub after: Option<&'a Keyset>,
    /// The `iss` of its tokens unless it has an `issuer` of its own.
    pub default_issuer: &'a str,
    /// Whether the caller asked for another key to sign.
    pub is_rotation: bool,
    pub now: Timestamp,
}

impl<'a> Impact<'a> {
    pub(super) fn of_deleting(before: &'a Keyset, now: Timestamp) -> Self {
        Self {
            before,
            after: None,
            default_issuer: "",
            is_rotation: false,
            now,
        }
    }

    /// The gravest first.
    pub fn warnings(&self) -> Vec<Warning> {
        let mut warnings = Vec::new();
        warnings.extend(self.signing_stops().or_else(|| self.signing_will_stop()));
        warnings.extend(self.breaks_live_tokens());
        if let Some(after) = self.after {
            warnings.extend(self.verifiers_must_change(after));
            warnings.extend(self.algorithm_change(after));
            warnings.extend(self.short_notices(after));
            warnings.extend(self.handover(after));
        }
        warnings
    }

    fn signing_stops(&self) -> Option<Warning> {
        let was_active = self.before.active_now(self.now).ok()?;
        let cause = match self.after.map(|after| after.active_now(self.now)) {
            None => "the keyset is deleted".to_owned(),
            Some(Err(no_active_key)) => no_active_key.message,
            Some(Ok(active)) if was_active.check_can_sign().is_ok() => {
                let unfit = active.check_can_sign().err()?;
                format!("'{}' takes over, and {}", active.kid, unfit.message)
            }
            Some(Ok(_)) => return None,
        };
        let message = format!("'{}' stops being active: {cause}", was_active.kid);
        Some(WarningCode::SigningStops.because(message))
    }

    /// A key that cannot sign is scheduled to take over from one that can.
    fn signing_will_stop(&self) -> Option<Warning> {
        self.before.active_now(self.now).ok()?;
        if self.before.cannot_sign(self.now).is_some() {
            return None;
        }
        let unfit = self.after?.cannot_sign(self.now)?;
        Some(WarningCode::SigningStops.because(unfit.message))
    }

    /// The keys whose live tokens the change cuts short.
    pub(super) fn broken_kids(&self) -> Vec<&'a str> {
        let last_uses = match self.before.kind() {
            // Whoever holds the private halves does not go by our dates.
            Some(Kind::PublicKeys) => self.before.keys.iter().map(|key| (key, self.now)).collect(),
            _ => self.before.last_uses(self.now),
        };
        let mut kids = Vec::new();
        for (key, last_used) in last_uses {
            if self.cuts_short(key, last_used) {
                kids.push(key.kid.as_str());
            }
        }
        kids
    }

    fn breaks_live_tokens(&self) -> Option<Warning> {
        let kids = self.broken_kids();
        if kids.is_empty() {
            return None;
        }
        let kids = some_of(&kids);
        let message = match self.before.usage()? {
            Use::Sig => format!(
                "tokens that {kids} may have signed stop verifying before they run out; to spare \
                 them, rotate and let the key expire"
            ),
            Use::Enc => format!("what {kids} may have encrypted can no longer be decrypted"),
        };
        Some(WarningCode::BreaksLiveTokens.because(message))
    }

    /// Whether a token that `key` made at `last_used` loses some of the time that it had left.
    fn cuts_short(&self, key: &Key, last_used: Timestamp) -> bool {
        let remaining = self.after.and_then(|after| after.key(&key.kid).ok());
        let remaining = remaining.filter(|key| key.is_enabled());
        if key.usage() == Use::Enc {
            // It decrypts for as long as it is enabled, whatever its dates.
            let could_decrypt = key.is_enabled() && key.material.kind() != Kind::PublicKeys;
            return could_decrypt && remaining.is_none();
        }
        let trusted_until = |key: &Key| key.trusted_until().unwrap_or(Timestamp::MAX);
        let would_verify_until = key.last_token_expiry(last_used).min(trusted_until(key));
        let verifies_until = remaining.map_or(self.now, trusted_until).max(self.now);
        key.is_enabled() && verifies_until < would_verify_until
    }

    fn verifiers_must_change(&self, after: &Keyset) -> Vec<Warning> {
        let issuer = |keyset: &Keyset| {
            let own = keyset.settings.issuer.as_deref();
            own.unwrap_or(self.default_issuer).to_owned()
        };
        let mut messages = Vec::new();
        if issuer(self.before) != issuer(after) {
            messages.push(
                "the issuer changes, so verifiers that expect the old one refuse every new token; \
                 let them accept both first",
            );
        }
        if self.before.has_open_jwks() && !after.has_open_jwks() {
            messages.push(
                "the JWKS is closed, so verifiers without an access key can no longer fetch it; \
                 give them one first",
            );
        }
        let has_verifiers = self.before.last_signer(self.now).is_some()
            || !self.before.settings.also_publish.is_empty();
        if messages.is_empty() || !has_verifiers {
            return Vec::new();
        }
        let warn = |message| WarningCode::VerifiersMustChange.because(message);
        messages.into_iter().map(warn).collect()
    }

    /// Warns when another algorithm is first planned, first published, and takes over.
    fn algorithm_change(&self, after: &Keyset) -> Option<Warning> {
        let signer = self.before.last_signer(self.now);
        let current = signer.or_else(|| after.last_signer(self.now))?.alg;
        let foreseen = self.before.other_algorithms(current, self.now);
        let coming = after.other_algorithms(current, self.now);
        let news = coming.into_iter().find(|each| !foreseen.contains(each))?;
        Some(news.warning(current))
    }

    /// For keys that were there before. A new key has its warning from the edit that added it.
    fn short_notices(&self, after: &Keyset) -> Vec<Warning> {
        let timeline = after.timeline(after.present(self.now));
        let mut outgoing = self.before.active_now(self.now).ok();
        let mut warnings = Vec::new();
        for (index, span) in timeline.iter().enumerate() {
            if let (Some(outgoing), Some(incoming)) = (outgoing, span.key)
                && outgoing.kid != incoming.kid
                && after.needs_notice_of(incoming)
                && let Ok(earlier) = self.before.key(&incoming.kid)
            {
                let was_moved_by_hand =
                    earlier.nbf != incoming.nbf && (!incoming.by_rotation || incoming.nbf_by_admin);
                let was_published = earlier.is_current_at(self.now);
                let is_by_this_change = index == 0 || was_moved_by_hand || !was_published;
                if is_by_this_change && span.from - self.known_since(earlier) < NOTICE {
                    warnings.push(short_notice(incoming, span.from));
                }
            }
            outgoing = span.key;
        }
        warnings
    }

    /// Since when verifiers can be taken to have this key.
    fn known_since(&self, key: &Key) -> Timestamp {
        if !key.is_current_at(self.now) {
            return self.now;
        }
        // Going back to a key that has signed surprises nobody.
        let has_signed = self.before.last_use_of(key, self.now).is_some();
        if has_signed { 0 } else { key.created_at }
    }

    fn handover(&self, after: &Keyset) -> Option<Warning> {
        let outgoing = &self.before.active_now(self.now).ok()?.kid;
        let incoming = after.active_now(self.now).ok()?;
        if *outgoing == incoming.kid {
            return None;
        }
        if self.is_rotation {
            let left = after.key(outgoing).ok()?;
            let is_trusted_for_good =
                left.usage() == Use::Sig && left.is_enabled() && left.exp.is_none();
            return is_trusted_for_good.then(|| {
                WarningCode::StillTrusted.because(format!(
                    "'{outgoing}' has no 'exp', so it stays trusted for good; give it one, or \
                     disable it after {}",
                    display(left.last_token_expiry(self.now))
                ))
            });
        }
        let was_added = |key: &Key| !key.by_rotation && self.before.key(&key.kid).is_err();
        if after.keys.iter().any(was_added) {
            return None;
        }
        Some(WarningCode::ActiveKeyChanges.because(format!(
            "'{}' is active from now on, in place of '{outgoing}'",
            incoming.kid
        )))
    }
}
