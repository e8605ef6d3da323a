//! One reader for every key file: it tells the format from the content and finds the key in it.

mod asn1;
mod bundle;
mod chain;
mod der;
mod error;
pub mod jwk;
mod key_der;
mod oid;
mod password;
mod pbe;
mod pem;
mod pkcs12;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use serde_json::Value;
use zeroize::Zeroizing;

use self::bundle::Bundle;
use self::chain::ParsedCertificate;
use self::error::ImportError;
use self::password::Password;
use crate::clock::Timestamp;
use crate::crypto::{Algorithm, Certificate, Material, Use};
use crate::encoding::{base64, json, text};
use crate::error::{Code, Result};

const JKS_MAGIC: [u8; 4] = [0xfe, 0xed, 0xfe, 0xed];
const JCEKS_MAGIC: [u8; 4] = [0xce; 4];

/// A key as it arrives, with whatever was said about it. A keyset gives the rest its defaults.
#[derive(Clone, Debug)]
pub struct NewKey {
    pub material: Arc<Material>,
    /// The leaf, then its issuers.
    pub chain: Vec<Certificate>,
    pub kid: Option<String>,
    pub usage: Option<Use>,
    pub alg: Option<Algorithm>,
    pub nbf: Option<Timestamp>,
    pub exp: Option<Timestamp>,
    /// The key is typed as RSA-PSS, so PS256 is its default for signing.
    pub prefers_pss: bool,
}

impl NewKey {
    /// A key about which nothing was said.
    pub fn bare(material: Arc<Material>) -> Self {
        Self {
            material,
            chain: Vec::new(),
            kid: None,
            usage: None,
            alg: None,
            nbf: None,
            exp: None,
            prefers_pss: false,
        }
    }
}

/// Reads base64 of a file, PEM text or a JWK. Slow: a file can ask for millions of hash rounds.
pub fn read(key: Value, password: &str, alias: Option<&str>) -> Result<NewKey> {
    let mut reader = Reader {
        bundle: Bundle::default(),
        password: Password::new(password),
    };
    match key {
        Value::String(text) => reader.text(&Zeroizing::new(text), 0)?,
        Value::Object(_) => jwk::read_all(key, &mut reader.bundle)?,
        _ => return Err(ImportError::Unrecognised.into()),
    }
    reader.bundle.choose(alias)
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
    let key = read_file(file)?.without_certificates().choose(None)?;
    match key.material.as_ref() {
        Material::Pair(pair) => Ok(Zeroizing::new(pair.expose_pkcs8().to_vec())),
        Material::Secret(_) | Material::Public(_) => Err(ImportError::NoPrivateKey.into()),
    }
}

/// Whether `der` is a certificate whose dates include `at`.
pub fn is_valid_at(der: &[u8], at: Timestamp) -> bool {
    ParsedCertificate::new(None, der)
        .is_ok_and(|parsed| (parsed.not_before..=parsed.not_after).contains(&at))
}

fn read_file(file: &[u8]) -> Result<Bundle> {
    let mut reader = Reader {
        bundle: Bundle::default(),
        password: Password::new(""),
    };
    match reader.file(file, 0) {
        Err(error) if error.code == Code::WrongPassword => Err(ImportError::NeedsNoPassword.into()),
        read => read.map(|()| reader.bundle),
    }
}

struct Reader {
    bundle: Bundle,
    password: Password,
}

impl Reader {
    /// Key Vault hands out a PFX as base64, which is then encoded once more for the request.
    const MAX_BASE64_LAYERS: u8 = 2;

    fn text(&mut self, text: &str, layers: u8) -> Result<()> {
        let text = text.trim_matches(|c| text::is_blank(c) || matches!(c, '"' | '\''));
        if text.is_empty() {
            return Err(ImportError::Empty.into());
        }
        if pem::is_present(text) {
            return pem::read(text, &mut self.password, &mut self.bundle);
        }
        if ["{", "//", "/*"]
            .iter()
            .any(|start| text.starts_with(start))
            && text.contains('{')
        {
            let value =
                json::parse_forgiving(text).map_err(|error| ImportError::Jwk(error.message))?;
            return jwk::read_all(value, &mut self.bundle);
        }
        if [
            "ssh-rsa ",
            "ssh-ed25519 ",
            "ecdsa-sha2-",
            "PuTTY-User-Key",
            "---- BEGIN SSH2",
        ]
        .iter()
        .any(|start| text.starts_with(start))
        {
            return Err(ImportError::OpenSsh.into());
        }
        let encoded = text
            .strip_prefix("data:")
            .and_then(|url| url.split_once(','))
            .map_or(text, |(_, data)| data);
        match base64::decode_any(encoded).map(Zeroizing::new) {
            Some(bytes) if layers < Self::MAX_BASE64_LAYERS => self.file(&bytes, layers + 1),
            _ => Err(ImportError::Unrecognised.into()),
        }
    }

    fn file(&mut self, bytes: &[u8], layers: u8) -> Result<()> {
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
                der::read(bytes, &mut self.password, &mut self.bundle)
            }
            _ => self.text(
                &Zeroizing::new(text::decode_ascii_parts(bytes).into_owned()),
                layers,
            ),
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
