//! Reading keysets and keys. Nothing here waits, or touches the database.

use super::Admin;
use crate::api::key::KeyView;
use crate::api::keyset::KeysetView;
use crate::api::publishing::Jwks;
use crate::api::status::{SpanView, StatusView};
use crate::clock::Timestamp;
use crate::encoding::json;
use crate::error::Result;
use crate::keyset::Key;
use crate::service::snapshot::Snapshot;
use crate::store::KeysetRecord;
use crate::warning::{Warning, WarningCode};

/// mod_auth_openidc caches a JWKS in an entry of this size.
const LARGEST_SAFE_JWKS_KIB: usize = 16;

impl Admin {
    /// A keyset or a `.bak`.
    pub fn get_keyset(&self, name: &str) -> Result<KeysetView> {
        Ok(self.view(&self.replica.snapshot().keyset(name)?.record))
    }

    /// One key of a keyset or a `.bak`.
    pub fn get_key(&self, name: &str, kid: &str) -> Result<KeyView> {
        Ok(self
            .replica
            .snapshot()
            .keyset(name)?
            .record
            .keyset
            .key(kid)?
            .into())
    }

    /// `from` moves the start of the timeline, and nothing else.
    pub fn status(&self, name: &str, from: Option<Timestamp>) -> Result<StatusView> {
        let snapshot = self.replica.snapshot();
        Ok(self.status_of(&snapshot, &snapshot.live(name)?.record, from))
    }

    pub(super) fn status_of(
        &self,
        snapshot: &Snapshot,
        record: &KeysetRecord,
        from: Option<Timestamp>,
    ) -> StatusView {
        let keyset = &record.keyset;
        let now = self.replica.now();
        let timeline = keyset.timeline(from.unwrap_or(keyset.present(now)));
        let joint = snapshot.joint(record, now);
        let mut warnings = keyset.forecast(now);
        warnings.extend(joint.forecast());
        warnings.extend(jwks_too_large(&joint.keys()));
        warnings.extend(self.provider_warnings(snapshot, record, now));
        StatusView {
            active: keyset.active_now(now).ok().map(|key| key.kid.clone()),
            timeline: timeline.into_iter().map(SpanView::from).collect(),
            warnings,
        }
    }

    pub(super) fn view(&self, record: &KeysetRecord) -> KeysetView {
        KeysetView::new(&record.name, &record.keyset, self.replica.public_url())
    }
}

fn jwks_too_large(published: &[&Key]) -> Option<Warning> {
    let size = json::to_vec(&Jwks::new(published)).len();
    if size <= LARGEST_SAFE_JWKS_KIB * 1024 {
        return None;
    }
    Some(WarningCode::JwksTooLarge.because(format!(
        "the JWKS has {size} bytes, and some verifiers cannot hold more than \
         {LARGEST_SAFE_JWKS_KIB} KiB; disable old keys or give them an 'exp'"
    )))
}
