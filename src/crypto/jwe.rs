//! The compact serialisation of encrypted tokens (RFC 7516), with RSA-OAEP, ECDH-ES or a shared
//! key.

use super::Use;
use aws_lc_rs::aead::{self, Aad, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::cipher::{
    self, DecryptionContext, EncryptionContext, PaddedBlockDecryptingKey, PaddedBlockEncryptingKey,
    UnboundCipherKey,
};
use aws_lc_rs::error::Unspecified;
use aws_lc_rs::rsa::{self, OaepAlgorithm, OaepPublicEncryptingKey, PublicKeyComponents};
use aws_lc_rs::{hmac, iv::FixedLength};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use super::ecdh::Agreement;
use super::{Algorithm, Family, KeyPair, Material, PublicKey, RemoteKey, library_failure, random};
use crate::encoding::base64;
use crate::encoding::json::RawObject;
use crate::error::{Error, Result, quoted};
use crate::named::{Named, named_enum};

named_enum!(
/// A content encryption.
Cipher {
    A128Gcm = "A128GCM",
    A256Gcm = "A256GCM",
    A128CbcHs256 = "A128CBC-HS256",
    A256CbcHs512 = "A256CBC-HS512",
});

/// The keys for one token. The header must be written from them, before the content is encrypted.
pub struct Encrypter {
    /// For the header's `enc`.
    pub cipher: Cipher,
    /// For the header's `epk`.
    pub ephemeral_key: Option<PublicKey>,
    content_key: Zeroizing<Vec<u8>>,
    encrypted_key: Vec<u8>,
}

impl Encrypter {
    /// `extra_header` has the members that the caller adds. Key agreement goes by some of them.
    pub fn new(
        material: &Material,
        alg: Algorithm,
        wanted: Option<Cipher>,
        extra_header: &RawObject<'_>,
    ) -> Result<Self> {
        material.check_strength(alg)?;
        let cipher = wanted.unwrap_or(Cipher::for_key(material));
        let public = match material {
            Material::Secret(secret) if secret.expose().len() != cipher.key_len() => {
                return Err(Error::invalid(format!(
                    "'enc': {cipher} needs a secret of {} bytes, and the active key has {}",
                    cipher.key_len(),
                    secret.expose().len()
                )));
            }
            Material::Secret(secret) => {
                return Ok(Self {
                    cipher,
                    ephemeral_key: None,
                    content_key: Zeroizing::new(secret.expose().to_vec()),
                    encrypted_key: Vec::new(),
                });
            }
            Material::Pair(pair) => pair.public(),
            Material::Remote(RemoteKey { public, .. }) | Material::Public(public) => public,
        };
        let content_key = cipher.random_key();
        if alg.family() != Family::Ecdh {
            return Ok(Self {
                cipher,
                ephemeral_key: None,
                encrypted_key: encrypt_with_rsa(public, alg, &content_key)?,
                content_key,
            });
        }
        let agreement = cipher.agreement(alg, extra_header)?;
        let offer = agreement
            .offer(public, content_key)
            .map_err(library_failure)?;
        Ok(Self {
            cipher,
            ephemeral_key: Some(offer.ephemeral_key),
            content_key: offer.content_key,
            encrypted_key: offer.encrypted_key,
        })
    }

    /// The whole token. `header` is in base64url.
    pub fn encrypt(self, header: &str, plaintext: &[u8]) -> Result<String> {
        let content = self
            .cipher
            .encrypt(&self.content_key, header.as_bytes(), plaintext)
            .map_err(library_failure)?;
        let parts = [
            self.encrypted_key,
            content.iv,
            content.ciphertext,
            content.tag,
        ];
        Ok(format!("{header}.{}", parts.map(base64::url).join(".")))
    }
}

/// A well-formed token. Every way to fail from here on is the same `None`.
pub struct Encrypted<'a> {
    pub kid: Option<String>,
    alg: String,
    cipher: Cipher,
    /// In base64url, as the tag covers it.
    header: &'a str,
    header_json: String,
    encrypted_key: Vec<u8>,
    content: Content,
}

impl<'a> Encrypted<'a> {
    /// `None` too for a token that is compressed or has a critical extension.
    pub fn parse(token: &'a str) -> Option<Self> {
        let [header, encrypted_key, iv, ciphertext, tag] =
            token.splitn(5, '.').collect::<Vec<_>>().try_into().ok()?;
        let header_json = String::from_utf8(base64::decode_url(header)?).ok()?;
        let members = RawObject::parse(&header_json).ok()?;
        if members.get("zip").or(members.get("crit")).is_some() {
            return None;
        }
        Some(Self {
            kid: members.optional_string("kid")?,
            alg: members.get_as("alg")?,
            cipher: Cipher::parse_exactly(&members.get_as::<String>("enc")?)?,
            header,
            header_json: header_json.clone(),
            encrypted_key: base64::decode_url(encrypted_key)?,
            content: Content {
                iv: base64::decode_url(iv)?,
                ciphertext: base64::decode_url(ciphertext)?,
                tag: base64::decode_url(tag)?,
            },
        })
    }

    /// The plaintext, if the token is for this key and the algorithm that the key has for life.
    pub fn decrypt(&self, material: &Material, alg: Algorithm) -> Option<Vec<u8>> {
        if self.alg != alg.name() {
            return None;
        }
        let content_key = match material {
            Material::Secret(secret) if self.encrypted_key.is_empty() => {
                Zeroizing::new(secret.expose().to_vec())
            }
            Material::Pair(pair) if alg.family() == Family::Ecdh => self.agreed_key(pair, alg)?,
            Material::Pair(pair) => {
                // RFC 7516, 11.5: go on with a random key, so that bad padding looks like a bad
                // tag.
                let decoy = self.cipher.random_key();
                pair.decrypt(padding(alg)?, &self.encrypted_key)
                    .filter(|key| key.len() == decoy.len())
                    .unwrap_or(decoy)
            }
            Material::Secret(_) | Material::Remote(_) | Material::Public(_) => return None,
        };
        self.cipher
            .decrypt(&content_key, self.header.as_bytes(), &self.content)
    }

    fn agreed_key(&self, pair: &KeyPair, alg: Algorithm) -> Option<Zeroizing<Vec<u8>>> {
        let header = RawObject::parse(&self.header_json).ok()?;
        let agreement = self.cipher.agreement(alg, &header).ok()?;
        agreement.accept(pair, &header, &self.encrypted_key).ok()
    }
}

/// Names the `alg` or `enc` of a token if no key could read it. Its header is public, so this tells nothing.
pub fn unsupported_in(token: &str) -> Option<String> {
    let header = String::from_utf8(base64::decode_url(token.split('.').next()?)?).ok()?;
    let header = RawObject::parse(&header).ok()?;
    let (alg, enc) = (
        header.get_as::<String>("alg")?,
        header.get_as::<String>("enc")?,
    );
    if Algorithm::parse_exactly(&alg).is_none_or(|alg| alg.usage() != Use::Enc) {
        return Some(format!("its 'alg', {}, is not supported", quoted(&alg)));
    }
    let cause = || {
        format!(
            "its 'enc', {}, is not supported; use one of {}",
            quoted(&enc),
            Cipher::choices()
        )
    };
    Cipher::parse_exactly(&enc).is_none().then(cause)
}

struct Content {
    iv: Vec<u8>,
    ciphertext: Vec<u8>,
    tag: Vec<u8>,
}

enum Mode {
    Gcm(&'static aead::Algorithm),
    CbcHmac(&'static cipher::Algorithm, hmac::Algorithm),
}

impl Cipher {
    /// The content cipher that tokens for this key are written with.
    fn for_key(material: &Material) -> Self {
        match material {
            Material::Secret(secret) if secret.expose().len() == 16 => Self::A128Gcm,
            Material::Secret(secret) if secret.expose().len() == 64 => Self::A256CbcHs512,
            Material::Secret(_) | Material::Pair(_) | Material::Remote(_) | Material::Public(_) => {
                Self::A256Gcm
            }
        }
    }

    fn agreement(self, alg: Algorithm, header: &RawObject<'_>) -> Result<Agreement> {
        Agreement::new(alg, (self.name(), self.key_len()), header)
    }

    fn key_len(self) -> usize {
        match self {
            Self::A128Gcm => 16,
            Self::A256Gcm | Self::A128CbcHs256 => 32,
            Self::A256CbcHs512 => 64,
        }
    }

    fn mode(self) -> Mode {
        match self {
            Self::A128Gcm => Mode::Gcm(&aead::AES_128_GCM),
            Self::A256Gcm => Mode::Gcm(&aead::AES_256_GCM),
            Self::A128CbcHs256 => Mode::CbcHmac(&cipher::AES_128, hmac::HMAC_SHA256),
            Self::A256CbcHs512 => Mode::CbcHmac(&cipher::AES_256, hmac::HMAC_SHA512),
        }
    }

    fn random_key(self) -> Zeroizing<Vec<u8>> {
        let mut key = Zeroizing::new(vec![0; self.key_len()]);
        random::fill(&mut key);
        key
    }

    fn encrypt(self, key: &[u8], header: &[u8], plaintext: &[u8]) -> Result<Content, Unspecified> {
        let mut ciphertext = plaintext.to_vec();
        match self.mode() {
            Mode::Gcm(aes) => {
                let iv = random::bytes();
                let nonce = Nonce::assume_unique_for_key(iv);
                let key = LessSafeKey::new(UnboundKey::new(aes, key)?);
                let tag =
                    key.seal_in_place_separate_tag(nonce, Aad::from(header), &mut ciphertext)?;
                Ok(Content {
                    iv: iv.to_vec(),
                    ciphertext,
                    tag: tag.as_ref().to_vec(),
                })
            }
            Mode::CbcHmac(aes, hash) => {
                let iv = random::bytes::<16>();
                let (mac_key, aes_key) = key.split_at(key.len() / 2);
                let aes_key =
                    PaddedBlockEncryptingKey::cbc_pkcs7(UnboundCipherKey::new(aes, aes_key)?)?;
                let context = EncryptionContext::Iv128(FixedLength::from(iv));
                aes_key.less_safe_encrypt(&mut ciphertext, context)?;
                Ok(Content {
                    tag: cbc_tag(hash, mac_key, header, &iv, &ciphertext),
                    iv: iv.to_vec(),
                    ciphertext,
                })
            }
        }
    }

    fn decrypt(
        self,
        key: &[u8],
        header: &[u8],
        Content {
            iv,
            ciphertext,
            tag,
        }: &Content,
    ) -> Option<Vec<u8>> {
        if key.len() != self.key_len() {
            return None;
        }
        match self.mode() {
            Mode::Gcm(aes) if tag.len() == aes.tag_len() => {
                let key = LessSafeKey::new(UnboundKey::new(aes, key).ok()?);
                let mut buffer = [ciphertext.as_slice(), tag].concat();
                let nonce = Nonce::try_assume_unique_for_key(iv).ok()?;
                key.open_in_place(nonce, Aad::from(header), &mut buffer)
                    .ok()
                    .map(|plaintext| plaintext.to_vec())
            }
            Mode::Gcm(_) => None,
            Mode::CbcHmac(aes, hash) => {
                let (mac_key, aes_key) = key.split_at(key.len() / 2);
                // The tag comes first: padding is never looked at in a forged token.
                if !bool::from(cbc_tag(hash, mac_key, header, iv, ciphertext).ct_eq(tag)) {
                    return None;
                }
                let aes_key =
                    PaddedBlockDecryptingKey::cbc_pkcs7(UnboundCipherKey::new(aes, aes_key).ok()?)
                        .ok()?;
                let context = DecryptionContext::Iv128(FixedLength::try_from(iv.as_slice()).ok()?);
                aes_key
                    .decrypt(&mut ciphertext.clone(), context)
                    .ok()
                    .map(|plaintext| plaintext.to_vec())
            }
        }
    }
}

/// RFC 7518, 5.2.2.1.
fn cbc_tag(
    hash: hmac::Algorithm,
    mac_key: &[u8],
    header: &[u8],
    iv: &[u8],
    ciphertext: &[u8],
) -> Vec<u8> {
    let header_bits = (header.len() as u64 * 8).to_be_bytes();
    let tag = hmac::sign(
        &hmac::Key::new(hash, mac_key),
        &[header, iv, ciphertext, &header_bits].concat(),
    );
    tag.as_ref()[..mac_key.len()].to_vec()
}

fn padding(alg: Algorithm) -> Option<&'static OaepAlgorithm> {
    use Algorithm::*;
    match alg {
        RsaOaep => Some(&rsa::OAEP_SHA1_MGF1SHA1),
        RsaOaep256 => Some(&rsa::OAEP_SHA256_MGF1SHA256),
        Rs256 | Rs384 | Rs512 | Ps256 | Ps384 | Ps512 | Es256 | Es384 | Es512 | EdDsa => None,
        Hs256 | Hs384 | Hs512 | MlDsa44 | MlDsa65 | MlDsa87 => None,
        Dir | EcdhEsA256Kw | EcdhEsA128Kw | EcdhEs => None,
    }
}

/// With RSA-OAEP, by the hash of `alg`.
pub fn encrypt_with_rsa(public: &PublicKey, alg: Algorithm, content_key: &[u8]) -> Result<Vec<u8>> {
    let (PublicKey::Rsa { n, e }, Some(padding)) = (public, padding(alg)) else {
        return Err(alg.does_not_fit("this public key"));
    };
    let key = PublicKeyComponents { n, e }
        .try_into()
        .map_err(library_failure)?;
    let key = OaepPublicEncryptingKey::new(key).map_err(library_failure)?;
    let mut buffer = vec![0; key.ciphertext_size()];
    let encrypted = key
        .encrypt(padding, content_key, &mut buffer, None)
        .map_err(library_failure)?;
    Ok(encrypted.to_vec())
}
