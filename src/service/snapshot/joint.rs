//! Keysets that publish other keysets' keys too.

use std::sync::Arc;

use super::Snapshot;
use super::cached::{CachedKeyset, Document, PrebuiltJoint};
use crate::access::Scopes;
use crate::api::publishing::{Discovery, Jwks};
use crate::clock::Timestamp;
use crate::crypto::{Material, Use};
use crate::error::Code;
use crate::keyset::{Joint, Key, Part};
use crate::store::KeysetRecord;
use crate::warning::Warning;

impl CachedKeyset {
    /// Whether its `alsoPublish` names any keyset.
    pub fn is_joint(&self) -> bool {
        !self.record.keyset.settings.also_publish.is_empty()
    }

    /// Calls `read` with what holds in `snapshot` at `now`.
    pub fn with_joint<T>(
        &self,
        snapshot: &Snapshot,
        now: Timestamp,
        public_url: &str,
        read: impl FnOnce(&PrebuiltJoint) -> T,
    ) -> T {
        if let Some(joint) = self.joint.load().as_ref()
            && joint.version == snapshot.version()
            && joint.valid.contains(&now)
        {
            return read(joint);
        }
        let joint = Arc::new(PrebuiltJoint::new(&self.record, snapshot, now, public_url));
        self.joint.store(Some(joint.clone()));
        read(&joint)
    }
}

impl PrebuiltJoint {
    fn new(record: &KeysetRecord, snapshot: &Snapshot, now: Timestamp, public_url: &str) -> Self {
        let joint = snapshot.joint(record, now);
        let keys = joint.keys();
        let discovery = Discovery::new(public_url, &record.name.id, &record.keyset, &keys);
        let signing_keys = joint.joined_keys.iter().filter(|it| it.usage() == Use::Sig);
        Self {
            version: snapshot.version(),
            valid: now..joint.next_change().unwrap_or(Timestamp::MAX),
            jwks: match joint.unreadable {
                None => Ok(Document::new(&Jwks::new(&keys))),
                // Verifiers keep their last copy after an error, and would take a shorter list.
                Some(_) => Err(Code::Unavailable.because(
                    "a keyset that this one also publishes cannot be read; its status says which",
                )),
            },
            discovery: Document::new(&discovery),
            joined_keys: signing_keys.copied().filter_map(public_half).collect(),
        }
    }
}

impl Snapshot {
    /// The JWKS of a keyset, which need not be in this snapshot yet.
    pub fn joint<'a>(&'a self, record: &'a KeysetRecord, now: Timestamp) -> Joint<'a> {
        Joint::new(&record.keyset, now, |id| match self.find(id.as_str()) {
            // It was restored under a name on its own list.
            _ if *id == record.name.id => Part::Missing,
            Some(cached) => Part::Live(&cached.record.keyset),
            None if self.is_taken(id.as_str()) => Part::Unreadable,
            None => Part::Missing,
        })
    }

    /// What a change to one keyset means for its joint JWKS. A side on which it does not exist is
    /// `None`. Another keyset is named only if `may_name` covers it.
    pub fn joint_impact(
        &self,
        sides: [Option<&KeysetRecord>; 2],
        may_name: &Scopes,
        now: Timestamp,
    ) -> Vec<Warning> {
        let is_joint = |record: &&KeysetRecord| !record.keyset.settings.also_publish.is_empty();
        let [before, after] = sides.map(|side| Some(self.joint(side.filter(is_joint)?, now)));
        let mut warnings = Joint::impact(before.as_ref(), after.as_ref());
        if let [Some(before), Some(after)] = sides
            && before.keyset.has_open_jwks()
            && !after.keyset.has_open_jwks()
        {
            warnings.extend(self.impact_of_closing(before, may_name, now));
        }
        warnings
    }

    /// A keyset whose JWKS is closed also leaves each open one that publishes it.
    fn impact_of_closing(
        &self,
        part: &KeysetRecord,
        may_name: &Scopes,
        now: Timestamp,
    ) -> Option<Warning> {
        let id = &part.name.id;
        let joint = self
            .publishers_of(id)
            .find(|it| it.keyset.has_open_jwks())?;
        let publisher = match &joint.name.id {
            other if may_name.cover(other.as_str()) => format!("'{other}'"),
            _ => "another keyset".to_owned(),
        };
        Joint::impact_of_leaving(id, &part.keyset, now).map(|warning| Warning {
            message: format!("{publisher} publishes this keyset: {}", warning.message),
            ..warning
        })
    }
}

fn public_half(key: &Key) -> Option<Key> {
    Some(Key {
        material: Arc::new(Material::Public(key.material.public()?.clone())),
        ..key.clone()
    })
}
