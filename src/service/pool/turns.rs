//! Callers take turns at a provider, so that one who floods it holds up only themselves.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::fair_queue::FairQueue;
use super::{MAX_WAITING_SIGNATURES, refuse_as_busy};
use crate::clock::Clock;
use crate::crypto::{Algorithm, RemoteKey};
use crate::error::{Code, Result};
use crate::provider::{CALL_TIMEOUT, Provider};

/// After this long in the queue, too little time is left for the signature itself.
const LONGEST_WAIT: Duration = Duration::from_secs(2);

/// The queue for the signatures of one provider. A signature that waits holds no thread.
pub struct Turns(Arc<Mutex<State>>);

struct State {
    free: usize,
    waiting: FairQueue<oneshot::Sender<Turn>>,
}

/// Goes to the next caller when it is dropped.
struct Turn(Option<Arc<Mutex<State>>>);

impl Turns {
    pub(super) fn new(provider: &Provider) -> Self {
        Self(Arc::new(Mutex::new(State {
            free: provider.parallel_signatures(),
            waiting: FairQueue::new(MAX_WAITING_SIGNATURES),
        })))
    }

    /// Has the provider sign, once it is the turn of `actor`.
    pub(super) async fn sign(
        &self,
        provider: &Provider,
        clock: &Clock,
        actor: &str,
        (key, alg): (&RemoteKey, Algorithm),
        message: &[u8],
    ) -> Result<Vec<u8>> {
        let started = clock.steady();
        let mut waiting = pin!(self.take(actor));
        let turn = match clock.until(started + LONGEST_WAIT, &mut waiting).await {
            Some(turn) => Some(turn),
            // A provider that signs for others is busy. One that signs for nobody may be down.
            None if provider.has_signed_since(started) => return refuse_as_busy().await,
            None => clock.until(started + CALL_TIMEOUT, waiting).await,
        };
        let _turn = turn.ok_or_else(|| {
            Code::ProviderUnavailable
                .because(format!("provider '{}': no answer in time", provider.name))
        })??;
        let time_left = CALL_TIMEOUT.saturating_sub(clock.since(started));
        provider.sign(key, alg, message, time_left).await
    }

    #[cfg(feature = "testing")]
    pub fn waiting(&self) -> usize {
        self.0.lock().waiting.len()
    }

    async fn take(&self, actor: &str) -> Result<Turn> {
        let (sender, receiver) = oneshot::channel();
        {
            let mut state = self.0.lock();
            if state.free > 0 {
                state.free -= 1;
                return Ok(Turn(Some(self.0.clone())));
            }
            // Without room in the queue, the sender is dropped.
            state.waiting.push(actor, sender).ok();
        }
        match receiver.await {
            Ok(turn) => Ok(turn),
            Err(_) => refuse_as_busy().await,
        }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let Some(shared) = self.0.take() else {
            return;
        };
        let mut state = shared.lock();
        while let Some(next) = state.waiting.pop() {
            match next.send(Turn(Some(shared.clone()))) {
                Ok(()) => return,
                // That caller has given up. Dropping this turn as it is would take the lock again.
                Err(mut unwanted) => unwanted.0 = None,
            }
        }
        state.free += 1;
    }
}
