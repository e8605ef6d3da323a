//! What relying parties and signers fetch with every login, ready to send.

use bytes::Bytes;

use super::{Document, Snapshot};
use crate::access::Grant;
use crate::api::key::KeyView;
use crate::clock::Timestamp;
use crate::encoding::json;
use crate::error::{Code, Result};
use crate::keyset::{JwksAccess, KeysetName};

/// A document that a keyset publishes.
#[derive(Clone, Copy)]
pub enum Publication {
    Jwks,
    Discovery,
}

impl Snapshot {
    /// The document, and who may fetch it. Ask the snapshot that let the caller in, since that
    /// depends on the keyset's settings.
    pub fn published(
        &self,
        name: &str,
        publication: Publication,
        now: Timestamp,
        public_url: &str,
    ) -> Result<(Document, JwksAccess)> {
        // Decided by the name alone, so that nobody learns which `.bak` keysets exist.
        if name.contains('.') && KeysetName::parse(name).is_some() {
            return Err(
                Code::KeysetNotFound.because("a backup publishes nothing; restore it first")
            );
        }
        let cached = self.live(name)?;
        let document = if cached.is_joint() {
            cached.with_joint(self, now, public_url, |joint| match publication {
                Publication::Jwks => joint.jwks.clone(),
                Publication::Discovery => Ok(joint.discovery.clone()),
            })?
        } else {
            cached.with_prebuilt(now, public_url, |prebuilt| match publication {
                Publication::Jwks => prebuilt.jwks.clone(),
                Publication::Discovery => prebuilt.discovery.clone(),
            })
        };
        Ok((document, cached.record.keyset.settings.jwks_access))
    }

    /// The `KeyView` of the key that is active now, or at `at`, as JSON.
    pub fn active_key(
        &self,
        name: &str,
        at: Option<Timestamp>,
        grant: Option<&Grant>,
        now: Timestamp,
        public_url: &str,
    ) -> Result<Bytes> {
        let is_discreet = grant.is_none_or(Grant::is_for_queries);
        let cached = self.live(name)?;
        let Some(at) = at else {
            return cached.with_active(now, public_url, |active, _| {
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
}
