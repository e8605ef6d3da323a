//! Public keys in one canonical form, so that equal keys compare equal and publish alike.

use std::ops::RangeInclusive;

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::signature::{self, ParsedPublicKey, VerificationAlgorithm};
use jsonwebtoken::DecodingKey;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Algorithm, Curve, Digest, Family, KeyType, MlDsa, Use, sha256};
use crate::encoding::base64;
use crate::error::{Code, Result};

/// The sizes of RSA modulus that are accepted.
pub(super) const RSA_BITS: RangeInclusive<usize> = 2048..=8192;
/// The sizes of RSA exponent that aws-lc works with.
const RSA_EXPONENT_BITS: RangeInclusive<usize> = 2..=33;

/// The first byte of a point that is written as x and y (SEC 1, 2.3.3).
pub const UNCOMPRESSED_POINT: u8 = 4;

/// A public key that has passed the checks of its constructor.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PublicKey {
    /// Big-endian, without leading zeros.
    Rsa { n: Vec<u8>, e: Vec<u8> },
    /// An uncompressed SEC1 point, or the 32 bytes of an Ed25519 key.
    Point { curve: Curve, point: Vec<u8> },
    /// As FIPS 204 encodes it.
    MlDsa { set: MlDsa, key: Vec<u8> },
}

/// The public members of a JWK, in base64url.
#[derive(Clone, Default, Serialize, Deserialize, ToSchema)]
pub struct PublicParameters {
    /// The curve, for EC and OKP keys.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub crv: Option<Curve>,
    /// RSA's modulus.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub n: Option<String>,
    /// RSA's public exponent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub e: Option<String>,
    /// An EC point's first coordinate, or an Ed25519 key.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub x: Option<String>,
    /// An EC point's second coordinate.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub y: Option<String>,
    /// An ML-DSA key.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub r#pub: Option<String>,
}

/// The least that makes a JWK of a public key.
#[derive(Serialize)]
pub struct TypedPublicKey {
    kty: KeyType,
    #[serde(skip_serializing_if = "Option::is_none")]
    alg: Option<Algorithm>,
    #[serde(flatten)]
    parameters: PublicParameters,
}

/// The y coordinates of Ed25519's eight points of small order, as keys encode them. The last two are 0
/// and 1 again, not reduced.
const SMALL_ORDER_POINTS: [&str; 7] = [
    "0000000000000000000000000000000000000000000000000000000000000000",
    "0100000000000000000000000000000000000000000000000000000000000000",
    "26e8958fc2b227b045c3f489f2ef98f0d5dfac05d3c63339b13802886d53fc05",
    "c7176a703d4dd84fba3c0b760d10670f2a2053fa2c39ccc64ec7fd7792ac037a",
    "ecffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f",
    "edffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f",
    "eeffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f",
];

impl PublicKey {
    /// From the modulus and exponent, both big-endian.
    pub fn rsa(n: &[u8], e: &[u8]) -> Result<Self> {
        let (n, e) = (without_leading_zeros(n), without_leading_zeros(e));
        let is_odd = |number: &[u8]| number.last().is_some_and(|byte| byte & 1 == 1);
        if !is_odd(n) || !is_odd(e) || !RSA_EXPONENT_BITS.contains(&bit_len(e)) {
            return Err(Code::InvalidKey
                .because("the RSA modulus or exponent is not valid; export the key again"));
        }
        let bits = bit_len(n);
        let (least, most) = RSA_BITS.into_inner();
        if bits < least {
            return Err(Code::WeakKey.because(format!(
                "the RSA key has {bits} bits, too few to be safe; make a new key of {least} bits \
                 or more"
            )));
        }
        if bits > most {
            return Err(Code::UnsupportedKey.because(format!(
                "the RSA key has {bits} bits; use one of {least} to {most} bits"
            )));
        }
        Ok(Self::Rsa {
            n: n.to_vec(),
            e: e.to_vec(),
        })
    }

    /// Takes a compressed point too, and checks that it lies on the curve.
    pub fn point(curve: Curve, encoded: &[u8]) -> Result<Self> {
        let (algorithm, len): (&'static dyn VerificationAlgorithm, _) = match curve {
            Curve::P256 => (&signature::ECDSA_P256_SHA256_FIXED, 65),
            Curve::P384 => (&signature::ECDSA_P384_SHA384_FIXED, 97),
            Curve::P521 => (&signature::ECDSA_P521_SHA512_FIXED, 133),
            Curve::Ed25519 => (&signature::ED25519, 32),
        };
        let point = ParsedPublicKey::new(algorithm, encoded)
            .ok()
            .and_then(|key| {
                // The library's SubjectPublicKeyInfo ends with the uncompressed point.
                let info = key.as_der().ok()?;
                let info: &[u8] = info.as_ref();
                info.get(info.len().checked_sub(len)?..).map(<[u8]>::to_vec)
            });
        match point {
            Some(point) if curve == Curve::Ed25519 && has_small_order(&point) => Err(Code::WeakKey.because(
                "the Ed25519 public key is of small order, so anyone can make signatures that it \
                 accepts; make a new key",
            )),
            Some(point) => Ok(Self::Point { curve, point }),
            None => Err(Code::InvalidKey.because(format!(
                "the public key is not a point on {curve}; export the key again"
            ))),
        }
    }

    /// Its length tells its parameter set.
    pub fn ml_dsa(key: &[u8]) -> Result<Self> {
        let set = MlDsa::of_public_key_len(key.len()).ok_or_else(|| {
            Code::InvalidKey.because(
                "the public key does not have the length of an ML-DSA key; export it again",
            )
        })?;
        Ok(Self::MlDsa {
            set,
            key: key.to_vec(),
        })
    }

    /// Its `kty`.
    pub fn key_type(&self) -> KeyType {
        match self {
            Self::Rsa { .. } => KeyType::Rsa,
            Self::Point { curve, .. } => curve.key_type(),
            Self::MlDsa { .. } => KeyType::Akp,
        }
    }

    /// Its `crv`, if it has one.
    pub fn curve(&self) -> Option<Curve> {
        match self {
            Self::Rsa { .. } | Self::MlDsa { .. } => None,
            Self::Point { curve, .. } => Some(*curve),
        }
    }

    /// The size of the modulus, for an RSA key.
    pub fn rsa_bits(&self) -> Option<usize> {
        match self {
            Self::Rsa { n, .. } => Some(bit_len(n)),
            Self::Point { .. } | Self::MlDsa { .. } => None,
        }
    }

    /// Whether `alg` works with such a key.
    pub fn suits(&self, alg: Algorithm) -> bool {
        match alg.family() {
            Family::Rsa | Family::Ecdh => alg.key_type() == self.key_type(),
            Family::OnCurve(curve) => self.curve() == Some(curve),
            Family::MlDsa(_) => self.own_algorithm() == Some(alg),
            Family::Secret { .. } => false,
        }
    }

    /// The algorithm that was asked for, if it fits the key, or else the key's default.
    pub fn choose_algorithm(&self, wanted: Option<Algorithm>, usage: Use) -> Result<Algorithm> {
        Algorithm::choose_among(wanted, usage, self.key_type(), |alg| self.suits(alg))
    }

    /// For a token's header.
    pub fn to_jwk(&self) -> TypedPublicKey {
        TypedPublicKey {
            kty: self.key_type(),
            alg: self.own_algorithm(),
            parameters: self.parameters(),
        }
    }

    /// The `alg` that is part of an ML-DSA key, and of its thumbprint.
    fn own_algorithm(&self) -> Option<Algorithm> {
        match self {
            Self::MlDsa { set, .. } => Some(set.algorithm()),
            Self::Rsa { .. } | Self::Point { .. } => None,
        }
    }

    /// Its members in a JWK.
    pub fn parameters(&self) -> PublicParameters {
        let unset = PublicParameters {
            crv: self.curve(),
            ..Default::default()
        };
        match self {
            Self::Rsa { n, e } => PublicParameters {
                n: Some(base64::url(n)),
                e: Some(base64::url(e)),
                ..unset
            },
            Self::Point {
                curve: Curve::Ed25519,
                point,
            } => PublicParameters {
                x: Some(base64::url(point)),
                ..unset
            },
            Self::Point {
                curve: curve @ (Curve::P256 | Curve::P384 | Curve::P521),
                point,
            } => {
                let (x, y) = point[1..].split_at(curve.width());
                PublicParameters {
                    x: Some(base64::url(x)),
                    y: Some(base64::url(y)),
                    ..unset
                }
            }
            Self::MlDsa { key, .. } => PublicParameters {
                r#pub: Some(base64::url(key)),
                ..unset
            },
        }
    }

    /// RFC 7638: the digest of the required members in the order of their names.
    pub fn thumbprint(&self) -> Digest {
        let PublicParameters {
            crv,
            n,
            e,
            x,
            y,
            r#pub,
        } = self.parameters();
        let alg = self.own_algorithm().map(|alg| alg.to_string());
        let crv = crv.map(|curve| curve.to_string());
        let kty = Some(self.key_type().to_string());
        let members = [
            ("alg", alg),
            ("crv", crv),
            ("e", e),
            ("kty", kty),
            ("n", n),
            ("pub", r#pub),
            ("x", x),
            ("y", y),
        ];
        let members: Vec<_> = members
            .into_iter()
            .filter_map(|(name, value)| Some(format!(r#""{name}":"{}""#, value?)))
            .collect();
        sha256(format!("{{{}}}", members.join(",")).as_bytes())
    }

    /// False too if `alg` does not fit the key.
    pub fn verify(&self, alg: Algorithm, message: &[u8], signature: &[u8]) -> bool {
        if alg.usage() != Use::Sig || !self.suits(alg) {
            return false;
        }
        let key = match self {
            Self::Rsa { n, e } => DecodingKey::from_rsa_raw_components(n, e),
            // An earlier release may have stored one.
            Self::Point {
                curve: Curve::Ed25519,
                point,
            } if has_small_order(point) => return false,
            Self::Point {
                curve: Curve::Ed25519,
                point,
            } => DecodingKey::from_ed_der(point),
            // jsonwebtoken has no ES512.
            Self::Point {
                curve: Curve::P521,
                point,
            } => {
                return signature::ECDSA_P521_SHA512_FIXED
                    .verify_sig(point, message, signature)
                    .is_ok();
            }
            Self::Point {
                curve: Curve::P256 | Curve::P384,
                point,
            } => DecodingKey::from_ec_der(point),
            // Nor has it ML-DSA.
            Self::MlDsa { set, key } => {
                let scheme = set.scheme().verification_algorithm();
                return scheme.verify_sig(key, message, signature).is_ok();
            }
        };
        verify_with(&key, alg, message, signature)
    }
}

pub(super) fn verify_with(
    key: &DecodingKey,
    alg: Algorithm,
    message: &[u8],
    signature: &[u8],
) -> bool {
    let verify = |alg| jsonwebtoken::crypto::verify(&base64::url(signature), message, key, alg);
    alg.to_string().parse().and_then(verify).unwrap_or(false)
}

/// A big-endian number in its shortest form.
pub fn without_leading_zeros(number: &[u8]) -> &[u8] {
    &number[number.iter().take_while(|byte| **byte == 0).count()..]
}

fn has_small_order(point: &[u8]) -> bool {
    let mut y = point.to_vec();
    // The top bit is the sign of x.
    if let Some(last) = y.last_mut() {
        *last &= 0x7f;
    }
    SMALL_ORDER_POINTS.contains(&hex::encode(y).as_str())
}

fn bit_len(number: &[u8]) -> usize {
    number
        .first()
        .map_or(0, |first| number.len() * 8 - first.leading_zeros() as usize)
}
