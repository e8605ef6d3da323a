//! What a key is made of: a secret, a key pair here or in a provider, or a public key alone.

use std::fmt;

use aws_lc_rs::hmac;
use jsonwebtoken::DecodingKey;
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use super::{
    Algorithm, Curve, Digest, Family, KeyPair, KeyType, Kind, PublicKey, RemoteKey, Use, sha256,
};
use crate::error::{Code, Error, Result};

/// A key without its name, dates or algorithm.
#[derive(Debug)]
pub enum Material {
    Secret(Secret),
    Pair(KeyPair),
    Remote(RemoteKey),
    Public(PublicKey),
}

impl Material {
    /// A keyset holds one kind. It makes no difference where a pair's private half is.
    pub fn kind(&self) -> Kind {
        match self {
            Self::Secret(_) => Kind::Secrets,
            Self::Pair(_) | Self::Remote(_) => Kind::Pairs,
            Self::Public(_) => Kind::PublicKeys,
        }
    }

    /// `None` for a secret.
    pub fn public(&self) -> Option<&PublicKey> {
        match self {
            Self::Secret(_) => None,
            Self::Pair(pair) => Some(pair.public()),
            Self::Remote(RemoteKey { public, .. }) | Self::Public(public) => Some(public),
        }
    }

    /// `None` unless its private half is in a provider.
    pub fn remote(&self) -> Option<&RemoteKey> {
        match self {
            Self::Remote(key) => Some(key),
            Self::Secret(_) | Self::Pair(_) | Self::Public(_) => None,
        }
    }

    /// Its `kty`.
    pub fn key_type(&self) -> KeyType {
        match self {
            Self::Secret(_) => KeyType::Oct,
            Self::Pair(pair) => pair.public().key_type(),
            Self::Remote(RemoteKey { public, .. }) | Self::Public(public) => public.key_type(),
        }
    }

    /// Its `crv`, if it has one.
    pub fn curve(&self) -> Option<Curve> {
        self.public()?.curve()
    }

    /// The algorithm that was asked for, if it fits the key, or else the key's default.
    pub fn choose_algorithm(&self, wanted: Option<Algorithm>, usage: Use) -> Result<Algorithm> {
        match self.public() {
            Some(public) => public.choose_algorithm(wanted, usage),
            None => Algorithm::choose(wanted, usage, KeyType::Oct, None),
        }
    }

    /// Equal for equal material. For a secret it must never be shown, as it lets guesses be tested.
    pub fn digest(&self) -> Digest {
        match self {
            Self::Secret(secret) => sha256(secret.expose()),
            Self::Pair(pair) => pair.public().thumbprint(),
            Self::Remote(RemoteKey { public, .. }) | Self::Public(public) => public.thumbprint(),
        }
    }

    /// Whether it is a key file that was taken for a secret. Whoever has that file can sign.
    pub fn is_a_secret_in_pem(&self) -> bool {
        let is_a_start = |bytes: &[u8]| bytes == b"-----BEGIN ";
        matches!(self, Self::Secret(secret) if secret.expose().windows(11).any(is_a_start))
    }

    /// How many bytes a signature has.
    pub fn signature_len(&self, alg: Algorithm) -> usize {
        match alg.family() {
            Family::Rsa => self
                .public()
                .and_then(PublicKey::rsa_bits)
                .unwrap_or(0)
                .div_ceil(8),
            Family::OnCurve(curve) => 2 * curve.width(),
            Family::MlDsa(set) => set.scheme().signature_len(),
            Family::Secret { len } => len,
            Family::Ecdh => 0,
        }
    }

    /// Refuses a secret whose length does not suit the algorithm.
    pub fn check_strength(&self, alg: Algorithm) -> Result<()> {
        let Self::Secret(secret) = self else {
            return Ok(());
        };
        let len = secret.expose().len();
        let needed = match (alg.usage(), alg.family()) {
            (Use::Enc, _) if !matches!(len, 16 | 32 | 64) => {
                "16, 32 or 64 bytes to encrypt".to_owned()
            }
            (Use::Sig, Family::Secret { len: shortest }) if len < shortest => {
                format!("{shortest} bytes or more to sign with {alg}")
            }
            (Use::Enc | Use::Sig, _) => return Ok(()),
        };
        Err(Code::WeakKey.because(format!(
            "the secret has {len} bytes and needs {needed}; upload or generate another"
        )))
    }

    /// The signature as a JWS holds it. For a remote key, ask its provider instead.
    pub fn sign(&self, alg: Algorithm, message: &[u8]) -> Result<Vec<u8>> {
        self.check_strength(alg)?;
        match self {
            Self::Pair(pair) => pair.sign(alg, message),
            Self::Remote(_) | Self::Public(_) => Err(no_private_key()),
            Self::Secret(secret) => {
                let hash = hmac_of(alg).ok_or_else(|| alg.does_not_fit("a secret"))?;
                Ok(hmac::sign(&hmac::Key::new(hash, secret.expose()), message)
                    .as_ref()
                    .to_vec())
            }
        }
    }

    /// False too if `alg` does not fit the key.
    pub fn verify(&self, alg: Algorithm, message: &[u8], signature: &[u8]) -> bool {
        match self {
            Self::Secret(secret) => DecodingKey::from_secret(secret.expose())
                .is_ok_and(|key| super::public::verify_with(&key, alg, message, signature)),
            Self::Pair(pair) => pair.public().verify(alg, message, signature),
            Self::Remote(RemoteKey { public, .. }) | Self::Public(public) => {
                public.verify(alg, message, signature)
            }
        }
    }

    /// Refuses a public key alone.
    pub fn require_private(&self) -> Result<()> {
        if self.kind() == Kind::PublicKeys {
            Err(no_private_key())
        } else {
            Ok(())
        }
    }
}

/// A key pair equals its own public half: disabling one must disable the other.
impl PartialEq for Material {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Secret(ours), Self::Secret(theirs)) => ours == theirs,
            _ => self.public() == other.public(),
        }
    }
}

fn hmac_of(alg: Algorithm) -> Option<hmac::Algorithm> {
    use Algorithm::*;
    match alg {
        Hs256 => Some(hmac::HMAC_SHA256),
        Hs384 => Some(hmac::HMAC_SHA384),
        Hs512 => Some(hmac::HMAC_SHA512),
        Rs256 | Rs384 | Rs512 | Ps256 | Ps384 | Ps512 | Es256 | Es384 | Es512 | EdDsa => None,
        MlDsa44 | MlDsa65 | MlDsa87 => None,
        RsaOaep256 | RsaOaep | Dir | EcdhEsA256Kw | EcdhEsA128Kw | EcdhEs => None,
    }
}

fn no_private_key() -> Error {
    Code::NoPrivateKey
        .because("this keyset holds public keys alone; use a keyset that has the private key")
}

/// Bytes that are wiped on drop, compared in constant time, and never printed.
#[derive(Clone)]
pub struct Secret(Zeroizing<Vec<u8>>);

impl Secret {
    const MAX_LEN: usize = 16 * 1024;

    /// Refuses an empty or overlong secret.
    pub fn new(bytes: Vec<u8>) -> Result<Self> {
        let secret = Self(Zeroizing::new(bytes));
        match secret.0.len() {
            0 => Err(Error::invalid("'k' is empty; send the secret")),
            1..=Self::MAX_LEN => Ok(secret),
            _ => Err(Code::LimitExceeded.because(format!(
                "'k' is longer than the {} KiB that a secret may have",
                Self::MAX_LEN / 1024
            ))),
        }
    }

    /// For a cryptographic call, sealing or export, and never for a message.
    pub fn expose(&self) -> &[u8] {
        &self.0
    }
}

impl PartialEq for Secret {
    fn eq(&self, other: &Self) -> bool {
        self.expose().ct_eq(other.expose()).into()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}
