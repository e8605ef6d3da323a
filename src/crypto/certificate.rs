//! A certificate as it is stored and published. Finding one in a file is the importer's job.

use std::sync::Arc;

use ring::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};

use x509_parser::prelude::{FromDer, X509Certificate};

use super::{Digest, sha256, subject};
use crate::clock::Timestamp;

/// An X.509 certificate in DER.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Certificate(Arc<[u8]>);

/// What a certificate says, for people. The names are RFC 4514 strings.
pub struct CertificateSummary {
    pub subject: String,
    pub issuer: String,
    pub not_before: Timestamp,
    pub not_after: Timestamp,
}

impl Certificate {
    pub fn new(der: &[u8]) -> Self {
        Self(der.into())
    }

    pub fn der(&self) -> &[u8] {
        &self.0
    }

    /// `None` if it cannot be read, which was ruled out before it was stored.
    pub fn summary(&self) -> Option<CertificateSummary> {
        let (_, x509) = X509Certificate::from_der(&self.0).ok()?;
        Some(CertificateSummary {
            subject: subject::format(x509.subject()),
            issuer: subject::format(x509.issuer()),
            not_before: x509.validity().not_before.timestamp(),
            not_after: x509.validity().not_after.timestamp(),
        })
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
