//! A certificate as it is stored and published. Reading one is the importer's job.

use std::sync::Arc;

use ring::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};

use super::{Digest, sha256};

/// An X.509 certificate in DER.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Certificate(Arc<[u8]>);

impl Certificate {
    pub fn new(der: &[u8]) -> Self {
        Self(der.into())
    }

    pub fn der(&self) -> &[u8] {
        &self.0
    }

    /// Only ever a name for the certificate, so SHA-1's collisions do no harm.
    pub fn sha1(&self) -> Vec<u8> {
        digest(&SHA1_FOR_LEGACY_USE_ONLY, &self.0).as_ref().to_vec()
    }

    /// For `x5t#S256`.
    pub fn sha256(&self) -> Digest {
        sha256(&self.0)
    }

    /// As Windows and Azure show it.
    pub fn thumbprint(&self) -> String {
        hex::encode_upper(self.sha1())
    }
}
