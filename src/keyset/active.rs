//! The active-key rule, and the timeline that follows from it.

use super::{Key, Keyset};
use crate::clock::Timestamp;
use crate::encoding::date;
use crate::error::{Code, Error, Result};

/// A stretch of time with one active key, or none.
#[derive(Clone, Copy, Debug)]
pub struct Span<'a> {
    pub from: Timestamp,
    pub until: Option<Timestamp>,
    pub key: Option<&'a Key>,
}

impl Keyset {
    /// The key that signs or encrypts at `at`. In each of the three steps, the key added last wins.
    pub fn active_at(&self, at: Timestamp) -> Option<&Key> {
        let enabled = || self.keys.iter().filter(|key| key.is_enabled());
        let has_only_an_exp = |key: &Key| key.nbf.is_none() && key.exp.is_some();

        // Expiry is tested after the choice, so that a replaced key does not come back when its
        // successor expires. A key that came expired replaced nothing.
        let started =
            enabled().filter(|key| key.has_started_at(at) && !key.is_expired_at(key.created_at));
        let newest = started.max_by_key(|key| key.nbf);
        newest
            .filter(|key| !key.is_expired_at(at))
            .or_else(|| enabled().rfind(|key| has_only_an_exp(key) && !key.is_expired_at(at)))
            .or_else(|| enabled().rfind(|key| key.is_fallback()))
    }

    /// The key that signs or encrypts when this replica's clock shows `now`.
    pub fn active_now(&self, now: Timestamp) -> Result<&Key> {
        let present = self.present(now);
        self.active_at(present)
            .ok_or_else(|| self.no_active_key(present))
    }

    /// Which key is active when, from `from` on. It has at least one span, and the last has no end.
    pub fn timeline(&self, from: Timestamp) -> Vec<Span<'_>> {
        let mut moments: Vec<_> = self
            .keys
            .iter()
            .flat_map(|key| [key.nbf, key.exp])
            .flatten()
            .filter(|at| *at > from)
            .collect();
        moments.sort_unstable();

        let mut spans = Vec::new();
        let mut current = Span {
            from,
            until: None,
            key: self.active_at(from),
        };
        for at in moments {
            let key = self.active_at(at);
            if key.map(|key| &key.kid) != current.key.map(|key| &key.kid) {
                spans.push(Span {
                    until: Some(at),
                    ..current
                });
                current = Span {
                    from: at,
                    until: None,
                    key,
                };
            }
        }
        spans.push(current);
        spans
    }

    /// Says why no key is active at `at`, and when one will be.
    pub fn no_active_key(&self, at: Timestamp) -> Error {
        let enabled = || self.keys.iter().filter(|key| key.is_enabled());
        let cause = match enabled()
            .filter_map(|key| key.exp)
            .filter(|exp| *exp <= at)
            .max()
        {
            _ if self.keys.is_empty() => "the keyset is empty".to_owned(),
            _ if enabled().next().is_none() => "every key is disabled".to_owned(),
            Some(exp) => format!("the last key expired at {}", date::display(exp)),
            None => "no key has started yet".to_owned(),
        };
        let outlook = match self.timeline(at).iter().find(|span| span.key.is_some()) {
            Some(next) => format!("the next key starts at {}", date::display(next.from)),
            None => "generate or upload a key".to_owned(),
        };
        Code::NoActiveKey.because(format!("no key is active: {cause}; {outlook}"))
    }
}
