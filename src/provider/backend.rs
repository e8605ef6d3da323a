//! What each type of provider must do, and how it can fail.

use async_trait::async_trait;
use zeroize::Zeroizing;

use crate::crypto::{Algorithm, Handle, KeySpec, PublicKey};
use crate::error::Error;

pub type Outcome<T> = Result<T, Fault>;

/// One HSM or KMS. Its calls need no time limit of their own, but for `generate`.
#[async_trait]
pub trait Backend: Send + Sync {
    /// Whether it signs with this algorithm, as far as is known without asking.
    fn has(&self, alg: Algorithm) -> bool;

    /// Whether it answers, and takes the credential. It comes every few seconds, and so is also
    /// where a credential is renewed.
    async fn ping(&self) -> Outcome<()>;

    /// How many signatures to ask for at a time. It bounds the connections to it.
    fn parallel_signatures(&self) -> usize {
        64
    }

    /// Whether `find` takes the name that `generate` was given. If not, a key whose making got no
    /// response can be neither looked up nor made again.
    fn finds_keys_by_name(&self) -> bool {
        true
    }

    /// Makes a key pair that can only sign, and cannot be extracted. No other key has this `name`.
    /// It does not fail once the provider has confirmed the key.
    async fn generate(&self, name: &str, spec: KeySpec) -> Outcome<Generated>;

    /// The current version of the signing key that an operator names.
    async fn find(&self, reference: &str) -> Outcome<(Handle, PublicKey)>;

    /// The key that `generate` made under this name, if its answer was lost.
    async fn find_generated(&self, name: &str) -> Outcome<Handle> {
        Ok(self.find(name).await?.0)
    }

    /// The signature as a JWS holds it.
    async fn sign(&self, key: &Handle, alg: Algorithm, message: &[u8]) -> Outcome<Vec<u8>>;

    /// With the longest waiting period that the provider has.
    async fn destroy(&self, key: &Handle) -> Outcome<()>;

    /// Encrypts a few bytes under a key that exists. It never creates one.
    async fn wrap(&self, reference: &str, plain: &[u8]) -> Outcome<(Handle, Vec<u8>)>;

    async fn unwrap(&self, key: &Handle, wrapped: &[u8]) -> Outcome<Zeroizing<Vec<u8>>>;
}

/// A key whose making the provider has confirmed.
pub enum Generated {
    Shown(Handle, PublicKey),
    /// Its public half must be asked for, by this reference.
    Named(String),
}

/// Why a call to a provider failed.
#[derive(Clone, Debug)]
pub struct Fault {
    pub kind: FaultKind,
    /// For the operator. It never holds a PIN or a token.
    pub cause: String,
    /// Whether the same call may well work a moment later.
    pub is_passing: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FaultKind {
    /// It is down, or cannot be used as it is set up. The call did nothing.
    Unreachable,
    /// No clear answer came, so the call may have done its work.
    Unknown,
    Throttled,
    WrongCredential,
    /// The credential is good, and lacks a right.
    Denied,
    NoSuchKey,
    /// The place that held its keys is gone, or was never there.
    NoSuchMount,
    /// The key is disabled, is of the wrong type, or shares its name with another.
    UnfitKey,
    /// It lacks the algorithm or the size of key.
    Unsupported,
    /// It signs no message of that length.
    TooLong,
}

impl FaultKind {
    pub fn because(self, cause: impl Into<String>) -> Fault {
        Fault {
            kind: self,
            cause: cause.into(),
            is_passing: false,
        }
    }
}

impl Fault {
    pub fn no_answer() -> Self {
        FaultKind::Unknown.because("no answer in time")
    }

    /// Whether it says that the key will never sign, whatever state the provider is in.
    pub fn is_of_the_key(&self) -> bool {
        matches!(self.kind, FaultKind::NoSuchKey | FaultKind::UnfitKey)
    }

    /// For an answer that is not what the provider's documentation says.
    pub fn unexpected(what: &str) -> Self {
        FaultKind::Unknown.because(format!("its answer has no usable {what}"))
    }

    /// For a public key that our own checks refuse.
    pub fn unfit(error: Error) -> Self {
        FaultKind::UnfitKey.because(error.message)
    }

    /// For an algorithm that `Backend::has` rules out.
    pub fn lacks(alg: Algorithm) -> Self {
        FaultKind::Unsupported.because(if alg.is_ml_dsa() {
            format!("this service cannot use {alg} in a provider, even in one that offers it; use a keyset without 'provider'")
        } else {
            format!("it does not sign with {alg}")
        })
    }
}

/// Refuses a reference with other characters than letters, digits and `others`. It goes into a URL,
/// where it must not reach another path.
pub fn check_reference(reference: &str, others: &str, what: &str) -> Outcome<()> {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || others.contains(c);
    let begins_well = reference.starts_with(|c: char| c.is_ascii_alphanumeric() || c == '_');
    if begins_well && reference.chars().all(is_allowed) {
        return Ok(());
    }
    Err(FaultKind::NoSuchKey.because(format!("the reference must be {what}, and no path or URL")))
}
