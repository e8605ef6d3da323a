//! The HTTP edge. Every request takes one path: route, authorise, read the body, call the service.

mod access_keys;
mod auth;
mod body;
mod console;
mod dispatch;
mod graph;
mod issuer;
mod keys;
mod keysets;
mod metrics;
mod observe;
mod openapi;
pub mod outbound;
mod public;
mod query;
mod reply;
pub mod routes;
mod server;
mod tokens;

use std::sync::Arc;

use self::body::Body;
pub use self::issuer::Issuer;
use self::metrics::Metrics;
use self::observe::Observer;
use self::query::Query;
use self::routes::Matched;
pub use self::server::{Options, Server, tls_config};
use crate::access::Caller;
use crate::service::Service;

/// What all requests share.
struct App {
    service: Arc<Service>,
    issuer: Option<Arc<Issuer>>,
    api_keys_disabled: bool,
    metrics: Metrics,
    observer: Observer,
    /// Management calls run here, off the request threads, and finish even if their caller hangs up.
    background: tokio::runtime::Handle,
}

/// An authorised management call.
struct Call {
    route: Matched,
    caller: Arc<Caller>,
    query: Query,
    if_match: Option<String>,
    body: Body,
}

impl Call {
    fn keyset(&self) -> &str {
        &self.route.keyset
    }
}
