//! Lets signatures that wait for the same key share one request.
//!
//! Transit spends far more on a request than on a signature. Nothing ever waits for a batch to
//! fill: one forms only while all requests are taken.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use tokio::sync::{OnceCell, Semaphore};

use crate::crypto::{Algorithm, Handle};
use crate::provider::backend::{Fault, Outcome};

const PARALLEL_REQUESTS: usize = 16;
/// A batch this large takes no more, so that it stays far below the server's limit on a request.
const FULL_BATCH_BYTES: usize = 64 << 10;

type Signature = Vec<u8>;

pub struct Batcher {
    requests: Semaphore,
    /// The batches that may still be joined. Each goes away with the last of its callers.
    open: Mutex<Vec<Weak<Batch>>>,
}

struct Batch {
    key: Handle,
    alg: Algorithm,
    inputs: Mutex<Vec<String>>,
    signatures: OnceCell<Outcome<Vec<Signature>>>,
}

impl Batcher {
    pub fn new() -> Self {
        Self {
            requests: Semaphore::new(PARALLEL_REQUESTS),
            open: Mutex::default(),
        }
    }

    /// `send` asks for the signatures of some inputs, and gives them in their order.
    pub async fn sign<F: Future<Output = Outcome<Vec<Signature>>>>(
        &self,
        key: &Handle,
        alg: Algorithm,
        input: String,
        send: impl FnOnce(Vec<String>) -> F,
    ) -> Outcome<Signature> {
        let (batch, place) = self.join(key, alg, input);
        // One caller runs this for all. If that one gives up, another takes over.
        let send_batch = || async {
            let _turn = self.requests.acquire().await;
            send(self.close(&batch)).await
        };
        let signatures = batch.signatures.get_or_init(send_batch).await;
        let signature = signatures.as_ref().map_err(Fault::clone)?.get(place);
        signature
            .cloned()
            .ok_or_else(|| Fault::unexpected("'batch_results'"))
    }

    /// Gives the batch, and the input's place in it.
    fn join(&self, key: &Handle, alg: Algorithm, input: String) -> (Arc<Batch>, usize) {
        let mut open = lock(&self.open);
        open.retain(|batch| batch.strong_count() > 0);
        let fitting = open
            .iter()
            .filter_map(Weak::upgrade)
            .find(|batch| batch.key == *key && batch.alg == alg && !batch.is_full());
        let batch = fitting.unwrap_or_else(|| {
            let batch = Arc::new(Batch::new(key, alg));
            open.push(Arc::downgrade(&batch));
            batch
        });
        let mut inputs = lock(&batch.inputs);
        let place = inputs.len();
        inputs.push(input);
        drop(inputs);
        (batch, place)
    }

    /// Gives its inputs, to which none can be added any more.
    fn close(&self, batch: &Arc<Batch>) -> Vec<String> {
        lock(&self.open).retain(|other| other.as_ptr() != Arc::as_ptr(batch));
        lock(&batch.inputs).clone()
    }
}

impl Batch {
    fn new(key: &Handle, alg: Algorithm) -> Self {
        Self {
            key: key.clone(),
            alg,
            inputs: Mutex::default(),
            signatures: OnceCell::new(),
        }
    }

    fn is_full(&self) -> bool {
        lock(&self.inputs).iter().map(String::len).sum::<usize>() >= FULL_BATCH_BYTES
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use futures_util::FutureExt;
    use futures_util::future::join_all;

    use super::*;

    fn key(name: &str) -> Handle {
        Handle {
            reference: name.to_owned(),
            version: "1".to_owned(),
        }
    }

    /// Each input is its own signature.
    fn echo(inputs: Vec<String>) -> Outcome<Vec<Signature>> {
        Ok(inputs.into_iter().map(String::into_bytes).collect())
    }

    #[tokio::test]
    async fn those_who_wait_for_one_key_share_a_request_until_it_is_full() {
        let batcher = Batcher::new();
        let sent = Mutex::new(Vec::new());
        let send = |inputs: Vec<String>| async {
            lock(&sent).push(inputs.clone());
            echo(inputs)
        };
        let (ours, other, long) = (key("ours"), key("other"), "x".repeat(FULL_BATCH_BYTES));
        let calls = [
            (&ours, Algorithm::Rs256, "a"),
            (&other, Algorithm::Rs256, "b"),
            (&ours, Algorithm::Ps256, "c"),
            (&ours, Algorithm::Rs256, &long),
            (&ours, Algorithm::Rs256, "d"),
        ];
        let all_turns = batcher.requests.forget_permits(PARALLEL_REQUESTS);
        let signing = calls.map(|(key, alg, input)| batcher.sign(key, alg, input.to_owned(), send));
        let mut signing = join_all(signing);
        assert!((&mut signing).now_or_never().is_none());
        batcher.requests.add_permits(all_turns);

        for (signature, (_, _, input)) in signing.await.into_iter().zip(calls) {
            assert_eq!(signature.unwrap(), input.as_bytes());
        }
        let expected = [vec!["a", &long], vec!["b"], vec!["c"], vec!["d"]];
        assert_eq!(*lock(&sent), expected);
    }

    #[tokio::test]
    async fn a_caller_who_gives_up_takes_no_other_along() {
        let (batcher, key) = (Batcher::new(), key("ours"));
        let all_turns = batcher.requests.forget_permits(PARALLEL_REQUESTS);
        let mut first = Box::pin(batcher.sign(&key, Algorithm::Es256, "a".into(), |_| pending()));
        let send = |inputs| async { echo(inputs) };
        let mut second = Box::pin(batcher.sign(&key, Algorithm::Es256, "b".into(), send));
        assert!((&mut first).now_or_never().is_none());
        assert!((&mut second).now_or_never().is_none());

        batcher.requests.add_permits(all_turns);
        assert!((&mut first).now_or_never().is_none());
        drop(first);
        assert_eq!(second.await.unwrap(), b"b");
    }
}
