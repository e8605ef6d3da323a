//! The service in this process, with a clock that the test moves.

use std::ops::Deref;
use std::sync::Arc;

use policy_keys::testing::{FakeProvider, ManualClock, Running, Setup};

use super::*;

/// 2027-01-15T08:00:00Z.
pub const START: i64 = 1_800_000_000;

/// A server in this process, whose clock moves only when it is told to.
pub struct Server {
    api: Api,
    pub running: Running,
    pub clock: ManualClock,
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
        Self::new(database, ManualClock::new(now), oidc, true, None).await
    }

    /// It learns of other replicas' changes by notifications alone.
    pub async fn that_never_polls(database: Arc<Database>) -> Self {
        Self::new(database, ManualClock::new(START), None, false, None).await
    }

    /// With a provider named `hsm`.
    pub async fn with_provider() -> (Self, FakeProvider) {
        let (database, hsm) = (Database::new().await, FakeProvider::default());
        let server = Self::using(&hsm, database, &ManualClock::new(START)).await;
        (server, hsm)
    }

    /// One of several replicas, or one after a restart.
    pub async fn using(hsm: &FakeProvider, database: Arc<Database>, clock: &ManualClock) -> Self {
        Self::new(database, clock.clone(), None, true, Some(hsm)).await
    }

    pub async fn new(
        database: Arc<Database>,
        clock: ManualClock,
        oidc: Option<(&str, &str)>,
        polls: bool,
        provider: Option<&FakeProvider>,
    ) -> Self {
        let setup = Setup {
            data_dir: &database.data_dir(),
            postgres_url: database.url.as_deref(),
            sealing_key: SEALING_KEY,
            master_key: MASTER_KEY,
            oidc,
            polls,
            clock: &clock,
            provider,
        };
        let running = Running::start(setup).await;
        Self {
            api: Api::new(&running.url),
            running,
            clock,
            database,
        }
    }

    pub fn now(&self) -> i64 {
        self.clock.now()
    }

    /// Moves the clock, and lets rotation do what is due.
    pub async fn set_time(&self, now: i64) {
        self.clock.set(now);
        let caught_up = tokio::time::timeout(HUNG, self.running.run_background_now());
        caught_up.await.expect("rotation hangs");
    }

    pub async fn let_pass(&self, seconds: i64) {
        self.set_time(self.now() + seconds).await;
    }

    /// Moves only the clock, for while rotation itself may be waiting for it.
    pub fn tick(&self, seconds: i64) {
        self.clock.set(self.now() + seconds);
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
