//! Everything found in a file, and the choice of one key with its certificates.

use std::slice::from_ref;

use super::chain::ParsedCertificate;
use super::error::ImportError;
use super::{NewKey, SetEntry, Wishes};
use crate::crypto::{Certificate, Kind, PublicKey, Use};
use crate::encoding::base64;
use crate::error::Result;

const MAX_ENTRIES: usize = 500;
/// In characters. No `kid` is longer.
const LONGEST_NAME_SHOWN: usize = 255;

/// The keys and certificates found so far.
#[derive(Default)]
pub struct Bundle {
    keys: Vec<Candidate>,
    certificates: Vec<ParsedCertificate>,
    /// The keys are entries that stand alone, and not parts of one key.
    is_a_set: bool,
    /// Private keys would only be dropped, so their passwords are not needed.
    pub is_for_certificates: bool,
}

#[derive(Clone)]
struct Candidate {
    name: Option<String>,
    /// A key that we refuse matters only if it is the one chosen.
    key: Result<NewKey>,
}

/// How far a bundle was filled at some point.
#[derive(Clone, Copy)]
pub struct Position {
    keys: usize,
    certificates: usize,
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

    /// Adds an entry of a set. `read` is given an empty bundle, for the entry's own certificates.
    pub fn add_entry(
        &mut self,
        name: Option<String>,
        read: impl FnOnce(Self) -> Result<NewKey>,
    ) -> Result<()> {
        self.is_a_set = true;
        self.add_key(name, || read(Self::default()))
    }

    /// `name` is the friendly name that the file gives it.
    pub fn add_certificate(&mut self, name: Option<String>, der: &[u8]) -> Result<()> {
        self.check_room()?;
        self.certificates.push(ParsedCertificate::new(name, der)?);
        Ok(())
    }

    /// For `suggest_kid`.
    pub fn position(&self) -> Position {
        Position {
            keys: self.keys.len(),
            certificates: self.certificates.len(),
        }
    }

    /// Names what was added since `start`, unless it has a name.
    pub fn suggest_kid(&mut self, start: Position, kid: &str) {
        let keys = self.keys[start.keys..].iter_mut();
        let certificates = self.certificates[start.certificates..].iter_mut();
        let keys = keys.map(|each| (&mut each.name, &mut each.key));
        for (name, key) in keys.chain(certificates.map(|each| (&mut each.name, &mut each.key))) {
            name.get_or_insert_with(|| kid.to_owned());
            if let Ok(key) = key {
                key.suggested_kid.get_or_insert_with(|| kid.to_owned());
            }
        }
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

    /// The certificates alone, with those that the entries of a set hold. There is at least one.
    pub fn without_keys(self) -> Result<Self> {
        let mut bundle = Self {
            certificates: self.certificates,
            ..Self::default()
        };
        for key in self.keys.iter().flat_map(|candidate| &candidate.key) {
            for certificate in &key.chain {
                bundle.add_certificate(None, certificate.der())?;
            }
        }
        if bundle.certificates.is_empty() {
            return Err(ImportError::NoCertificate.into());
        }
        Ok(bundle)
    }

    /// The certificate of `key` that ends last, and then its issuers.
    pub fn chain_of(&self, key: &PublicKey) -> Option<Vec<Certificate>> {
        let leaves = self.certificates_of(Some(key));
        let leaf = leaves.max_by_key(|leaf| leaf.not_after)?;
        Some(leaf.chain(&self.certificates))
    }

    /// Every key that the file is about, each with its chain.
    pub fn into_entries(self) -> Result<Vec<SetEntry>> {
        let all = if self.is_a_set {
            self.keys.clone()
        } else {
            [self.candidates()?, self.idle_authorities()].concat()
        };
        let entry = |(index, candidate): (usize, Candidate)| SetEntry {
            label: format!(
                "entry {}, {}",
                index + 1,
                self.describe(from_ref(&candidate))
            ),
            key: candidate.key.and_then(|key| self.with_chain(key, None)),
        };
        Ok(all.into_iter().enumerate().map(entry).collect())
    }

    /// The one key that the file is about, with its chain.
    pub fn only_key(self) -> Result<NewKey> {
        self.choose(Wishes::default())
    }

    /// The one key that the file is about, or that the alias names, with its chain.
    pub fn choose(self, wishes: Wishes<'_>) -> Result<NewKey> {
        let all = match wishes.alias {
            Some(_) if self.is_a_set => self.keys.clone(),
            _ => self.candidates()?,
        };
        let named = match wishes.alias {
            Some(alias) => self.best_answers_to(&all, alias, wishes.usage),
            None => all.iter().collect(),
        };
        let key = match named[..] {
            [] if all.is_empty() => return Err(ImportError::NothingUsable.into()),
            [] if all.len() == 1 => {
                return Err(ImportError::UnknownAlias(self.describe(&all)).into());
            }
            [first, ref others @ ..] if others.iter().all(|other| other.is_same_key(first)) => {
                first.key.clone()?
            }
            // No alias would help.
            [first, ..] if named.iter().all(|each| each.key.is_err()) => first.key.clone()?,
            _ => return Err(ImportError::SeveralKeys(self.describe(&all)).into()),
        };
        self.with_chain(key, wishes.alias)
    }

    /// A set may give one `kid` to several keys, or list a key with and without its private half.
    fn best_answers_to<'a>(
        &self,
        all: &'a [Candidate],
        alias: &str,
        usage: Option<Use>,
    ) -> Vec<&'a Candidate> {
        let mut named: Vec<_> = all
            .iter()
            .filter(|each| self.answers_to(each, alias))
            .collect();
        let mut prefer = |is_better: &dyn Fn(&Candidate) -> bool| {
            if named.iter().any(|each| is_better(each)) {
                named.retain(|each| is_better(each));
            }
        };
        prefer(&|each| each.name.as_deref() == Some(alias));
        prefer(&|each| each.key.is_ok());
        prefer(&|each| usage.is_some() && each.key.as_ref().is_ok_and(|key| key.usage == usage));
        prefer(&|each| !each.is_public());
        named
    }

    fn with_chain(&self, key: NewKey, alias: Option<&str>) -> Result<NewKey> {
        if self.certificates.is_empty() || !key.chain.is_empty() {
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
        let certified = leaf.key.as_ref().ok();
        Ok(NewKey {
            chain: leaf.chain(&self.certificates),
            pss_alg: key.pss_alg.or(certified.and_then(|key| key.pss_alg)),
            has_odd_pss_parameters: key.has_odd_pss_parameters
                || certified.is_some_and(|key| key.has_odd_pss_parameters),
            ..key
        })
    }

    /// The private keys; without any, the public keys; without those, the keys of the leaf
    /// certificates.
    fn candidates(&self) -> Result<Vec<Candidate>> {
        let (public, private): (Vec<_>, Vec<_>) =
            self.keys.iter().cloned().partition(Candidate::is_public);
        if let ([only], Some(_)) = (&private[..], public.first()) {
            if self.is_a_set && only.key.is_err() {
                return Ok(self.keys.clone());
            }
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

    /// Authorities beside leaves that they did not issue. They may be roots, so they are no keys to
    /// trust, but whoever takes every key should hear of them.
    fn idle_authorities(&self) -> Vec<Candidate> {
        let all = &self.certificates;
        let has_a_leaf = all.iter().any(|each| !each.is_authority);
        let is_idle = |one: &&ParsedCertificate| {
            let issued = |other: &ParsedCertificate| {
                other.public_key() != one.public_key() && one.is_named_by(other)
            };
            has_a_leaf && one.is_authority && !all.iter().any(issued)
        };
        let refuse = |authority: &ParsedCertificate| Candidate {
            name: Some(authority.certificate.thumbprint()),
            key: Err(ImportError::AnAuthority.into()),
        };
        all.iter().filter(is_idle).map(refuse).collect()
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
            || candidate
                .leaf()
                .is_some_and(|leaf| has_thumbprint(leaf, alias))
    }

    fn describe(&self, candidates: &[Candidate]) -> String {
        let describe = |candidate: &Candidate| {
            let certificate = self.certificates_of(candidate.public()).next();
            let name = candidate
                .name
                .as_deref()
                .or(certificate.and_then(|certificate| certificate.name.as_deref()));
            let thumbprint = certificate
                .map(|leaf| &leaf.certificate)
                .or(candidate.leaf())
                .map(Certificate::thumbprint)
                .or(candidate.public().map(|key| base64::url(key.thumbprint())));
            format!(
                "{} ({})",
                name.map_or("unnamed".to_owned(), in_quotes),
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

    /// Only an entry of a set has its certificate with it.
    fn leaf(&self) -> Option<&Certificate> {
        self.key.as_ref().ok()?.chain.first()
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

/// A name in a file is no key that was pasted in the wrong place, however much it looks like one.
fn in_quotes(name: &str) -> String {
    let shown: String = name.chars().take(LONGEST_NAME_SHOWN).collect();
    format!("'{}'", shown.escape_debug())
}

/// By friendly name, or by thumbprint.
fn is_named(leaf: &ParsedCertificate, alias: &str) -> bool {
    leaf.name
        .as_deref()
        .is_some_and(|name| same_name(name, alias))
        || has_thumbprint(&leaf.certificate, alias)
}

/// With or without the colons and spaces that tools print.
fn has_thumbprint(certificate: &Certificate, alias: &str) -> bool {
    let digits: String = alias.chars().filter(char::is_ascii_alphanumeric).collect();
    hex::decode(digits)
        .is_ok_and(|digest| digest == certificate.sha1() || digest == certificate.sha256())
}

/// keytool stores aliases in lower case, whatever was typed.
fn same_name(name: &str, alias: &str) -> bool {
    name.trim().to_lowercase() == alias.to_lowercase()
}
