//! The three parameter sets of ML-DSA, the post-quantum signature of FIPS 204 and RFC 9964.

use aws_lc_rs::signature::{self, PqdsaSigningAlgorithm};

use super::{Algorithm, MlDsa};
use crate::error::{Code, Error, Result};

impl MlDsa {
    /// The set whose public keys have this many bytes.
    pub fn of_public_key_len(len: usize) -> Option<Self> {
        [Self::Set44, Self::Set65, Self::Set87]
            .into_iter()
            .find(|set| set.scheme().public_key_len() == len)
    }

    pub fn algorithm(self) -> Algorithm {
        match self {
            Self::Set44 => Algorithm::MlDsa44,
            Self::Set65 => Algorithm::MlDsa65,
            Self::Set87 => Algorithm::MlDsa87,
        }
    }

    /// Refuses bytes that are as long as an expanded private key, with or without its public key.
    pub fn refuse_expanded_key(self, key: &[u8]) -> Result<()> {
        let expanded = match self {
            Self::Set44 => 2560,
            Self::Set65 => 4032,
            Self::Set87 => 4896,
        };
        if [expanded, expanded + self.scheme().public_key_len()].contains(&key.len()) {
            return Err(seed_is_missing());
        }
        Ok(())
    }

    pub(super) fn scheme(self) -> &'static PqdsaSigningAlgorithm {
        match self {
            Self::Set44 => &signature::ML_DSA_44_SIGNING,
            Self::Set65 => &signature::ML_DSA_65_SIGNING,
            Self::Set87 => &signature::ML_DSA_87_SIGNING,
        }
    }
}

/// No JWK could hold such a key.
pub(super) fn seed_is_missing() -> Error {
    Code::UnsupportedKey.because("the ML-DSA key is in its expanded form, and its seed is missing; export it again with its seed")
}
