//! One reader for every key file: it tells the format from the content and finds the key in it.

mod asn1;
mod bundle;
mod chain;
mod der;
mod dotnet;
mod error;
mod go;
mod json;
pub mod jwk;
mod key_der;
mod oid;
mod password;
mod pbe;
mod pem;
mod pkcs12;
#[cfg(test)]
mod tests;
mod xml;

use std::ops::RangeInclusive;
use std::sync::Arc;

use serde_json::Value;
use zeroize::Zeroizing;

use self::bundle::Bundle;
use self::chain::ParsedCertificate;
use self::der::AfterAKey;
use self::error::ImportError;
pub use self::go::is_readable_by_go;
use self::password::Password;
use crate::clock::Timestamp;
use crate::crypto::{Algorithm, Certificate, Material, PublicKey, Use};
use crate::encoding::json::parse_forgiving;
use crate::encoding::{base64, date, text};
use crate::error::{Code, Result};
use crate::named::Named;

const JKS_MAGIC: [u8; 4] = [0xfe, 0xed, 0xfe, 0xed];
const JCEKS_MAGIC: [u8; 4] = [0xce; 4];
const JSON_STARTS: [&str; 4] = ["{", "[", "//", "/*"];
const SSH_STARTS: [&str; 5] = [
    "ssh-rsa ",
    "ssh-ed25519 ",
    "ecdsa-sha2-",
    "PuTTY-User-Key",
    "---- BEGIN SSH2",
];
const PARTS_OF_A_JWE: usize = 5;

/// A key as it arrives, with whatever was said about it. A keyset gives the rest its defaults.
#[derive(Clone, Debug)]
pub struct NewKey {
    pub material: Arc<Material>,
    /// The leaf, then its issuers.
    pub chain: Vec<Certificate>,
    pub kid: Option<String>,
    /// A name that stood beside the key. It gives way if the keyset has the key by its thumbprint.
    pub suggested_kid: Option<String>,
    pub usage: Option<Use>,
    pub alg: Option<Algorithm>,
    pub nbf: Option<Timestamp>,
    pub exp: Option<Timestamp>,
    /// For a key that is typed as RSA-PSS: its default for signing.
    pub pss_alg: Option<Algorithm>,
    /// It is bound to a hash, a mask or a salt that no algorithm of JOSE has.
    pub has_odd_pss_parameters: bool,
}

impl NewKey {
    /// A key about which nothing was said.
    pub fn bare(material: Arc<Material>) -> Self {
        Self {
            material,
            chain: Vec::new(),
            kid: None,
            suggested_kid: None,
            usage: None,
            alg: None,
            nbf: None,
            exp: None,
            pss_alg: None,
            has_odd_pss_parameters: false,
        }
    }

    /// Takes the dates that it lacks from its certificate.
    fn with_certificate_dates(self) -> Self {
        let Some(validity) = self.chain.first().and_then(|leaf| validity(leaf.der())) else {
            return self;
        };
        Self {
            nbf: self.nbf.or(Some(*validity.start())),
            exp: self.exp.or(Some(*validity.end())),
            ..self
        }
    }
}

/// What a request says of the key that it wants from a file.
#[derive(Clone, Copy, Default)]
pub struct Wishes<'a> {
    pub alias: Option<&'a str>,
    pub usage: Option<Use>,
    pub alg: Option<Algorithm>,
    /// The use of the keys that the keyset has.
    pub keyset_usage: Option<Use>,
}

/// What a file is read for.
#[derive(Clone, Copy)]
enum Purpose<'a> {
    OneKey(Wishes<'a>),
    EveryKey,
}

/// One of the keys of a file.
pub struct SetEntry {
    /// Its name or thumbprint, for a message.
    pub label: String,
    pub key: Result<NewKey>,
}

/// The certificates of a file. Its keys are dropped.
pub struct CertificateFile(Bundle);

impl CertificateFile {
    /// Takes all that `read` takes, and is as slow.
    pub fn read(file: Value, password: &str) -> Result<Self> {
        let mut reader = Reader::new(password, Purpose::OneKey(Wishes::default()));
        reader.bundle.is_for_certificates = true;
        reader.request_member(file)?;
        Ok(Self(reader.bundle.without_keys()?))
    }

    /// The certificate of `key` that ends last, and then its issuers.
    pub fn chain_of(&self, key: &PublicKey) -> Option<Vec<Certificate>> {
        self.0.chain_of(key)
    }
}

/// Reads base64 of a file, PEM text or a JWK. Slow: a file can ask for millions of hash rounds.
pub fn read(key: Value, password: &str, wishes: Wishes<'_>) -> Result<NewKey> {
    let mut reader = Reader::new(password, Purpose::OneKey(wishes));
    reader.request_member(key)?;
    Ok(reader.bundle.choose(wishes)?.with_certificate_dates())
}

/// Like `read`, for every key of a file without a password. No key gets its certificate's dates,
/// since issuers go on signing after those.
pub fn read_set(key: Value) -> Result<Vec<SetEntry>> {
    let mut reader = Reader::new("", Purpose::EveryKey);
    without_a_password(reader.request_member(key))?;
    reader.bundle.into_entries()
}

/// Every certificate of a file, in its order. A key beside them is ignored.
pub fn read_certificates(file: &[u8]) -> Result<Vec<Certificate>> {
    let certificates = read_file(file)?.into_certificates();
    if certificates.is_empty() {
        return Err(ImportError::NoCertificate.into());
    }
    Ok(certificates)
}

/// The one private key of a file without a password, as PKCS#8. Certificates are ignored.
pub fn read_private_key(file: &[u8]) -> Result<Zeroizing<Vec<u8>>> {
    let key = read_file(file)?.without_certificates().only_key()?;
    match key.material.as_ref() {
        Material::Pair(pair) => Ok(Zeroizing::new(pair.expose_pkcs8().to_vec())),
        Material::Secret(_) | Material::Remote(_) | Material::Public(_) => {
            Err(ImportError::NoPrivateKey.into())
        }
    }
}

/// The public half of the one key or certificate in a file.
pub fn read_public_key(file: &[u8]) -> Result<PublicKey> {
    let key = read_file(file)?.only_key()?;
    Ok(key
        .material
        .public()
        .ok_or(ImportError::Unrecognised)?
        .clone())
}

/// The dates of a certificate. `None` if `der` is none.
pub fn validity(der: &[u8]) -> Option<RangeInclusive<Timestamp>> {
    let parsed = ParsedCertificate::new(None, der).ok()?;
    Some(parsed.not_before.clamp(1, date::LATEST)..=parsed.not_after.clamp(1, date::LATEST))
}

fn read_file(file: &[u8]) -> Result<Bundle> {
    let mut reader = Reader::new("", Purpose::OneKey(Wishes::default()));
    without_a_password(reader.file(file))?;
    Ok(reader.bundle)
}

/// For a caller that has no way to send one.
fn without_a_password(read: Result<()>) -> Result<()> {
    match read {
        Err(error) if error.code == Code::WrongPassword => Err(ImportError::NeedsNoPassword.into()),
        read => read,
    }
}

struct Reader<'a> {
    bundle: Bundle,
    password: Password,
    purpose: Purpose<'a>,
    base64_layers: u8,
}

impl<'a> Reader<'a> {
    /// Key Vault hands out a PFX as base64, which is then encoded once more for the request.
    const MAX_BASE64_LAYERS: u8 = 2;

    fn new(password: &str, purpose: Purpose<'a>) -> Self {
        Self {
            bundle: Bundle::default(),
            password: Password::new(password),
            purpose,
            base64_layers: 0,
        }
    }

    fn request_member(&mut self, key: Value) -> Result<()> {
        match key {
            Value::String(text) => self.text(&Zeroizing::new(text)),
            document => self.json(document),
        }
    }

    fn text(&mut self, text: &str) -> Result<()> {
        let text = text::trim_pasted(text);
        let begins = |starts: &[&str]| starts.iter().any(|start| text.starts_with(start));
        if text.is_empty() {
            return Err(ImportError::Empty.into());
        }
        let has_pem = pem::is_present(text);
        if begins(&JSON_STARTS) && text.contains('{') {
            match parse_forgiving(text) {
                Ok(document) => return self.json(document),
                Err(error) if !has_pem => return Err(ImportError::Jwk(error.message).into()),
                // PEM may stand in any text.
                Err(_) => {}
            }
        }
        // PEM in a comment or an extension is not what such a document is about.
        if begins(&["<"]) && (!has_pem || xml::has_key_elements(text)) {
            self.xml(text)
        } else if has_pem {
            pem::read(text, &mut self.password, &mut self.bundle)
        } else if begins(&SSH_STARTS) {
            Err(ImportError::OpenSsh.into())
        } else if begins(&["ey"]) && text.split('.').count() == PARTS_OF_A_JWE {
            Err(ImportError::EncryptedJwk.into())
        } else {
            let data_url = text
                .strip_prefix("data:")
                .and_then(|url| url.split_once(','));
            self.base64(data_url.map_or(text, |(_, data)| data))
        }
    }

    fn xml(&mut self, text: &str) -> Result<()> {
        let mut jwks = xml::read(text)?;
        // Metadata lists an encryption certificate beside the signing one.
        if let Purpose::OneKey(wishes @ Wishes { alias: None, .. }) = self.purpose {
            let asked_for = wishes.usage.or(wishes.alg.map(Algorithm::usage));
            let usage = asked_for.or(wishes.keyset_usage).unwrap_or(Use::Sig);
            // A descriptor that names no use is for both.
            for wanted in [usage.name().into(), Value::Null] {
                if jwks.iter().any(|jwk| jwk["use"] == wanted) {
                    jwks.retain(|jwk| jwk["use"] == wanted);
                }
            }
        }
        self.jwk_set(jwks)
    }

    fn base64(&mut self, encoded: &str) -> Result<()> {
        self.base64_layers += 1;
        match base64::decode_any(encoded).map(Zeroizing::new) {
            Some(bytes) if self.base64_layers <= Self::MAX_BASE64_LAYERS => self.file(&bytes),
            _ => Err(ImportError::Unrecognised.into()),
        }
    }

    fn file(&mut self, bytes: &[u8]) -> Result<()> {
        match bytes {
            _ if bytes.starts_with(&JKS_MAGIC) || bytes.starts_with(&JCEKS_MAGIC) => {
                Err(ImportError::JavaKeystore.into())
            }
            // A SEQUENCE begins like the text "0", but its length or first member is not printable.
            [0x30, 0x80..=0xff, ..]
            | [0x30, 1..=0x7f, 0x02 | 0x06, ..]
            | [0x30, 1..=0x7f, 0x30, _, 0x06, ..]
                if !is_pem_text(bytes) =>
            {
                der::read(
                    bytes,
                    AfterAKey::Padding,
                    &mut self.password,
                    &mut self.bundle,
                )
            }
            _ => self.text(&Zeroizing::new(
                text::decode_ascii_parts(bytes).into_owned(),
            )),
        }
    }
}

/// Text such as "0é" begins as DER does. But DER holds the tag of an integer or an OID, and text
/// holds neither byte.
fn is_pem_text(bytes: &[u8]) -> bool {
    !bytes.iter().any(|byte| matches!(byte, 0x02 | 0x06))
        && pem::is_present(&Zeroizing::new(
            text::decode_ascii_parts(bytes).into_owned(),
        ))
}
