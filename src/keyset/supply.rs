//! Handing new keys to a change, which holds the database's write lock and so must not wait.

use std::sync::Arc;

use super::{
    Algorithm, Certificate, Family, Handle, KeyPair, KeySpec, Material, PublicKey, RSA_EXPONENT,
    RemoteKey, Unsigned, random,
};
use crate::error::{Code, Error, Result};

/// The `reference` of a stand-in. No provider takes such a name.
const NOT_MADE: &str = "(not made)";

/// Hands new keys to a change that holds the database's write lock.
///
/// RSA takes too long to generate there, so such keys are made beforehand and put in stock.
#[derive(Default)]
pub struct KeySupply {
    ready: Vec<(KeySpec, Arc<Material>)>,
    taken: Vec<(KeySpec, Arc<Material>)>,
    /// For the keysets that have a provider.
    pub remote: RemoteSupply,
}

impl KeySupply {
    /// A key that was never used. `None` if it is slow to make and not in stock.
    pub fn take(&mut self, spec: KeySpec) -> Result<Option<Arc<Material>>> {
        match spec.alg.family() {
            Family::OnCurve(_) | Family::Ecdh | Family::MlDsa(_) | Family::Secret { .. } => {
                spec.generate().map(Some)
            }
            Family::Rsa => Ok(self.take_from_stock(spec)),
        }
    }

    /// Adds a key, and takes back those of the attempt that was rolled back.
    pub fn stock(&mut self, spec: KeySpec, material: Arc<Material>) {
        self.ready.append(&mut self.taken);
        self.ready.push((spec, material));
    }

    /// Forgets the keys of an attempt that was committed, so that none is handed out twice.
    pub fn use_up(&mut self) {
        self.taken.clear();
    }

    fn take_from_stock(&mut self, spec: KeySpec) -> Option<Arc<Material>> {
        let index = self
            .ready
            .iter()
            .position(|(ready, _)| ready.bits == spec.bits)?;
        let (spec, material) = self.ready.swap_remove(index);
        self.taken.push((spec, material.clone()));
        Some(material)
    }
}

/// What is known of the providers at present, without asking them.
pub trait KnownProviders: Send + Sync {
    /// Refuses a name that the providers file lacks.
    fn check_is_named(&self, provider: &str) -> Result<()>;

    /// Refuses an algorithm that the provider is known to lack.
    fn check_has(&self, provider: &str, alg: Algorithm) -> Result<()>;

    /// Fails if it is known that the provider would not make such a key now.
    fn check_can_make(&self, provider: &str, spec: KeySpec) -> Result<()>;
}

/// Whether a change can do without a new key for now.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Need {
    AtOnce,
    /// Rotation will add it once it can be made.
    Later,
}

/// A key that a change needs, and that its provider has not made yet.
#[derive(Clone, Debug, PartialEq)]
pub struct Lack {
    pub provider: String,
    pub spec: KeySpec,
    pub need: Need,
}

/// A certificate that only a provider can sign.
#[derive(Debug)]
pub struct CertificateOrder {
    pub key: RemoteKey,
    pub spec: KeySpec,
    pub unsigned: Unsigned,
}

/// Hands keys of providers to a change that holds the database's write lock, where no provider may
/// be called.
///
/// For a key that is not ready, the change gets a stand-in and runs to its end. So all that it
/// lacks is known at once, and nothing is made for a call that is refused or is a dry run. A change
/// that got a stand-in must not be committed.
#[derive(Default)]
pub struct RemoteSupply {
    /// `None` where a change must not wait for any.
    pub providers: Option<Arc<dyn KnownProviders>>,
    /// Set once the change has waited long enough.
    pub out_of_time: Option<Error>,
    /// The keys that were made for the keyset which is being changed.
    pub ready: Vec<(KeySpec, RemoteKey)>,
    pub lacks: Vec<Lack>,
    /// What came of each `CertificateOrder`.
    pub certificates: Vec<(RemoteKey, Result<Certificate>)>,
}

impl RemoteSupply {
    /// For a provider that a change names.
    pub fn check_is_named(&self, provider: &str) -> Result<()> {
        self.providers()?.check_is_named(provider)
    }

    /// For an algorithm that a change names.
    pub fn check_has(&self, provider: &str, alg: Algorithm) -> Result<()> {
        self.providers()?.check_has(provider, alg)
    }

    /// A key that is ready, or else a stand-in. Fails if there is no point in waiting for one.
    pub fn take(&mut self, lack: Lack) -> Result<Arc<Material>> {
        let fits = |(spec, key): &(KeySpec, RemoteKey)| {
            *spec == lack.spec && key.provider == lack.provider
        };
        if let Some(index) = self.ready.iter().position(fits) {
            let (_, key) = self.ready.remove(index);
            return Ok(Arc::new(Material::Remote(key)));
        }
        self.providers()?
            .check_can_make(&lack.provider, lack.spec)?;
        if let Some(error) = &self.out_of_time {
            return Err(error.clone());
        }
        let key = stand_in(&lack)?;
        self.lacks.push(lack);
        Ok(Arc::new(Material::Remote(key)))
    }

    /// The certificate of a key that `take` gave. `None` if its provider must be asked first.
    pub fn take_certificate(&mut self, order: &CertificateOrder) -> Result<Option<Certificate>> {
        let CertificateOrder {
            key,
            spec,
            unsigned,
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
                .and_then(|providers| providers.check_can_make(&key.provider, *spec))
                .map(|()| None),
        };
        if outcome.is_err() {
            // The change goes without the key, so a later one can take it.
            self.ready.push((*spec, key.clone()));
        }
        outcome
    }

    fn providers(&self) -> Result<&dyn KnownProviders> {
        let not_asked = || Code::ProviderUnavailable.because("no provider was asked");
        self.providers.as_deref().ok_or_else(not_asked)
    }
}

/// It has the shape of the real key, and signs nothing.
fn stand_in(lack: &Lack) -> Result<RemoteKey> {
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
