//! Connections and transactions, and the places where the two engines differ.

mod connection;
mod postgres;
mod sqlite;
mod tls;
mod transaction;
mod url;

use std::path::Path;
use std::time::Duration;

use tokio::sync::Notify;

pub use self::connection::{Connection, Param, Row};
use self::postgres::Postgres;
pub use self::postgres::UrlSource;
use self::sqlite::Sqlite;
pub use self::transaction::{ConnectionSlot, Transaction};
use super::error::Result;

/// The longest wait for any one step. It leaves time to answer 503 within five seconds.
pub const DATABASE_TIMEOUT: Duration = Duration::from_secs(4);

/// Where the data is. Nothing is connected until a transaction begins.
pub struct Database(Engine);

enum Engine {
    Sqlite(Sqlite),
    Postgres(Box<Postgres>),
}

/// What a transaction is for.
#[derive(Clone, Copy, PartialEq)]
pub enum Begin {
    /// Sees one moment throughout.
    Read,
    /// Holds the lock that all writers share, so revisions rise in commit order.
    Write,
    /// A `Read` that may wait for a slow file.
    Backup,
    /// A `Write` that may wait for a slow file.
    Restore,
}

impl Begin {
    fn writes(self) -> bool {
        matches!(self, Self::Write | Self::Restore)
    }
}

impl Database {
    /// The file must exist, if only empty.
    pub fn sqlite(file: &Path) -> Self {
        Self(Engine::Sqlite(Sqlite::new(file)))
    }

    /// Reads the URL, and warns of its parameters that have no effect.
    pub fn postgres(source: UrlSource) -> Result<Self> {
        Ok(Self(Engine::Postgres(Box::new(Postgres::new(source)?))))
    }

    /// For the log.
    pub fn engine_name(&self) -> &'static str {
        self.pick("SQLite", "PostgreSQL")
    }

    /// Wakes `changed` whenever another replica commits. Polling covers for whatever this misses.
    pub async fn listen(&self, changed: &Notify) {
        if let Engine::Postgres(postgres) = &self.0 {
            postgres.listen(changed).await;
        }
    }

    /// The one that is for this engine.
    pub(super) fn pick<T>(&self, sqlite: T, postgres: T) -> T {
        match self.0 {
            Engine::Sqlite(_) => sqlite,
            Engine::Postgres(_) => postgres,
        }
    }

    /// Makes every later transaction look for its tables in this schema alone.
    pub(super) fn use_schema(&self, name: &str) {
        if let Engine::Postgres(postgres) = &self.0 {
            postgres.use_schema(name);
        }
    }

    async fn connect(&self) -> Result<Connection> {
        match &self.0 {
            Engine::Sqlite(sqlite) => sqlite.connect().await,
            Engine::Postgres(postgres) => postgres.connect().await,
        }
    }

    /// False once a later connection has found another server that takes writes.
    fn leads_to(&self, connection: &Connection) -> bool {
        match &self.0 {
            Engine::Sqlite(_) => true,
            Engine::Postgres(postgres) => postgres.leads_to(&connection.server),
        }
    }

    async fn begin(&self, connection: &mut Connection, purpose: Begin) -> Result<()> {
        match &self.0 {
            Engine::Sqlite(sqlite) => sqlite.begin(connection, purpose).await,
            Engine::Postgres(postgres) => postgres.begin(connection, purpose).await,
        }
    }

    fn commit_statement(&self) -> &'static str {
        self.pick("COMMIT", postgres::COMMIT)
    }

    /// Whether an error in answer to COMMIT means that the commit certainly did not happen.
    fn was_refused(&self, code: &str) -> bool {
        self.pick(sqlite::was_refused(code), postgres::was_refused(code))
    }

    /// Empties SQLite's log, which keeps old copies of deleted records. False if a reader is in
    /// the way.
    async fn erase_old_copies(&self, connection: &mut Connection) -> Result<bool> {
        match &self.0 {
            Engine::Sqlite(_) => sqlite::empty_log(connection).await,
            Engine::Postgres(_) => Ok(true),
        }
    }
}
