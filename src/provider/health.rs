//! What has lately gone wrong with one provider and with each of its keys. It keeps calls from
//! waiting in vain, and tells `status` which keysets cannot sign.
//!
//! A caller's failed signature proves little, since it may have been too long, or one of too many.
//! So it only makes its key a suspect. A failed ping or trial signature is the proof, and any good
//! signature overrules it.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use parking_lot::Mutex;

use super::backend::{Fault, FaultKind};
use crate::clock::Clock;
use crate::crypto::{Algorithm, Digest, Handle, KeySpec, RemoteKey};
use crate::log_throttle::LogThrottle;

/// How long no key of a type is asked for after one could not be made.
const PAUSE_AFTER_FAILED_GENERATION: Duration = Duration::from_secs(3);
const LOG_SAME_CAUSE_EVERY: Duration = Duration::from_secs(30);
const LOG_AT_MOST_EVERY: Duration = Duration::from_secs(1);
const TRY_FAILING_KEY_EVERY: Duration = Duration::from_secs(4);
const TRY_IDLE_KEY_EVERY: Duration = Duration::from_mins(5);

/// A step in the making of a key. After it has failed, it is not tried for a moment.
#[derive(PartialEq)]
pub enum Making {
    Key(KeySpec),
    /// By the reference of its key, since one key that may not sign says nothing of others.
    Certificate(String),
}

/// Every time in it is by the steady clock.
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
    /// How often pings have begun to fail.
    outages: u64,
    failed_generations: Vec<(Making, Duration, Fault)>,
    last_logged_cause: String,
    keys: HashMap<SignerId, KeyHealth>,
    last_signature: Option<Duration>,
    last_throttled_signature: Option<Duration>,
}

/// Two keysets can hold different keys of one name, if it was replaced, or use one key in two ways.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct SignerId(Handle, Digest, Algorithm);

#[derive(Default)]
struct KeyHealth {
    /// When it last signed or was tried.
    used_at: Option<Duration>,
    is_suspect: bool,
    /// Why its last trial failed.
    fault: Option<Fault>,
    /// The value of `outages` at its last good signature.
    good_in_outage: u64,
}

/// Why a key is due for a trial. The most pressing comes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Due {
    Suspect,
    /// With when it was last tried.
    Failing(Option<Duration>),
    Idle(Option<Duration>),
}

impl SignerId {
    pub fn of(key: &RemoteKey, alg: Algorithm) -> Self {
        Self(key.handle.clone(), key.public.thumbprint(), alg)
    }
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

    /// Why there is no point in trying these now, if there is none.
    pub fn obstacle_to(&self, steps: &[Making]) -> Option<Fault> {
        let mut state = self.state.lock();
        let failures = &mut state.failed_generations;
        failures.retain(|(_, at, _)| self.clock.since(*at) < PAUSE_AFTER_FAILED_GENERATION);
        let same = failures.iter().find(|(failed, ..)| steps.contains(failed));
        let fault = same.map(|(.., fault)| fault.clone());
        fault.or_else(|| state.outage().cloned())
    }

    /// Why this key cannot sign, if that is proven.
    pub fn signing_fault(&self, signer: &SignerId) -> Option<Fault> {
        let state = self.state.lock();
        let key = state.keys.get(signer);
        let has_signed_since = key.is_some_and(|key| key.good_in_outage == state.outages);
        let outage = state.outage().filter(|_| !has_signed_since);
        outage.or(key.and_then(|key| key.fault.as_ref())).cloned()
    }

    /// `None` if this key needs no trial now.
    pub fn due(&self, signer: &SignerId) -> Option<Due> {
        let state = self.state.lock();
        let Some(key) = state.keys.get(signer) else {
            return Some(Due::Idle(None));
        };
        let has_rested = |pause| key.used_at.is_none_or(|at| self.clock.since(at) >= pause);
        if key.fault.is_some() {
            has_rested(TRY_FAILING_KEY_EVERY).then_some(Due::Failing(key.used_at))
        } else if key.is_suspect {
            Some(Due::Suspect)
        } else {
            has_rested(TRY_IDLE_KEY_EVERY).then_some(Due::Idle(key.used_at))
        }
    }

    /// Whether any key has signed at `moment` or later.
    pub fn has_signed_since(&self, moment: Duration) -> bool {
        self.state.lock().last_signature >= Some(moment)
    }

    /// Whether a signature was throttled within the last `span`.
    pub fn throttled_a_signature_within(&self, span: Duration) -> bool {
        let last = self.state.lock().last_throttled_signature;
        last.is_some_and(|at| self.clock.since(at) < span)
    }

    /// Says whether the provider has just come back.
    pub fn note_ping(&self, outcome: Result<(), Fault>) -> bool {
        let mut state = self.state.lock();
        let (works, was_out) = (outcome.is_ok(), state.outage().is_some());
        let before = state.last_ping.replace(outcome);
        if !was_out && state.outage().is_some() {
            state.outages += 1;
        }
        works && matches!(before, Some(Err(_)))
    }

    pub fn note_failed_generation(&self, step: Making, fault: Fault) {
        let failure = (step, self.clock.steady(), fault);
        self.state.lock().failed_generations.push(failure);
    }

    /// A key that the provider has just shown needs no trial yet.
    pub fn note_new_key(&self, signer: SignerId) {
        self.state.lock().keys.entry(signer).or_default().used_at = Some(self.clock.steady());
    }

    pub fn note_good_signature(&self, signer: SignerId) {
        let mut state = self.state.lock();
        state.last_signature = Some(self.clock.steady());
        let key = KeyHealth {
            used_at: state.last_signature,
            good_in_outage: state.outages,
            ..KeyHealth::default()
        };
        state.keys.insert(signer, key);
    }

    pub fn note_failed_signature(&self, signer: SignerId) {
        self.state.lock().keys.entry(signer).or_default().is_suspect = true;
    }

    pub fn note_throttled_signature(&self) {
        self.state.lock().last_throttled_signature = Some(self.clock.steady());
    }

    /// For a trial that began at `began`.
    pub fn note_failed_trial(&self, signer: SignerId, began: Duration, fault: &Fault) {
        let mut state = self.state.lock();
        let key = state.keys.entry(signer).or_default();
        // A signature that was made while the trial hung knows better.
        if key.used_at > Some(began) {
            return;
        }
        key.used_at = Some(began);
        key.is_suspect = false;
        if fault.kind != FaultKind::Throttled {
            key.fault = Some(fault.clone());
        }
    }

    /// Frees the memory of keys that are not due to sign, and have not been used lately.
    pub fn forget_keys_other_than(&self, signers: &HashSet<&SignerId>) {
        let is_recent = |at| self.clock.since(at) < TRY_IDLE_KEY_EVERY;
        let keys = &mut self.state.lock().keys;
        keys.retain(|id, key| signers.contains(id) || key.used_at.is_some_and(is_recent));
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

impl State {
    /// Why the last ping failed. A provider that throttles is not out: it is there, and busy.
    fn outage(&self) -> Option<&Fault> {
        let fault = self.last_ping.as_ref()?.as_ref().err();
        fault.filter(|fault| fault.kind != FaultKind::Throttled)
    }
}
