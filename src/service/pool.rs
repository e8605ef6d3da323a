//! Threads for slow work, so that it never holds up a JWKS request.

use std::num::NonZero;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::OnceLock;
use std::{iter, thread};

use crossbeam_channel::{Receiver, Sender};
use tokio::runtime::Handle;
use tokio::sync::oneshot;

use crate::error::{Code, Result};

const MAX_WAITING_SIGNATURES: usize = 1024;
const MAX_WAITING_JOBS: usize = 256;
const MAX_KEY_THREADS: usize = 4;
const SIGNATURES_DELIVERED_TOGETHER: usize = 8;
/// How far below request threads a pool's threads run, on the scale of `nice`.
#[cfg(target_os = "linux")]
const NICENESS: i32 = 5;

/// Each kind of work has its own queue, so that a signature never waits behind a key import.
pub struct Pools {
    /// One RSA signature.
    pub signing: Pool,
    /// Batches, and calls that may have to try many keys.
    pub bulk: Pool,
    /// Imports and `generateKey`.
    pub new_keys: Pool,
    /// Keys for rotation, which an emergency may be waiting for.
    pub rotation: Pool,
}

impl Pools {
    pub fn new() -> Self {
        let cores = thread::available_parallelism().map_or(1, NonZero::get);
        Self {
            signing: Pool {
                answers_together: SIGNATURES_DELIVERED_TOGETHER,
                ..Pool::new("signing", cores, MAX_WAITING_SIGNATURES)
            },
            bulk: Pool::new("bulk", cores, MAX_WAITING_JOBS),
            new_keys: Pool::new("new-keys", cores.min(MAX_KEY_THREADS), MAX_WAITING_JOBS),
            rotation: Pool::new("rotation", cores.min(MAX_KEY_THREADS), MAX_WAITING_JOBS),
        }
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

/// A bounded first-in, first-out queue. Its threads start with its first job.
pub struct Pool {
    name: &'static str,
    threads: usize,
    capacity: usize,
    /// Under a backlog, results are handed over this many at a time. Each delivery wakes a
    /// request thread, and waking one for every RSA signature costs a tenth of the throughput.
    answers_together: usize,
    queue: OnceLock<Sender<Job>>,
}

impl Pool {
    fn new(name: &'static str, threads: usize, capacity: usize) -> Self {
        Self {
            name,
            threads,
            capacity,
            answers_together: 1,
            queue: OnceLock::new(),
        }
    }

    /// Runs `work` on one of the pool's threads, or refuses at once if the queue is full.
    pub async fn run<T: Send + 'static>(
        &self,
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
        let queue = self.queue.get_or_init(|| self.start());
        queue
            .try_send(Job {
                work,
                runtime: Handle::current(),
            })
            .map_err(|_| {
                Code::Busy.because("too much slow work is waiting; try again in a second")
            })?;
        answered
            .await
            .map_err(|_| Code::Internal.because("the work failed unexpectedly"))?
    }

    fn start(&self) -> Sender<Job> {
        let (queue, jobs) = crossbeam_channel::bounded::<Job>(self.capacity);
        for _ in 0..self.threads {
            let jobs = jobs.clone();
            let together = self.answers_together;
            let started = thread::Builder::new()
                .name(self.name.to_owned())
                .spawn(move || work_on(&jobs, together));
            if let Err(error) = started {
                tracing::error!(%error, pool = self.name, "could not start a thread");
            }
        }
        queue
    }
}

#[cfg(feature = "testing")]
impl Pool {
    /// Keeps every thread busy until the result is dropped.
    pub async fn pause(&self) -> Sender<()> {
        let (resume, resumed) = crossbeam_channel::bounded(0);
        for _ in 0..self.threads {
            let (started, has_started) = oneshot::channel();
            let resumed = resumed.clone();
            let work = Box::new(move || -> Delivery {
                started.send(()).ok();
                resumed.recv().ok();
                Box::new(|| {})
            });
            let queue = self.queue.get_or_init(|| self.start());
            queue
                .send(Job {
                    work,
                    runtime: Handle::current(),
                })
                .ok();
            has_started.await.ok();
        }
        resume
    }

    /// How many jobs wait for a thread.
    pub fn waiting(&self) -> usize {
        self.queue.get().map_or(0, Sender::len)
    }
}

fn work_on(jobs: &Receiver<Job>, answers_together: usize) {
    yield_to_request_threads();
    for first in jobs {
        // With a short queue, holding results back would leave threads idle while their callers
        // wait.
        let backlog =
            iter::from_fn(|| (jobs.len() >= answers_together / 2).then(|| jobs.try_recv().ok())?);
        let mut done: Vec<(Handle, Vec<Delivery>)> = Vec::new();
        for Job { work, runtime } in iter::once(first).chain(backlog).take(answers_together) {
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
}

/// Only Linux gives a thread a priority of its own. Elsewhere, or if refused, all threads stay
/// equal.
fn yield_to_request_threads() {
    #[cfg(target_os = "linux")]
    rustix::process::nice(NICENESS).ok();
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_full_queue_refuses_at_once_and_takes_work_again_later() {
        let pool = Pool::new("test", 1, 2);
        let (started, has_started) = oneshot::channel();
        let (release, released) = std::sync::mpsc::channel();
        let mut running = Box::pin(pool.run(move || Ok((started.send(()), released.recv()))));
        assert!((&mut running).now_or_never().is_none());
        has_started.await.unwrap();
        let mut waiting = [1, 2].map(|n| Box::pin(pool.run(move || Ok(n))));
        assert!(waiting.iter_mut().all(|job| job.now_or_never().is_none()));

        assert_eq!(pool.run(|| Ok(3)).await.unwrap_err().code, Code::Busy);

        release.send(()).unwrap();
        assert_eq!(
            futures_util::future::join_all(waiting).await,
            [Ok(1), Ok(2)]
        );
        assert_eq!(pool.run(|| Ok(4)).await, Ok(4));
    }

    #[tokio::test]
    async fn results_that_are_handed_over_together_all_arrive_and_none_waits_for_more() {
        let pool = Pool {
            answers_together: 4,
            ..Pool::new("test", 1, 16)
        };
        for count in 1..=9 {
            let results =
                futures_util::future::try_join_all((0..count).map(|n| pool.run(move || Ok(n))))
                    .await;
            assert_eq!(results, Ok((0..count).collect()));
        }
    }

    #[tokio::test]
    async fn a_panic_fails_its_own_job_alone() {
        let pool = Pool::new("test", 1, 2);
        assert_eq!(
            pool.run::<()>(|| panic!("on purpose"))
                .await
                .unwrap_err()
                .code,
            Code::Internal
        );
        assert_eq!(pool.run(|| Ok(1)).await, Ok(1));
    }
}
