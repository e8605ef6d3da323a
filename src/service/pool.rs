//! Threads for slow work, so that it never holds up a JWKS request.

use std::num::NonZero;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::OnceLock;
use std::thread;

use crossbeam_channel::Sender;
use tokio::sync::oneshot;

use crate::error::{Code, Result};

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
            signing: Pool::new("signing", cores, 1024),
            bulk: Pool::new("bulk", cores, 256),
            new_keys: Pool::new("new-keys", cores.min(4), 256),
            rotation: Pool::new("rotation", cores.min(4), 256),
        }
    }
}

type Job = Box<dyn FnOnce() + Send>;

/// A bounded first-in, first-out queue. Its threads start with its first job.
pub struct Pool {
    name: &'static str,
    threads: usize,
    capacity: usize,
    queue: OnceLock<Sender<Job>>,
}

impl Pool {
    fn new(name: &'static str, threads: usize, capacity: usize) -> Self {
        Self { name, threads, capacity, queue: OnceLock::new() }
    }

    pub async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
        let (answer, answered) = oneshot::channel();
        let job = Box::new(move || {
            if !answer.is_closed() {
                answer.send(work()).ok();
            }
        });
        let queue = self.queue.get_or_init(|| self.start());
        queue.try_send(job).map_err(|_| Code::Busy.because("too much slow work is waiting; try again in a second"))?;
        answered.await.map_err(|_| Code::Internal.because("the work failed unexpectedly"))?
    }

    fn start(&self) -> Sender<Job> {
        let (queue, jobs) = crossbeam_channel::bounded::<Job>(self.capacity);
        for _ in 0..self.threads {
            let jobs = jobs.clone();
            let started = thread::Builder::new().name(self.name.to_owned()).spawn(move || {
                yield_to_request_threads();
                for job in jobs {
                    // The caller gets a 500, and the thread goes on.
                    catch_unwind(AssertUnwindSafe(job)).ok();
                }
            });
            if let Err(error) = started {
                tracing::error!(%error, pool = self.name, "could not start a thread");
            }
        }
        queue
    }
}

/// Only Linux gives a thread a priority of its own. Elsewhere, or if refused, all threads stay equal.
fn yield_to_request_threads() {
    #[cfg(target_os = "linux")]
    rustix::process::nice(5).ok();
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
        assert_eq!(futures_util::future::join_all(waiting).await, [Ok(1), Ok(2)]);
        assert_eq!(pool.run(|| Ok(4)).await, Ok(4));
    }

    #[tokio::test]
    async fn a_panic_fails_its_own_job_alone() {
        let pool = Pool::new("test", 1, 2);
        assert_eq!(pool.run::<()>(|| panic!("on purpose")).await.unwrap_err().code, Code::Internal);
        assert_eq!(pool.run(|| Ok(1)).await, Ok(1));
    }
}
