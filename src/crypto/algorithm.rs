//! The JOSE vocabulary, and which algorithm goes with which key.

use crate::error::{Code, Error, Result};
use crate::named::{Named, named_enum};

named_enum!(
    /// `sig` for signatures, or `enc` for encryption.
    Use {
        Sig = "sig" | "signature",
        Enc = "enc" | "encryption",
    }
);

named_enum!(
    /// A type of key: `OKP` is Ed25519, `AKP` is ML-DSA, and `oct` is a secret.
    KeyType {
        Rsa = "RSA",
        Ec = "EC",
        Okp = "OKP",
        Oct = "oct" | "secret",
        Akp = "AKP" | "ML-DSA",
    }
);

named_enum!(
    /// An elliptic curve.
    Curve {
        P256 = "P-256" | "P256" | "prime256v1" | "secp256r1",
        P384 = "P-384" | "P384" | "secp384r1",
        P521 = "P-521" | "P521" | "secp521r1",
        Ed25519 = "Ed25519",
    }
);

named_enum!(
    /// An algorithm, as JOSE names it. Of those that fit a key, the first is its default.
    Algorithm {
        Rs256 = "RS256",
        Rs384 = "RS384",
        Rs512 = "RS512",
        Ps256 = "PS256",
        Ps384 = "PS384",
        Ps512 = "PS512",
        Es256 = "ES256",
        Es384 = "ES384",
        Es512 = "ES512",
        EdDsa = "EdDSA" | "Ed25519",
        Hs256 = "HS256",
        Hs384 = "HS384",
        Hs512 = "HS512",
        RsaOaep256 = "RSA-OAEP-256",
        RsaOaep = "RSA-OAEP",
        Dir = "dir" | "A128GCM" | "A256GCM" | "A128CBC-HS256" | "A256CBC-HS512",
        EcdhEsA256Kw = "ECDH-ES+A256KW",
        EcdhEsA128Kw = "ECDH-ES+A128KW",
        EcdhEs = "ECDH-ES",
        MlDsa65 = "ML-DSA-65",
        MlDsa44 = "ML-DSA-44",
        MlDsa87 = "ML-DSA-87",
    }
);

named_enum!(
    /// What all the keys of a keyset are.
    Kind {
        Secrets = "secrets",
        Pairs = "keyPairs",
        PublicKeys = "publicKeys",
    }
);

impl Kind {
    /// For a message.
    pub fn in_words(self) -> &'static str {
        match self {
            Self::Secrets => "secrets",
            Self::Pairs => "key pairs",
            Self::PublicKeys => "public keys",
        }
    }
}

/// The hash whose digest a key pair signs.
#[derive(Clone, Copy)]
pub enum Hash {
    Sha256,
    Sha384,
    Sha512,
}

impl Hash {
    /// The digest of `message`.
    pub fn of(self, message: &[u8]) -> Vec<u8> {
        let algorithm = match self {
            Self::Sha256 => &ring::digest::SHA256,
            Self::Sha384 => &ring::digest::SHA384,
            Self::Sha512 => &ring::digest::SHA512,
        };
        ring::digest::digest(algorithm, message).as_ref().to_vec()
    }
}

/// A parameter set of ML-DSA. Unlike an RSA key, a key of one set has one algorithm.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MlDsa {
    Set44,
    Set65,
    Set87,
}

/// The sort of key that an algorithm works with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    Rsa,
    OnCurve(Curve),
    /// On any of NIST's curves.
    Ecdh,
    MlDsa(MlDsa),
    /// `len` is that of a generated secret, and the shortest that may sign (RFC 7518, 3.2).
    Secret {
        len: usize,
    },
}

impl Algorithm {
    /// Whether it signs or encrypts.
    pub fn usage(self) -> Use {
        use Algorithm::*;
        match self {
            Rs256 | Rs384 | Rs512 | Ps256 | Ps384 | Ps512 => Use::Sig,
            Es256 | Es384 | Es512 | EdDsa | Hs256 | Hs384 | Hs512 => Use::Sig,
            MlDsa44 | MlDsa65 | MlDsa87 => Use::Sig,
            RsaOaep256 | RsaOaep | Dir | EcdhEsA256Kw | EcdhEsA128Kw | EcdhEs => Use::Enc,
        }
    }

    /// The sort of key that it works with.
    pub fn family(self) -> Family {
        use Algorithm::*;
        match self {
            Rs256 | Rs384 | Rs512 | Ps256 | Ps384 | Ps512 | RsaOaep256 | RsaOaep => Family::Rsa,
            Es256 => Family::OnCurve(Curve::P256),
            Es384 => Family::OnCurve(Curve::P384),
            Es512 => Family::OnCurve(Curve::P521),
            EdDsa => Family::OnCurve(Curve::Ed25519),
            EcdhEsA256Kw | EcdhEsA128Kw | EcdhEs => Family::Ecdh,
            MlDsa44 => Family::MlDsa(MlDsa::Set44),
            MlDsa65 => Family::MlDsa(MlDsa::Set65),
            MlDsa87 => Family::MlDsa(MlDsa::Set87),
            Hs256 | Dir => Family::Secret { len: 32 },
            Hs384 => Family::Secret { len: 48 },
            Hs512 => Family::Secret { len: 64 },
        }
    }

    /// Whether its keys are secrets or key pairs.
    pub fn kind(self) -> Kind {
        match self.family() {
            Family::Rsa | Family::OnCurve(_) | Family::Ecdh | Family::MlDsa(_) => Kind::Pairs,
            Family::Secret { .. } => Kind::Secrets,
        }
    }

    /// `None` unless it signs a digest with a key pair. EdDSA and ML-DSA sign the message itself.
    pub fn hash(self) -> Option<Hash> {
        use Algorithm::*;
        match self {
            Rs256 | Ps256 | Es256 => Some(Hash::Sha256),
            Rs384 | Ps384 | Es384 => Some(Hash::Sha384),
            Rs512 | Ps512 | Es512 => Some(Hash::Sha512),
            EdDsa | MlDsa44 | MlDsa65 | MlDsa87 | Hs256 | Hs384 | Hs512 => None,
            RsaOaep256 | RsaOaep | Dir | EcdhEsA256Kw | EcdhEsA128Kw | EcdhEs => None,
        }
    }

    /// Whether it is RSA with PSS padding.
    pub fn is_pss(self) -> bool {
        matches!(self, Self::Ps256 | Self::Ps384 | Self::Ps512)
    }

    /// Whether it is one of the post-quantum signatures.
    pub fn is_ml_dsa(self) -> bool {
        matches!(self.family(), Family::MlDsa(_))
    }

    /// The `kty` of its keys.
    pub fn key_type(self) -> KeyType {
        match self.family() {
            Family::Rsa => KeyType::Rsa,
            Family::OnCurve(curve) => curve.key_type(),
            Family::Ecdh => KeyType::Ec,
            Family::MlDsa(_) => KeyType::Akp,
            Family::Secret { .. } => KeyType::Oct,
        }
    }

    /// The `crv` of its keys, if they all have the same.
    pub fn curve(self) -> Option<Curve> {
        match self.family() {
            Family::OnCurve(curve) => Some(curve),
            Family::Rsa | Family::Ecdh | Family::MlDsa(_) | Family::Secret { .. } => None,
        }
    }

    /// The error for using it with `key`, which `choose` rules out for every stored key.
    pub fn does_not_fit(self, key: &str) -> Error {
        Code::Internal.because(format!("{self} cannot be used with {key}"))
    }

    /// The algorithm that was asked for, if it fits the key, or else the key's default.
    pub fn choose(
        wanted: Option<Self>,
        usage: Use,
        key_type: KeyType,
        curve: Option<Curve>,
    ) -> Result<Self> {
        let is_on_the_curve = |alg: Self| curve.zip(alg.curve()).is_none_or(|(a, b)| a == b);
        Self::choose_among(wanted, usage, key_type, is_on_the_curve)
    }

    /// Like `choose`, among the algorithms that `suits_the_key` allows.
    pub(super) fn choose_among(
        wanted: Option<Self>,
        usage: Use,
        key_type: KeyType,
        suits_the_key: impl Fn(Self) -> bool,
    ) -> Result<Self> {
        let fits =
            |alg: &Self| alg.usage() == usage && alg.key_type() == key_type && suits_the_key(*alg);
        let fitting: Vec<Self> = Self::ALL.iter().copied().filter(fits).collect();
        match (wanted, fitting.first()) {
            (_, None) => Err(Code::UnsupportedKey.because(format!(
                "{key_type} keys cannot have use 'enc'; use RSA, EC or a secret"
            ))),
            (None, Some(default)) => Ok(*default),
            (Some(alg), _) if fitting.contains(&alg) => Ok(alg),
            (Some(alg), _) => {
                let names: Vec<_> = fitting.iter().map(|alg| alg.name()).collect();
                Err(Error::invalid(format!(
                    "'alg' {alg} does not fit this {key_type} key with use '{usage}'; choose from \
                     {}",
                    names.join(", ")
                )))
            }
        }
    }
}

impl Curve {
    /// The `kty` of keys on this curve.
    pub fn key_type(self) -> KeyType {
        match self {
            Self::P256 | Self::P384 | Self::P521 => KeyType::Ec,
            Self::Ed25519 => KeyType::Okp,
        }
    }

    /// The width of a coordinate or a private scalar, in bytes.
    pub fn width(self) -> usize {
        match self {
            Self::P256 | Self::Ed25519 => 32,
            Self::P384 => 48,
            Self::P521 => 66,
        }
    }
}
