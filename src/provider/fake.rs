//! A provider for tests. It keeps real keys in memory, and fails as a script says.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::sync::Notify;
use zeroize::Zeroizing;

use super::Providers;
use super::backend::{Backend, Fault, FaultKind, Generated, Outcome};
use super::config::{Configured, ProviderType};
use crate::clock::{Clock, Timestamp};
use crate::crypto::{Algorithm, Handle, KeySpec, Material, PublicKey, random};

/// Its clones are the same provider, so replicas can share it, and it outlives a restart.
#[derive(Clone, Default)]
pub struct FakeProvider {
    state: Arc<Mutex<State>>,
    script_changed: Arc<Notify>,
}

/// What the service asks of a provider.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Call {
    Ping,
    Generate,
    Find,
    Sign,
    Destroy,
}

/// How a call goes wrong.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Trouble {
    Down,
    Denied,
    Throttled,
    /// As a 500 does: it may work the next time.
    ServerError,
    /// It does its work, and the response never arrives.
    LostResponse,
    /// It hangs until the script changes, and then goes on.
    Silent,
    /// Like `Silent`, but it does its work first.
    SlowResponse,
}

#[derive(Default)]
struct State {
    /// By name, each with the time from which it is shown.
    keys: BTreeMap<String, (Arc<Material>, Timestamp)>,
    hides_new_keys_for: i64,
    names_keys_itself: bool,
    /// By the name that a key was ordered under, where that is not its own.
    described: BTreeMap<String, String>,
    /// With how many more calls it is for.
    script: BTreeMap<Call, (Trouble, usize)>,
    releases: usize,
    calls: BTreeMap<Call, usize>,
}

impl FakeProvider {
    /// The next `times` such calls go wrong.
    pub fn fail(&self, call: Call, trouble: Trouble, times: usize) {
        self.state.lock().script.insert(call, (trouble, times));
        self.script_changed.notify_waiters();
    }

    /// Every call goes wrong, until `recover`.
    pub fn fail_all(&self, trouble: Trouble) {
        use Call::*;
        for call in [Ping, Generate, Find, Sign, Destroy] {
            self.fail(call, trouble, usize::MAX);
        }
    }

    pub fn recover(&self) {
        self.state.lock().script.clear();
        self.script_changed.notify_waiters();
    }

    /// Lets the calls that hang now go on. Later ones still follow the script.
    pub fn release(&self) {
        self.state.lock().releases += 1;
        self.script_changed.notify_waiters();
    }

    /// As a standby does, or a policy that goes by a tag which is not yet in force.
    pub fn hide_new_keys_for(&self, seconds: i64) {
        self.state.lock().hides_new_keys_for = seconds;
    }

    /// As KMS does, so that each request makes another key.
    pub fn name_keys_itself(&self) {
        self.state.lock().names_keys_itself = true;
    }

    /// Makes an ES256 key, as an operator would.
    pub fn add_key(&self, name: &str) {
        let spec = KeySpec {
            alg: Algorithm::Es256,
            bits: None,
            ecdh_curve: None,
        };
        let key = (spec.generate().unwrap(), Timestamp::MIN);
        self.state.lock().keys.insert(name.to_owned(), key);
    }

    /// As Key Vault does for a name in another letter case.
    pub fn add_alias(&self, alias: &str, name: &str) {
        let keys = &mut self.state.lock().keys;
        keys.insert(alias.to_owned(), keys[name].clone());
    }

    pub fn lose_key(&self, name: &str) {
        self.state.lock().keys.remove(name);
    }

    /// The names of all its keys, shown or not.
    pub fn keys(&self) -> BTreeSet<String> {
        self.state.lock().keys.keys().cloned().collect()
    }

    /// How many such calls have reached it.
    pub fn calls(&self, call: Call) -> usize {
        self.state.lock().calls.get(&call).copied().unwrap_or(0)
    }

    /// What a providers file would give that names it `hsm`.
    pub(crate) fn as_providers(&self, clock: &Clock) -> Providers {
        let connection = Connection {
            provider: self.clone(),
            clock: clock.clone(),
        };
        let configured = Configured {
            name: "hsm".to_owned(),
            r#type: ProviderType::Transit,
            backend: Box::new(connection),
        };
        Providers::new(vec![configured], clock)
    }
}

/// One replica's way to the provider.
struct Connection {
    provider: FakeProvider,
    clock: Clock,
}

impl Connection {
    /// Does `work`, as far as the script allows.
    async fn run<T>(&self, call: Call, work: impl FnOnce(&mut State) -> Outcome<T>) -> Outcome<T> {
        let state = &self.provider.state;
        *state.lock().calls.entry(call).or_default() += 1;
        let releases = state.lock().releases;
        loop {
            let script_changed = self.provider.script_changed.notified();
            let trouble = state.lock().next_trouble(call);
            let kind = match trouble {
                None => return work(&mut state.lock()),
                Some(Trouble::Silent) if state.lock().releases > releases => {
                    return work(&mut state.lock());
                }
                Some(Trouble::Silent) => {
                    script_changed.await;
                    continue;
                }
                Some(Trouble::SlowResponse) => {
                    let outcome = work(&mut state.lock());
                    script_changed.await;
                    return outcome;
                }
                Some(Trouble::LostResponse) => {
                    work(&mut state.lock()).ok();
                    FaultKind::Unknown
                }
                Some(Trouble::ServerError) => FaultKind::Unknown,
                Some(Trouble::Down) => FaultKind::Unreachable,
                Some(Trouble::Denied) => FaultKind::Denied,
                Some(Trouble::Throttled) => FaultKind::Throttled,
            };
            return Err(Fault {
                is_passing: kind == FaultKind::Unknown,
                ..kind.because(format!("scripted: {kind:?}"))
            });
        }
    }

    fn shown(&self, state: &State, name: &str) -> Outcome<Arc<Material>> {
        match state.keys.get(name) {
            Some((key, shown_from)) if *shown_from <= self.clock.now() => Ok(key.clone()),
            Some(_) | None => Err(FaultKind::NoSuchKey.because("no key has that name")),
        }
    }
}

impl State {
    fn next_trouble(&mut self, call: Call) -> Option<Trouble> {
        let (trouble, times) = self.script.get_mut(&call)?;
        *times = times.checked_sub(1)?;
        Some(*trouble)
    }
}

#[async_trait]
impl Backend for Connection {
    fn has(&self, alg: Algorithm) -> bool {
        !alg.is_ml_dsa()
    }

    async fn ping(&self) -> Outcome<()> {
        self.run(Call::Ping, |_| Ok(())).await
    }

    fn parallel_signatures(&self) -> usize {
        4
    }

    fn finds_keys_by_name(&self) -> bool {
        !self.provider.state.lock().names_keys_itself
    }

    async fn generate(&self, name: &str, spec: KeySpec) -> Outcome<Generated> {
        let make = |state: &mut State| {
            let mut reference = name.to_owned();
            if state.names_keys_itself {
                reference = format!("arn:{}", random::id());
                state.described.insert(name.to_owned(), reference.clone());
            }
            let shown_from = self.clock.now() + state.hides_new_keys_for;
            let key = (spec.generate().map_err(Fault::unfit)?, shown_from);
            state.keys.entry(reference.clone()).or_insert(key);
            Ok(Generated::Named(reference))
        };
        self.run(Call::Generate, make).await
    }

    async fn find_generated(&self, name: &str) -> Outcome<Handle> {
        let described = self.provider.state.lock().described.get(name).cloned();
        Ok(self.find(described.as_deref().unwrap_or(name)).await?.0)
    }

    async fn find(&self, name: &str) -> Outcome<(Handle, PublicKey)> {
        let key = self.run(Call::Find, |it| self.shown(it, name)).await?;
        let handle = Handle {
            reference: name.to_owned(),
            version: String::new(),
        };
        Ok((handle, key.public().unwrap().clone()))
    }

    async fn sign(&self, key: &Handle, alg: Algorithm, message: &[u8]) -> Outcome<Vec<u8>> {
        let find = |state: &mut State| self.shown(state, &key.reference);
        let key = self.run(Call::Sign, find).await?;
        key.sign(alg, message).map_err(Fault::unfit)
    }

    async fn destroy(&self, key: &Handle) -> Outcome<()> {
        let destroy = |state: &mut State| {
            state.keys.remove(&key.reference);
            Ok(())
        };
        self.run(Call::Destroy, destroy).await
    }

    async fn wrap(&self, _: &str, _: &[u8]) -> Outcome<(Handle, Vec<u8>)> {
        Err(FaultKind::Unsupported.because("it only signs"))
    }

    async fn unwrap(&self, _: &Handle, _: &[u8]) -> Outcome<Zeroizing<Vec<u8>>> {
        Err(FaultKind::Unsupported.because("it only signs"))
    }
}
