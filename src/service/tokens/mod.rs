//! The calls that use keys: signing, verifying, encrypting and decrypting.
//!
//! None of them touches the database. Quick work runs on the request's own thread, and slow work in
//! a pool; `threads.rs` decides which.

mod budgets;
mod draft;
mod encryption;
mod sign;
mod signing_log;
mod threads;
mod trials;
mod verify;

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::sleep;

use self::budgets::Budgets;
pub use self::signing_log::SigningLog;
use super::auth::Authenticator;
use super::pool::Pools;
use super::replica::Replica;
use crate::provider::Providers;

const FORGET_FULL_BUDGETS_EVERY: Duration = Duration::from_secs(15);

/// Makes and reads tokens, within each caller's limits.
pub struct Tokens {
    replica: Arc<Replica>,
    auth: Arc<Authenticator>,
    pools: Arc<Pools>,
    providers: Arc<Providers>,
    budgets: Budgets,
    signing_log: Option<SigningLog>,
}

impl Tokens {
    pub(super) fn new(
        replica: &Arc<Replica>,
        auth: &Arc<Authenticator>,
        pools: &Arc<Pools>,
        providers: &Arc<Providers>,
        signing_log: Option<SigningLog>,
    ) -> Self {
        Self {
            replica: replica.clone(),
            auth: auth.clone(),
            pools: pools.clone(),
            providers: providers.clone(),
            budgets: Budgets::default(),
            signing_log,
        }
    }

    /// For log rotation. It does nothing without a signing log.
    pub fn reopen_signing_log(&self) {
        if let Some(log) = &self.signing_log {
            log.reopen();
        }
    }

    /// Runs until it is dropped.
    pub(super) async fn run(&self) {
        let trials = self.providers.iter().map(|it| self.keep_trying_keys(it));
        tokio::join!(join_all(trials), self.keep_forgetting_budgets());
    }

    async fn keep_forgetting_budgets(&self) {
        loop {
            sleep(FORGET_FULL_BUDGETS_EVERY).await;
            self.budgets.forget_full(self.replica.clock().steady());
        }
    }
}
