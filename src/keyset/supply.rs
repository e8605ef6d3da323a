//! Handing new keys to an edit, which holds the database's write lock and so must not wait.
//!
//! An edit that finds something missing here ends with a `Need`. The writer meets that need without
//! the lock, and runs the edit again.
//!
//! For a key of a provider, the edit first runs on to its end with a placeholder. So all such keys
//! are ordered together, and none is ordered for a change that would be refused. Only a dry run ever
//! sees a placeholder: `KeySupply::finish` turns any other edit that got one into a `Need`.

use std::mem;
use std::sync::Arc;

use crate::crypto::{
    Algorithm, Certificate, Family, Handle, KeyPair, KeySpec, Material, PublicKey, RSA_EXPONENT,
    RemoteKey, Unsigned, random,
};
use crate::error::{Code, Error, Result};

/// The `reference` of a placeholder. No provider takes such a name.
const NOT_MADE: &str = "(not made)";

/// What an edit needs before it can finish.
#[derive(Debug)]
pub enum Need {
    /// An RSA key, which takes too long to generate under the lock.
    LocalKey(KeySpec),
    /// All for one keyset, and at least one.
    ProviderKeys(Vec<Lack>),
    Certificate(Box<CertificateOrder>),
}

/// A key that a keyset needs, and that its provider has not made yet.
#[derive(Clone, Debug)]
pub struct Lack {
    /// A folded name.
    pub keyset: String,
    pub provider: String,
    pub spec: KeySpec,
    pub urgency: Urgency,
}

/// Whether a change can do without a new key for now.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Urgency {
    AtOnce,
    /// Rotation will add it once it can be made.
    Later,
    /// Like `Later`, in a change that revokes a key, and so waits for only a moment.
    Briefly,
}

/// A certificate that only a provider can sign.
#[derive(Debug)]
pub struct CertificateOrder {
    pub key: RemoteKey,
    pub spec: KeySpec,
    pub unsigned: Unsigned,
    pub urgency: Urgency,
}

/// What is known of the providers at present, without asking them.
pub trait KnownProviders: Send + Sync {
    /// Refuses a name that the providers file lacks.
    fn check_is_named(&self, provider: &str) -> Result<()>;

    /// Refuses an algorithm that the provider is known to lack.
    fn check_has(&self, provider: &str, alg: Algorithm) -> Result<()>;

    /// Fails if it is known that the provider would not make such a key now.
    fn check_can_make(&self, provider: &str, spec: KeySpec, waiting: &[&RemoteKey]) -> Result<()>;
}

/// What has been fetched for a change so far. Each attempt at the change uses up a copy.
#[derive(Clone, Default)]
pub struct KeySupply {
    /// `None` where a change must not wait for any.
    pub providers: Option<Arc<dyn KnownProviders>>,
    pub is_dry_run: bool,
    /// Set once the change has waited long enough for a provider.
    pub out_of_time: Option<Error>,
    pub rsa_keys: Vec<(KeySpec, Arc<Material>)>,
    /// What came of each `CertificateOrder`.
    pub certificates: Vec<(RemoteKey, Result<Certificate>)>,
    /// The folded name of the keyset that is being edited, and the keys that were made for it.
    keyset: String,
    ready: Vec<(KeySpec, RemoteKey)>,
    /// One for each placeholder that the edit got.
    lacks: Vec<Lack>,
}

impl KeySupply {
    /// Comes before each edit, with the keys that providers have made for its keyset.
    pub fn offer(&mut self, keyset: String, ready: Vec<(KeySpec, RemoteKey)>) {
        self.keyset = keyset;
        self.ready = ready;
    }

    /// Whether the edit left a key that it was offered.
    pub fn still_has(&self, key: &RemoteKey) -> bool {
        self.ready.iter().any(|(_, left)| left == key)
    }

    /// A key that was never used. `None` if it is slow to make, and there is none.
    pub(super) fn take_local(&mut self, spec: KeySpec) -> Result<Option<Arc<Material>>> {
        if spec.alg.family() != Family::Rsa {
            return spec.generate().map(Some);
        }
        let keys = &mut self.rsa_keys;
        let index = keys.iter().position(|(made, _)| made.bits == spec.bits);
        Ok(index.map(|index| keys.swap_remove(index).1))
    }

    /// A key that is ready, or else a placeholder. Fails if there is no point in waiting for one.
    pub(super) fn take_remote(
        &mut self,
        provider: &str,
        spec: KeySpec,
        urgency: Urgency,
    ) -> Result<RemoteKey> {
        let fits = |(made, key): &(KeySpec, RemoteKey)| *made == spec && key.provider == provider;
        if let Some(index) = self.ready.iter().position(fits) {
            return Ok(self.ready.remove(index).1);
        }
        self.check_may_wait_for(provider, spec)?;
        let lack = Lack {
            keyset: self.keyset.clone(),
            provider: provider.to_owned(),
            spec,
            urgency,
        };
        let key = placeholder(&lack)?;
        self.lacks.push(lack);
        Ok(key)
    }

    /// The certificate of a key that `take_remote` gave. `None` if its provider must be asked first.
    pub(super) fn take_certificate(
        &mut self,
        order: &CertificateOrder,
    ) -> Result<Option<Certificate>> {
        let CertificateOrder {
            key,
            spec,
            unsigned,
            ..
        } = order;
        if key.handle.reference == NOT_MADE {
            let no_signature = [1, 1];
            return Ok(Some(Certificate::new(
                &unsigned.with_signature(&no_signature)?,
            )));
        }
        let outcome = match self.certificates.iter().find(|(asked, _)| asked == key) {
            Some((_, outcome)) => outcome.clone().map(Some),
            None => self
                .providers()
                .and_then(|providers| providers.check_can_make(&key.provider, *spec, &[key]))
                .map(|()| None),
        };
        if outcome.is_err() {
            // The change goes without the key, so a later one can take it.
            self.ready.push((*spec, key.clone()));
        }
        outcome
    }

    /// Ends an edit, whose result must be dropped if this gives a need.
    pub(super) fn finish(&mut self) -> Option<Need> {
        let lacks = mem::take(&mut self.lacks);
        (!lacks.is_empty() && !self.is_dry_run).then_some(Need::ProviderKeys(lacks))
    }

    pub(super) fn providers(&self) -> Result<&dyn KnownProviders> {
        let not_asked = || Code::ProviderUnavailable.because("no provider was asked");
        self.providers.as_deref().ok_or_else(not_asked)
    }

    fn check_may_wait_for(&self, provider: &str, spec: KeySpec) -> Result<()> {
        self.providers()?.check_can_make(provider, spec, &[])?;
        self.out_of_time.clone().map_or(Ok(()), Err)
    }
}

/// It has the shape of the real key, and signs nothing.
fn placeholder(lack: &Lack) -> Result<RemoteKey> {
    let public = match lack.spec.alg.family() {
        Family::OnCurve(curve) => KeyPair::generate_on(curve)?.public().clone(),
        Family::Rsa => {
            // An odd number of the right size will do, and takes no time to find.
            let mut modulus = vec![0xff; lack.spec.rsa_bits() / 8];
            let last = modulus.len() - 1;
            random::fill(&mut modulus[1..last]);
            PublicKey::rsa(&modulus, &RSA_EXPONENT)?
        }
        Family::Ecdh | Family::MlDsa(_) | Family::Secret { .. } => {
            return Err(lack.spec.alg.does_not_fit("a provider"));
        }
    };
    Ok(RemoteKey {
        provider: lack.provider.clone(),
        handle: Handle {
            reference: NOT_MADE.to_owned(),
            version: String::new(),
        },
        public,
    })
}
