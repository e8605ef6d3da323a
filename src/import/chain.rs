//! What a certificate says, and which certificate issued which.

use x509_parser::error::X509Error;
use x509_parser::extensions::ParsedExtension;
use x509_parser::prelude::{FromDer, X509Certificate};

use super::asn1::Node;
use super::error::ImportError;
use super::{NewKey, key_der};
use crate::clock::Timestamp;
use crate::crypto::{Certificate, PublicKey};
use crate::error::Result;

const MAX_CHAIN_LEN: usize = 10;

/// A certificate with what is needed to match it to a key and to its issuer.
pub struct ParsedCertificate {
    pub certificate: Certificate,
    /// The friendly name that a PKCS#12 file gave it.
    pub name: Option<String>,
    /// An issuer may have a key that we would refuse as a key of our own.
    pub key: Result<NewKey>,
    pub not_before: Timestamp,
    pub not_after: Timestamp,
    pub is_authority: bool,
    subject: String,
    issuer: String,
    key_id: Option<Vec<u8>>,
    issuer_key_id: Option<Vec<u8>>,
}

impl ParsedCertificate {
    /// Reads the certificate at the start of `der`.
    pub fn new(name: Option<String>, der: &[u8]) -> Result<Self> {
        let (rest, x509) =
            X509Certificate::from_der(der).map_err(|_| ImportError::NotACertificate)?;
        let (mut key_id, mut issuer_key_id) = (None, None);
        for extension in x509.extensions() {
            match extension.parsed_extension() {
                ParsedExtension::SubjectKeyIdentifier(id) => key_id = Some(id.0.to_vec()),
                ParsedExtension::AuthorityKeyIdentifier(id) => {
                    issuer_key_id = id.key_identifier.as_ref().map(|id| id.0.to_vec())
                }
                _ => {}
            }
        }
        Ok(Self {
            certificate: Certificate::new(&der[..der.len() - rest.len()]),
            name,
            key: key_der::public_key_info(&Node::first(x509.public_key().raw)?),
            not_before: x509.validity().not_before.timestamp(),
            not_after: x509.validity().not_after.timestamp(),
            is_authority: x509.is_ca(),
            // As text, because the same name can be written with different ASN.1 string types.
            subject: x509.subject().to_string().to_lowercase(),
            issuer: x509.issuer().to_string().to_lowercase(),
            key_id,
            issuer_key_id,
        })
    }

    /// `None` if it is of a type or size that we refuse.
    pub fn public_key(&self) -> Option<&PublicKey> {
        self.key.as_ref().ok()?.material.public()
    }

    /// Whether `child` names this certificate as its issuer. Nothing is verified.
    pub fn is_named_by(&self, child: &Self) -> bool {
        let ids_agree = self
            .key_id
            .as_ref()
            .zip(child.issuer_key_id.as_ref())
            .is_none_or(|(ours, theirs)| ours == theirs);
        self.subject == child.issuer && ids_agree
    }

    /// This certificate, then its issuers in order, as far as `others` has them.
    pub fn chain(&self, others: &[Self]) -> Vec<Certificate> {
        let mut chain = vec![self.certificate.clone()];
        let mut last = self;
        while chain.len() < MAX_CHAIN_LEN && !last.issued(last) {
            let unused = others
                .iter()
                .filter(|other| !chain.contains(&other.certificate));
            let Some(issuer) = unused
                .filter(|other| other.issued(last))
                .max_by_key(|other| other.not_after)
            else {
                break;
            };
            chain.push(issuer.certificate.clone());
            last = issuer;
        }
        chain
    }

    /// Two authorities can share a name. Without key identifiers, the signature tells them apart.
    fn issued(&self, child: &Self) -> bool {
        if !self.is_named_by(child) {
            return false;
        }
        if self.key_id.is_some() && child.issuer_key_id.is_some() {
            return true;
        }
        match (
            X509Certificate::from_der(self.certificate.der()),
            X509Certificate::from_der(child.certificate.der()),
        ) {
            (Ok((_, issuer)), Ok((_, child))) => {
                child.verify_signature(Some(issuer.public_key()))
                    != Err(X509Error::SignatureVerificationError)
            }
            _ => false,
        }
    }
}
