//! Making new keys.

use std::sync::Arc;

use super::public::RSA_BITS;
use super::{Algorithm, Curve, Family, KeyPair, KeyType, Material, Secret, Use, random};
use crate::error::{Code, Error, Result};

/// The sizes of RSA key that can be generated, in bits.
pub const RSA_SIZES: [usize; 3] = [SMALLEST_RSA, 3072, LARGEST_RSA];
const SMALLEST_RSA: usize = *RSA_BITS.start();
const LARGEST_RSA: usize = 4096;
const USUAL_ECDH_CURVE: Curve = Curve::P256;

/// A kind of key that can be generated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeySpec {
    pub alg: Algorithm,
    /// Set for RSA alone.
    pub bits: Option<usize>,
    /// Set for ECDH alone, whose algorithms name no curve.
    pub ecdh_curve: Option<Curve>,
}

/// What a caller said about the key to generate.
#[derive(Clone, Copy, Debug, Default)]
pub struct SpecRequest {
    pub usage: Option<Use>,
    pub key_type: Option<KeyType>,
    pub alg: Option<Algorithm>,
    pub curve: Option<Curve>,
    pub size: Option<i64>,
}

impl KeySpec {
    /// What every verifier supports.
    pub const DEFAULT: Self = Self {
        alg: Algorithm::Rs256,
        bits: Some(SMALLEST_RSA),
        ecdh_curve: None,
    };

    /// The nearest thing to an existing key that can be generated.
    pub fn like(alg: Algorithm, material: &Material) -> Self {
        let nearest = |bits| {
            RSA_SIZES
                .into_iter()
                .find(|size| *size >= bits)
                .unwrap_or(LARGEST_RSA)
        };
        Self {
            alg,
            bits: material
                .public()
                .and_then(|public| public.rsa_bits())
                .map(nearest),
            ecdh_curve: material.curve().filter(|_| alg.family() == Family::Ecdh),
        }
    }

    /// The `crv` of such a key, if it has one.
    pub fn curve(self) -> Option<Curve> {
        self.ecdh_curve.or(self.alg.curve())
    }

    /// The size of the modulus, if it is for RSA.
    pub fn rsa_bits(self) -> usize {
        self.bits.unwrap_or(SMALLEST_RSA)
    }

    /// Whether even a healthy provider may take many seconds over such a key.
    pub fn is_slow_to_make(self) -> bool {
        self.rsa_bits() > SMALLEST_RSA
    }

    /// Makes a new key. RSA can take seconds.
    pub fn generate(self) -> Result<Arc<Material>> {
        let material = match self.alg.family() {
            Family::Rsa => Material::Pair(KeyPair::generate_rsa(self.rsa_bits())?),
            Family::OnCurve(curve) => Material::Pair(KeyPair::generate_on(curve)?),
            Family::Ecdh => {
                let curve = self.ecdh_curve.unwrap_or(USUAL_ECDH_CURVE);
                Material::Pair(KeyPair::generate_on(curve)?)
            }
            Family::MlDsa(set) => Material::Pair(KeyPair::generate_ml_dsa(set)?),
            Family::Secret { len } => {
                let mut bytes = vec![0; len];
                random::fill(&mut bytes);
                Material::Secret(Secret::new(bytes)?)
            }
        };
        Ok(Arc::new(material))
    }
}

impl SpecRequest {
    /// A request that says nothing about the type of key gets one like `model`.
    pub fn resolve(self, model: KeySpec) -> Result<KeySpec> {
        let usage = self
            .usage
            .or(self.alg.map(Algorithm::usage))
            .unwrap_or(model.alg.usage());
        let named_type = self
            .key_type
            .or(self.alg.map(Algorithm::key_type))
            .or(self.curve.map(Curve::key_type));
        let key_type = match named_type.or(self.size.map(|_| KeyType::Rsa)) {
            Some(key_type) => key_type,
            None if usage == model.alg.usage() => return Ok(model),
            None => KeyType::Rsa,
        };
        if let Some(curve) = self.curve.filter(|curve| curve.key_type() != key_type) {
            return Err(Error::invalid(format!(
                "'crv' {curve} does not fit 'kty' {key_type}"
            )));
        }
        let alg = Algorithm::choose(self.alg, usage, key_type, self.curve)?;
        let bits = match (key_type, self.size) {
            (KeyType::Rsa, None) => Some(SMALLEST_RSA),
            (KeyType::Rsa, Some(size)) => Some(rsa_size(size)?),
            (KeyType::Ec | KeyType::Okp | KeyType::Akp | KeyType::Oct, None) => None,
            (KeyType::Ec | KeyType::Okp | KeyType::Akp | KeyType::Oct, Some(_)) => {
                return Err(Error::invalid(
                    "'size' is for RSA keys alone; the size of others follows from 'alg' or 'crv'",
                ));
            }
        };
        let is_ecdh = alg.family() == Family::Ecdh;
        Ok(KeySpec {
            alg,
            bits,
            ecdh_curve: is_ecdh.then(|| self.curve.unwrap_or(USUAL_ECDH_CURVE)),
        })
    }
}

fn rsa_size(size: i64) -> Result<usize> {
    if let Some(bits) = RSA_SIZES.into_iter().find(|bits| *bits as i64 == size) {
        return Ok(bits);
    }
    let is_weak = (1..SMALLEST_RSA as i64).contains(&size);
    let code = if is_weak {
        Code::WeakKey
    } else {
        Code::InvalidRequest
    };
    let [small, medium, large] = RSA_SIZES;
    Err(code.because(format!("'size' must be {small}, {medium} or {large}")))
}
