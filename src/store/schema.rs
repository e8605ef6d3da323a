//! Migrations. A released one is never edited: its checksum is in every user's database.

use sqlx::migrate::{Migration, MigrationType, Migrator};
use sqlx::{AnyConnection, Connection, SqlSafeStr};
use tokio::time::timeout;

use super::connection::{DATABASE_TIMEOUT, Database};
use super::data_key::WrappedKey;
use super::error::Result;
use crate::crypto::seal::SealKey;

const MIGRATIONS: [(&str, &str); 1] =
    [("initial", include_str!("../../migrations/0001_initial.sql"))];

pub async fn prepare(
    database: &Database,
    sealing_key: impl FnOnce(bool) -> Result<SealKey>,
) -> Result<SealKey> {
    let mut connection = timeout(3 * DATABASE_TIMEOUT, database.connect()).await??;
    let prepared = check_and_migrate(database, &mut connection, sealing_key).await;
    connection.close().await?;
    prepared
}

async fn check_and_migrate(
    database: &Database,
    connection: &mut AnyConnection,
    sealing_key: impl FnOnce(bool) -> Result<SealKey>,
) -> Result<SealKey> {
    let find_table = database.pick(
        "SELECT 1 FROM sqlite_master WHERE name = 'data_key'",
        "SELECT 1 WHERE to_regclass('data_key') IS NOT NULL",
    );
    let has_schema = sqlx::query(find_table)
        .fetch_optional(&mut *connection)
        .await?
        .is_some();
    let wrapped = if has_schema {
        WrappedKey::read(connection).await?
    } else {
        None
    };

    let sealing_key = sealing_key(wrapped.is_some())?;
    wrapped
        .map(|wrapped| wrapped.open(&sealing_key))
        .transpose()?;

    let migrations = (1..).zip(MIGRATIONS).map(|(version, (name, sql))| {
        Migration::new(
            version,
            name.into(),
            MigrationType::Simple,
            sql.into_sql_str(),
            false,
        )
    });
    let mut migrator = Migrator::with_migrations(migrations.collect());
    migrator.set_ignore_missing(true).run(connection).await?;
    Ok(sealing_key)
}
