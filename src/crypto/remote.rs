//! Keys whose private half is in an HSM or a KMS. Nothing here talks to one.

use super::PublicKey;

/// The usual public exponent of RSA, 65537.
pub const RSA_EXPONENT: [u8; 3] = [1, 0, 1];

/// A key pair that a provider keeps. Of the key itself, only the public half is here.
#[derive(Clone, Debug, PartialEq)]
pub struct RemoteKey {
    /// Its name in the providers file.
    pub provider: String,
    pub handle: Handle,
    pub public: PublicKey,
}

/// Names one exact key in a provider.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Handle {
    /// Its label, name or ARN.
    pub reference: String,
    /// What tells it from others of that name: a version, or a PKCS#11 id in hex. May be empty.
    pub version: String,
}
