//! The three parameter sets of ML-DSA, the post-quantum signature of FIPS 204 and RFC 9964.

use aws_lc_rs::signature::{self, PqdsaSigningAlgorithm};

use super::{Algorithm, MlDsa};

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

    pub(super) fn scheme(self) -> &'static PqdsaSigningAlgorithm {
        match self {
            Self::Set44 => &signature::ML_DSA_44_SIGNING,
            Self::Set65 => &signature::ML_DSA_65_SIGNING,
            Self::Set87 => &signature::ML_DSA_87_SIGNING,
        }
    }
}
