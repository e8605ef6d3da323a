//! The JOSE vocabulary, and which algorithm goes with which key.

use crate::encoding::named::{Named, named_enum};
use crate::error::{Code, Error, Result};

named_enum!(Use {
    Sig = "sig" | "signature",
    Enc = "enc" | "encryption",
});

named_enum!(KeyType {
    Rsa = "RSA",
    Ec = "EC",
    Okp = "OKP",
    Oct = "oct" | "secret",
});

named_enum!(Curve {
    P256 = "P-256" | "P256" | "prime256v1" | "secp256r1",
    P384 = "P-384" | "P384" | "secp384r1",
    P521 = "P-521" | "P521" | "secp521r1",
    Ed25519 = "Ed25519",
});

named_enum!(Algorithm {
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
});

impl Algorithm {
    pub fn usage(self) -> Use {
        match self {
            Self::RsaOaep256 | Self::RsaOaep | Self::Dir => Use::Enc,
            _ => Use::Sig,
        }
    }

    pub fn key_type(self) -> KeyType {
        match self {
            Self::Rs256 | Self::Rs384 | Self::Rs512 | Self::Ps256 | Self::Ps384 | Self::Ps512 => {
                KeyType::Rsa
            }
            Self::RsaOaep256 | Self::RsaOaep => KeyType::Rsa,
            Self::Es256 | Self::Es384 | Self::Es512 => KeyType::Ec,
            Self::EdDsa => KeyType::Okp,
            Self::Hs256 | Self::Hs384 | Self::Hs512 | Self::Dir => KeyType::Oct,
        }
    }

    pub fn curve(self) -> Option<Curve> {
        match self {
            Self::Es256 => Some(Curve::P256),
            Self::Es384 => Some(Curve::P384),
            Self::Es512 => Some(Curve::P521),
            Self::EdDsa => Some(Curve::Ed25519),
            _ => None,
        }
    }

    /// The length of a generated secret, which is also the shortest that may sign (RFC 7518, 3.2).
    pub fn secret_len(self) -> usize {
        match self {
            Self::Hs384 => 48,
            Self::Hs512 => 64,
            _ => 32,
        }
    }

    /// The algorithm that was asked for, if it fits the key, or else the key's default.
    pub fn choose(
        wanted: Option<Self>,
        usage: Use,
        key_type: KeyType,
        curve: Option<Curve>,
    ) -> Result<Self> {
        let fits = |alg: &Self| {
            alg.usage() == usage
                && alg.key_type() == key_type
                && curve.is_none_or(|_| alg.curve() == curve)
        };
        let fitting: Vec<Self> = Self::ALL.iter().copied().filter(fits).collect();
        match (wanted, fitting.first()) {
            (_, None) => Err(Code::UnsupportedKey.because(format!(
                "{key_type} keys cannot have use 'enc'; use RSA or a secret"
            ))),
            (None, Some(default)) => Ok(*default),
            (Some(alg), _) if fitting.contains(&alg) => Ok(alg),
            (Some(alg), _) => {
                let names: Vec<_> = fitting.iter().map(|alg| alg.name()).collect();
                Err(Error::invalid(format!(
                    "'alg' {alg} does not fit this {key_type} key with use '{usage}'; choose from {}",
                    names.join(", ")
                )))
            }
        }
    }
}

impl Curve {
    pub fn key_type(self) -> KeyType {
        if self == Self::Ed25519 {
            KeyType::Okp
        } else {
            KeyType::Ec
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
