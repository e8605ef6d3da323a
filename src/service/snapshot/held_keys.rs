//! Which public and private keys are in any keyset or `.bak`, enabled or not, by thumbprint.

use std::time::{Duration, Instant};

use imbl::{OrdMap, Vector};

use crate::crypto::{Digest, Material};
use crate::store::KeysetRecord;

/// Well beyond the time that a fetch of an issuer's keys may take.
const REMEMBER_DROPPED_FOR: Duration = Duration::from_secs(30);

/// The snapshot's index of keys.
#[derive(Clone, Default)]
pub struct HeldKeys {
    copies: OrdMap<Digest, Copies>,
    /// The keys whose last copy went lately, oldest first. A key that is put into a keyset for just
    /// as long as it takes to have it fetched must still count as ours.
    dropped: Vector<(Instant, Digest)>,
}

#[derive(Clone, Copy, Default)]
struct Copies {
    all: u32,
    private: u32,
}

impl HeldKeys {
    /// Either half of it.
    pub fn holds(&self, thumbprint: &Digest) -> bool {
        self.copies.contains_key(thumbprint)
    }

    pub fn holds_private_half(&self, thumbprint: &Digest) -> bool {
        let copies = self.copies.get(thumbprint);
        copies.is_some_and(|copies| copies.private > 0)
    }

    /// Whether it was held at any time from `since`, a few seconds ago, until now.
    pub fn held_since(&self, thumbprint: &Digest, since: Instant) -> bool {
        let mut lately = self.dropped.iter().rev().take_while(|(at, _)| *at >= since);
        self.holds(thumbprint) || lately.any(|(_, dropped)| dropped == thumbprint)
    }

    pub(super) fn add(&mut self, record: &KeysetRecord) {
        for (thumbprint, private) in keys_of(record) {
            let copies = self.copies.entry(thumbprint).or_default();
            copies.all += 1;
            copies.private += private;
        }
    }

    /// Adds the keys of which no copy is left to `gone`.
    pub(super) fn remove(&mut self, record: &KeysetRecord, gone: &mut Vec<Digest>) {
        for (thumbprint, private) in keys_of(record) {
            match self.copies.get_mut(&thumbprint) {
                Some(copies) if copies.all > 1 => {
                    copies.all -= 1;
                    copies.private -= private;
                }
                Some(_) | None => {
                    self.copies.remove(&thumbprint);
                    gone.push(thumbprint);
                }
            }
        }
    }

    /// Remembers those of `gone` that have not come back since.
    pub(super) fn note_dropped(&mut self, gone: impl IntoIterator<Item = Digest>) {
        let is_old = |(at, _): &(Instant, Digest)| at.elapsed() > REMEMBER_DROPPED_FOR;
        while self.dropped.front().is_some_and(is_old) {
            self.dropped.pop_front();
        }
        for thumbprint in gone {
            if !self.holds(&thumbprint) {
                self.dropped.push_back((Instant::now(), thumbprint));
            }
        }
    }

    /// For an index that was built afresh, and takes the place of `earlier`.
    pub(super) fn succeed(&mut self, earlier: &Self) {
        self.dropped = earlier.dropped.clone();
        self.note_dropped(earlier.copies.keys().copied());
    }
}

/// Each thumbprint, with 1 if the private half is there and else 0.
fn keys_of(record: &KeysetRecord) -> impl Iterator<Item = (Digest, u32)> {
    let keys = record.keyset.keys.iter();
    keys.filter_map(|key| match key.material.as_ref() {
        Material::Pair(pair) => Some((pair.public().thumbprint(), 1)),
        Material::Remote(remote) => Some((remote.public.thumbprint(), 1)),
        Material::Public(public) => Some((public.thumbprint(), 0)),
        Material::Secret(_) => None,
    })
}
