//! The audit trail.

use serde::{Deserialize, Serialize};
use sqlx::any::AnyRow;
use sqlx::{AnyConnection, Row};
use tokio::time::timeout;
use utoipa::ToSchema;

use super::Store;
use super::connection::{Begin, DATABASE_TIMEOUT};
use super::error::Result;
use crate::clock::Timestamp;

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct AuditRow {
    #[schema(value_type = i64)]
    pub at: Timestamp,
    pub actor: String,
    pub action: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keyset: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kid: Option<String>,
    /// The kind and name of the access key concerned.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub access_key: Option<String>,
}

impl AuditRow {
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

    pub(super) fn read(row: &AnyRow) -> Result<Self> {
        Ok(Self {
            at: row.try_get("at")?,
            actor: row.try_get("actor")?,
            action: row.try_get("action")?,
            keyset: row.try_get("keyset")?,
            kid: row.try_get("kid")?,
            access_key: row.try_get("access_key")?,
        })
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
        let query = match keyset {
            Some(keyset) => sqlx::query(
                "SELECT * FROM audit WHERE lower(keyset) = $1 ORDER BY revision DESC, ordinal \
                 DESC LIMIT $2 OFFSET $3",
            )
            .bind(keyset),
            None => sqlx::query(
                "SELECT * FROM audit ORDER BY revision DESC, ordinal DESC LIMIT $1 OFFSET $2",
            ),
        };
        timeout(DATABASE_TIMEOUT, async {
            let mut transaction = self.reader.begin(&self.database, Begin::Read).await?;
            let rows = query
                .bind(limit)
                .bind(skip)
                .fetch_all(&mut transaction.connection)
                .await?;
            transaction.roll_back().await;
            rows.iter().map(AuditRow::read).collect()
        })
        .await?
    }
}

pub(super) async fn insert(
    connection: &mut AnyConnection,
    revision: i64,
    ordinal: i64,
    event: &AuditRow,
) -> Result<()> {
    sqlx::query(
        "INSERT INTO audit (revision, ordinal, at, actor, action, keyset, kid, access_key) VALUES \
         ($1, $2, $3, $4, $5, $6, $7, $8)",
    )
    .bind(revision)
    .bind(ordinal)
    .bind(event.at)
    .bind(&event.actor)
    .bind(&event.action)
    .bind(&event.keyset)
    .bind(&event.kid)
    .bind(&event.access_key)
    .execute(connection)
    .await?;
    Ok(())
}
