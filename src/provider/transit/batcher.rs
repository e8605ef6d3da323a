//! Lets signatures that wait for the same key share one request.
//!
//! Transit spends far more on a request than on a signature. Nothing ever waits for a batch to
//! fill: one forms only while all of a key's requests are taken.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::{OnceCell, Semaphore};

use crate::crypto::{Algorithm, Handle};
use crate::provider::backend::{Fault, Outcome};

const PARALLEL_REQUESTS_FOR_A_KEY: usize = 16;
const MAX_INPUTS: usize = 32;
/// A longer input goes alone, so that a server which refuses it fails no other caller.
const MAX_BYTES: usize = 64 << 10;

type Signature = Vec<u8>;

/// The batches that wait or are under way. Each goes away with the last of its callers.
#[derive(Default)]
pub struct Batcher(Mutex<Vec<Weak<Batch>>>);

struct Batch {
    key: Handle,
    alg: Algorithm,
    /// All batches of one key share it.
    requests: Arc<Semaphore>,
    inputs: Mutex<Inputs>,
    signatures: OnceCell<Outcome<Vec<Signature>>>,
}

struct Inputs {
    list: Vec<String>,
    is_closed: bool,
}

impl Batcher {
    /// `send` asks for the signatures of some inputs, and gives them in their order.
    pub async fn sign<F: Future<Output = Outcome<Vec<Signature>>>>(
        &self,
        key: &Handle,
        alg: Algorithm,
        input: String,
        send: impl FnOnce(Vec<String>) -> F,
    ) -> Outcome<Signature> {
        let (batch, place) = self.join(key, alg, input);
        // One caller runs this for all. If that one gives up, another sends the batch again.
        let send_batch = || async {
            let _turn = batch.requests.acquire().await;
            send(batch.close()).await
        };
        let signatures = batch.signatures.get_or_init(send_batch).await;
        let signature = signatures.as_ref().map_err(Fault::clone)?.get(place);
        signature
            .cloned()
            .ok_or_else(|| Fault::unexpected("'batch_results'"))
    }

    /// Gives the batch, and the input's place in it.
    fn join(&self, key: &Handle, alg: Algorithm, input: String) -> (Arc<Batch>, usize) {
        let mut batches = self.0.lock();
        batches.retain(|batch| batch.strong_count() > 0);
        let all = batches.iter().filter_map(Weak::upgrade);
        let of_the_key: Vec<_> = all.filter(|batch| batch.key == *key).collect();
        for batch in of_the_key.iter().filter(|batch| batch.alg == alg) {
            if let Some(place) = batch.try_to_add(&input) {
                return (batch.clone(), place);
            }
        }

        let requests = match of_the_key.first() {
            Some(batch) => batch.requests.clone(),
            None => Arc::new(Semaphore::new(PARALLEL_REQUESTS_FOR_A_KEY)),
        };
        let batch = Arc::new(Batch {
            key: key.clone(),
            alg,
            requests,
            inputs: Mutex::new(Inputs {
                list: vec![input],
                is_closed: false,
            }),
            signatures: OnceCell::new(),
        });
        batches.push(Arc::downgrade(&batch));
        (batch, 0)
    }
}

impl Batch {
    /// Gives the input's place, or `None` if the batch is closed or has no room.
    fn try_to_add(&self, input: &str) -> Option<usize> {
        let mut inputs = self.inputs.lock();
        let place = inputs.list.len();
        let bytes: usize = inputs.list.iter().map(String::len).sum();
        if inputs.is_closed || place == MAX_INPUTS || bytes + input.len() > MAX_BYTES {
            return None;
        }
        inputs.list.push(input.to_owned());
        Some(place)
    }

    /// Gives its inputs, to which none can be added any more.
    fn close(&self) -> Vec<String> {
        let mut inputs = self.inputs.lock();
        inputs.is_closed = true;
        inputs.list.clone()
    }
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use futures_util::FutureExt;
    use futures_util::future::join_all;

    use super::Algorithm::{Ps256, Rs256};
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

    /// Until the result is dropped.
    fn take_all_requests<'a>(batcher: &'a Batcher, key: &'a Handle) -> impl Sized + 'a {
        let unanswered = |_| batcher.sign(key, Rs256, String::new(), |_| pending());
        let mut calls = join_all((0..PARALLEL_REQUESTS_FOR_A_KEY).map(unanswered));
        assert!((&mut calls).now_or_never().is_none());
        calls
    }

    #[tokio::test]
    async fn those_who_wait_for_one_key_share_a_request_unless_their_input_is_long() {
        let batcher = Batcher::default();
        let sent = Mutex::new(Vec::new());
        let send = |inputs: Vec<String>| async {
            sent.lock().push(inputs.clone());
            echo(inputs)
        };
        let (ours, other, long) = (key("ours"), key("other"), "x".repeat(MAX_BYTES));
        let calls = [
            (&ours, Rs256, "a"),
            (&other, Rs256, "b"),
            (&ours, Ps256, "c"),
            (&ours, Rs256, &long),
            (&ours, Rs256, "d"),
        ];
        let requests = take_all_requests(&batcher, &ours);
        let signing = calls.map(|(key, alg, input)| batcher.sign(key, alg, input.to_owned(), send));
        let mut signing = join_all(signing);
        assert!((&mut signing).now_or_never().is_none());
        assert_eq!(*sent.lock(), [["b"]], "another key need not wait");
        drop(requests);

        for (signature, (_, _, input)) in signing.await.into_iter().zip(calls) {
            assert_eq!(signature.unwrap(), input.as_bytes());
        }
        let expected = [vec!["b"], vec!["a", "d"], vec!["c"], vec![&long]];
        assert_eq!(*sent.lock(), expected);
    }

    #[tokio::test]
    async fn a_caller_who_gives_up_takes_no_other_along() {
        let (batcher, key) = (Batcher::default(), key("ours"));
        let requests = take_all_requests(&batcher, &key);
        let mut first = Box::pin(batcher.sign(&key, Rs256, "a".into(), |_| pending()));
        let send = |inputs| async { echo(inputs) };
        let mut second = Box::pin(batcher.sign(&key, Rs256, "b".into(), send));
        assert!((&mut first).now_or_never().is_none());
        assert!((&mut second).now_or_never().is_none());

        drop(requests);
        assert!((&mut first).now_or_never().is_none());
        drop(first);
        assert_eq!(second.await.unwrap(), b"b");
    }
}
