//! What has lately gone wrong with one provider. It keeps calls from waiting in vain, and the log
//! from repeating itself.

use std::time::Duration;

use parking_lot::Mutex;

use super::backend::Fault;
use crate::clock::Clock;
use crate::crypto::KeySpec;
use crate::log_throttle::LogThrottle;

/// How long no key of a type is asked for after one could not be made.
const PAUSE_AFTER_FAILED_GENERATION: Duration = Duration::from_secs(3);
const LOG_SAME_CAUSE_EVERY: Duration = Duration::from_secs(30);
const LOG_AT_MOST_EVERY: Duration = Duration::from_secs(1);

pub struct Health {
    clock: Clock,
    state: Mutex<State>,
    any_cause: LogThrottle,
    same_cause: LogThrottle,
}

#[derive(Default)]
struct State {
    /// `None` before the first has ended.
    last_ping: Option<Result<(), Fault>>,
    failed_generations: Vec<(KeySpec, Duration, Fault)>,
    last_logged_cause: String,
}

impl Health {
    pub fn new(clock: Clock) -> Self {
        Self {
            clock,
            state: Mutex::default(),
            any_cause: LogThrottle::new(1, LOG_AT_MOST_EVERY),
            same_cause: LogThrottle::new(1, LOG_SAME_CAUSE_EVERY),
        }
    }

    /// Whether the last ping worked.
    pub fn is_reachable(&self) -> bool {
        matches!(self.state.lock().last_ping, Some(Ok(())))
    }

    /// Why the last ping failed, if it did.
    pub fn fault(&self) -> Option<Fault> {
        self.state.lock().last_ping.clone()?.err()
    }

    /// Why there is no point in asking for such a key now, if there is none.
    pub fn obstacle_to(&self, spec: KeySpec) -> Option<Fault> {
        let mut state = self.state.lock();
        let failures = &mut state.failed_generations;
        failures.retain(|(_, at, _)| self.clock.since(*at) < PAUSE_AFTER_FAILED_GENERATION);
        let same = failures.iter().find(|(failed, ..)| *failed == spec);
        let fault = same.map(|(.., fault)| fault.clone());
        fault.or_else(|| state.last_ping.clone()?.err())
    }

    /// Says whether the provider has just come back.
    pub fn note_ping(&self, outcome: Result<(), Fault>) -> bool {
        let works = outcome.is_ok();
        let before = self.state.lock().last_ping.replace(outcome);
        works && matches!(before, Some(Err(_)))
    }

    pub fn note_failed_generation(&self, spec: KeySpec, fault: Fault) {
        let failure = (spec, self.clock.steady(), fault);
        self.state.lock().failed_generations.push(failure);
    }

    /// Whether this failure is to be logged.
    pub fn is_news(&self, fault: &Fault) -> bool {
        let last_logged_cause = &mut self.state.lock().last_logged_cause;
        if *last_logged_cause != fault.cause && self.any_cause.admit().is_some() {
            last_logged_cause.clone_from(&fault.cause);
            self.same_cause.reset();
        }
        *last_logged_cause == fault.cause && self.same_cause.admit().is_some()
    }
}
