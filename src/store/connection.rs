//! Connections, and the few places where the two engines differ.

use std::path::Path;
use std::time::Duration;

use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use secrecy::{ExposeSecret, SecretString};
use sqlx::postgres::{PgConnectOptions, PgListener};
use sqlx::{AnyConnection, Connection, Executor};
use tokio::sync::{Mutex, MutexGuard, Notify, watch};
use tokio::time::{Instant, sleep, timeout};

use super::error::{Result, StoreError};

/// The longest wait for any one step. It leaves time to answer 503 within five seconds.
pub const DATABASE_TIMEOUT: Duration = Duration::from_secs(4);
/// An idle connection that takes longer than this to answer is replaced.
const PROBE: Duration = Duration::from_millis(500);
const CHANNEL: &str = "policy_keys";

#[derive(Clone, Debug)]
pub struct Database {
    engine: Engine,
    url: SecretString,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Engine {
    Sqlite,
    Postgres,
}

#[derive(Clone, Copy)]
pub(super) enum Begin {
    /// Sees one moment throughout.
    Read,
    /// Holds the lock that all writers share, so revisions rise in commit order.
    Write,
}

impl Database {
    pub fn sqlite(file: &Path) -> Self {
        let path = percent_encode(file.as_os_str().as_encoded_bytes(), NON_ALPHANUMERIC);
        Self {
            engine: Engine::Sqlite,
            url: format!("sqlite:{path}").into(),
        }
    }

    pub fn postgres(url: SecretString) -> Result<Self> {
        let text = url.expose_secret();
        if (text.starts_with("postgres://") || text.starts_with("postgresql://"))
            && text.parse::<PgConnectOptions>().is_ok()
        {
            Ok(Self {
                engine: Engine::Postgres,
                url,
            })
        } else {
            Err(StoreError::BadUrl)
        }
    }

    pub fn engine_name(&self) -> &'static str {
        self.pick("SQLite", "PostgreSQL")
    }

    /// Wakes `changed` whenever another replica commits. Polling covers for whatever this misses.
    pub async fn listen(&self, changed: &Notify) {
        if self.engine == Engine::Sqlite {
            return;
        }
        loop {
            let Err(error) = self.relay_notifications(changed).await;
            tracing::debug!(%error, "listening for changes anew");
            sleep(Duration::from_secs(1)).await;
        }
    }

    pub(super) fn pick<T>(&self, sqlite: T, postgres: T) -> T {
        if self.engine == Engine::Sqlite {
            sqlite
        } else {
            postgres
        }
    }

    pub(super) async fn connect(&self) -> Result<AnyConnection> {
        sqlx::any::install_default_drivers();
        let mut connection = AnyConnection::connect(self.url.expose_secret()).await?;
        let settings = self.pick(
            "PRAGMA busy_timeout = 3500; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;
             PRAGMA fullfsync = ON; PRAGMA secure_delete = ON",
            // A replica that falls silent must not keep the write lock, and a commit must reach the
            // disk.
            "SET idle_in_transaction_session_timeout = '5s'; SET lock_timeout = '4s';
             SELECT set_config('synchronous_commit', 'on', false) WHERE \
             current_setting('synchronous_commit') = 'off'",
        );
        connection.execute(settings).await?;
        Ok(connection)
    }

    async fn relay_notifications(&self, changed: &Notify) -> Result<std::convert::Infallible> {
        let mut listener = timeout(
            DATABASE_TIMEOUT,
            PgListener::connect(self.url.expose_secret()),
        )
        .await??;
        timeout(DATABASE_TIMEOUT, listener.listen(CHANNEL)).await??;
        loop {
            // A silent connection looks like a quiet database, so it is renewed now and then.
            timeout(Duration::from_secs(300), listener.recv()).await??;
            changed.notify_one();
        }
    }
}

/// One reusable connection. A pool would take back a connection that has gone silent and hang on
/// it; here a connection returns only after a clean end, and dropping it rolls its transaction
/// back.
pub(super) struct ConnectionSlot {
    idle: Mutex<Option<AnyConnection>>,
    last_success: watch::Sender<Instant>,
}

impl ConnectionSlot {
    pub fn new() -> Self {
        Self {
            idle: Mutex::new(None),
            last_success: watch::Sender::new(Instant::now()),
        }
    }

    /// When a transaction last came to a clean end.
    pub fn last_success(&self) -> Instant {
        *self.last_success.borrow()
    }

    pub async fn begin<'a>(
        &'a self,
        database: &'a Database,
        mode: Begin,
    ) -> Result<Transaction<'a>> {
        let mut home = self.idle.lock().await;
        let mut idle = home.take();
        if let Some(connection) = &mut idle
            && !matches!(timeout(PROBE, connection.ping()).await, Ok(Ok(())))
        {
            idle = None;
        }
        let mut connection = match idle {
            Some(connection) => connection,
            None => database.connect().await?,
        };
        let begin = match mode {
            Begin::Read => {
                database.pick("BEGIN", "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")
            }
            Begin::Write => database.pick(
                "BEGIN IMMEDIATE",
                "BEGIN ISOLATION LEVEL READ COMMITTED; SELECT 1 FROM pg_advisory_xact_lock(7093, \
                 1)",
            ),
        };
        connection.execute(begin).await?;
        Ok(Transaction {
            connection,
            home,
            slot: self,
            database,
        })
    }

    pub async fn close(&self) {
        if let Some(connection) = self.idle.lock().await.take() {
            // Nothing is pending, so a failure to say goodbye loses nothing.
            timeout(PROBE, connection.close()).await.ok();
        }
    }
}

pub(super) struct Transaction<'a> {
    pub connection: AnyConnection,
    home: MutexGuard<'a, Option<AnyConnection>>,
    slot: &'a ConnectionSlot,
    database: &'a Database,
}

impl Transaction<'_> {
    /// With `erase`, SQLite also empties its log, which would otherwise keep old copies of deleted
    /// records.
    pub async fn commit(mut self, erase: bool) -> Result<()> {
        let commit = self.database.pick("COMMIT", "NOTIFY policy_keys; COMMIT");
        match timeout(DATABASE_TIMEOUT, self.connection.execute(commit)).await {
            Ok(Ok(_)) => {}
            Ok(Err(error)) if was_refused(self.database, &error) => return Err(error.into()),
            Ok(Err(error)) => return Err(StoreError::CommitUnanswered(Box::new(error.into()))),
            Err(elapsed) => return Err(StoreError::CommitUnanswered(Box::new(elapsed.into()))),
        }
        let empty_log = "PRAGMA busy_timeout = 200; PRAGMA wal_checkpoint(TRUNCATE); PRAGMA \
                         busy_timeout = 3500";
        if !erase
            || self.database.engine == Engine::Postgres
            || self.connection.execute(empty_log).await.is_ok()
        {
            self.finish();
        }
        Ok(())
    }

    pub async fn roll_back(mut self) {
        if matches!(
            timeout(PROBE, self.connection.execute("ROLLBACK")).await,
            Ok(Ok(_))
        ) {
            self.finish();
        }
    }

    fn finish(mut self) {
        self.slot.last_success.send_replace(Instant::now());
        *self.home = Some(self.connection);
    }
}

/// Whether an error in answer to COMMIT means that the commit certainly did not happen.
fn was_refused(database: &Database, error: &sqlx::Error) -> bool {
    let Some(code) = error.as_database_error().and_then(|error| error.code()) else {
        return false;
    };
    match database.engine {
        // SQLITE_BUSY, SQLITE_FULL, SQLITE_IOERR_WRITE.
        Engine::Sqlite => matches!(code.as_ref(), "5" | "13" | "778"),
        // Constraints, a read-only server, and rollbacks. A server that shuts down may have
        // committed first.
        Engine::Postgres => ["23", "25", "40"]
            .iter()
            .any(|class| code.starts_with(class)),
    }
}
