//! One call to a provider: its time limit, when it is repeated, and its metrics.

use std::time::Duration;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::Histogram;
use tokio::sync::watch;
use tokio::time::sleep;

use super::backend::{Fault, FaultKind, Outcome};
use super::health::Health;
use crate::clock::Clock;
use crate::crypto::random;

const FIRST_BACKOFF: Duration = Duration::from_millis(50);
const LONGEST_BACKOFF: Duration = Duration::from_secs(1);
/// Their pauses add up to between two and four seconds.
const MAX_REPEATS_IF_THROTTLED: u32 = 7;
const MAX_REPEATS_AFTER_A_PASSING_FAULT: u32 = 2;
/// If a signature was throttled this lately, signing is taken to be using up the provider's quota.
const THROTTLED_LATELY: Duration = Duration::from_secs(2);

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

/// What a call is for.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Ping,
    Generate,
    /// Looking up a key that is being made.
    FindNew,
    /// Signing the certificate of a key that is being made.
    Certify,
    Find,
    Sign,
    Trial,
    Destroy,
    Wrap,
    Unwrap,
}

/// Makes the calls to one provider.
pub struct Attempts {
    provider: String,
    pub clock: Clock,
    pub health: Health,
    metrics: ProviderMetrics,
    /// It has a receiver for each new key that signatures are giving way to.
    giving_way: watch::Sender<()>,
}

impl Attempts {
    pub fn new(provider: &str, metrics: ProviderMetrics, clock: &Clock) -> Self {
        Self {
            provider: provider.to_owned(),
            clock: clock.clone(),
            health: Health::new(clock.clone()),
            metrics,
            giving_way: watch::Sender::new(()),
        }
    }

    /// Makes `attempt`, and repeats it within `limit` where that is safe and may help.
    pub async fn call<T, F: Future<Output = Outcome<T>>>(
        &self,
        purpose: Purpose,
        limit: Duration,
        attempt: impl Fn() -> F,
    ) -> Outcome<T> {
        let started = self.clock.steady();
        let mut last_fault = None;
        let repeating = self.repeat(purpose, attempt, &mut last_fault);
        let outcome = self.clock.until(started + limit, repeating).await;
        // A call that ran out of time between attempts did not meet with silence. But a `generate`
        // that was cut off may have made its key.
        let last_fault = last_fault.filter(|_| purpose != Purpose::Generate);
        let outcome = outcome.unwrap_or_else(|| Err(last_fault.unwrap_or_else(Fault::no_answer)));
        self.count(purpose, self.clock.since(started), outcome.as_ref().err());
        outcome
    }

    async fn repeat<T, F: Future<Output = Outcome<T>>>(
        &self,
        purpose: Purpose,
        attempt: impl Fn() -> F,
        last_fault: &mut Option<Fault>,
    ) -> Outcome<T> {
        let mut right_of_way = None;
        let mut repeats = 0;
        loop {
            if purpose == Purpose::Sign && !self.giving_way.is_closed() {
                *last_fault = Some(FaultKind::Throttled.because("it is throttling our calls"));
                self.giving_way.closed().await;
            }
            let fault = match attempt().await {
                Ok(value) => return Ok(value),
                Err(fault) => fault,
            };
            let most_repeats = match fault.kind {
                // Such a call did nothing.
                FaultKind::Throttled => MAX_REPEATS_IF_THROTTLED,
                _ if fault.is_passing && purpose.is_safe_to_repeat() => {
                    MAX_REPEATS_AFTER_A_PASSING_FAULT
                }
                _ => 0,
            };
            if repeats >= most_repeats {
                return Err(fault);
            }
            if fault.kind == FaultKind::Throttled && purpose == Purpose::Sign {
                self.health.note_throttled_signature();
            }
            // Many signatures would always get to a shared quota before this one call.
            if fault.kind == FaultKind::Throttled
                && purpose.is_for_a_new_key()
                && self.health.throttled_a_signature_within(THROTTLED_LATELY)
            {
                right_of_way.get_or_insert_with(|| self.giving_way.subscribe());
            }
            *last_fault = Some(fault);
            sleep(backoff(repeats)).await;
            repeats += 1;
        }
    }

    fn count(&self, purpose: Purpose, took: Duration, fault: Option<&Fault>) {
        let operation = purpose.operation();
        let labels = [
            ("provider", self.provider.clone()),
            ("operation", operation.to_owned()),
        ];
        let ProviderMetrics {
            durations,
            failures,
        } = &self.metrics;
        durations.get_or_create(&labels).observe(took.as_secs_f64());
        // Also by 0, so that an alert on its rate sees the first failure.
        failures
            .get_or_create(&labels)
            .inc_by(fault.is_some().into());
        if let Some(Fault { cause, .. }) = fault.filter(|fault| self.health.is_news(fault)) {
            let provider = &self.provider;
            tracing::error!(provider, operation, cause, "a call to a provider failed");
        }
    }
}

impl Purpose {
    /// Its label in the metrics and the log.
    fn operation(self) -> &'static str {
        match self {
            Self::Ping => "ping",
            Self::Generate => "generate",
            Self::Find | Self::FindNew => "find",
            Self::Sign | Self::Certify => "sign",
            Self::Trial => "trial",
            Self::Destroy => "destroy",
            Self::Wrap => "wrap",
            Self::Unwrap => "unwrap",
        }
    }

    fn is_safe_to_repeat(self) -> bool {
        !matches!(self, Self::Generate | Self::Destroy)
    }

    fn is_for_a_new_key(self) -> bool {
        matches!(self, Self::Generate | Self::FindNew | Self::Certify)
    }
}

/// It doubles, and is random in its upper half, so that throttled calls do not return together.
fn backoff(tries: u32) -> Duration {
    let longest = (FIRST_BACKOFF * 2_u32.pow(tries)).min(LONGEST_BACKOFF);
    let [chance] = random::bytes();
    longest / 2 + longest / 2 * u32::from(chance) / u32::from(u8::MAX)
}
