//! Key material and what is done with it. Every primitive comes from a library.

mod algorithm;
mod certificate;
pub mod claims;
mod ecdh;
mod generate;
pub mod jwe;
pub mod jws;
mod material;
mod ml_dsa;
mod pair;
mod public;
pub mod random;
mod remote;
pub mod seal;
mod subject;
mod x509;

pub use algorithm::{Algorithm, Curve, Family, Hash, KeyType, Kind, MlDsa, Use};
pub use certificate::{Certificate, CertificateSummary};
pub use generate::{KeySpec, RSA_SIZES, SpecRequest};
pub use material::{Material, Secret};
pub use pair::{KeyPair, PrivateParameters};
pub use public::{PublicKey, PublicParameters, UNCOMPRESSED_POINT, without_leading_zeros};
pub use remote::{Handle, RSA_EXPONENT, RemoteKey};
pub use subject::{LONGEST_SUBJECT, Subject};
pub use x509::{MAX_DNS_NAMES, Unsigned};

use crate::error::{Code, Error};

/// A SHA-256 digest.
pub type Digest = [u8; 32];

pub fn sha256(bytes: &[u8]) -> Digest {
    let mut digest = [0; 32];
    digest.copy_from_slice(ring::digest::digest(&ring::digest::SHA256, bytes).as_ref());
    digest
}

/// For a library call that fails only if the library or the machine is broken.
/// The libraries' errors say which check failed, and hold no key material.
fn library_failure(cause: impl std::fmt::Display) -> Error {
    Code::Internal.because(format!("a cryptographic operation failed: {cause}"))
}
