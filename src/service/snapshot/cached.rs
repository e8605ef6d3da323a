//! A keyset in memory, with the answers that it gives most often built ahead.

use std::ops::Range;
use std::sync::Arc;

use arc_swap::ArcSwapOption;
use bytes::Bytes;

use crate::api::key::KeyView;
use crate::api::publishing::{self, Discovery, Jwks};
use crate::api::token::header::Header;
use crate::clock::Timestamp;
use crate::encoding::json;
use crate::error::Result;
use crate::keyset::Key;
use crate::store::KeysetRecord;

/// A keyset as the snapshot holds it.
pub struct CachedKeyset {
    pub record: Arc<KeysetRecord>,
    prebuilt: ArcSwapOption<Prebuilt>,
    pub(super) joint: ArcSwapOption<PrebuiltJoint>,
}

/// Built on first use, and again once the time has left `valid`. No timer has to fire.
pub struct Prebuilt {
    valid: Range<Timestamp>,
    pub issuer: String,
    pub jwks: Document,
    pub discovery: Document,
    active: Option<ActiveKey>,
}

/// Like `Prebuilt`, for a keyset with `alsoPublish`. It also goes stale with any change, since that
/// may be to one of its parts.
pub struct PrebuiltJoint {
    pub(super) version: (u64, i64),
    pub(super) valid: Range<Timestamp>,
    pub jwks: Result<Document>,
    pub discovery: Document,
    /// The parts' signing keys, without their private halves: a deleted part must not live on here.
    pub joined_keys: Vec<Key>,
}

/// The active key, with what is derived from it.
pub struct ActiveKey {
    pub key: Key,
    /// The answer to `getActiveKey`.
    pub json: Bytes,
    /// The same for a query key, where that differs.
    pub json_for_queries: Option<Bytes>,
    /// The usual header of its JWTs, in base64url.
    pub jwt_header: String,
}

/// JSON that is ready to send.
#[derive(Clone)]
pub struct Document {
    pub body: Bytes,
    /// With its quotes.
    pub etag: Bytes,
}

impl CachedKeyset {
    /// Builds nothing yet, so that starting with many keysets stays quick.
    pub fn new(record: Arc<KeysetRecord>) -> Self {
        Self {
            record,
            prebuilt: ArcSwapOption::empty(),
            joint: ArcSwapOption::empty(),
        }
    }

    /// Calls `read` with what holds at `now`.
    pub fn with_prebuilt<T>(
        &self,
        now: Timestamp,
        public_url: &str,
        read: impl FnOnce(&Prebuilt) -> T,
    ) -> T {
        if let Some(prebuilt) = self.prebuilt.load().as_ref()
            && prebuilt.valid.contains(&now)
        {
            return read(prebuilt);
        }
        let prebuilt = Arc::new(Prebuilt::new(&self.record, now, public_url));
        self.prebuilt.store(Some(prebuilt.clone()));
        read(&prebuilt)
    }

    /// Calls `read` with the key that is active at `now`.
    pub fn with_active<T>(
        &self,
        now: Timestamp,
        public_url: &str,
        read: impl FnOnce(&ActiveKey, &Prebuilt) -> Result<T>,
    ) -> Result<T> {
        self.with_prebuilt(now, public_url, |prebuilt| match &prebuilt.active {
            Some(active) => read(active, prebuilt),
            None => {
                let keyset = &self.record.keyset;
                Err(keyset.no_active_key(keyset.present(now)))
            }
        })
    }
}

impl Prebuilt {
    fn new(record: &KeysetRecord, now: Timestamp, public_url: &str) -> Self {
        let keyset = &record.keyset;
        let active = keyset.active_now(now);
        let published = keyset.published_now(now);
        let (id, settings) = (&record.name.id, &keyset.settings);
        Self {
            valid: now..keyset.next_change_after(now).unwrap_or(Timestamp::MAX),
            jwks: Document::new(&Jwks::new(&published)),
            discovery: Document::new(&Discovery::new(public_url, id, keyset, &published)),
            issuer: publishing::issuer(public_url, id, settings),
            active: active.ok().map(|key| ActiveKey {
                key: key.clone(),
                json: to_bytes(&KeyView::from(key)),
                json_for_queries: key
                    .provider()
                    .map(|_| to_bytes(&KeyView::from(key).without_whereabouts())),
                jwt_header: Header::usual(key).encode(),
            }),
        }
    }
}

impl Document {
    /// Writes `content` as JSON.
    pub fn new(content: &impl serde::Serialize) -> Self {
        let body = to_bytes(content);
        Self {
            etag: publishing::etag(&body).into(),
            body,
        }
    }
}

/// Without spare room, as it is kept for long.
fn to_bytes(content: &impl serde::Serialize) -> Bytes {
    json::to_vec(content).into_boxed_slice().into()
}
