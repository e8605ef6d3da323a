//! Threads for slow work, so that it never holds up a JWKS request.

mod fair_queue;
mod memory;
mod priority;
mod turns;

use std::collections::HashMap;
use std::num::NonZero;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Once};
use std::time::Duration;
use std::{iter, thread};

use parking_lot::{Condvar, Mutex};
use tokio::runtime::Handle;
use tokio::sync::oneshot;

use self::fair_queue::FairQueue;
use self::memory::Memory;
pub use self::memory::Room;
pub use self::priority::Priority;
use self::turns::Turns;
use crate::clock::Clock;
use crate::crypto::{Algorithm, RemoteKey};
use crate::error::{Code, Error, Result};
use crate::provider::Providers;

const MAX_WAITING_SIGNATURES: usize = 1024;
const MAX_WAITING_JOBS: usize = 256;
const MAX_KEY_THREADS: usize = 4;
const SIGNATURES_DELIVERED_TOGETHER: usize = 8;
/// A caller who asks again as soon as it is refused would otherwise keep the cores busy refusing.
pub const PAUSE_BEFORE_REFUSING: Duration = Duration::from_millis(200);

/// Each kind of work has its own queue, so that a signature never waits behind a key import.
pub struct Pools {
    /// One RSA or ML-DSA signature, or one decryption.
    pub signing: Pool,
    /// Batches, and calls that may have to try many keys.
    pub bulk: Pool,
    /// Imports and `generateKey`.
    pub new_keys: Pool,
    /// Keys for the rotation that an admin's change brings about, which may be an emergency.
    pub rotation: Pool,
    /// Keys for scheduled rotation, which are needed a whole period later.
    pub schedule: Pool,
    pub memory: Arc<Memory>,
    /// By the name of the provider.
    pub turns: HashMap<String, Turns>,
    providers: Arc<Providers>,
    clock: Clock,
}

impl Pools {
    pub fn new(providers: &Arc<Providers>, clock: &Clock) -> Self {
        let cores = thread::available_parallelism().map_or(1, NonZero::get);
        let key_threads = cores.min(MAX_KEY_THREADS);
        Self {
            signing: Pool::new("signing", cores, MAX_WAITING_SIGNATURES)
                .answering_together(SIGNATURES_DELIVERED_TOGETHER),
            bulk: Pool::new("bulk", cores, MAX_WAITING_JOBS),
            new_keys: Pool::new("new-keys", key_threads, MAX_WAITING_JOBS),
            rotation: Pool::new("rotation", key_threads, MAX_WAITING_JOBS),
            schedule: Pool::new("schedule", key_threads, MAX_WAITING_JOBS).at(Priority::Lowest),
            memory: Arc::default(),
            turns: providers
                .iter()
                .map(|it| (it.name.clone(), Turns::new(it)))
                .collect(),
            providers: providers.clone(),
            clock: clock.clone(),
        }
    }

    /// Has a key's provider sign, once it is the turn of `actor`.
    pub async fn sign_in_provider(
        &self,
        actor: &str,
        key: &RemoteKey,
        alg: Algorithm,
        message: &[u8],
    ) -> Result<Vec<u8>> {
        let provider = self.providers.get(&key.provider)?;
        let turns = &self.turns[&provider.name];
        turns
            .sign(provider, &self.clock, actor, (key, alg), message)
            .await
    }
}

struct Job {
    /// Does the work, and gives what hands its result over.
    work: Box<dyn FnOnce() -> Delivery + Send>,
    /// Where the result is awaited.
    runtime: Handle,
}

/// Gives a finished job's result to whoever awaits it.
type Delivery = Box<dyn FnOnce() + Send>;

/// Threads with a queue. They start with its first job, and end when it is dropped.
pub struct Pool {
    name: &'static str,
    threads: usize,
    priority: Priority,
    /// Under a backlog, results are handed over this many at a time. Each delivery wakes a
    /// request thread, and waking one for every RSA signature costs a tenth of the throughput.
    answers_together: usize,
    started: Once,
    shared: Arc<Shared>,
}

struct Shared {
    state: Mutex<State>,
    has_changed: Condvar,
    /// The threads that are at work, with the helpers of `spread`.
    busy: AtomicUsize,
}

struct State {
    jobs: FairQueue<Job>,
    /// Waking is a system call, which is saved while no thread sleeps.
    sleeping: usize,
    is_closed: bool,
}

impl Pool {
    fn new(name: &'static str, threads: usize, capacity: usize) -> Self {
        let state = State {
            jobs: FairQueue::new(capacity),
            sleeping: 0,
            is_closed: false,
        };
        Self {
            name,
            threads,
            priority: Priority::Low,
            answers_together: 1,
            started: Once::new(),
            shared: Arc::new(Shared {
                state: Mutex::new(state),
                has_changed: Condvar::new(),
                busy: AtomicUsize::new(0),
            }),
        }
    }

    fn answering_together(mut self, count: usize) -> Self {
        self.answers_together = count;
        self
    }

    fn at(mut self, priority: Priority) -> Self {
        self.priority = priority;
        self
    }

    /// Runs `work` on one of the pool's threads, unless `actor` has too much waiting already.
    pub async fn run<T: Send + 'static>(
        &self,
        actor: &str,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (answer, answered) = oneshot::channel();
        let work = Box::new(move || -> Delivery {
            // The caller may have hung up, before the work or during it.
            let result = (!answer.is_closed()).then(work);
            Box::new(move || {
                if let Some(result) = result {
                    answer.send(result).ok();
                }
            })
        });
        if !self.submit(actor, work) {
            return refuse_as_busy().await;
        }
        answered.await.map_err(|_| failed_unexpectedly())?
    }

    /// For one of the pool's jobs: does `work` on each item, with a helper for each idle thread.
    pub fn spread<T: Send>(
        &self,
        items: &mut [T],
        work: impl Fn(&mut T) -> Result<()> + Sync,
    ) -> Result<()> {
        let to_do = Mutex::new(items.iter_mut());
        let next = || to_do.lock().next();
        let take_part = || iter::from_fn(next).try_for_each(&work);

        let busy = &self.shared.busy;
        let idle = self
            .threads
            .saturating_sub(busy.fetch_max(self.threads, Ordering::SeqCst));
        let outcome = catch_unwind(AssertUnwindSafe(|| {
            thread::scope(|scope| {
                // A helper inherits its priority. If it cannot start, the others do its part.
                let start = |_| self.builder().spawn_scoped(scope, take_part).ok();
                let helpers: Vec<_> = (0..idle).filter_map(start).collect();
                take_part()?;
                let mut outcomes = helpers.into_iter().map(|helper| helper.join());
                outcomes.try_for_each(|outcome| outcome.map_err(|_| failed_unexpectedly())?)
            })
        }));
        busy.fetch_sub(idle, Ordering::SeqCst);
        outcome.map_err(|_| failed_unexpectedly())?
    }

    /// Says whether there was room.
    fn submit(&self, actor: &str, work: Box<dyn FnOnce() -> Delivery + Send>) -> bool {
        self.started.call_once(|| self.start());
        let runtime = Handle::current();
        let mut state = self.shared.state.lock();
        let pushed = state.jobs.push(actor, Job { work, runtime });
        let must_wake = state.sleeping > 0;
        drop(state);
        if must_wake {
            self.shared.has_changed.notify_one();
        }
        pushed.is_ok()
    }

    fn start(&self) {
        for _ in 0..self.threads {
            let shared = self.shared.clone();
            let (priority, together) = (self.priority, self.answers_together);
            let started = self.builder().spawn(move || {
                priority.apply_to_this_thread();
                shared.work(together);
            });
            if let Err(error) = started {
                tracing::error!(%error, pool = self.name, "could not start a thread");
            }
        }
    }

    fn builder(&self) -> thread::Builder {
        thread::Builder::new().name(self.name.to_owned())
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.shared.state.lock().is_closed = true;
        self.shared.has_changed.notify_all();
    }
}

#[cfg(feature = "testing")]
impl Pool {
    /// Keeps every thread busy until the result is dropped.
    pub async fn pause(&self) -> crossbeam_channel::Sender<()> {
        let (resume, resumed) = crossbeam_channel::bounded(0);
        for _ in 0..self.threads {
            let (started, has_started) = oneshot::channel();
            let resumed = resumed.clone();
            let work = Box::new(move || -> Delivery {
                started.send(()).ok();
                resumed.recv().ok();
                Box::new(|| {})
            });
            self.submit("pause", work);
            has_started.await.ok();
        }
        resume
    }

    /// How many jobs wait for a thread.
    pub fn waiting(&self) -> usize {
        self.shared.state.lock().jobs.len()
    }
}

impl Shared {
    /// Returns once the pool is dropped.
    fn work(&self, answers_together: usize) {
        while let Some(first) = self.wait_for_a_job() {
            // With a short queue, holding results back would leave threads idle while their
            // callers wait.
            let backlog = iter::from_fn(|| {
                let jobs = &mut self.state.lock().jobs;
                (jobs.len() >= answers_together / 2).then(|| jobs.pop())?
            });
            self.busy.fetch_add(1, Ordering::SeqCst);
            run_and_deliver(iter::once(first).chain(backlog).take(answers_together));
            self.busy.fetch_sub(1, Ordering::SeqCst);
        }
    }

    fn wait_for_a_job(&self) -> Option<Job> {
        let mut state = self.state.lock();
        while !state.is_closed {
            if let Some(job) = state.jobs.pop() {
                return Some(job);
            }
            state.sleeping += 1;
            self.has_changed.wait(&mut state);
            state.sleeping -= 1;
        }
        None
    }
}

fn run_and_deliver(jobs: impl Iterator<Item = Job>) {
    let mut done: Vec<(Handle, Vec<Delivery>)> = Vec::new();
    for Job { work, runtime } in jobs {
        // After a panic the caller gets a 500, and the thread goes on.
        let Ok(delivery) = catch_unwind(AssertUnwindSafe(work)) else {
            continue;
        };
        match done
            .iter_mut()
            .find(|(waiting, _)| waiting.id() == runtime.id())
        {
            Some((_, deliveries)) => deliveries.push(delivery),
            None => done.push((runtime, vec![delivery])),
        }
    }
    // One wake-up for each request thread. Woken once per result, it would interrupt this
    // thread each time.
    for (runtime, deliveries) in done {
        runtime.spawn(async {
            for deliver in deliveries {
                deliver();
            }
        });
    }
}

async fn refuse_as_busy<T>() -> Result<T> {
    tokio::time::sleep(PAUSE_BEFORE_REFUSING).await;
    Err(Code::Busy.because("too much slow work is waiting; try again in a second"))
}

fn failed_unexpectedly() -> Error {
    Code::Internal.because("the work failed unexpectedly")
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_full_queue_refuses_and_takes_work_again_later() {
        let pool = Pool::new("test", 1, 2);
        let (started, has_started) = oneshot::channel();
        let (release, released) = std::sync::mpsc::channel();
        let mut running = Box::pin(pool.run("a", move || Ok((started.send(()), released.recv()))));
        assert!((&mut running).now_or_never().is_none());
        has_started.await.unwrap();
        let mut waiting = [1, 2].map(|n| Box::pin(pool.run("a", move || Ok(n))));
        assert!(waiting.iter_mut().all(|job| job.now_or_never().is_none()));

        assert_eq!(pool.run("a", || Ok(3)).await.unwrap_err().code, Code::Busy);

        release.send(()).unwrap();
        assert_eq!(
            futures_util::future::join_all(waiting).await,
            [Ok(1), Ok(2)]
        );
        assert_eq!(pool.run("a", || Ok(4)).await, Ok(4));
    }

    #[tokio::test]
    async fn results_that_are_handed_over_together_all_arrive_and_none_waits_for_more() {
        let pool = Pool::new("test", 1, 16).answering_together(4);
        for count in 1..=9 {
            let results = futures_util::future::try_join_all(
                (0..count).map(|n| pool.run("a", move || Ok(n))),
            )
            .await;
            assert_eq!(results, Ok((0..count).collect()));
        }
    }

    #[tokio::test]
    async fn a_panic_fails_its_own_job_alone() {
        let pool = Pool::new("test", 1, 2);
        assert_eq!(
            pool.run::<()>("a", || panic!("on purpose"))
                .await
                .unwrap_err()
                .code,
            Code::Internal
        );
        assert_eq!(pool.run("a", || Ok(1)).await, Ok(1));
    }

    #[tokio::test]
    async fn a_lone_job_spreads_over_the_idle_threads_and_passes_on_a_failure() {
        let pool = Arc::new(Pool::new("test", 2, 2));
        let (same, both_at_work) = (pool.clone(), std::sync::Barrier::new(2));
        let double = move || {
            let mut numbers = [1, 2, 3, 4];
            same.spread(&mut numbers, |number| {
                both_at_work.wait();
                *number *= 2;
                Ok(())
            })?;
            Ok(numbers)
        };
        assert_eq!(pool.run("a", double).await, Ok([2, 4, 6, 8]));
        let failed = pool.spread(&mut [1, 2, 3], |number| match number {
            3 => Err(Code::WeakKey.because("on purpose")),
            _ => Ok(()),
        });
        assert_eq!(failed.unwrap_err().code, Code::WeakKey);
    }
}
