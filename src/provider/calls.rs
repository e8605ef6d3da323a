//! What the service asks of a provider. No signature is trusted until it has been verified.

use std::time::Duration;

use tokio::sync::Semaphore;
use zeroize::Zeroizing;

use super::attempts::{Attempts, ProviderMetrics, Purpose};
use super::backend::{Backend, Fault, FaultKind, Generated, Outcome};
use super::config::{Configured, ProviderType};
use super::health::Making;
use super::health::{Health, SignerId};
use crate::clock::Clock;
use crate::crypto::{Algorithm, Certificate, Handle, KeySpec, PublicKey, RemoteKey, random};
use crate::error::{Code, Error, Result};
use crate::keyset::{CertificateOrder, KeyOrder, OrderState};

/// It leaves time to respond with 503 within five seconds.
pub const CALL_TIMEOUT: Duration = Duration::from_secs(4);
const PING_TIMEOUT: Duration = Duration::from_millis(2500);
/// For a question that a call can do without the answer to.
const BRIEF_TIMEOUT: Duration = Duration::from_millis(900);
/// It leaves time for a start to fail within fifteen seconds.
const COMMAND_TIMEOUT: Duration = Duration::from_secs(10);
/// Some HSMs take minutes over an RSA key, and a KMS over listing all of its keys.
const SLOW_WORK_TIMEOUT: Duration = Duration::from_mins(8);
/// How long a new key may be refused for its certificate, as by a standby that lacks it so far.
const NEW_KEY_DELAY: Duration = Duration::from_secs(3);
const TRY_NEW_KEY_EVERY: Duration = Duration::from_millis(200);

/// Few, so that new keys leave an HSM free for signing.
const PARALLEL_GENERATIONS: usize = 2;

/// One entry of the providers file.
pub struct Provider {
    pub name: String,
    pub r#type: ProviderType,
    backend: Box<dyn Backend>,
    attempts: Attempts,
    generations: Semaphore,
}

/// What is known of a provider without asking it.
impl Provider {
    pub(super) fn new(configured: Configured, metrics: ProviderMetrics, clock: &Clock) -> Self {
        Self {
            attempts: Attempts::new(&configured.name, metrics, clock),
            name: configured.name,
            r#type: configured.r#type,
            backend: configured.backend,
            generations: Semaphore::new(PARALLEL_GENERATIONS),
        }
    }

    /// How many signatures to ask for at a time.
    pub fn parallel_signatures(&self) -> usize {
        self.backend.parallel_signatures()
    }

    /// Whether an order whose making got no response can be taken up again.
    pub fn finds_keys_by_name(&self) -> bool {
        self.backend.finds_keys_by_name()
    }

    /// Whether it has signed anything since this moment on the steady clock.
    pub fn has_signed_since(&self, moment: Duration) -> bool {
        self.health().has_signed_since(moment)
    }

    /// Fails if a ping or a trial has shown that this key cannot sign.
    pub fn check_can_sign(&self, key: &RemoteKey, alg: Algorithm) -> Result<()> {
        let fault = self.health().signing_fault(&SignerId::of(key, alg));
        fault.map_or(Ok(()), |fault| Err(self.unavailable(fault)))
    }

    /// Whether it answered the last ping, and took the credential.
    pub fn is_reachable(&self) -> bool {
        self.health().is_reachable()
    }

    /// Fails if the last ping did.
    pub fn check_was_reachable(&self) -> Result<()> {
        let fault = self.health().fault();
        fault.map_or(Ok(()), |fault| Err(self.unavailable(fault)))
    }

    /// Refuses an algorithm that it is known to lack.
    pub fn check_has(&self, alg: Algorithm) -> Result<()> {
        if self.backend.has(alg) {
            Ok(())
        } else {
            Err(self.error(Code::UnsupportedKey, Fault::lacks(alg)))
        }
    }

    /// Fails if it is down, or has just failed to make such a key or to certify one that is `waiting`.
    pub fn check_can_make(&self, spec: KeySpec, waiting: &[&RemoteKey]) -> Result<()> {
        self.check_has(spec.alg)?;
        let certificates = waiting
            .iter()
            .map(|key| Making::Certificate(key.handle.reference.clone()));
        let steps: Vec<_> = certificates.chain([Making::Key(spec)]).collect();
        match self.health().obstacle_to(&steps) {
            None => Ok(()),
            Some(fault) if fault.kind == FaultKind::Unsupported => {
                Err(self.error(Code::UnsupportedKey, fault))
            }
            Some(fault) => Err(self.unavailable(fault)),
        }
    }

    pub(super) fn health(&self) -> &Health {
        &self.attempts.health
    }

    /// For a key that the caller named, and so can correct.
    fn blame_the_key(&self, fault: Fault) -> Error {
        match fault.kind {
            _ if fault.is_of_the_key() => {
                let cause = format!("it has no usable key of that reference: {}", fault.cause);
                self.error(Code::InvalidKey, fault.kind.because(cause))
            }
            FaultKind::Unsupported => self.error(Code::UnsupportedKey, fault),
            _ => self.unavailable(fault),
        }
    }

    fn unavailable(&self, fault: Fault) -> Error {
        self.error(Code::ProviderUnavailable, fault)
    }

    fn error(&self, code: Code, fault: Fault) -> Error {
        code.because(format!("provider '{}': {}", self.name, fault.cause))
    }
}

/// Making keys.
impl Provider {
    /// Makes the key of an order, and gives the state that the order is then in. After a failure,
    /// `check_can_make` gives its cause for a while.
    pub async fn generate(&self, order: &KeyOrder) -> OrderState {
        let name = order.key_name();
        let generate = || async {
            let _turn = self.generations.acquire().await;
            self.backend.generate(&name, order.spec).await
        };
        match self
            .attempts
            .call(Purpose::Generate, SLOW_WORK_TIMEOUT, generate)
            .await
        {
            Ok(Generated::Shown(handle, public)) => self.ready(order, (handle, public)),
            // Briefly, since a crash before the reference is stored would lose it.
            Ok(Generated::Named(reference)) => match self.find_new(&reference, BRIEF_TIMEOUT).await
            {
                Ok(Some(found)) => self.ready(order, found),
                Ok(None) | Err(_) => OrderState::Unshown(reference),
            },
            Err(fault) => {
                let may_exist = fault.kind == FaultKind::Unknown;
                self.health()
                    .note_failed_generation(Making::Key(order.spec), fault);
                if may_exist {
                    OrderState::Unanswered
                } else {
                    OrderState::Failed
                }
            }
        }
    }

    /// Looks for the key of an order that was worked on before. Gives the state that the order is
    /// then in, or `None` if there is no such key.
    pub async fn look_up(&self, order: &KeyOrder) -> Result<Option<OrderState>> {
        let reference = order.reference();
        match self.find_new(&reference, CALL_TIMEOUT).await {
            Ok(found) => Ok(found.map(|found| self.ready(order, found))),
            // Something has that name, such as half of a pair.
            Err(fault) if fault.kind == FaultKind::UnfitKey => {
                Ok(Some(OrderState::Unshown(reference)))
            }
            Err(fault) => {
                // One key that is not shown must not keep others from being made.
                if !matches!(order.state, OrderState::Unshown(_)) {
                    self.health()
                        .note_failed_generation(Making::Key(order.spec), fault.clone());
                }
                Err(self.unavailable(fault))
            }
        }
    }

    /// A key is not finished without its certificate, so a failure counts as one to make the key.
    pub async fn certify(&self, order: &CertificateOrder) -> Result<Certificate> {
        let CertificateOrder { key, unsigned, .. } = order;
        let clock = &self.attempts.clock;
        let started = clock.steady();
        loop {
            let limit = CALL_TIMEOUT.saturating_sub(clock.since(started));
            let signed = self.sign_for(
                Purpose::Certify,
                limit,
                key,
                unsigned.alg,
                &unsigned.message,
            );
            let fault = match signed.await {
                Ok(signature) => {
                    return Ok(Certificate::new(&unsigned.with_signature(&signature)?));
                }
                Err(fault) => fault,
            };
            let may_be_too_new = matches!(fault.kind, FaultKind::NoSuchKey | FaultKind::Denied);
            if !may_be_too_new || clock.since(started) > NEW_KEY_DELAY {
                let step = Making::Certificate(key.handle.reference.clone());
                self.health().note_failed_generation(step, fault.clone());
                return Err(self.unavailable(fault));
            }
            clock.sleep_until(clock.steady() + TRY_NEW_KEY_EVERY).await;
        }
    }

    /// That a new key is not there yet is no failure.
    async fn find_new(
        &self,
        reference: &str,
        limit: Duration,
    ) -> Outcome<Option<(Handle, PublicKey)>> {
        let find = || async {
            match self.backend.find(reference).await {
                Err(fault) if fault.kind == FaultKind::NoSuchKey => Ok(None),
                found => found.map(Some),
            }
        };
        self.attempts.call(Purpose::FindNew, limit, find).await
    }

    fn ready(&self, order: &KeyOrder, found: (Handle, PublicKey)) -> OrderState {
        let key = self.remote_key(found);
        self.health()
            .note_new_key(SignerId::of(&key, order.spec.alg));
        OrderState::Ready(key)
    }

    fn remote_key(&self, (handle, public): (Handle, PublicKey)) -> RemoteKey {
        RemoteKey {
            provider: self.name.clone(),
            handle,
            public,
        }
    }
}

/// Signing.
impl Provider {
    /// A signature that the stored public key verifies, within `limit`.
    pub async fn sign(
        &self,
        key: &RemoteKey,
        alg: Algorithm,
        message: &[u8],
        limit: Duration,
    ) -> Result<Vec<u8>> {
        let signed = self.sign_for(Purpose::Sign, limit, key, alg, message).await;
        signed.map_err(|fault| match fault.kind {
            FaultKind::TooLong => self.error(Code::LimitExceeded, fault),
            FaultKind::Throttled => self.unavailable(fault),
            _ => {
                self.health().note_failed_signature(SignerId::of(key, alg));
                self.unavailable(fault)
            }
        })
    }

    /// A key that is already there, once it has made one good signature. `choose` is told its
    /// public half, and gives the algorithm.
    pub async fn try_out(
        &self,
        reference: &str,
        choose: impl FnOnce(&PublicKey) -> Result<Algorithm>,
    ) -> Result<(RemoteKey, Algorithm)> {
        let clock = &self.attempts.clock;
        let started = clock.steady();
        let find = || self.backend.find(reference);
        let found = self.attempts.call(Purpose::Find, CALL_TIMEOUT, find).await;
        let key = self.remote_key(found.map_err(|fault| self.blame_the_key(fault))?);
        let alg = choose(&key.public)?;
        self.check_has(alg)?;
        let time_left = CALL_TIMEOUT.saturating_sub(clock.since(started));
        let signed = self.sign_a_trial(&key, alg, time_left).await;
        signed.map_err(|fault| self.blame_the_key(fault))?;
        Ok((key, alg))
    }

    /// Fails if the provider says at once that this key is gone. Silence is no failure.
    pub async fn check_still_has(&self, key: &RemoteKey, alg: Algorithm) -> Result<()> {
        let began = self.attempts.clock.steady();
        match self.sign_a_trial(key, alg, BRIEF_TIMEOUT).await {
            Err(fault) if fault.is_of_the_key() || fault.kind == FaultKind::NoSuchMount => {
                self.health()
                    .note_failed_trial(SignerId::of(key, alg), began, &fault);
                Err(self.unavailable(fault))
            }
            Ok(()) | Err(_) => Ok(()),
        }
    }

    /// Makes a trial signature, and remembers the outcome. Says whether it worked.
    pub(super) async fn try_key(&self, key: &RemoteKey, alg: Algorithm) -> bool {
        let began = self.attempts.clock.steady();
        let signed = self.sign_a_trial(key, alg, CALL_TIMEOUT).await;
        if let Err(fault) = &signed {
            self.health()
                .note_failed_trial(SignerId::of(key, alg), began, fault);
        }
        signed.is_ok()
    }

    async fn sign_a_trial(&self, key: &RemoteKey, alg: Algorithm, limit: Duration) -> Outcome<()> {
        // It has no dot, so its signature can be part of no token.
        let message = format!("policy-keys trial {}", random::id());
        self.sign_for(Purpose::Trial, limit, key, alg, message.as_bytes())
            .await?;
        Ok(())
    }

    async fn sign_for(
        &self,
        purpose: Purpose,
        limit: Duration,
        key: &RemoteKey,
        alg: Algorithm,
        message: &[u8],
    ) -> Outcome<Vec<u8>> {
        let sign = || async {
            let signature = self.backend.sign(&key.handle, alg, message).await?;
            // A faulty RSA signature can give the private key away, so it is not even logged.
            if !key.public.verify(alg, message, &signature) {
                return Err(FaultKind::UnfitKey.because(
                    "its signature does not fit the key's public half; the key may have been \
                     replaced under its name",
                ));
            }
            Ok(signature)
        };
        let signature = self.attempts.call(purpose, limit, sign).await?;
        self.health().note_good_signature(SignerId::of(key, alg));
        Ok(signature)
    }
}

/// Pings, and what the commands ask for.
impl Provider {
    /// Asks whether it is there, and remembers the answer.
    pub async fn ping(&self) -> bool {
        let outcome = self
            .attempts
            .call(Purpose::Ping, PING_TIMEOUT, || self.backend.ping())
            .await;
        if self.health().note_ping(outcome) {
            tracing::info!(provider = self.name, "the provider is back");
        }
        self.is_reachable()
    }

    /// The key that `generate` made under this name, if it made one.
    pub async fn find_generated(&self, name: &str) -> Result<Option<Handle>> {
        // The search may take long, but a provider that is silent should not.
        self.ping().await;
        self.check_was_reachable()?;
        let find = || self.backend.find_generated(name);
        match self
            .attempts
            .call(Purpose::Find, SLOW_WORK_TIMEOUT, find)
            .await
        {
            Ok(handle) => Ok(Some(handle)),
            Err(fault) if fault.kind == FaultKind::NoSuchKey => Ok(None),
            Err(fault) => Err(self.unavailable(fault)),
        }
    }

    /// A key that is gone already is no failure.
    pub async fn destroy(&self, key: &Handle) -> Result<()> {
        match self
            .attempts
            .call(Purpose::Destroy, COMMAND_TIMEOUT, || {
                self.backend.destroy(key)
            })
            .await
        {
            Err(fault) if fault.kind != FaultKind::NoSuchKey => Err(self.unavailable(fault)),
            Ok(()) | Err(_) => Ok(()),
        }
    }

    pub(super) async fn wrap(&self, reference: &str, plain: &[u8]) -> Result<(Handle, Vec<u8>)> {
        let wrap = || self.backend.wrap(reference, plain);
        let wrapped = self
            .attempts
            .call(Purpose::Wrap, COMMAND_TIMEOUT, wrap)
            .await;
        wrapped.map_err(|fault| self.blame_the_key(fault))
    }

    pub(super) async fn unwrap(&self, key: &Handle, wrapped: &[u8]) -> Result<Zeroizing<Vec<u8>>> {
        let unwrap = || self.backend.unwrap(key, wrapped);
        let plain = self
            .attempts
            .call(Purpose::Unwrap, COMMAND_TIMEOUT, unwrap)
            .await;
        plain.map_err(|fault| self.unavailable(fault))
    }
}
