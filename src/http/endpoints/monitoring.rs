//! Probes, metrics, and the service's description of itself.

use serde_json::json;

use crate::access::Operation;
use crate::api::envelope::Healthy;
use crate::api::schema::Components;
use crate::error::Result;
use crate::http::answer::{Answer, Response};
use crate::http::app::{Call, Lookup};
use crate::http::reply::{JSON, Reply};
use crate::http::route::{Endpoint, Route};
use crate::warning::Warning;

pub fn routes() -> Vec<Route> {
    use crate::error::Code::*;
    vec![
        Endpoint::new("GET", "/healthz", Operation::Health)
            .summary("Whether the process lives")
            .description("Use it to decide on restarts. It passes without the database.")
            .answered_from_memory(health),
        Endpoint::new("GET", "/readyz", Operation::Ready)
            .summary("Whether the replica is loaded and not stale")
            .description(
                "Use it to route calls that need a credential. It fails once the database has \
                 been away for longer than `--max-staleness`.",
            )
            .fails_with(&[Unavailable])
            .answered_from_memory(ready),
        Endpoint::new("GET", "/metrics", Operation::Metrics)
            .summary("Prometheus metrics")
            .description("In the OpenMetrics text format. It works on a stale replica too.")
            .for_monitoring()
            .in_background(metrics),
        Endpoint::new("GET", "/openapi.json", Operation::OpenApi)
            .summary("This document")
            .description("The console shows it as a page, at `/console/reference.html`.")
            .answered_from_memory(openapi),
    ]
}

fn health(_: &Lookup<'_>) -> Result<Healthy> {
    Ok(Healthy::OK)
}

fn ready(lookup: &Lookup<'_>) -> Result<Healthy> {
    lookup.app.service.replica.check_fresh()?;
    Ok(Healthy::OK)
}

async fn metrics(call: Call, (): ()) -> Result<OpenMetrics> {
    call.app.metrics.render(&call.app.service).map(OpenMetrics)
}

fn openapi(lookup: &Lookup<'_>) -> Result<OpenApi> {
    Ok(OpenApi(lookup.app.openapi.clone()))
}

struct OpenMetrics(String);

impl Answer for OpenMetrics {
    fn into_reply(self, _: Vec<Warning>) -> Reply {
        Reply::new(
            "application/openmetrics-text; version=1.0.0; charset=utf-8",
            self.0,
        )
    }

    fn describe(_: &mut Components) -> Response {
        Response::text("application/openmetrics-text")
    }
}

struct OpenApi(String);

impl Answer for OpenApi {
    fn into_reply(self, _: Vec<Warning>) -> Reply {
        Reply::new(JSON, self.0)
    }

    fn describe(_: &mut Components) -> Response {
        Response::ok(JSON, json!({ "type": "object" }))
    }
}
