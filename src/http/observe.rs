//! Request ids and the request log. A URL is never logged: a key can stand in any part of one.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use actix_web::HttpRequest;
use actix_web::http::StatusCode;

use super::routes::Matched;
use crate::access::{Caller, Operation};
use crate::crypto::random;
use crate::error::Code;
use crate::named::Named;
use crate::service::Service;

const FAILURES_LOGGED_PER_SECOND: u32 = 5;

pub struct Exchange {
    pub id: RequestId,
    pub started: Instant,
    pub caller: Option<Arc<Caller>>,
    pub error: Option<Code>,
}

/// Shaped like a UUID, as Graph clients expect: a random half for the process, and a counter.
#[derive(Clone, Copy)]
pub struct RequestId(u64, u64);

impl fmt::Display for RequestId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut digits = [0; 32];
        hex::encode_to_slice(
            (u128::from(self.0) << 64 | u128::from(self.1)).to_be_bytes(),
            &mut digits,
        )
        .map_err(|_| fmt::Error)?;
        let mut text = [b'-'; 36];
        for (dashes, group) in [0..8, 8..12, 12..16, 16..20, 20..32]
            .into_iter()
            .enumerate()
        {
            text[group.start + dashes..group.end + dashes].copy_from_slice(&digits[group]);
        }
        f.write_str(str::from_utf8(&text).map_err(|_| fmt::Error)?)
    }
}

pub struct Observer {
    process: u64,
    requests: AtomicU64,
    /// Apart, so that a flood of wrong keys cannot crowd out a real fault.
    refusals: Mutex<Allowance>,
    other_failures: Mutex<Allowance>,
}

impl Observer {
    pub fn new() -> Self {
        let allowance = || {
            Mutex::new(Allowance {
                since: Instant::now(),
                logged: 0,
                left_out: 0,
            })
        };
        let [process, first] = [(); 2].map(|()| u64::from_be_bytes(random::bytes()));
        Self {
            process,
            requests: AtomicU64::new(first),
            refusals: allowance(),
            other_failures: allowance(),
        }
    }

    pub fn next_id(&self) -> RequestId {
        RequestId(self.process, self.requests.fetch_add(1, Ordering::Relaxed))
    }

    pub fn log(
        &self,
        exchange: &Exchange,
        request: &HttpRequest,
        route: Option<&Matched>,
        status: StatusCode,
        service: &Service,
    ) {
        macro_rules! log {
            ($level:ident, $($rest:tt)+) => {
                tracing::$level!(
                    request_id = %exchange.id,
                    operation = route.map(|route| route.operation.name()),
                    status = status.as_u16(),
                    code = exchange.error.map(|code| code.name_and_status().0),
                    // Only a name that is stored is known to be a name.
                    keyset = route.and_then(|route| Some(service.snapshot().find(&route.keyset)?.record.name.to_string())),
                    actor = exchange.caller.as_ref().map(|caller| caller.actor.as_str()),
                    peer = request.peer_addr().map(|peer| peer.ip().to_string()),
                    micros = exchange.started.elapsed().as_micros() as u64,
                    $($rest)+
                )
            };
        }
        let admit = |allowance: &Mutex<Allowance>| {
            allowance
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
                .admit(Instant::now())
        };
        match exchange.error {
            None if route.is_some_and(|route| is_routine(route.operation)) => {
                log!(debug, "request")
            }
            None => log!(info, "request"),
            Some(Code::Unauthenticated | Code::Forbidden) => admit(&self.refusals)
                .into_iter()
                .for_each(|left_out| log!(warn, left_out, "request refused")),
            Some(_) => admit(&self.other_failures)
                .into_iter()
                .for_each(|left_out| log!(warn, left_out, "request failed")),
        }
    }
}

/// Calls that come with every login or probe. Metrics count them.
fn is_routine(operation: Operation) -> bool {
    use Operation::*;
    matches!(
        operation,
        Jwks | DefaultJwks
            | Discovery
            | GetActiveKey
            | Sign
            | SignBatch
            | Verify
            | Encrypt
            | Decrypt
            | Health
            | Ready
            | Metrics
            | Console
            | OpenApi
    )
}

struct Allowance {
    since: Instant,
    logged: u32,
    left_out: u64,
}

impl Allowance {
    /// If a line may be written, how many were left out before it.
    fn admit(&mut self, now: Instant) -> Option<u64> {
        if now.duration_since(self.since) >= Duration::from_secs(1) {
            (self.since, self.logged) = (now, 0);
        }
        if self.logged == FAILURES_LOGGED_PER_SECOND {
            self.left_out += 1;
            return None;
        }
        self.logged += 1;
        Some(std::mem::take(&mut self.left_out))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_gets_five_lines_a_second_and_the_next_line_counts_the_rest() {
        let start = Instant::now();
        let mut allowance = Allowance {
            since: start,
            logged: 0,
            left_out: 0,
        };
        assert_eq!((0..100).filter_map(|_| allowance.admit(start)).count(), 5);
        assert_eq!(allowance.admit(start + Duration::from_millis(999)), None);
        assert_eq!(allowance.admit(start + Duration::from_secs(1)), Some(96));
    }
}
