//! When credentials were last used. It is no part of the history: a write here makes no revision.

use std::collections::HashMap;

use super::database::{Begin, Connection, Param};
use super::error::Result;
use super::{Store, schema};
use crate::clock::Timestamp;

/// By the id of an access key or a trust rule.
pub type LastUses = HashMap<String, Timestamp>;

impl Store {
    /// What all replicas have saved.
    pub async fn last_uses(&self) -> Result<LastUses> {
        let mut transaction = self.reader.begin(&self.database, Begin::Read).await?;
        let connection = &mut transaction.connection;
        let mut uses = LastUses::new();
        if schema::has_side_tables(&self.database, connection).await? {
            uses = read(connection).await?;
        }
        transaction.roll_back().await;
        Ok(uses)
    }

    /// Saves `uses`, and forgets the credentials in `gone`. A later time that is there already
    /// stays, unless it is past `latest`, and so came from a wrong clock.
    pub async fn save_last_uses(
        &self,
        uses: &LastUses,
        gone: &[&str],
        latest: Timestamp,
    ) -> Result<()> {
        let mut transaction = self.writer.begin(&self.database, Begin::Write).await?;
        let connection = &mut transaction.connection;
        if schema::has_side_tables(&self.database, connection).await? {
            write(connection, uses, latest).await?;
            for id in gone {
                let sql = "DELETE FROM policy_keys_last_use WHERE credential = $1";
                connection.query(sql, &[Param::Text(id)]).await?;
            }
        }
        transaction.commit().await
    }
}

pub(super) async fn read(connection: &mut Connection) -> Result<LastUses> {
    let rows = connection
        .run("SELECT credential, at FROM policy_keys_last_use")
        .await?;
    Ok(rows
        .iter()
        .filter_map(|row| Some((row.text(0), row.integer(1)?)))
        .collect())
}

pub(super) async fn write(
    connection: &mut Connection,
    uses: &LastUses,
    latest: Timestamp,
) -> Result<()> {
    let rows: Vec<_> = uses
        .iter()
        .map(|(id, at)| [Param::Text(id), Param::Integer(*at)])
        .collect();
    let on_conflict = format!(
        "ON CONFLICT (credential) DO UPDATE SET at = excluded.at
         WHERE policy_keys_last_use.at NOT BETWEEN excluded.at AND {latest}"
    );
    let table = "policy_keys_last_use (credential, at)";
    connection.insert(table, &rows, &on_conflict).await
}
