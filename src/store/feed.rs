//! The change feed that keeps a replica's snapshot in step with the database.

use std::sync::Arc;
use std::time::Duration;

use futures_util::TryStreamExt;
use sqlx::AnyConnection;
use tokio::time::timeout;

use super::connection::{Begin, DATABASE_TIMEOUT};
use super::data_key::{DataKey, WrappedKey};
use super::error::{Result, StoreError};
use super::record::Row;
use super::{Change, Store};

/// A point in the database's history.
#[derive(Clone)]
pub struct Cursor {
    pub revision: i64,
    pub(super) stamp: String,
    pub(super) data_key: Arc<DataKey>,
}

impl PartialEq for Cursor {
    fn eq(&self, other: &Self) -> bool {
        (self.revision, &self.stamp) == (other.revision, &other.stamp)
    }
}

/// What has changed since some cursor.
pub struct Delta {
    pub cursor: Cursor,
    /// `changes` is everything there is: the cursor that was given is not in this database's
    /// history.
    pub is_complete: bool,
    pub changes: Vec<Change>,
}

impl Store {
    /// With no cursor, everything. `limit` is for each step before the first row.
    pub async fn changes_since(&self, known: Option<&Cursor>, limit: Duration) -> Result<Delta> {
        let mut transaction =
            timeout(limit, self.follower.begin(&self.database, Begin::Read)).await??;
        let delta = self
            .read_changes(&mut transaction.connection, known, limit)
            .await?;
        transaction.roll_back().await;
        Ok(delta)
    }

    pub(super) async fn read_changes(
        &self,
        connection: &mut AnyConnection,
        known: Option<&Cursor>,
        limit: Duration,
    ) -> Result<Delta> {
        let head = sqlx::query_as(
            "SELECT data_key.id, data_key.wrapped, head.revision, head.stamp,
                    coalesce((SELECT stamp FROM revisions WHERE revision = $1), '')
             FROM data_key, (SELECT revision, stamp FROM revisions ORDER BY revision DESC LIMIT 1) \
             AS head",
        );
        let head = timeout(
            limit,
            head.bind(known.map_or(0, |known| known.revision))
                .fetch_optional(&mut *connection),
        )
        .await??;
        let (id, wrapped, revision, stamp, stamp_at_known): (String, Vec<u8>, i64, String, String) =
            head.ok_or(StoreError::Empty)?;

        let data_key = match known.filter(|known| known.data_key.id == id) {
            Some(known) => known.data_key.clone(),
            None => Arc::new(WrappedKey { id, wrapped }.open(&self.sealing_key)?),
        };
        let since = known
            .filter(|known| known.stamp == stamp_at_known)
            .map(|known| known.revision);
        let mut changes = Vec::new();
        if since != Some(revision) {
            let query = sqlx::query("SELECT kind, name, sealed FROM records WHERE revision > $1");
            let mut rows = query.bind(since.unwrap_or(i64::MIN)).fetch(connection);
            // The limit is on each row, so a large load may take its time but a silent one may not.
            while let Some(row) = timeout(DATABASE_TIMEOUT, rows.try_next()).await?? {
                changes.extend(Row::read(&row).open(&data_key));
            }
        }
        Ok(Delta {
            cursor: Cursor {
                revision,
                stamp,
                data_key,
            },
            is_complete: since.is_none(),
            changes,
        })
    }
}
