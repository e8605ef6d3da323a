//! Key agreement for encrypted tokens: ECDH-ES, with or without key wrapping (RFC 7518, 4.6).

use aws_lc_rs::agreement::{self, PrivateKey, UnparsedPublicKey};
use aws_lc_rs::error::Unspecified;
use aws_lc_rs::kdf::{SskdfDigestAlgorithmId, get_sskdf_digest_algorithm, sskdf_digest};
use aws_lc_rs::key_wrap::{self, AesBlockCipher, KeyEncryptionKey, KeyWrap};
use zeroize::Zeroizing;

use super::{Algorithm, Curve, KeyPair, PublicKey, PublicParameters, UNCOMPRESSED_POINT};
use crate::encoding::base64;
use crate::encoding::json::RawObject;
use crate::error::{Error, Result};
use crate::named::Named;

/// What AES key wrap adds to a key, in bytes.
const WRAP_OVERHEAD: usize = 8;

type SecretBytes = Zeroizing<Vec<u8>>;

/// What both sides derive the same key from, besides their keys.
pub struct Agreement {
    /// `enc` if the derived key is the content key, and else `alg`.
    label: &'static str,
    key_len: usize,
    /// `None` if the derived key is the content key.
    wrapping: Option<&'static AesBlockCipher>,
    apu: Vec<u8>,
    apv: Vec<u8>,
}

/// The sender's side of an agreement.
pub struct Offer {
    /// For the header's `epk`.
    pub ephemeral_key: PublicKey,
    pub content_key: SecretBytes,
    pub encrypted_key: Vec<u8>,
}

impl Agreement {
    /// `enc` is the name and the key length of the content cipher. Of `header`, `apu` and `apv`
    /// are read.
    pub fn new(alg: Algorithm, enc: (&'static str, usize), header: &RawObject<'_>) -> Result<Self> {
        use Algorithm::*;
        let ((label, key_len), wrapping) = match alg {
            EcdhEs => (enc, None),
            EcdhEsA128Kw => ((alg.name(), 16), Some(&key_wrap::AES_128)),
            EcdhEsA256Kw => ((alg.name(), 32), Some(&key_wrap::AES_256)),
            Rs256 | Rs384 | Rs512 | Ps256 | Ps384 | Ps512 | Es256 | Es384 | Es512 | EdDsa
            | Hs256 | Hs384 | Hs512 | MlDsa44 | MlDsa65 | MlDsa87 | RsaOaep256 | RsaOaep | Dir => {
                return Err(alg.does_not_fit("key agreement"));
            }
        };
        Ok(Self {
            label,
            key_len,
            wrapping,
            apu: party_info(header, "apu")?,
            apv: party_info(header, "apv")?,
        })
    }

    /// Agrees on a key with `recipient`. `random_key` is the content key if one is wrapped.
    pub fn offer(
        &self,
        recipient: &PublicKey,
        random_key: SecretBytes,
    ) -> Result<Offer, Unspecified> {
        let curve = recipient.curve().ok_or(Unspecified)?;
        let ephemeral = PrivateKey::generate(scheme(curve)?)?;
        let point = ephemeral.compute_public_key()?;
        let derived = self.derive(&ephemeral, recipient)?;
        let (content_key, encrypted_key) = match self.wrapping {
            None => (derived, Vec::new()),
            Some(aes) => {
                let mut wrapped = vec![0; random_key.len() + WRAP_OVERHEAD];
                KeyEncryptionKey::new(aes, &derived)?.wrap(&random_key, &mut wrapped)?;
                (random_key, wrapped)
            }
        };
        Ok(Offer {
            ephemeral_key: PublicKey::point(curve, point.as_ref()).map_err(|_| Unspecified)?,
            content_key,
            encrypted_key,
        })
    }

    /// The content key of a token for `recipient`, with this header.
    pub fn accept(
        &self,
        recipient: &KeyPair,
        header: &RawObject<'_>,
        encrypted_key: &[u8],
    ) -> Result<SecretBytes, Unspecified> {
        let curve = recipient.public().curve().ok_or(Unspecified)?;
        let sender = ephemeral_key(header, curve).ok_or(Unspecified)?;
        let private = PrivateKey::from_private_key_der(scheme(curve)?, recipient.expose_pkcs8())?;
        let derived = self.derive(&private, &sender)?;
        match self.wrapping {
            None if encrypted_key.is_empty() => Ok(derived),
            None => Err(Unspecified),
            Some(aes) => {
                let len = encrypted_key.len().saturating_sub(WRAP_OVERHEAD);
                let mut content_key = Zeroizing::new(vec![0; len]);
                KeyEncryptionKey::new(aes, &derived)?.unwrap(encrypted_key, &mut content_key)?;
                Ok(content_key)
            }
        }
    }

    fn derive(&self, ours: &PrivateKey, theirs: &PublicKey) -> Result<SecretBytes, Unspecified> {
        let PublicKey::Point { curve, point } = theirs else {
            return Err(Unspecified);
        };
        let theirs = UnparsedPublicKey::new(scheme(*curve)?, point);
        // The Concat KDF of the RFC is NIST's one-step derivation.
        let kdf = get_sskdf_digest_algorithm(SskdfDigestAlgorithmId::Sha256).ok_or(Unspecified)?;
        agreement::agree(ours, theirs, Unspecified, |shared_secret| {
            let mut key = Zeroizing::new(vec![0; self.key_len]);
            sskdf_digest(kdf, shared_secret, &self.other_info(), &mut key)?;
            Ok(key)
        })
    }

    fn other_info(&self) -> Vec<u8> {
        let mut info = Vec::new();
        for field in [self.label.as_bytes(), &self.apu, &self.apv] {
            info.extend((field.len() as u32).to_be_bytes());
            info.extend(field);
        }
        let key_bits = self.key_len as u32 * 8;
        info.extend(key_bits.to_be_bytes());
        info
    }
}

fn party_info(header: &RawObject<'_>, name: &str) -> Result<Vec<u8>> {
    let bytes = match header.optional_string(name) {
        Some(None) => Some(Vec::new()),
        Some(Some(text)) => base64::decode_url(&text),
        None => None,
    };
    bytes.ok_or_else(|| Error::invalid(format!("'{name}' in 'header' must be base64url")))
}

/// `None` unless it lies on `curve`. Answers to points on other curves give the private key away.
fn ephemeral_key(header: &RawObject<'_>, curve: Curve) -> Option<PublicKey> {
    let epk: PublicParameters = header.get_as("epk")?;
    let coordinate = |text: Option<String>| {
        base64::decode_url(&text?).filter(|bytes| bytes.len() == curve.width())
    };
    epk.crv.filter(|named| *named == curve)?;
    let point = [
        vec![UNCOMPRESSED_POINT],
        coordinate(epk.x)?,
        coordinate(epk.y)?,
    ];
    PublicKey::point(curve, &point.concat()).ok()
}

fn scheme(curve: Curve) -> Result<&'static agreement::Algorithm, Unspecified> {
    match curve {
        Curve::P256 => Ok(&agreement::ECDH_P256),
        Curve::P384 => Ok(&agreement::ECDH_P384),
        Curve::P521 => Ok(&agreement::ECDH_P521),
        Curve::Ed25519 => Err(Unspecified),
    }
}
