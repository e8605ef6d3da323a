//! An HSM, through its vendor's PKCS#11 module.
//!
//! Its calls block and cannot be cancelled, so they run on a few threads of their own. A silent HSM
//! holds those, and nothing else.

mod module;
mod objects;
mod token;
mod wrapping;

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::thread;

use async_trait::async_trait;
use crossbeam_channel::Sender;
use cryptoki::session::Session;
use tokio::sync::oneshot;
use zeroize::Zeroizing;

use self::module::Failure;
use self::token::{Repeat, Token};
use super::backend::{Backend, Fault, FaultKind, Generated, Outcome};
use crate::crypto::{Algorithm, Handle, KeySpec, PublicKey};

/// Each uses one session at a time. An HSM on the network needs several to be kept busy.
const THREADS: usize = 8;
const MAX_WAITING_JOBS: usize = 1024;

type Job = Box<dyn FnOnce() + Send>;

/// One token of one module.
pub struct Pkcs11 {
    token: Arc<Token>,
    /// The threads start with the first job.
    queue: OnceLock<Sender<Job>>,
}

impl Pkcs11 {
    /// Loads nothing yet.
    pub fn new(module: PathBuf, label: String, pin_file: PathBuf) -> Self {
        Self {
            token: Arc::new(Token::new(module, label, pin_file)),
            queue: OnceLock::new(),
        }
    }

    /// Runs `work` on one of the threads, in a session that is logged in.
    async fn run<T: Send + 'static>(
        &self,
        repeat: Repeat,
        work: impl Fn(&Token, &Session) -> Result<T, Failure> + Send + 'static,
    ) -> Outcome<T> {
        let (answer, answered) = oneshot::channel();
        let token = self.token.clone();
        let job = Box::new(move || {
            // Its caller may have given up while it waited.
            if !answer.is_closed() {
                let outcome = token.with_session(repeat, |session| work(&token, session));
                answer.send(outcome).ok();
            }
        });
        let queued = self.queue.get_or_init(start_threads).try_send(job);
        queued.map_err(|_| FaultKind::Unreachable.because("it has stopped answering"))?;
        answered.await.unwrap_or_else(|_| Err(Fault::no_answer()))
    }
}

#[async_trait]
impl Backend for Pkcs11 {
    fn has(&self, alg: Algorithm) -> bool {
        let needed = objects::signing_mechanism(alg).map(|it| it.mechanism_type());
        needed.is_some_and(|mechanism| self.token.may_have(mechanism))
    }

    /// Enough to keep the threads busy. More would wait here, where callers do not take turns.
    fn parallel_signatures(&self) -> usize {
        2 * THREADS
    }

    async fn ping(&self) -> Outcome<()> {
        self.run(Repeat::IfLost, Token::check).await
    }

    async fn generate(&self, name: &str, spec: KeySpec) -> Outcome<Generated> {
        let label = name.to_owned();
        // This replaces a session that was lost, so that the next step need not be repeated.
        self.ping().await?;
        self.run(Repeat::Never, move |_, session| {
            objects::generate(session, &label, spec)
        })
        .await
    }

    async fn find(&self, reference: &str) -> Outcome<(Handle, PublicKey)> {
        let label = reference.to_owned();
        self.run(Repeat::IfLost, move |token, session| {
            token.look_for(&label, || objects::find_pair(session, &label))
        })
        .await
    }

    async fn find_generated(&self, name: &str) -> Outcome<Handle> {
        let label = name.to_owned();
        self.run(Repeat::IfLost, move |token, session| {
            token.look_for(&label, || objects::find_either_half(session, &label))
        })
        .await
    }

    async fn sign(&self, key: &Handle, alg: Algorithm, message: &[u8]) -> Outcome<Vec<u8>> {
        let key = key.clone();
        let input = objects::signing_input(alg, message);
        let sign = move |token: &Token, session: &Session| {
            let mechanism = objects::signing_mechanism(alg).ok_or_else(|| Fault::lacks(alg))?;
            let find = || objects::find_private_key(session, &key);
            Ok(session.sign(&mechanism, token.object(&key, find)?, &input)?)
        };
        self.run(Repeat::IfLost, sign).await
    }

    async fn destroy(&self, key: &Handle) -> Outcome<()> {
        let key = key.clone();
        self.run(Repeat::IfLost, move |_, session| {
            objects::destroy(session, &key)
        })
        .await
    }

    async fn wrap(&self, reference: &str, plain: &[u8]) -> Outcome<(Handle, Vec<u8>)> {
        let label = reference.to_owned();
        let plain = Zeroizing::new(plain.to_vec());
        self.run(Repeat::IfLost, move |_, session| {
            wrapping::wrap(session, &label, &plain)
        })
        .await
    }

    async fn unwrap(&self, key: &Handle, wrapped: &[u8]) -> Outcome<Zeroizing<Vec<u8>>> {
        let key = key.clone();
        let wrapped = wrapped.to_vec();
        self.run(Repeat::IfLost, move |_, session| {
            wrapping::unwrap(session, &key, &wrapped)
        })
        .await
    }
}

fn start_threads() -> Sender<Job> {
    let (queue, jobs) = crossbeam_channel::bounded::<Job>(MAX_WAITING_JOBS);
    for _ in 0..THREADS {
        let jobs = jobs.clone();
        let started = thread::Builder::new()
            .name("pkcs11".to_owned())
            .spawn(move || {
                for job in jobs {
                    job();
                }
            });
        if let Err(error) = started {
            tracing::error!(%error, "could not start a thread for PKCS#11");
        }
    }
    queue
}
