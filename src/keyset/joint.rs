//! One JWKS for several keysets: a keyset's own keys, then those of the keysets in `alsoPublish`.

use super::{Impact, Key, Keyset, KeysetId};
use crate::clock::Timestamp;
use crate::crypto::{Kind, Use};
use crate::warning::{Severity, Warning, WarningCode};

/// What goes by a name in `alsoPublish`.
#[derive(Clone, Copy)]
pub enum Part<'a> {
    Live(&'a Keyset),
    Missing,
    /// Its record is damaged, or a newer release's.
    Unreadable,
}

/// A keyset's JWKS at one moment, with all that it joins.
pub struct Joint<'a> {
    /// The active key first.
    pub own_keys: Vec<&'a Key>,
    /// They follow the own keys.
    pub joined_keys: Vec<&'a Key>,
    /// While there is one, the JWKS would lack keys that are in use, and so is not served.
    pub unreadable: Option<&'a KeysetId>,
    /// The keysets whose keys are in it.
    parts: Vec<(&'a KeysetId, &'a Keyset)>,
    left_out: Vec<Warning>,
    own: &'a Keyset,
    now: Timestamp,
}

impl<'a> Joint<'a> {
    /// `find` looks a name up. The parts' own lists do not count.
    pub fn new(own: &'a Keyset, now: Timestamp, find: impl Fn(&KeysetId) -> Part<'a>) -> Self {
        let mut joint = Self {
            own_keys: own.published_now(now),
            joined_keys: Vec::new(),
            unreadable: None,
            parts: Vec::new(),
            left_out: Vec::new(),
            own,
            now,
        };
        for id in &own.settings.also_publish {
            joint.join(id, find(id));
        }
        joint
    }

    /// In the order of the JWKS.
    pub fn keys(&self) -> Vec<&'a Key> {
        [self.own_keys.as_slice(), &self.joined_keys].concat()
    }

    /// The first moment at which it could differ, if no keyset is changed.
    pub fn next_change(&self) -> Option<Timestamp> {
        let parts = self.parts.iter().map(|(_, part)| *part);
        let keysets = parts.chain([self.own]);
        keysets
            .filter_map(|it| it.next_change_after(self.now))
            .min()
    }

    /// For `status`: what is left out, and what verifiers may not take.
    pub fn forecast(&self) -> Vec<Warning> {
        let mut warnings = self.left_out.clone();
        let keys = self.keys();
        let ml_dsa = keys.iter().filter(|key| key.alg.is_ml_dsa()).count();
        if (1..keys.len()).contains(&ml_dsa) {
            warnings.push(WarningCode::AlgorithmChange.because(
                "the JWKS lists ML-DSA keys beside others, and go-jose refuses all of it for \
                 them; give such verifiers the URL of a keyset without ML-DSA",
            ));
        }
        warnings
    }

    /// What a change to the keyset means for the keysets that it joins. Either side is `None`
    /// where the keyset does not exist.
    pub fn impact(before: Option<&Self>, after: Option<&Self>) -> Vec<Warning> {
        let mut warnings = Vec::new();
        if let Some(before) = before {
            for (id, part) in &before.parts {
                if !after.is_some_and(|after| after.has_part(id)) {
                    warnings.extend(Self::impact_of_leaving(id, part, before.now));
                }
            }
        }
        let Some(after) = after else {
            return warnings;
        };
        for (id, part) in &after.parts {
            let can_sign = part.usage() == Some(Use::Sig) && part.kind() == Some(Kind::Pairs);
            if can_sign && !before.is_some_and(|before| before.has_part(id)) {
                warnings.push(WarningCode::SharedSigners.because(format!(
                    "whoever signs with '{id}' can make tokens that this keyset's verifiers accept"
                )));
            }
        }
        let known = before.map(Self::forecast).unwrap_or_default();
        let forecast = after.forecast().into_iter();
        warnings.extend(forecast.filter(|warning| !known.contains(warning)));
        warnings
    }

    /// To the verifiers of a joint JWKS, a part that leaves it is as good as deleted.
    pub fn impact_of_leaving(id: &KeysetId, part: &Keyset, now: Timestamp) -> Option<Warning> {
        let is_published = part.usage() == Some(Use::Sig) && part.kind() != Some(Kind::Secrets);
        if !is_published || Impact::of_deleting(part, now).broken_kids().is_empty() {
            return None;
        }
        Some(WarningCode::BreaksLiveTokens.because(format!(
            "the keys of '{id}' leave this JWKS, so its live tokens stop verifying here; to spare \
         them, let its keys expire first"
        )))
    }

    fn has_part(&self, id: &KeysetId) -> bool {
        self.parts.iter().any(|(joined, _)| *joined == id)
    }

    fn join(&mut self, id: &'a KeysetId, part: Part<'a>) {
        match part {
            Part::Missing => self.leave_out(format!(
                "'{id}', which was deleted; restore it, or take it off"
            )),
            Part::Unreadable => {
                self.unreadable = Some(id);
                let message = format!(
                    "the JWKS is not served, since '{id}' cannot be read; repair it, or take it off \
                     'alsoPublish'"
                );
                let warning = WarningCode::NotPublished.because(message);
                self.left_out
                    .push(warning.with_severity(Severity::Critical));
            }
            Part::Live(part) if self.own.has_open_jwks() && !part.has_open_jwks() => {
                self.leave_out(format!("'{id}', whose own JWKS needs a key"))
            }
            Part::Live(part) => {
                self.parts.push((id, part));
                for key in part.published_now(self.now) {
                    self.join_key(id, key);
                }
            }
        }
    }

    fn join_key(&mut self, part: &KeysetId, key: &'a Key) {
        let kid = &key.kid;
        let revokes_it = |own: &Key| !own.is_enabled() && own.material == key.material;
        let mut earlier = self.own_keys.iter().chain(&self.joined_keys);
        if self.own.keys.iter().any(revokes_it) {
            self.leave_out(format!("'{kid}' of '{part}', which is disabled here"));
        } else if earlier.any(|earlier| earlier.kid == *kid) {
            self.leave_out(format!(
                "'{kid}' of '{part}', since an earlier key has that kid"
            ));
        } else {
            self.joined_keys.push(key);
        }
    }

    fn leave_out(&mut self, what: String) {
        let message = format!("'alsoPublish' leaves out {what}");
        self.left_out
            .push(WarningCode::NotPublished.because(message));
    }
}
