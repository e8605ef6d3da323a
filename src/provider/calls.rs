//! Calling a provider: within a time limit, a few calls at a time, and trusting no signature.

use std::time::Duration;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::Histogram;
use tokio::sync::Semaphore;
use tokio::time::sleep;
use zeroize::Zeroizing;

use super::backend::{Backend, Fault, FaultKind, Outcome};
use super::config::{Configured, ProviderType};
use super::health::Health;
use crate::clock::Clock;
use crate::crypto::{Algorithm, Certificate, Handle, KeySpec, PublicKey, RemoteKey, random};
use crate::error::{Code, Error, Result};
use crate::keyset::CertificateOrder;

/// It leaves time to answer 503 within five seconds.
const CALL_TIMEOUT: Duration = Duration::from_secs(4);
const PING_TIMEOUT: Duration = Duration::from_millis(2500);
/// It leaves time for a start to fail within fifteen seconds.
const COMMAND_TIMEOUT: Duration = Duration::from_secs(10);
/// Some HSMs take minutes over an RSA key, and a KMS over listing all of its keys.
const SLOW_WORK_TIMEOUT: Duration = Duration::from_mins(8);
const FIRST_BACKOFF: Duration = Duration::from_millis(50);
const LONGEST_BACKOFF: Duration = Duration::from_secs(1);
/// A signature is given up once it has been throttled for about this long.
const MAX_THROTTLED_TRIES: u32 = 7;

/// Bounds the connections to a provider, and what waits inside a PKCS#11 module.
const PARALLEL_SIGNATURES: usize = 64;
/// Few, so that new keys leave an HSM free for signing.
const PARALLEL_GENERATIONS: usize = 2;

/// In seconds, each four times the last.
const DURATION_BUCKETS: [f64; 7] = [0.001, 0.004, 0.016, 0.064, 0.256, 1.024, 4.096];

type Labels = [(&'static str, String); 2];

/// Of all providers, by provider and operation.
#[derive(Clone)]
pub struct ProviderMetrics {
    pub durations: Family<Labels, Histogram>,
    pub failures: Family<Labels, Counter>,
}

impl Default for ProviderMetrics {
    fn default() -> Self {
        Self {
            durations: Family::new_with_constructor(|| Histogram::new(DURATION_BUCKETS)),
            failures: Family::default(),
        }
    }
}

/// One entry of the providers file.
pub struct Provider {
    pub name: String,
    pub r#type: ProviderType,
    backend: Box<dyn Backend>,
    clock: Clock,
    health: Health,
    metrics: ProviderMetrics,
    signatures: Semaphore,
    generations: Semaphore,
}

/// A key that was not made, or whose making got no answer.
pub struct NotGenerated {
    pub may_exist: bool,
}

impl Provider {
    pub(super) fn new(configured: Configured, metrics: ProviderMetrics, clock: &Clock) -> Self {
        Self {
            name: configured.name,
            r#type: configured.r#type,
            backend: configured.backend,
            clock: clock.clone(),
            health: Health::new(clock.clone()),
            metrics,
            signatures: Semaphore::new(PARALLEL_SIGNATURES),
            generations: Semaphore::new(PARALLEL_GENERATIONS),
        }
    }

    /// Whether it answered the last ping, and took the credential.
    pub fn is_reachable(&self) -> bool {
        self.health.is_reachable()
    }

    /// Fails if the last ping did.
    pub fn check_was_reachable(&self) -> Result<()> {
        let fault = self.health.fault();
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

    /// Fails if it is down, or has just failed to make such a key.
    pub fn check_can_make(&self, spec: KeySpec) -> Result<()> {
        self.check_has(spec.alg)?;
        match self.health.obstacle_to(spec) {
            None => Ok(()),
            Some(fault) if fault.kind == FaultKind::Unsupported => {
                Err(self.error(Code::UnsupportedKey, fault))
            }
            Some(fault) => Err(self.unavailable(fault)),
        }
    }

    /// Asks whether it is there, and remembers the answer.
    pub async fn ping(&self) -> bool {
        let outcome = self
            .call("ping", PING_TIMEOUT, || self.backend.ping())
            .await;
        if self.health.note_ping(outcome) {
            tracing::info!(provider = self.name, "the provider is back");
        }
        self.is_reachable()
    }

    /// After a failure, `check_can_make` gives its cause for a while.
    pub async fn generate(&self, name: &str, spec: KeySpec) -> Result<RemoteKey, NotGenerated> {
        let generate = || async {
            let _turn = self.generations.acquire().await;
            self.backend.generate(name, spec).await
        };
        match self.call("generate", SLOW_WORK_TIMEOUT, generate).await {
            Ok(found) => Ok(self.remote_key(found)),
            Err(fault) => {
                let may_exist = fault.kind == FaultKind::Unknown;
                self.health.note_failed_generation(spec, fault);
                Err(NotGenerated { may_exist })
            }
        }
    }

    /// A key that is already there, once it has made one good signature. `choose` is told its
    /// public half, and gives the algorithm.
    pub async fn try_out(
        &self,
        reference: &str,
        choose: impl FnOnce(&PublicKey) -> Result<Algorithm>,
    ) -> Result<(RemoteKey, Algorithm)> {
        let started = self.clock.steady();
        let found = self
            .call("find", CALL_TIMEOUT, || self.backend.find(reference))
            .await;
        let key = self.remote_key(found.map_err(|fault| self.blame_the_key(fault))?);
        let alg = choose(&key.public)?;
        self.check_has(alg)?;
        // It has no dot, so its signature can be part of no token.
        let message = format!("policy-keys trial {}", random::id());
        let time_left = CALL_TIMEOUT.saturating_sub(self.clock.since(started));
        let signed = self
            .sign_within(time_left, &key, alg, message.as_bytes())
            .await;
        signed.map_err(|fault| self.blame_the_key(fault))?;
        Ok((key, alg))
    }

    /// A signature that the stored public key verifies.
    pub async fn sign(&self, key: &RemoteKey, alg: Algorithm, message: &[u8]) -> Result<Vec<u8>> {
        let signed = self.sign_within(CALL_TIMEOUT, key, alg, message).await;
        signed.map_err(|fault| match fault.kind {
            FaultKind::TooLong => self.error(Code::LimitExceeded, fault),
            _ => self.unavailable(fault),
        })
    }

    /// A key is not finished without its certificate, so a failure counts as one to make the key.
    pub async fn certify(&self, order: &CertificateOrder) -> Result<Certificate> {
        let CertificateOrder {
            key,
            spec,
            unsigned,
        } = order;
        match self
            .sign_within(CALL_TIMEOUT, key, unsigned.alg, &unsigned.message)
            .await
        {
            Ok(signature) => Ok(Certificate::new(&unsigned.with_signature(&signature)?)),
            Err(fault) => {
                self.health.note_failed_generation(*spec, fault.clone());
                Err(self.unavailable(fault))
            }
        }
    }

    /// The key that `generate` made under this name, if it made one.
    pub async fn find_generated(&self, name: &str) -> Result<Option<Handle>> {
        // The search may take long, but a provider that is silent should not.
        self.ping().await;
        self.check_was_reachable()?;
        let find = || self.backend.find_generated(name);
        match self.call("find", SLOW_WORK_TIMEOUT, find).await {
            Ok(handle) => Ok(Some(handle)),
            Err(fault) if fault.kind == FaultKind::NoSuchKey => Ok(None),
            Err(fault) => Err(self.unavailable(fault)),
        }
    }

    /// A key that is gone already is no failure.
    pub async fn destroy(&self, key: &Handle) -> Result<()> {
        match self
            .call("destroy", COMMAND_TIMEOUT, || self.backend.destroy(key))
            .await
        {
            Err(fault) if fault.kind != FaultKind::NoSuchKey => Err(self.unavailable(fault)),
            Ok(()) | Err(_) => Ok(()),
        }
    }

    pub(super) async fn wrap(&self, reference: &str, plain: &[u8]) -> Result<(Handle, Vec<u8>)> {
        let wrap = || self.backend.wrap(reference, plain);
        let wrapped = self.call("wrap", COMMAND_TIMEOUT, wrap).await;
        wrapped.map_err(|fault| self.blame_the_key(fault))
    }

    pub(super) async fn unwrap(&self, key: &Handle, wrapped: &[u8]) -> Result<Zeroizing<Vec<u8>>> {
        let unwrap = || self.backend.unwrap(key, wrapped);
        let plain = self.call("unwrap", COMMAND_TIMEOUT, unwrap).await;
        plain.map_err(|fault| self.unavailable(fault))
    }

    async fn sign_within(
        &self,
        limit: Duration,
        key: &RemoteKey,
        alg: Algorithm,
        message: &[u8],
    ) -> Outcome<Vec<u8>> {
        let sign = || async {
            let turn = self.signatures.acquire().await;
            let signature = self.backend.sign(&key.handle, alg, message).await?;
            drop(turn);
            // A faulty RSA signature can give the private key away, so it is not even logged.
            if !key.public.verify(alg, message, &signature) {
                return Err(FaultKind::UnfitKey.because(
                    "its signature does not fit the key's public half; the key may have been \
                     replaced under its name",
                ));
            }
            Ok(signature)
        };
        self.call("sign", limit, sign).await
    }

    /// Counts and logs the call. It is repeated only if it was throttled, and so did nothing.
    async fn call<T, F: Future<Output = Outcome<T>>>(
        &self,
        operation: &'static str,
        limit: Duration,
        attempt: impl Fn() -> F,
    ) -> Outcome<T> {
        let started = self.clock.steady();
        let with_retries = async {
            for tries in 0..MAX_THROTTLED_TRIES {
                match attempt().await {
                    Err(fault) if fault.kind == FaultKind::Throttled => sleep(backoff(tries)).await,
                    outcome => return outcome,
                }
            }
            attempt().await
        };
        let outcome = self.clock.until(started + limit, with_retries).await;
        let outcome = outcome.unwrap_or_else(|| Err(Fault::no_answer()));

        let labels = [
            ("provider", self.name.clone()),
            ("operation", operation.to_owned()),
        ];
        let seconds = self.clock.since(started).as_secs_f64();
        self.metrics
            .durations
            .get_or_create(&labels)
            .observe(seconds);
        // Also by 0, so that an alert on its rate sees the first failure.
        let failures = u64::from(outcome.is_err());
        self.metrics
            .failures
            .get_or_create(&labels)
            .inc_by(failures);
        if let Err(fault) = &outcome
            && self.health.is_news(fault)
        {
            let cause = &fault.cause;
            tracing::error!(
                provider = self.name,
                operation,
                cause,
                "a call to a provider failed"
            );
        }
        outcome
    }

    fn remote_key(&self, (handle, public): (Handle, PublicKey)) -> RemoteKey {
        RemoteKey {
            provider: self.name.clone(),
            handle,
            public,
        }
    }

    /// For a key that the caller named, and so can correct.
    fn blame_the_key(&self, fault: Fault) -> Error {
        match fault.kind {
            FaultKind::NoSuchKey | FaultKind::UnfitKey => {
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

/// It doubles, and is random in its upper half, so that throttled calls do not return together.
fn backoff(tries: u32) -> Duration {
    let longest = (FIRST_BACKOFF * 2_u32.pow(tries)).min(LONGEST_BACKOFF);
    let [chance] = random::bytes();
    longest / 2 + longest / 2 * u32::from(chance) / u32::from(u8::MAX)
}
