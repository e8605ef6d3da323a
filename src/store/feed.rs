//! The change feed that keeps a replica's snapshot in step with the database.

use std::sync::Arc;
use std::time::Duration;

use super::data_key::{DataKey, WrappedKey};
use super::database::{Begin, Connection, DATABASE_TIMEOUT, Transaction};
use super::error::{Result, StoreError};
use super::record::Row;
use super::revision::REVISIONS_KEPT;
use super::{Change, Store, schema};
use crate::clock::Timestamp;
use crate::crypto::sha256;

/// A point in the database's history.
#[derive(Clone)]
pub struct Cursor {
    pub revision: i64,
    pub(super) stamp: String,
    pub(super) data_key: Arc<DataKey>,
}

impl Cursor {
    /// True for copies of one database, and false after a `restore` or in another installation.
    pub fn has_data_key_of(&self, other: &Self) -> bool {
        self.data_key.id == other.data_key.id
    }

    /// An opaque name for this database and its copies. It comes from the data key's id, which is
    /// random and no secret.
    pub fn installation(&self) -> String {
        let digest = sha256(format!("installation {}", self.data_key.id).as_bytes());
        hex::encode(&digest[..16])
    }

    #[cfg(test)]
    pub fn for_tests() -> Self {
        Self {
            revision: 0,
            stamp: String::new(),
            data_key: Arc::new(DataKey::generate()),
        }
    }
}

impl PartialEq for Cursor {
    fn eq(&self, other: &Self) -> bool {
        self.revision == other.revision && self.stamp == other.stamp
    }
}

/// What has changed since some cursor.
pub struct Delta {
    pub cursor: Cursor,
    pub extent: Extent,
    pub changes: Vec<Change>,
}

/// What the changes of a `Delta` cover.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Extent {
    SinceCursor,
    /// Every record, as there was no cursor, or it is too old to be looked up.
    Everything,
    /// Every record, as the cursor is not in this database's history: commits were lost.
    ReplacedHistory,
}

/// The latest commit.
struct Head {
    revision: i64,
    stamp: String,
    /// The stamp that the database has for the known revision.
    stamp_at_known: Option<String>,
    data_key: WrappedKey,
}

impl Store {
    /// With no cursor, everything. `limit` is for each step before the first row. Also gives the
    /// time by the server's clock.
    pub async fn changes_since(
        &self,
        known: Option<&Cursor>,
        limit: Duration,
    ) -> Result<(Delta, Option<ServerTime>)> {
        let mut transaction = self
            .follower
            .begin_within(&self.database, Begin::Read, limit)
            .await?;
        let time = ServerTime::of(&transaction.connection);
        let delta = self.read_changes(&mut transaction, known).await?;
        transaction.roll_back().await;
        Ok((delta, time))
    }

    pub(super) async fn read_changes(
        &self,
        transaction: &mut Transaction<'_>,
        known: Option<&Cursor>,
    ) -> Result<Delta> {
        let mut head = self.read_head(&mut transaction.connection, known).await?;
        // The history is as good as ever if this connection has merely stayed behind on a server
        // that was replaced.
        if head.extent(known) == Extent::ReplacedHistory && !transaction.is_on_a_new_connection {
            transaction.begin_again_on_a_new_connection().await?;
            head = self.read_head(&mut transaction.connection, known).await?;
        }
        let connection = &mut transaction.connection;
        if connection.server.may_lag && known.is_some_and(|known| head.revision < known.revision) {
            return Err(StoreError::Behind);
        }

        let extent = head.extent(known);
        let data_key = match known {
            Some(known) if known.data_key.id == head.data_key.id => known.data_key.clone(),
            _ => Arc::new(head.data_key.open(&self.sealing_key)?),
        };
        let changes = match known.filter(|_| extent == Extent::SinceCursor) {
            Some(known) if known.revision == head.revision => Vec::new(),
            Some(known) => read_records(connection, known.revision, &data_key).await?,
            None => read_records(connection, -1, &data_key).await?,
        };
        Ok(Delta {
            cursor: Cursor {
                revision: head.revision,
                stamp: head.stamp,
                data_key,
            },
            extent,
            changes,
        })
    }

    async fn read_head(&self, connection: &mut Connection, known: Option<&Cursor>) -> Result<Head> {
        let known_revision = known.map_or(0, |known| known.revision);
        let is_loaded = schema::is_loaded(&self.database);
        let sql = format!(
            "SELECT head.revision, head.stamp,
                 (SELECT stamp FROM revisions WHERE revision = {known_revision}),
                 data_key.id, data_key.wrapped
             FROM data_key, (SELECT * FROM revisions ORDER BY revision DESC LIMIT 1) AS head
             WHERE {is_loaded}"
        );
        let Some(row) = connection.run(&sql).await?.pop() else {
            schema::check_whole_or_empty(&self.database, connection).await?;
            return Err(StoreError::Empty);
        };
        Ok(Head {
            revision: row.integer(0).unwrap_or_default(),
            stamp: row.text(1),
            stamp_at_known: row.optional_text(2),
            data_key: WrappedKey {
                id: row.text(3),
                wrapped: row.into_bytes(4),
            },
        })
    }
}

impl Head {
    fn extent(&self, known: Option<&Cursor>) -> Extent {
        let Some(known) = known else {
            return Extent::Everything;
        };
        let was_pruned = known.revision <= self.revision - REVISIONS_KEPT;
        match &self.stamp_at_known {
            Some(stamp) if *stamp == known.stamp => Extent::SinceCursor,
            None if was_pruned && known.data_key.id == self.data_key.id => Extent::Everything,
            _ => Extent::ReplacedHistory,
        }
    }
}

async fn read_records(
    connection: &mut Connection,
    after: i64,
    data_key: &DataKey,
) -> Result<Vec<Change>> {
    connection.limit = DATABASE_TIMEOUT;
    let sql = format!("SELECT kind, name, sealed FROM records WHERE revision > {after}");
    let mut rows = connection.stream(&sql);
    let mut changes = Vec::new();
    while let Some(row) = rows.next().await? {
        changes.extend(Row::from(row).open(data_key));
    }
    Ok(changes)
}

/// A reading of the database server's clock.
#[derive(Clone, Copy)]
pub struct ServerTime {
    time: Timestamp,
    read_at: std::time::Instant,
}

impl ServerTime {
    /// For a connection whose transaction has just begun. `None` for SQLite.
    pub(super) fn of(connection: &Connection) -> Option<Self> {
        Some(Self {
            time: connection.server.time?,
            read_at: std::time::Instant::now(),
        })
    }

    /// How many seconds a clock that shows `now` is ahead of the server's.
    pub fn skew_of(self, now: Timestamp) -> i64 {
        now - self.time - self.read_at.elapsed().as_secs().cast_signed()
    }
}
