//! Everything found in a file, and the choice of one key with its certificates.

use super::NewKey;
use super::chain::ParsedCertificate;
use super::error::ImportError;
use crate::crypto::{Certificate, Kind, PublicKey};
use crate::encoding::{base64, date};
use crate::error::{Result, quoted};

const MAX_ENTRIES: usize = 500;

/// The keys and certificates found so far.
#[derive(Default)]
pub struct Bundle {
    keys: Vec<Candidate>,
    certificates: Vec<ParsedCertificate>,
}

#[derive(Clone)]
struct Candidate {
    name: Option<String>,
    /// A key that we refuse matters only if it is the one chosen.
    key: Result<NewKey>,
}

impl Bundle {
    /// `read` runs only if there is room, since checking a private key is slow.
    pub fn add_key(
        &mut self,
        name: Option<String>,
        read: impl FnOnce() -> Result<NewKey>,
    ) -> Result<()> {
        self.check_room()?;
        self.keys.push(Candidate { name, key: read() });
        Ok(())
    }

    /// `name` is the friendly name that the file gives it.
    pub fn add_certificate(&mut self, name: Option<String>, der: &[u8]) -> Result<()> {
        self.check_room()?;
        self.certificates.push(ParsedCertificate::new(name, der)?);
        Ok(())
    }

    /// In the order of the file.
    pub fn into_certificates(self) -> Vec<Certificate> {
        self.certificates
            .into_iter()
            .map(|parsed| parsed.certificate)
            .collect()
    }

    /// The keys alone.
    pub fn without_certificates(self) -> Self {
        Self {
            certificates: Vec::new(),
            ..self
        }
    }

    /// The one key that the file is about, or that `alias` names, with its chain and dates.
    pub fn choose(self, alias: Option<&str>) -> Result<NewKey> {
        let all = self.candidates()?;
        let named: Vec<_> = all
            .iter()
            .filter(|candidate| alias.is_none_or(|alias| self.answers_to(candidate, alias)))
            .collect();
        let key = match named[..] {
            [] if all.is_empty() => return Err(ImportError::NothingUsable.into()),
            [] if all.len() == 1 => {
                return Err(ImportError::UnknownAlias(self.describe(&all)).into());
            }
            [first, ref others @ ..] if others.iter().all(|other| other.is_same_key(first)) => {
                first.key.clone()?
            }
            _ => return Err(ImportError::SeveralKeys(self.describe(&all)).into()),
        };
        if self.certificates.is_empty() {
            return Ok(key);
        }
        // A renewal can leave several certificates for one key. Unless one is named, the latest
        // counts.
        let leaf = self
            .certificates_of(key.material.public())
            .max_by_key(|leaf| {
                (
                    alias.is_some_and(|alias| is_named(leaf, alias)),
                    leaf.not_after,
                )
            })
            .ok_or(ImportError::CertificateMismatch)?;
        Ok(NewKey {
            chain: leaf.chain(&self.certificates),
            nbf: key.nbf.or(Some(leaf.not_before.clamp(1, date::LATEST))),
            exp: key.exp.or(Some(leaf.not_after.clamp(1, date::LATEST))),
            prefers_pss: key.prefers_pss
                || leaf
                    .key
                    .as_ref()
                    .is_ok_and(|certified| certified.prefers_pss),
            ..key
        })
    }

    /// The private keys; without any, the public keys; without those, the keys of the leaf
    /// certificates.
    fn candidates(&self) -> Result<Vec<Candidate>> {
        let (public, private): (Vec<_>, Vec<_>) =
            self.keys.iter().cloned().partition(Candidate::is_public);
        if let ([only], Some(_)) = (&private[..], public.first()) {
            only.key.clone()?;
            if !public.iter().any(|other| other.is_same_key(only)) {
                return Err(ImportError::PublicKeyMismatch.into());
            }
        }
        if !self.keys.is_empty() {
            return Ok(if private.is_empty() { public } else { private });
        }
        let issued_another = |one: &ParsedCertificate| {
            self.certificates.iter().any(|other| {
                other.public_key() != one.public_key()
                    && one.is_named_by(other)
                    && !other.is_named_by(other)
            })
        };
        let mut leaves: Vec<_> = self
            .certificates
            .iter()
            .filter(|certificate| !issued_another(certificate))
            .collect();
        if leaves.iter().any(|leaf| !leaf.is_authority) {
            leaves.retain(|leaf| !leaf.is_authority);
        }
        Ok(leaves
            .into_iter()
            .map(|leaf| Candidate {
                name: leaf.name.clone(),
                key: leaf.key.clone(),
            })
            .collect())
    }

    fn certificates_of<'a>(
        &'a self,
        key: Option<&'a PublicKey>,
    ) -> impl Iterator<Item = &'a ParsedCertificate> {
        self.certificates
            .iter()
            .filter(move |certificate| key.is_some() && certificate.public_key() == key)
    }

    fn answers_to(&self, candidate: &Candidate, alias: &str) -> bool {
        candidate
            .name
            .as_deref()
            .is_some_and(|name| same_name(name, alias))
            || candidate
                .public()
                .is_some_and(|key| base64::url(key.thumbprint()) == alias)
            || self
                .certificates_of(candidate.public())
                .any(|certificate| is_named(certificate, alias))
    }

    fn describe(&self, candidates: &[Candidate]) -> String {
        let describe = |candidate: &Candidate| {
            let certificate = self.certificates_of(candidate.public()).next();
            let name = candidate
                .name
                .as_deref()
                .or(certificate.and_then(|certificate| certificate.name.as_deref()));
            let thumbprint = certificate
                .map(|leaf| leaf.certificate.thumbprint())
                .or(candidate.public().map(|key| base64::url(key.thumbprint())));
            format!(
                "{} ({})",
                name.map_or("unnamed".to_owned(), quoted),
                thumbprint.unwrap_or("no thumbprint".to_owned())
            )
        };
        candidates
            .iter()
            .take(20)
            .map(describe)
            .collect::<Vec<_>>()
            .join(", ")
    }

    fn check_room(&self) -> Result<()> {
        if self.keys.len() + self.certificates.len() < MAX_ENTRIES {
            Ok(())
        } else {
            Err(ImportError::TooManyEntries(MAX_ENTRIES).into())
        }
    }
}

impl Candidate {
    fn public(&self) -> Option<&PublicKey> {
        self.key.as_ref().ok()?.material.public()
    }

    fn is_public(&self) -> bool {
        self.key
            .as_ref()
            .is_ok_and(|key| key.material.kind() == Kind::PublicKeys)
    }

    fn is_same_key(&self, other: &Self) -> bool {
        matches!(
            (&self.key, &other.key),
            (Ok(ours), Ok(theirs)) if ours.material == theirs.material
        )
    }
}

/// By friendly name, or by thumbprint with or without the colons and spaces that tools print.
fn is_named(leaf: &ParsedCertificate, alias: &str) -> bool {
    let digits: String = alias.chars().filter(char::is_ascii_alphanumeric).collect();
    leaf.name
        .as_deref()
        .is_some_and(|name| same_name(name, alias))
        || hex::decode(digits).is_ok_and(|digest| {
            digest == leaf.certificate.sha1() || digest == leaf.certificate.sha256()
        })
}

/// keytool stores aliases in lower case, whatever was typed.
fn same_name(name: &str, alias: &str) -> bool {
    name.trim().to_lowercase() == alias.to_lowercase()
}
