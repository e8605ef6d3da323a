//! Prometheus metrics. Labels come from fixed lists or from stored names, never from a
//! request.

use std::time::Duration;

use actix_web::http::StatusCode;
use prometheus_client::encoding::{EncodeLabelSet, text};
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::Registry;

use crate::access::Operation;
use crate::clock::MINUTE;
use crate::crypto::Algorithm;
use crate::error::{Code, Result};
use crate::log_output;
use crate::named::Named;
use crate::provider::Providers;
use crate::service::Service;
use crate::store::Cause;

/// In seconds, each four times the last.
const DURATION_BUCKETS: [f64; 8] = [0.00025, 0.001, 0.004, 0.016, 0.064, 0.256, 1.024, 4.096];

type Label = [(&'static str, &'static str); 1];

/// What is counted request by request. The rest is read from the service at each scrape.
pub struct Metrics {
    requests: Family<RequestLabels, Counter>,
    durations: Family<Label, Histogram>,
    refusals: Family<[(&'static str, u16); 1], Counter>,
    signatures: Family<Label, Counter>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, EncodeLabelSet)]
struct RequestLabels {
    operation: &'static str,
    status: u16,
}

impl Metrics {
    pub fn new() -> Self {
        Self {
            requests: Family::default(),
            durations: Family::new_with_constructor(|| Histogram::new(DURATION_BUCKETS)),
            refusals: Family::default(),
            signatures: Family::default(),
        }
    }

    /// `operation` is `None` for a request that no route matched.
    pub fn count_request(&self, operation: Option<Operation>, status: StatusCode, took: Duration) {
        let operation = operation.map_or("unknown", Operation::name);
        let status = status.as_u16();
        self.requests
            .get_or_create(&RequestLabels { operation, status })
            .inc();
        self.durations
            .get_or_create(&[("operation", operation)])
            .observe(took.as_secs_f64());
        if matches!(status, 401 | 403) {
            self.refusals.get_or_create(&[("status", status)]).inc();
        }
    }

    /// Counts tokens that were handed out.
    pub fn count_signatures(&self, alg: Algorithm, count: usize) {
        self.signatures
            .get_or_create(&[("alg", alg.name())])
            .inc_by(count as u64);
    }

    /// Every metric, in the OpenMetrics text format.
    pub fn render(&self, service: &Service) -> Result<String> {
        let snapshot = service.replica.snapshot();
        let now = service.replica.now();
        let runway =
            Family::<[(&str, String); 1], Gauge<f64, std::sync::atomic::AtomicU64>>::default();
        let signing_fails = Family::<[(&str, String); 1], Gauge>::default();
        for record in snapshot.keysets("").filter(|record| !record.name.is_bak()) {
            if let Some(checked) = service.providers.check_active_key(&record.keyset, now) {
                signing_fails
                    .get_or_create(&[("keyset", record.name.to_string())])
                    .set(checked.is_err().into());
            }
            let seconds = record
                .keyset
                .first_gap(now)
                .map_or(f64::INFINITY, |gap| (gap - now) as f64);
            runway
                .get_or_create(&[("keyset", record.name.to_string())])
                .set(seconds);
        }

        let mut registry = Registry::with_prefix("policy_keys");
        registry.register("requests", "Requests answered", self.requests.clone());
        registry.register(
            "request_duration_seconds",
            "Time from a request's head to its answer",
            self.durations.clone(),
        );
        registry.register(
            "refusals",
            "Requests refused for their credential",
            self.refusals.clone(),
        );
        registry.register("signatures", "Tokens signed", self.signatures.clone());
        registry.register(
            "staleness_seconds",
            "Time since the last contact with the database",
            ConstGauge::new(service.replica.staleness().as_secs_f64()),
        );
        registry.register(
            "keysets",
            "Keysets, deleted ones too",
            ConstGauge::new(snapshot.keyset_count() as i64),
        );
        let (newer, damaged): (Vec<_>, Vec<_>) = snapshot
            .unreadable_records()
            .partition(|cause| *cause == Cause::NewerRelease);
        registry.register(
            "damaged_records",
            "Stored records that do not open",
            ConstGauge::new(damaged.len() as i64),
        );
        registry.register(
            "newer_records",
            "Stored records that only a newer release can use",
            ConstGauge::new(newer.len() as i64),
        );
        registry.register(
            "history_replaced",
            "Times that the database was found to have lost commits",
            ConstCounter::new(snapshot.replacements),
        );
        registry.register(
            "clock_skew_seconds",
            "How far this replica's clock is ahead of the database's",
            ConstGauge::new(service.replica.clock_skew()),
        );
        registry.register(
            "log_lines_dropped",
            "Log lines that standard error did not take",
            ConstCounter::new(log_output::dropped_lines()),
        );
        let overdue = snapshot.due_for_rotation(now - MINUTE).count();
        registry.register(
            "overdue_rotations",
            "Keysets that have waited a minute or more for their next key",
            ConstGauge::new(overdue as i64),
        );
        registry.register(
            "seconds_until_no_active_key",
            "0 during a gap, and infinite if none is ahead",
            runway,
        );
        registry.register(
            "signing_fails",
            "1 if the keyset's active key is in a provider and cannot be used",
            signing_fails,
        );

        let issuers = Family::<[(&str, String); 1], Gauge>::default();
        for (issuer, is_reachable) in service.auth.reachable_issuers() {
            issuers
                .get_or_create(&[("issuer", issuer)])
                .set(is_reachable.into());
        }
        registry.register(
            "issuer_reachable",
            "0 while a fetch of the issuer's keys fails",
            issuers,
        );
        register_expiries(&mut registry, service);
        register_providers(&mut registry, &service.providers);

        let mut body = String::new();
        text::encode(&mut body, &registry)
            .map_err(|_| Code::Internal.because("the metrics could not be written"))?;
        Ok(body)
    }
}

fn register_expiries(registry: &mut Registry, service: &Service) {
    let (snapshot, now) = (service.replica.snapshot(), service.replica.now());
    let live = || snapshot.keysets("").filter(|record| !record.name.is_bak());

    let access_keys = Family::<[(&str, String); 1], Gauge>::default();
    for key in snapshot
        .access_keys()
        .chain(live().flat_map(|record| &record.access_keys))
    {
        if let Some(exp) = key.exp {
            access_keys
                .get_or_create(&[("access_key", key.label())])
                .set((exp - now).max(0));
        }
    }
    registry.register(
        "seconds_until_access_key_expires",
        "0 once it has expired",
        access_keys,
    );

    let certificates = Family::<[(&str, String); 1], Gauge>::default();
    for record in live() {
        let ending = record.keyset.certificates_that_end_too_soon(now);
        if let Some(first) = ending.into_iter().map(|(_, end)| end).min() {
            certificates
                .get_or_create(&[("keyset", record.name.to_string())])
                .set((first - now).max(0));
        }
    }
    registry.register(
        "seconds_until_certificate_expires",
        "For the first certificate that ends while its key is due to sign; 0 once it has ended",
        certificates,
    );
}

fn register_providers(registry: &mut Registry, providers: &Providers) {
    let reachable = Family::<[(&str, String); 1], Gauge>::default();
    for provider in providers.iter() {
        reachable
            .get_or_create(&[("provider", provider.name.clone())])
            .set(provider.is_reachable().into());
    }
    registry.register(
        "provider_reachable",
        "1 if the provider answered its last ping, and took the credential",
        reachable,
    );
    registry.register(
        "provider_call_duration_seconds",
        "Time that a call to a provider took, with its wait for a turn",
        providers.metrics.durations.clone(),
    );
    registry.register(
        "provider_failures",
        "Calls to a provider that failed",
        providers.metrics.failures.clone(),
    );
}
