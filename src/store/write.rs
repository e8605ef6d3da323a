//! Writing: records and their audit events go in together, under the database's write lock.

use std::pin::pin;

use tokio::time::{Instant, timeout_at};

use super::data_key::DataKey;
use super::database::{Begin, Connection, DATABASE_TIMEOUT, Database, Transaction};
use super::error::Result;
use super::record::Row;
use super::{AuditRow, Change, Cursor, Delta, ServerTime, Slot, Store, audit, revision, schema};

/// Holds the write lock. Dropping it changes nothing.
pub struct WriteLock<'a> {
    store: &'a Store,
    transaction: Transaction<'a>,
    deadline: Instant,
    /// `None` for SQLite.
    pub server_time: Option<ServerTime>,
}

impl Store {
    /// Takes the write lock.
    pub async fn lock(&self) -> Result<WriteLock<'_>> {
        // A long queue is no outage: the time limit runs from the last write that got through.
        let arrived = Instant::now();
        let deadline = || arrived.max(self.writer.last_success()) + DATABASE_TIMEOUT;
        let mut begin = pin!(self.writer.begin(&self.database, Begin::Write));
        let transaction = loop {
            match timeout_at(deadline(), &mut begin).await {
                Err(_) if deadline() > Instant::now() => {}
                begun => break begun??,
            }
        };
        let server_time = ServerTime::of(&transaction.connection);
        Ok(WriteLock {
            store: self,
            transaction,
            deadline: deadline(),
            server_time,
        })
    }

    /// Whether a first start or a restore has been committed.
    pub async fn has_data(&self) -> Result<bool> {
        let mut transaction = self.follower.begin(&self.database, Begin::Read).await?;
        let data_key =
            schema::check_whole_or_empty(&self.database, &mut transaction.connection).await?;
        transaction.roll_back().await;
        Ok(data_key.is_some())
    }

    /// Writes the first records, unless another replica got there first. Says whether it did.
    pub async fn initialise(&self, changes: &[Change], events: &[AuditRow]) -> Result<bool> {
        let mut transaction = self.writer.begin(&self.database, Begin::Write).await?;
        let connection = &mut transaction.connection;
        if schema::check_whole_or_empty(&self.database, connection)
            .await?
            .is_some()
        {
            transaction.roll_back().await;
            return Ok(false);
        }
        let data_key = DataKey::generate();
        data_key.wrap(&self.sealing_key).write(connection).await?;
        append(&self.database, connection, &data_key, changes, events).await?;
        transaction.commit().await?;
        Ok(true)
    }
}

impl WriteLock<'_> {
    /// What other replicas have committed since `known`.
    pub async fn changes_since(&mut self, known: &Cursor) -> Result<Delta> {
        let read = self.store.read_changes(&mut self.transaction, Some(known));
        timeout_at(self.deadline, read).await?
    }

    /// Stores the changes with their events, and lets go of the lock. `head` is the latest cursor.
    pub async fn commit(
        mut self,
        head: &Cursor,
        changes: &[Change],
        events: &[AuditRow],
    ) -> Result<Cursor> {
        let append = append(
            &self.store.database,
            &mut self.transaction.connection,
            &head.data_key,
            changes,
            events,
        );
        let (revision, stamp) = timeout_at(self.deadline, append).await??;
        self.transaction.commit().await?;
        if changes
            .iter()
            .any(|change| matches!(change, Change::Keyset(_, Slot::Deleted)))
        {
            self.store.erase_what_was_deleted().await;
        }
        Ok(Cursor {
            revision,
            stamp,
            data_key: head.data_key.clone(),
        })
    }

    /// Lets go of the lock, and keeps the connection for the next write.
    pub async fn release(self) {
        self.transaction.roll_back().await;
    }
}

async fn append(
    database: &Database,
    connection: &mut Connection,
    data_key: &DataKey,
    changes: &[Change],
    events: &[AuditRow],
) -> Result<(i64, String)> {
    let (revision, stamp) = revision::append(connection, 0).await?;
    for change in changes {
        Row::seal(change, data_key)
            .write(connection, revision)
            .await?;
    }
    let events = audit::placed(revision, events);
    audit::insert(connection, &events).await?;
    if schema::has_side_tables(database, connection).await? {
        audit::insert_details(connection, &events).await?;
    }
    Ok((revision, stamp))
}
