//! Transactions, on a connection that is kept from one to the next.

use std::time::Duration;

use tokio::sync::{Mutex, MutexGuard, watch};
use tokio::time::Instant;

use super::connection::Connection;
use super::{Begin, DATABASE_TIMEOUT, Database};
use crate::store::error::{Result, StoreError};

/// An idle connection that takes longer than this to answer is replaced.
const PING_TIMEOUT: Duration = Duration::from_millis(500);
/// How often a connection that only reads looks for a server that takes writes.
const LOOK_FOR_A_WRITABLE_SERVER_EVERY: Duration = Duration::from_secs(1);
/// For each step of a backup or a restore, which nobody is waiting for.
const MAINTENANCE_TIMEOUT: Duration = Duration::from_secs(60);

/// Room for one connection. A pool would take back a connection that has gone silent, and hang on
/// it. Here a connection returns only after a clean end, and dropping it rolls its transaction
/// back.
pub struct ConnectionSlot {
    idle: Mutex<Option<Connection>>,
    last_success: watch::Sender<Instant>,
}

/// An open transaction. Dropping it changes nothing.
pub struct Transaction<'a> {
    pub connection: Connection,
    /// Whether the connection was made for this transaction, and so to where the URL leads now.
    pub is_on_a_new_connection: bool,
    purpose: Begin,
    home: MutexGuard<'a, Option<Connection>>,
    slot: &'a ConnectionSlot,
    database: &'a Database,
}

impl ConnectionSlot {
    /// Empty until it is first used.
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

    /// Waits for its turn, and begins a transaction.
    pub async fn begin<'a>(
        &'a self,
        database: &'a Database,
        purpose: Begin,
    ) -> Result<Transaction<'a>> {
        self.begin_within(database, purpose, DATABASE_TIMEOUT).await
    }

    /// `limit` is for each step on a connection that was already open, which may have gone silent.
    pub async fn begin_within<'a>(
        &'a self,
        database: &'a Database,
        purpose: Begin,
        limit: Duration,
    ) -> Result<Transaction<'a>> {
        let mut home = self.idle.lock().await;
        let (mut connection, is_on_a_new_connection) =
            reuse_or_connect(home.take(), database).await?;
        connection.limit = if is_on_a_new_connection {
            DATABASE_TIMEOUT
        } else {
            limit
        };
        let mut transaction = Transaction {
            connection,
            is_on_a_new_connection,
            purpose,
            home,
            slot: self,
            database,
        };
        transaction.begin().await?;
        if transaction.cannot_write() && !is_on_a_new_connection {
            transaction.begin_again_on_a_new_connection().await?;
        }
        if transaction.cannot_write() {
            return Err(StoreError::ReadOnly);
        }
        Ok(transaction)
    }

    /// Erases old copies of deleted records. False if it must be tried again.
    pub async fn erase_old_copies(&self, database: &Database) -> Result<bool> {
        let mut home = self.idle.lock().await;
        let (mut connection, _) = reuse_or_connect(home.take(), database).await?;
        let is_done = database.erase_old_copies(&mut connection).await?;
        *home = Some(connection);
        Ok(is_done)
    }

    /// Says goodbye to the server.
    pub async fn close(&self) {
        if let Some(mut connection) = self.idle.lock().await.take() {
            connection.limit = PING_TIMEOUT;
            connection.close().await;
        }
    }
}

/// Also says whether the connection is new.
async fn reuse_or_connect(
    idle: Option<Connection>,
    database: &Database,
) -> Result<(Connection, bool)> {
    let Some(mut idle) = idle.filter(|idle| database.leads_to(idle)) else {
        return Ok((database.connect().await?, true));
    };
    if !idle.answers_within(PING_TIMEOUT).await {
        return Ok((database.connect().await?, true));
    }
    if idle.server.is_read_only && idle.opened_at.elapsed() >= LOOK_FOR_A_WRITABLE_SERVER_EVERY {
        match database.connect().await {
            Ok(new) => return Ok((new, true)),
            // Reading is better than nothing.
            Err(_) => idle.opened_at = std::time::Instant::now(),
        }
    }
    Ok((idle, false))
}

impl Transaction<'_> {
    /// For when the server that this connection leads to may have been left behind.
    pub async fn begin_again_on_a_new_connection(&mut self) -> Result<()> {
        // The old transaction must let go of the write lock, in case it is the same server.
        self.connection.run("ROLLBACK").await?;
        self.connection = self.database.connect().await?;
        self.is_on_a_new_connection = true;
        self.begin().await
    }

    /// If no answer comes, the error says that the commit may have happened.
    pub async fn commit(mut self) -> Result<()> {
        match self.connection.run(self.database.commit_statement()).await {
            Ok(_) => {
                self.finish();
                Ok(())
            }
            Err(error)
                if error
                    .code()
                    .is_some_and(|code| self.database.was_refused(&code)) =>
            {
                Err(error)
            }
            Err(error) => Err(StoreError::CommitUnanswered(Box::new(error))),
        }
    }

    /// Ends it, and keeps the connection if that goes well.
    pub async fn roll_back(mut self) {
        self.connection.limit = PING_TIMEOUT;
        if self.connection.run("ROLLBACK").await.is_ok() {
            self.finish();
        }
    }

    async fn begin(&mut self) -> Result<()> {
        self.database
            .begin(&mut self.connection, self.purpose)
            .await?;
        if matches!(self.purpose, Begin::Backup | Begin::Restore) {
            self.connection.limit = MAINTENANCE_TIMEOUT;
        }
        Ok(())
    }

    fn cannot_write(&self) -> bool {
        self.purpose.writes() && self.connection.server.is_read_only
    }

    fn finish(mut self) {
        self.connection.limit = DATABASE_TIMEOUT;
        self.slot.last_success.send_replace(Instant::now());
        *self.home = Some(self.connection);
    }
}
