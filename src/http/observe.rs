//! Request ids and the request log. A URL is never logged: a key can stand in any part of one.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use actix_web::HttpRequest;
use actix_web::http::StatusCode;

use super::app::Address;
use super::route::Route;

use crate::crypto::random;
use crate::error::Code;
use crate::log_throttle::LogThrottle;
use crate::named::Named;
use crate::service::{Caller, DenialCause, RequestId, Service};

const FAILURES_LOGGED_PER_SECOND: u32 = 5;

/// What is learned about a request while it is answered.
pub struct Exchange {
    pub id: RequestId,
    pub started: Instant,
    pub caller: Option<Arc<Caller>>,
    pub error: Option<Code>,
    pub denial: Option<DenialCause>,
}

/// Hands out request ids, and writes the request log.
pub struct Observer {
    process: u64,
    requests: AtomicU64,
    /// Apart, so that nobody without a credential can crowd out what callers with one do.
    of_strangers: Throttles,
    of_known_callers: Throttles,
}

/// Apart, so that a flood of wrong keys cannot crowd out a real fault.
struct Throttles {
    refusals: LogThrottle,
    other_failures: LogThrottle,
}

impl Observer {
    pub fn new() -> Self {
        let throttle = || LogThrottle::new(FAILURES_LOGGED_PER_SECOND, Duration::from_secs(1));
        let throttles = || Throttles {
            refusals: throttle(),
            other_failures: throttle(),
        };
        Self {
            process: u64::from_be_bytes(random::bytes()),
            requests: AtomicU64::new(u64::from_be_bytes(random::bytes())),
            of_strangers: throttles(),
            of_known_callers: throttles(),
        }
    }

    /// Gives a request that has just arrived its id.
    pub fn begin(&self) -> Exchange {
        Exchange {
            id: RequestId {
                process: self.process,
                counter: self.requests.fetch_add(1, Ordering::Relaxed),
            },
            started: Instant::now(),
            caller: None,
            error: None,
            denial: None,
        }
    }

    /// Writes one line for a request that has been answered, unless too many have failed.
    pub fn log(
        &self,
        exchange: &Exchange,
        request: &HttpRequest,
        routed: Option<&(&Route, Address)>,
        status: StatusCode,
        service: &Service,
    ) {
        // Only a name that is stored is known to be a name.
        let keyset = || {
            let (_, address) = routed?;
            Some(
                service
                    .replica
                    .snapshot()
                    .find(&address.keyset)?
                    .record
                    .name
                    .to_string(),
            )
        };
        let denial = exchange.denial.as_ref();
        let actor = || match &exchange.caller {
            Some(caller) => Some(caller.grant.actor.as_str()),
            None => denial?.actor.as_deref(),
        };
        macro_rules! log {
            ($level:ident, $($rest:tt)+) => {
                tracing::$level!(
                    request_id = %exchange.id,
                    operation = routed.map(|(route, _)| route.endpoint.operation.name()),
                    status = status.as_u16(),
                    code = exchange.error.map(Code::name),
                    keyset = keyset(),
                    actor = actor(),
                    check = denial.map(|denial| denial.check),
                    issuer = denial.and_then(|denial| denial.issuer.as_deref()),
                    peer = request.peer_addr().map(|peer| peer.ip().to_string()),
                    micros = exchange.started.elapsed().as_micros() as u64,
                    $($rest)+
                )
            };
        }
        let throttles = match actor() {
            Some(_) => &self.of_known_callers,
            None => &self.of_strangers,
        };
        let (throttle, message) = match exchange.error {
            None if routed.is_some_and(|(route, _)| route.is_routine()) => {
                return log!(debug, "request");
            }
            None => return log!(info, "request"),
            Some(Code::Unauthenticated | Code::Forbidden | Code::ClaimNotAllowed) => {
                (&throttles.refusals, "request refused")
            }
            Some(_) => (&throttles.other_failures, "request failed"),
        };
        if let Some(left_out) = throttle.admit() {
            log!(warn, left_out, "{message}");
        }
    }
}
