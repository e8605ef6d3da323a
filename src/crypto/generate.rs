//! Making new keys.

use std::sync::Arc;

use super::{Algorithm, Curve, KeyPair, KeyType, Material, Secret, Use, random};
use crate::error::{Code, Error, Result};

const RSA_SIZES: [usize; 3] = [2048, 3072, 4096];

/// A kind of key that can be generated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeySpec {
    pub alg: Algorithm,
    /// Set for RSA alone.
    pub bits: Option<usize>,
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
    pub const DEFAULT: Self = Self {
        alg: Algorithm::Rs256,
        bits: Some(2048),
    };

    /// The nearest thing to an existing key that can be generated.
    pub fn like(alg: Algorithm, material: &Material) -> Self {
        let nearest = |bits| {
            RSA_SIZES
                .into_iter()
                .find(|size| *size >= bits)
                .unwrap_or(4096)
        };
        Self {
            alg,
            bits: material
                .public()
                .and_then(|public| public.rsa_bits())
                .map(nearest),
        }
    }

    pub fn generate(self) -> Result<Arc<Material>> {
        let material = match (self.bits, self.alg.curve()) {
            (Some(bits), _) => Material::Pair(KeyPair::generate_rsa(bits)?),
            (None, Some(curve)) => Material::Pair(KeyPair::generate_on(curve)?),
            (None, None) => {
                let mut bytes = vec![0; self.alg.secret_len()];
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
            (KeyType::Rsa, None) => Some(2048),
            (KeyType::Rsa, Some(size)) => Some(rsa_size(size)?),
            (_, None) => None,
            (_, Some(_)) => {
                return Err(Error::invalid(
                    "'size' is for RSA keys alone; the size of others follows from 'alg' or 'crv'",
                ));
            }
        };
        Ok(KeySpec { alg, bits })
    }
}

fn rsa_size(size: i64) -> Result<usize> {
    let code = if (1..2048).contains(&size) {
        Code::WeakKey
    } else {
        Code::InvalidRequest
    };
    RSA_SIZES
        .into_iter()
        .find(|bits| *bits as i64 == size)
        .ok_or_else(|| code.because("'size' must be 2048, 3072 or 4096"))
}

/// Hands new keys to a change that holds the database's write lock.
///
/// RSA takes too long to generate there. When one is asked for and none is ready, the change fails;
/// its caller sees what was `missing`, `stock`s it without the lock, and runs the change again.
#[derive(Default)]
pub struct KeySupply {
    ready: Vec<(KeySpec, Arc<Material>)>,
    taken: Vec<(KeySpec, Arc<Material>)>,
    missing: Option<KeySpec>,
}

impl KeySupply {
    pub fn take(&mut self, spec: KeySpec) -> Result<Arc<Material>> {
        if spec.bits.is_none() {
            return spec.generate();
        }
        let Some(index) = self
            .ready
            .iter()
            .position(|(ready, _)| ready.bits == spec.bits)
        else {
            self.missing = Some(spec);
            return Err(Code::Internal.because("no RSA key has been generated yet"));
        };
        let (spec, material) = self.ready.swap_remove(index);
        self.taken.push((spec, material.clone()));
        Ok(material)
    }

    pub fn missing(&mut self) -> Option<KeySpec> {
        self.missing.take()
    }

    /// Adds a key, and takes back those of the attempt that was rolled back.
    pub fn stock(&mut self, spec: KeySpec, material: Arc<Material>) {
        self.ready.append(&mut self.taken);
        self.ready.push((spec, material));
    }
}
