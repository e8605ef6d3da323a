//! All the providers that the operator has named.

use std::path::Path;
use std::time::Duration;

use futures_util::future::join_all;

use super::attempts::ProviderMetrics;
use super::calls::Provider;
use super::config::{self, Configured};
use crate::clock::{Clock, Timestamp};
use crate::crypto::RemoteKey;
use crate::crypto::{Algorithm, KeySpec};
use crate::error::{Code, Error, Result, quoted};
use crate::keyset::{Keyset, KnownProviders};

const PING_EVERY: Duration = Duration::from_secs(5);
const PING_WHILE_DOWN_EVERY: Duration = Duration::from_secs(1);

/// Empty without `--providers`.
#[derive(Default)]
pub struct Providers {
    /// In the order of their names.
    all: Vec<Provider>,
    pub metrics: ProviderMetrics,
}

impl Providers {
    /// Checks the file, and calls no provider.
    pub fn read(path: &Path) -> Result<Self> {
        let configured = config::read(path).map_err(|error| error.within("--providers"))?;
        Ok(Self::new(configured, &Clock::system()))
    }

    pub(super) fn new(configured: Vec<Configured>, clock: &Clock) -> Self {
        let metrics = ProviderMetrics::default();
        let all = configured
            .into_iter()
            .map(|each| Provider::new(each, metrics.clone(), clock))
            .collect();
        Self { all, metrics }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Provider> {
        self.all.iter()
    }

    /// For a name that a caller sent.
    pub fn named(&self, name: &str) -> Result<&Provider> {
        self.find(name).ok_or_else(|| {
            let names: Vec<_> = self.iter().map(|each| each.name.as_str()).collect();
            let known = if names.is_empty() {
                "name one in a file, and pass that as --providers".to_owned()
            } else {
                format!("the providers file names {}", names.join(", "))
            };
            Error::invalid(format!("there is no provider {}; {known}", quoted(name)))
        })
    }

    /// For a name that is stored. If the file lacks it, that is no fault of the caller's.
    pub fn get(&self, name: &str) -> Result<&Provider> {
        self.find(name).ok_or_else(|| {
            Code::ProviderUnavailable.because(format!(
                "provider {}: it is missing from the file that --providers names",
                quoted(name)
            ))
        })
    }

    /// Fails if it is known that a keyset's active key cannot sign. `None` if that is in no provider.
    pub fn check_active_key(&self, keyset: &Keyset, now: Timestamp) -> Option<Result<()>> {
        let active = keyset.active_at(keyset.present(now))?;
        let key = active.material.remote()?;
        Some(
            self.get(&key.provider)
                .and_then(|it| it.check_can_sign(key, active.alg)),
        )
    }

    /// Runs until it is dropped.
    pub async fn keep_pinging(&self, clock: &Clock) {
        let keep_pinging = async |provider: &Provider| {
            loop {
                let asked_at = clock.steady();
                let pause = if provider.ping().await {
                    PING_EVERY
                } else {
                    PING_WHILE_DOWN_EVERY
                };
                clock.sleep_until(asked_at + pause).await;
            }
        };
        join_all(self.iter().map(keep_pinging)).await;
    }

    fn find(&self, name: &str) -> Option<&Provider> {
        self.iter().find(|provider| provider.name == name)
    }
}

impl KnownProviders for Providers {
    fn check_is_named(&self, provider: &str) -> Result<()> {
        self.named(provider).map(|_| ())
    }

    fn check_has(&self, provider: &str, alg: Algorithm) -> Result<()> {
        self.find(provider).map_or(Ok(()), |it| it.check_has(alg))
    }

    fn check_can_make(&self, provider: &str, spec: KeySpec, waiting: &[&RemoteKey]) -> Result<()> {
        self.get(provider)?.check_can_make(spec, waiting)
    }
}
