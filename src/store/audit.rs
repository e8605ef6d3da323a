//! The audit trail.

use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::Store;
use super::database::{Begin, Connection, DATABASE_TIMEOUT, Param, Row};
use super::error::Result;
use crate::clock::Timestamp;

/// The columns that `AuditRow::read` takes, then the two that give an event its place.
macro_rules! select {
    ($rest:literal) => {
        concat!(
            "SELECT at, actor, action, keyset, kid, access_key, revision, ordinal FROM audit ",
            $rest
        )
    };
}

/// Every event, for a backup file.
pub(super) const ALL_EVENTS: &str = select!("");

/// An event as it is stored, in the table and in backup files.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct AuditRow {
    pub at: Timestamp,
    pub actor: String,
    /// Text, since a newer release may have written it.
    pub action: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keyset: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kid: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub access_key: Option<String>,
}

impl AuditRow {
    /// An event that is about nothing in particular.
    pub fn new(at: Timestamp, actor: &str, action: &str) -> Self {
        Self {
            at,
            actor: actor.to_owned(),
            action: action.to_owned(),
            keyset: None,
            kid: None,
            access_key: None,
        }
    }

    /// A cell of the wrong type costs that cell alone.
    pub(super) fn read(row: &Row) -> Self {
        Self {
            at: row.integer(0).unwrap_or_default(),
            actor: row.text(1),
            action: row.text(2),
            keyset: row.optional_text(3),
            kid: row.optional_text(4),
            access_key: row.optional_text(5),
        }
    }

    /// The revision and the ordinal of an event, if both can be read.
    pub(super) fn place(row: &Row) -> Option<(i64, i64)> {
        row.integer(6).zip(row.integer(7))
    }
}

impl Store {
    /// Newest first. `keyset` is a folded name.
    pub async fn audit(
        &self,
        keyset: Option<&str>,
        skip: i64,
        limit: i64,
    ) -> Result<Vec<AuditRow>> {
        let mut params = vec![Param::Integer(limit), Param::Integer(skip)];
        params.extend(keyset.map(Param::Text));
        let sql = match keyset {
            Some(_) => select!(
                "WHERE lower(keyset) = $3 ORDER BY revision DESC, ordinal DESC LIMIT $1 OFFSET $2"
            ),
            None => select!("ORDER BY revision DESC, ordinal DESC LIMIT $1 OFFSET $2"),
        };
        let read = async {
            let mut transaction = self.reader.begin(&self.database, Begin::Read).await?;
            let rows = transaction.connection.query(sql, &params).await?;
            transaction.roll_back().await;
            Ok(rows.iter().map(AuditRow::read).collect())
        };
        timeout(DATABASE_TIMEOUT, read).await?
    }
}

/// Gives the events of one revision the ordinals from `first_ordinal` on.
pub(super) async fn insert(
    connection: &mut Connection,
    revision: i64,
    first_ordinal: i64,
    events: &[AuditRow],
) -> Result<()> {
    let rows: Vec<_> = (first_ordinal..=i64::MAX)
        .zip(events)
        .map(|(ordinal, event)| {
            [
                Param::Integer(revision),
                Param::Integer(ordinal),
                Param::Integer(event.at),
                Param::Text(&event.actor),
                Param::Text(&event.action),
                Param::OptionalText(event.keyset.as_deref()),
                Param::OptionalText(event.kid.as_deref()),
                Param::OptionalText(event.access_key.as_deref()),
            ]
        })
        .collect();
    let table = "audit (revision, ordinal, at, actor, action, keyset, kid, access_key)";
    connection.insert(table, &rows).await
}
