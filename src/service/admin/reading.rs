//! Reading keysets and keys. Nothing here waits, or touches the database.

use bytes::Bytes;

use super::cached::Document;
use super::{Service, Snapshot};
use crate::access::Grant;
use crate::api::key::KeyView;
use crate::api::keyset::KeysetView;
use crate::api::publishing::Jwks;
use crate::api::status::{SpanView, StatusView};
use crate::clock::Timestamp;
use crate::encoding::json;
use crate::error::{Code, Result};
use crate::keyset::{JwksAccess, Key, KeysetName};
use crate::store::KeysetRecord;
use crate::warning::{Warning, WarningCode};

/// mod_auth_openidc caches a JWKS in an entry of this size.
const LARGEST_SAFE_JWKS_KIB: usize = 16;
/// A document that a keyset publishes.
#[derive(Clone, Copy)]
pub enum Publication {
    Jwks,
    Discovery,
}

impl Service {
    /// The document, and who may fetch it. `snapshot` is the one that let the caller in, since that
    /// depends on the keyset's settings.
    pub fn published(
        &self,
        snapshot: &Snapshot,
        name: &str,
        publication: Publication,
    ) -> Result<(Document, JwksAccess)> {
        // Decided by the name alone, so that nobody learns which `.bak` keysets exist.
        if name.contains('.') && KeysetName::parse(name).is_some() {
            return Err(
                Code::KeysetNotFound.because("a backup publishes nothing; restore it first")
            );
        }
        let cached = snapshot.live(name)?;
        let (now, url) = (self.now(), self.public_url());
        let document = if cached.is_joint() {
            cached.with_joint(snapshot, now, url, |joint| match publication {
                Publication::Jwks => joint.jwks.clone(),
                Publication::Discovery => Ok(joint.discovery.clone()),
            })?
        } else {
            cached.with_prebuilt(now, url, |prebuilt| match publication {
                Publication::Jwks => prebuilt.jwks.clone(),
                Publication::Discovery => prebuilt.discovery.clone(),
            })
        };
        Ok((document, cached.record.keyset.settings.jwks_access))
    }

    /// The `KeyView` of the key that is active now, or at `at`, as JSON.
    pub fn active_key(
        &self,
        snapshot: &Snapshot,
        name: &str,
        at: Option<Timestamp>,
        grant: Option<&Grant>,
    ) -> Result<Bytes> {
        let is_discreet = grant.is_none_or(Grant::is_for_queries);
        let cached = snapshot.live(name)?;
        let Some(at) = at else {
            return cached.with_active(self.now(), self.public_url(), |active, _| {
                let discreet = active.json_for_queries.as_ref().filter(|_| is_discreet);
                Ok(discreet.unwrap_or(&active.json).clone())
            });
        };
        let keyset = &cached.record.keyset;
        let key = keyset
            .active_at(at)
            .ok_or_else(|| keyset.no_active_key(at))?;
        let mut view = KeyView::from(key);
        if is_discreet {
            view = view.without_whereabouts();
        }
        Ok(json::to_vec(&view).into())
    }

    /// A keyset or a `.bak`.
    pub fn get_keyset(&self, name: &str) -> Result<KeysetView> {
        Ok(self.view(&self.snapshot().keyset(name)?.record))
    }

    /// One key of a keyset or a `.bak`.
    pub fn get_key(&self, name: &str, kid: &str) -> Result<KeyView> {
        Ok(self.snapshot().keyset(name)?.record.keyset.key(kid)?.into())
    }

    /// `from` moves the start of the timeline, and nothing else.
    pub fn status(&self, name: &str, from: Option<Timestamp>) -> Result<StatusView> {
        let snapshot = self.snapshot();
        Ok(self.status_of(&snapshot, &snapshot.live(name)?.record, from))
    }

    pub(super) fn status_of(
        &self,
        snapshot: &Snapshot,
        record: &KeysetRecord,
        from: Option<Timestamp>,
    ) -> StatusView {
        let keyset = &record.keyset;
        let now = self.now();
        let timeline = keyset.timeline(from.unwrap_or(keyset.present(now)));
        let joint = snapshot.joint(record, now);
        let mut warnings = keyset.forecast(now);
        warnings.extend(joint.forecast());
        warnings.extend(jwks_too_large(&joint.keys()));
        warnings.extend(self.provider_warning(keyset, now));
        StatusView {
            active: keyset.active_now(now).ok().map(|key| key.kid.clone()),
            timeline: timeline.into_iter().map(SpanView::from).collect(),
            warnings,
        }
    }

    pub(super) fn view(&self, record: &KeysetRecord) -> KeysetView {
        KeysetView::new(&record.name, &record.keyset, self.public_url())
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
