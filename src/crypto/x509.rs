//! Writing self-signed certificates (RFC 5280) and signing requests (RFC 2986).
//!
//! Each is made in two steps, since the key that signs it may be in a provider.

use std::ops::RangeInclusive;
use std::time::Duration;

use der::asn1::{Any, BitString, Ia5String, ObjectIdentifier, OctetString, SetOfVec, UintRef};
use der::oid::AssociatedOid;
use der::oid::db::{fips204, rfc5912, rfc8410};
use der::{DateTime, Decode, Encode, Sequence};
use rsa::pkcs1::RsaPublicKeyRef;
use x509_cert::attr::Attribute;
use x509_cert::ext::Extension;
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::ext::pkix::{
    BasicConstraints, KeyUsage, KeyUsages, SubjectAltName, SubjectKeyIdentifier,
};
use x509_cert::name::RdnSequence;
use x509_cert::request::ExtensionReq;
use x509_cert::serial_number::SerialNumber;
use x509_cert::spki::{AlgorithmIdentifierOwned, SubjectPublicKeyInfoOwned};
use x509_cert::time::{Time, Validity};

use super::{
    Algorithm, Curve, KeyType, MlDsa, PublicKey, Subject, Use, library_failure, random, sha256,
};
use crate::clock::Timestamp;
use crate::error::{Error, Result, quoted};
use core::net::IpAddr;

/// Versions count from 0.
const CERTIFICATE_VERSION_3: u8 = 2;
const REQUEST_VERSION_1: u8 = 0;
const SERIAL_NUMBER_BYTES: usize = 16;
/// RFC 7093, 2.
const KEY_ID_BYTES: usize = 20;
/// The most names in one request.
pub const MAX_DNS_NAMES: usize = 100;
const LONGEST_DNS_NAME: usize = 253;
const LONGEST_DNS_LABEL: usize = 63;

/// A certificate or a request that lacks only the signature of its own key.
#[derive(Clone, Debug)]
pub struct Unsigned {
    /// What the key must sign.
    pub message: Vec<u8>,
    /// The one that the most software takes, whatever the key signs tokens with.
    pub alg: Algorithm,
    identifier: AlgorithmIdentifierOwned,
}

#[derive(Sequence)]
struct TbsCertificate {
    #[asn1(context_specific = "0")]
    version: u8,
    serial_number: SerialNumber,
    signature: AlgorithmIdentifierOwned,
    issuer: RdnSequence,
    validity: Validity,
    subject: RdnSequence,
    public_key: SubjectPublicKeyInfoOwned,
    #[asn1(context_specific = "3")]
    extensions: Vec<Extension>,
}

#[derive(Sequence)]
struct CertificationRequestInfo {
    version: u8,
    subject: RdnSequence,
    public_key: SubjectPublicKeyInfoOwned,
    #[asn1(context_specific = "0", tag_mode = "IMPLICIT")]
    attributes: SetOfVec<Attribute>,
}

#[derive(Sequence)]
struct Signed {
    content: Any,
    algorithm: AlgorithmIdentifierOwned,
    signature: BitString,
}

#[derive(Sequence)]
struct EcdsaSignature<'a> {
    r: UintRef<'a>,
    s: UintRef<'a>,
}

impl Unsigned {
    /// A certificate that is no authority's.
    pub fn certificate(
        key: &PublicKey,
        usage: Use,
        subject: &Subject,
        validity: RangeInclusive<Timestamp>,
    ) -> Result<Self> {
        let name = subject.to_name()?;
        Self::new(key, |signature| {
            let public_key = public_key_info(key)?;
            let content = TbsCertificate {
                version: CERTIFICATE_VERSION_3,
                serial_number: SerialNumber::new(&random::bytes::<SERIAL_NUMBER_BYTES>())?,
                signature: signature.clone(),
                issuer: name.clone(),
                validity: Validity::new(time(*validity.start())?, time(*validity.end())?),
                subject: name,
                extensions: extensions(&public_key, key_usage(key, usage))?,
                public_key,
            };
            content.to_der()
        })
    }

    /// A request that an authority certify the key.
    pub fn request(key: &PublicKey, subject: &Subject, dns_names: &[String]) -> Result<Self> {
        let name = subject.to_name()?;
        let dns_names = read_dns_names(dns_names)?;
        Self::new(key, |_| {
            let mut attributes = SetOfVec::new();
            if !dns_names.is_empty() {
                let wanted = ExtensionReq(vec![extension(&SubjectAltName(dns_names), false)?]);
                attributes.insert(wanted.try_into()?)?;
            }
            let content = CertificationRequestInfo {
                version: REQUEST_VERSION_1,
                subject: name,
                public_key: public_key_info(key)?,
                attributes,
            };
            content.to_der()
        })
    }

    /// The whole of it, in DER. `signature` is as a JWS would hold it.
    pub fn with_signature(&self, signature: &[u8]) -> Result<Vec<u8>> {
        let encode = || {
            let signature = if self.alg.key_type() == KeyType::Ec {
                let (r, s) = signature.split_at(signature.len() / 2);
                let (r, s) = (UintRef::new(r)?, UintRef::new(s)?);
                EcdsaSignature { r, s }.to_der()?
            } else {
                signature.to_vec()
            };
            let signed = Signed {
                content: Any::from_der(&self.message)?,
                algorithm: self.identifier.clone(),
                signature: BitString::from_bytes(&signature)?,
            };
            signed.to_der()
        };
        encode().map_err(library_failure)
    }

    fn new(
        key: &PublicKey,
        write: impl FnOnce(&AlgorithmIdentifierOwned) -> der::Result<Vec<u8>>,
    ) -> Result<Self> {
        let identifier = signature_identifier(key);
        Ok(Self {
            message: write(&identifier).map_err(library_failure)?,
            alg: key.choose_algorithm(None, Use::Sig)?,
            identifier,
        })
    }
}

impl PublicKey {
    /// As a SubjectPublicKeyInfo, in DER.
    pub fn to_der(&self) -> Result<Vec<u8>> {
        let der = public_key_info(self).and_then(|info| info.to_der());
        der.map_err(library_failure)
    }
}

/// That of the key's default algorithm for signing.
fn signature_identifier(key: &PublicKey) -> AlgorithmIdentifierOwned {
    let (oid, parameters) = match key {
        PublicKey::Rsa { .. } => (rfc5912::SHA_256_WITH_RSA_ENCRYPTION, Some(Any::null())),
        PublicKey::Point { curve, .. } => match curve {
            Curve::P256 => (rfc5912::ECDSA_WITH_SHA_256, None),
            Curve::P384 => (rfc5912::ECDSA_WITH_SHA_384, None),
            Curve::P521 => (rfc5912::ECDSA_WITH_SHA_512, None),
            Curve::Ed25519 => (rfc8410::ID_ED_25519, None),
        },
        PublicKey::MlDsa { set, .. } => (oid_of(*set), None),
    };
    AlgorithmIdentifierOwned { oid, parameters }
}

fn public_key_info(key: &PublicKey) -> der::Result<SubjectPublicKeyInfoOwned> {
    let on = |curve: ObjectIdentifier| (rfc5912::ID_EC_PUBLIC_KEY, Some(Any::from(curve)));
    let ((oid, parameters), bytes) = match key {
        PublicKey::Rsa { n, e } => {
            let numbers = RsaPublicKeyRef {
                modulus: UintRef::new(n)?,
                public_exponent: UintRef::new(e)?,
            };
            let identifier = (rfc5912::RSA_ENCRYPTION, Some(Any::null()));
            (identifier, numbers.to_der()?)
        }
        PublicKey::Point { curve, point } => {
            let identifier = match curve {
                Curve::P256 => on(rfc5912::SECP_256_R_1),
                Curve::P384 => on(rfc5912::SECP_384_R_1),
                Curve::P521 => on(rfc5912::SECP_521_R_1),
                Curve::Ed25519 => (rfc8410::ID_ED_25519, None),
            };
            (identifier, point.clone())
        }
        PublicKey::MlDsa { set, key } => ((oid_of(*set), None), key.clone()),
    };
    Ok(SubjectPublicKeyInfoOwned {
        algorithm: AlgorithmIdentifierOwned { oid, parameters },
        subject_public_key: BitString::from_bytes(&bytes)?,
    })
}

fn oid_of(set: MlDsa) -> ObjectIdentifier {
    match set {
        MlDsa::Set44 => fips204::ID_ML_DSA_44,
        MlDsa::Set65 => fips204::ID_ML_DSA_65,
        MlDsa::Set87 => fips204::ID_ML_DSA_87,
    }
}

fn key_usage(key: &PublicKey, usage: Use) -> KeyUsages {
    match usage {
        Use::Sig => KeyUsages::DigitalSignature,
        Use::Enc if key.key_type() == KeyType::Ec => KeyUsages::KeyAgreement,
        Use::Enc => KeyUsages::KeyEncipherment,
    }
}

fn extensions(key: &SubjectPublicKeyInfoOwned, usage: KeyUsages) -> der::Result<Vec<Extension>> {
    let no_authority = BasicConstraints {
        ca: false,
        path_len_constraint: None,
    };
    let digest = sha256(key.subject_public_key.raw_bytes());
    let key_id = SubjectKeyIdentifier(OctetString::new(&digest[..KEY_ID_BYTES])?);
    Ok(vec![
        extension(&no_authority, true)?,
        extension(&KeyUsage(usage.into()), true)?,
        extension(&key_id, false)?,
    ])
}

fn extension<T: AssociatedOid + Encode>(value: &T, critical: bool) -> der::Result<Extension> {
    Ok(Extension {
        extn_id: T::OID,
        critical,
        extn_value: OctetString::new(value.to_der()?)?,
    })
}

fn time(at: Timestamp) -> der::Result<Time> {
    DateTime::from_unix_duration(Duration::from_secs(at.unsigned_abs())).map(Time::from)
}

fn read_dns_names(names: &[String]) -> Result<Vec<GeneralName>> {
    if names.len() > MAX_DNS_NAMES {
        return Err(Error::invalid(format!(
            "'dnsNames' has more than {MAX_DNS_NAMES} names"
        )));
    }
    let read = |name: &String| {
        let name = name.trim();
        if name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok() {
            return Err(Error::invalid(format!(
                "{} in 'dnsNames' is an IP address, which no verifier takes for a host name; leave it out",
                quoted(name)
            )));
        }
        let ascii = Ia5String::new(name).ok().filter(|_| is_a_dns_name(name));
        ascii.map(GeneralName::DnsName).ok_or_else(|| {
            Error::invalid(format!(
                "{} in 'dnsNames' is no host name; write it as example.com, with other letters \
                 than ASCII's in their xn-- form",
                quoted(name)
            ))
        })
    };
    names.iter().map(read).collect()
}

fn is_a_dns_name(name: &str) -> bool {
    let is_a_label = |label: &str| {
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
        (1..=LONGEST_DNS_LABEL).contains(&label.len()) && label.bytes().all(is_allowed)
    };
    let without_wildcard = name.strip_prefix("*.").unwrap_or(name);
    name.len() <= LONGEST_DNS_NAME && without_wildcard.split('.').all(is_a_label)
}
