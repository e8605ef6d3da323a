use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use policy_keys::testing::{Running, Setup};

use super::*;

/// 2027-01-15T08:00:00Z.
pub const START: i64 = 1_800_000_000;

/// A server in this process, whose clock moves only when it is told to.
pub struct Server {
    api: Api,
    pub running: Running,
    clock: Arc<AtomicI64>,
    pub database: Arc<Database>,
}

impl Server {
    pub async fn start() -> Self {
        Self::on(Database::new().await, START, None).await
    }

    /// With an empty keyset `k`.
    pub async fn with_keyset(settings: Value) -> Self {
        let server = Self::start().await;
        server.create("k", settings).await;
        server
    }

    pub async fn on(database: Arc<Database>, now: i64, oidc: Option<(&str, &str)>) -> Self {
        Self::new(database, now, oidc, true).await
    }

    /// It learns of other replicas' changes by notifications alone.
    pub async fn that_never_polls(database: Arc<Database>) -> Self {
        Self::new(database, START, None, false).await
    }

    async fn new(
        database: Arc<Database>,
        now: i64,
        oidc: Option<(&str, &str)>,
        polls: bool,
    ) -> Self {
        let clock = Arc::new(AtomicI64::new(now));
        let setup = Setup {
            data_dir: &database.data_dir(),
            postgres_url: database.url.as_deref(),
            sealing_key: SEALING_KEY,
            master_key: MASTER_KEY,
            oidc,
            polls,
        };
        let reader = clock.clone();
        let running = Running::start(setup, move || reader.load(Ordering::SeqCst)).await;
        Self {
            api: Api::new(&running.url),
            running,
            clock,
            database,
        }
    }

    pub fn now(&self) -> i64 {
        self.clock.load(Ordering::SeqCst)
    }

    /// Moves the clock, and lets rotation do what is due.
    pub async fn set_time(&self, now: i64) {
        self.clock.store(now, Ordering::SeqCst);
        self.running.run_background_now().await;
    }

    pub async fn stop(self) -> Arc<Database> {
        self.running.stop().await;
        self.database
    }

    /// The server is down until `now`.
    pub async fn restart_at(self, now: i64) -> Self {
        Self::on(self.stop().await, now, None).await
    }
}

impl Deref for Server {
    type Target = Api;

    fn deref(&self) -> &Api {
        &self.api
    }
}
