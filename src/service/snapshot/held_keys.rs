//! Which keysets and `.bak`s hold each key, enabled or not, by the digest of its material.

use std::sync::Arc;
use std::time::{Duration, Instant};

use imbl::{OrdSet, Vector};

use crate::crypto::{Digest, Kind};
use crate::store::KeysetRecord;

/// Well beyond the time that a fetch of an issuer's keys may take.
const REMEMBER_DROPPED_FOR: Duration = Duration::from_secs(30);

/// The snapshot's index of keys.
#[derive(Clone, Default)]
pub struct HeldKeys {
    copies: OrdSet<HeldKey>,
    /// The private keys whose last copy went lately, oldest first. A key that is in a keyset for just
    /// as long as it takes to have it fetched must still count as ours.
    dropped: Vector<(Instant, Digest)>,
}

/// The copies of one key sort together, and those that can sign come first.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct HeldKey {
    digest: Digest,
    is_public: bool,
    /// The folded name of its keyset. `None` only as the start of a search.
    keyset: Option<Arc<str>>,
}

impl HeldKeys {
    /// The folded names of the keysets and `.bak`s that hold either half of it.
    pub fn holders(&self, digest: &Digest) -> impl Iterator<Item = &str> + use<'_> {
        self.copies_of(digest)
            .filter_map(|copy| copy.keyset.as_deref())
    }

    /// Whether the service can sign with it, itself or through a provider.
    pub fn holds_private_half(&self, digest: &Digest) -> bool {
        self.copies_of(digest)
            .next()
            .is_some_and(|copy| !copy.is_public)
    }

    /// The same, for any time from `since`, a few seconds ago, until now.
    pub fn held_private_half_since(&self, digest: &Digest, since: Instant) -> bool {
        let mut lately = self.dropped.iter().rev().take_while(|(at, _)| *at >= since);
        self.holds_private_half(digest) || lately.any(|(_, dropped)| dropped == digest)
    }

    pub(super) fn add(&mut self, name: &Arc<str>, record: &KeysetRecord) {
        self.copies.extend(copies_in(name, record));
    }

    /// Adds its private keys to `removed`.
    pub(super) fn remove(
        &mut self,
        name: &Arc<str>,
        record: &KeysetRecord,
        removed: &mut Vec<Digest>,
    ) {
        for copy in copies_in(name, record) {
            self.copies.remove(&copy);
            removed.extend((!copy.is_public).then_some(copy.digest));
        }
    }

    /// Remembers those of `removed` of which no copy is left.
    pub(super) fn note_dropped(&mut self, removed: impl IntoIterator<Item = Digest>) {
        let is_old = |(at, _): &(Instant, Digest)| at.elapsed() > REMEMBER_DROPPED_FOR;
        while self.dropped.front().is_some_and(is_old) {
            self.dropped.pop_front();
        }
        for digest in removed {
            if !self.holds_private_half(&digest) {
                self.dropped.push_back((Instant::now(), digest));
            }
        }
    }

    /// For an index that was built afresh, and takes the place of `earlier`.
    pub(super) fn succeed(&mut self, earlier: &Self) {
        self.dropped = earlier.dropped.clone();
        let private = earlier.copies.iter().filter(|copy| !copy.is_public);
        self.note_dropped(private.map(|copy| copy.digest));
    }

    fn copies_of(&self, digest: &Digest) -> impl Iterator<Item = &HeldKey> + use<'_> {
        let digest = *digest;
        let first = HeldKey {
            digest,
            is_public: false,
            keyset: None,
        };
        self.copies
            .range(first..)
            .take_while(move |copy| copy.digest == digest)
    }
}

fn copies_in(name: &Arc<str>, record: &KeysetRecord) -> impl Iterator<Item = HeldKey> {
    record.keyset.keys.iter().map(|key| HeldKey {
        digest: key.material.digest(),
        is_public: key.material.kind() == Kind::PublicKeys,
        keyset: Some(name.clone()),
    })
}
