//! A keyset in memory, with the answers that it gives most often built ahead.

use std::ops::Range;
use std::sync::Arc;

use arc_swap::ArcSwapOption;
use bytes::Bytes;

use super::{sign, view};
use crate::clock::Timestamp;
use crate::encoding::json;
use crate::error::Result;
use crate::keyset::Key;
use crate::store::KeysetRecord;

pub struct Loaded {
    pub record: Arc<KeysetRecord>,
    prebuilt: ArcSwapOption<Prebuilt>,
}

/// Built on first use, and again once the time has left `valid`. No timer has to fire.
pub struct Prebuilt {
    valid: Range<Timestamp>,
    pub issuer: String,
    pub jwks: Document,
    pub discovery: Document,
    active: Option<Active>,
}

pub struct Active {
    pub key: Key,
    /// The answer to `getActiveKey`.
    pub json: Bytes,
    /// The usual header of its JWTs, in base64url.
    pub jwt_header: String,
}

#[derive(Clone)]
pub struct Document {
    pub body: Bytes,
    /// Depends on the body alone, so it is equal on all replicas.
    pub etag: Bytes,
}

impl Loaded {
    pub fn new(record: Arc<KeysetRecord>) -> Self {
        Self {
            record,
            prebuilt: ArcSwapOption::empty(),
        }
    }

    /// Calls `read` with what holds at `now`.
    pub fn with_prebuilt<T>(
        &self,
        now: Timestamp,
        public_url: &str,
        read: impl FnOnce(&Prebuilt) -> T,
    ) -> T {
        if let Some(prebuilt) = self
            .prebuilt
            .load()
            .as_ref()
            .filter(|prebuilt| prebuilt.valid.contains(&now))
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
        read: impl FnOnce(&Active, &Prebuilt) -> Result<T>,
    ) -> Result<T> {
        self.with_prebuilt(now, public_url, |prebuilt| match &prebuilt.active {
            Some(active) => read(active, prebuilt),
            None => Err(self.record.keyset.no_active_key(now)),
        })
    }
}

impl Prebuilt {
    fn new(record: &KeysetRecord, now: Timestamp, public_url: &str) -> Self {
        let keyset = &record.keyset;
        let published = keyset.published_at(now);
        Self {
            valid: now..keyset.next_change_after(now).unwrap_or(Timestamp::MAX),
            issuer: view::issuer(record, public_url),
            jwks: Document::new(&view::Jwks::new(&published)),
            discovery: Document::new(&view::Discovery::new(record, &published, public_url)),
            active: keyset.active_at(now).map(|key| Active {
                key: key.clone(),
                json: json::to_vec(&view::KeyView::new(key))
                    .into_boxed_slice()
                    .into(),
                jwt_header: sign::usual_jwt_header(key),
            }),
        }
    }
}

impl Document {
    pub fn new(content: &impl serde::Serialize) -> Self {
        let body = json::to_vec(content);
        Self {
            etag: view::etag(&body).into(),
            body: body.into_boxed_slice().into(),
        }
    }
}
