//! Writing: records and their audit events go in together, under the database's write lock.

use std::pin::pin;

use sqlx::AnyConnection;
use tokio::time::{Instant, timeout_at};

use super::connection::{Begin, DATABASE_TIMEOUT, Transaction};
use super::data_key::{DataKey, WrappedKey};
use super::error::Result;
use super::record::Row;
use super::{AuditRow, Change, Cursor, Delta, Slot, Store, audit, revision};

/// Holds the write lock. Dropping it changes nothing.
pub struct Writer<'a> {
    transaction: Transaction<'a>,
    cursor: Cursor,
    deadline: Instant,
}

impl Store {
    /// Takes the write lock, and gives what other replicas committed since `known`.
    pub async fn lock(&self, known: &Cursor) -> Result<(Writer<'_>, Delta)> {
        // A long queue is no outage: the time limit runs from the last write that got through.
        let arrived = Instant::now();
        let deadline = || arrived.max(self.writer.last_success()) + DATABASE_TIMEOUT;
        let mut begin = pin!(self.writer.begin(&self.database, Begin::Write));
        let mut transaction = loop {
            match timeout_at(deadline(), &mut begin).await {
                Err(_) if deadline() > Instant::now() => {}
                begun => break begun??,
            }
        };
        let deadline = deadline();
        let delta = timeout_at(
            deadline,
            self.read_changes(&mut transaction.connection, Some(known), DATABASE_TIMEOUT),
        )
        .await??;
        Ok((
            Writer {
                transaction,
                cursor: delta.cursor.clone(),
                deadline,
            },
            delta,
        ))
    }

    /// Whether a first start or a restore has been committed.
    pub async fn has_data(&self) -> Result<bool> {
        let mut transaction = self.follower.begin(&self.database, Begin::Read).await?;
        let data_key = WrappedKey::read(&mut transaction.connection).await?;
        transaction.roll_back().await;
        Ok(data_key.is_some())
    }

    /// Writes the first records, unless another replica got there first. Says whether it did.
    pub async fn initialise(&self, changes: &[Change], events: &[AuditRow]) -> Result<bool> {
        let mut transaction = self.writer.begin(&self.database, Begin::Write).await?;
        let connection = &mut transaction.connection;
        if WrappedKey::read(connection).await?.is_some() {
            transaction.roll_back().await;
            return Ok(false);
        }
        let data_key = DataKey::generate();
        data_key.wrap(&self.sealing_key).write(connection).await?;
        append(connection, &data_key, changes, events).await?;
        transaction.commit(false).await?;
        Ok(true)
    }
}

impl Writer<'_> {
    /// Stores the changes with their events, and lets go of the lock.
    pub async fn commit(mut self, changes: &[Change], events: &[AuditRow]) -> Result<Cursor> {
        let append = append(
            &mut self.transaction.connection,
            &self.cursor.data_key,
            changes,
            events,
        );
        let (revision, stamp) = timeout_at(self.deadline, append).await??;
        self.transaction
            .commit(
                changes
                    .iter()
                    .any(|change| matches!(change, Change::Keyset(_, Slot::Deleted))),
            )
            .await?;
        Ok(Cursor {
            revision,
            stamp,
            ..self.cursor
        })
    }

    /// Lets go of the lock, and keeps the connection for the next write.
    pub async fn release(self) {
        self.transaction.roll_back().await;
    }
}

async fn append(
    connection: &mut AnyConnection,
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
    for (ordinal, event) in (0..).zip(events) {
        audit::insert(connection, revision, ordinal, event).await?;
    }
    Ok((revision, stamp))
}
