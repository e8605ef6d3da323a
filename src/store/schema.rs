//! Finding the service's tables, and creating them where there are none.
//!
//! A first start makes new keys under the same issuer, so it must never happen beside data that was
//! merely overlooked. Whatever looks like part of an installation is used, or stops the start.

use ring::digest::{SHA384, digest};

use super::data_key::WrappedKey;
use super::database::{Begin, Connection, ConnectionSlot, Database, Param};
use super::error::{Result, StoreError};
use crate::crypto::seal::SealKey;

/// It is never edited: the first release compares its checksum at every start.
const INITIAL_MIGRATION: &str = include_str!("../../migrations/0001_initial.sql");
const SIDE_TABLES_MIGRATION: &str = include_str!("../../migrations/0002_side_tables.sql");
const TABLES: [&str; 4] = ["data_key", "revisions", "records", "audit"];

/// Each table that has one of our names and our columns, with its schema, in the order of the
/// search path. PostgreSQL passes over a schema that the role may not use, and we must not.
const FIND_TABLES_IN_POSTGRES: &str = r#"
    SELECT nspname::text, relname::text
    FROM pg_class
        JOIN pg_namespace ON pg_namespace.oid = relnamespace
        JOIN pg_attribute ON attrelid = pg_class.oid
    WHERE (relname, attname) IN
            (('data_key', 'wrapped'), ('revisions', 'stamp'),
             ('records', 'sealed'), ('audit', 'ordinal'))
        AND (nspname = ANY (current_schemas(false))
            OR nspname IN (
                SELECT CASE WHEN entry[1] IN ('$user', '"$user"') THEN current_user::text
                            WHEN entry[2] IS NULL THEN lower(entry[1])
                            ELSE replace(entry[2], '""', '"') END
                FROM regexp_matches(current_setting('search_path'),
                                    '("((?:[^"]|"")*)"|[^",\s]+)', 'g') AS entry))
    ORDER BY array_position(current_schemas(false), nspname)"#;
const FIND_TABLES_IN_SQLITE: &str = "
    SELECT 'main', name FROM sqlite_master
    WHERE type = 'table' AND name IN ('data_key', 'revisions', 'records', 'audit')";

/// `pg_restore` makes a table's index after it has loaded all of its rows.
const HAS_INDEXES_IN_POSTGRES: &str = "(SELECT count(DISTINCT indrelid) = 2 FROM pg_index
     WHERE indisunique AND indrelid IN ('records'::regclass, 'revisions'::regclass))";

/// Where sqlx notes the migrations that it ran. The first release needs to find its own there.
const CREATE_SQLX_LEDGER: &str = "CREATE TABLE _sqlx_migrations (
    version BIGINT PRIMARY KEY, description TEXT NOT NULL,
    installed_on TIMESTAMPTZ NOT NULL DEFAULT CURRENT_TIMESTAMP,
    success BOOLEAN NOT NULL, checksum BYTEA NOT NULL, execution_time BIGINT NOT NULL)";

/// PostgreSQL's SQLSTATE `duplicate_table`.
const NAME_TAKEN: &str = "42P07";

/// One schema that has some of our tables.
struct Installation {
    schema: String,
    tables: Vec<String>,
    has_data: bool,
}

/// Checks the sealing key before anything is created, so that a wrong key changes nothing. With the
/// tables in place it only reads.
pub async fn prepare(
    database: &Database,
    slot: &ConnectionSlot,
    sealing_key: impl FnOnce(bool) -> Result<SealKey>,
) -> Result<SealKey> {
    let mut transaction = slot.begin(database, Begin::Read).await?;
    let has_tables = choose_schema(database, &mut transaction.connection).await?;
    transaction.roll_back().await;

    let wrapped = if has_tables {
        read_data_key(database, slot).await?
    } else {
        None
    };
    let sealing_key = sealing_key(wrapped.is_some())?;
    if let Some(wrapped) = wrapped {
        wrapped.open(&sealing_key)?;
    }
    if !has_tables {
        create_tables(database, slot).await?;
    }
    Ok(sealing_key)
}

/// Asked for each use, since a dump without them can be put back at any time.
pub async fn has_side_tables(database: &Database, connection: &mut Connection) -> Result<bool> {
    let sql = database.pick(
        "SELECT count(*) = 2 FROM sqlite_master
         WHERE name IN ('policy_keys_audit_details', 'policy_keys_last_use')",
        "SELECT to_regclass('policy_keys_audit_details') IS NOT NULL
            AND to_regclass('policy_keys_last_use') IS NOT NULL",
    );
    Ok(connection.run(sql).await?.iter().any(|row| row.flag(0)))
}

/// Creates them if they are missing, in a transaction that holds the write lock.
pub async fn require_side_tables(database: &Database, connection: &mut Connection) -> Result<()> {
    if !has_side_tables(database, connection).await? {
        connection.run(SIDE_TABLES_MIGRATION).await?;
    }
    Ok(())
}

/// With them in place it only reads.
pub async fn add_side_tables(database: &Database, slot: &ConnectionSlot) -> Result<()> {
    let mut transaction = slot.begin(database, Begin::Read).await?;
    let has_them = has_side_tables(database, &mut transaction.connection).await?;
    transaction.roll_back().await;
    if has_them {
        return Ok(());
    }
    let mut transaction = slot.begin(database, Begin::Write).await?;
    require_side_tables(database, &mut transaction.connection).await?;
    transaction.commit().await
}

/// A condition in SQL that fails while the tables are being restored.
pub fn is_loaded(database: &Database) -> String {
    format!(
        "EXISTS (SELECT 1 FROM records) AND {}",
        has_indexes(database)
    )
}

fn has_indexes(database: &Database) -> &'static str {
    database.pick("TRUE", HAS_INDEXES_IN_POSTGRES)
}

/// The data key, or `None` if the tables are empty and ready for a first start.
pub async fn check_whole_or_empty(
    database: &Database,
    connection: &mut Connection,
) -> Result<Option<WrappedKey>> {
    let wrapped = WrappedKey::read(connection).await?;
    let state = connection
        .run(&format!(
            "SELECT EXISTS (SELECT 1 FROM records) OR EXISTS (SELECT 1 FROM revisions)
                 OR EXISTS (SELECT 1 FROM audit),
             EXISTS (SELECT 1 FROM revisions) AND {}, {}",
            is_loaded(database),
            has_indexes(database)
        ))
        .await?;
    let has_rows = state.iter().any(|row| row.flag(0));
    let is_whole = state.iter().any(|row| row.flag(1));
    let has_indexes = state.iter().any(|row| row.flag(2));
    match wrapped {
        None if !has_rows && !has_indexes => Err(StoreError::Incomplete(
            "its tables are empty, and have no primary keys".to_owned(),
        )),
        None if has_rows => Err(StoreError::Incomplete(
            "the row of data_key is missing, and nothing opens without it".to_owned(),
        )),
        Some(_) if !is_whole => Err(StoreError::Incomplete(
            "records or revisions has no rows, or no primary key".to_owned(),
        )),
        wrapped => Ok(wrapped),
    }
}

/// Settles on the first schema that has data, else the first that has tables. False if none has.
async fn choose_schema(database: &Database, connection: &mut Connection) -> Result<bool> {
    let found = find_installations(database, connection).await?;
    let mut with_data = found.iter().filter(|each| each.has_data);
    let Some(chosen) = with_data.next().or(found.first()) else {
        return Ok(false);
    };
    if let Some(missing) = TABLES
        .iter()
        .find(|table| !chosen.tables.iter().any(|found| found == *table))
    {
        return Err(StoreError::Incomplete(format!(
            "the table {missing} is missing"
        )));
    }
    for other in with_data {
        tracing::warn!(
            used = chosen.schema,
            unused = other.schema,
            "two schemas on the search path hold the service's data"
        );
    }
    database.use_schema(&chosen.schema);
    Ok(true)
}

async fn find_installations(
    database: &Database,
    connection: &mut Connection,
) -> Result<Vec<Installation>> {
    let mut found: Vec<Installation> = Vec::new();
    let find_tables = database.pick(FIND_TABLES_IN_SQLITE, FIND_TABLES_IN_POSTGRES);
    let rows = connection.run(find_tables).await?;
    for tables in rows.chunk_by(|one, next| one.text(0) == next.text(0)) {
        let mut installation = Installation {
            schema: tables[0].text(0),
            tables: tables.iter().map(|row| row.text(1)).collect(),
            has_data: false,
        };
        // Another application may well have an `audit` table with an `ordinal`.
        if !installation
            .tables
            .iter()
            .any(|table| table == "data_key" || table == "records")
        {
            continue;
        }
        let schema = installation.schema.replace('"', r#""""#);
        for table in &installation.tables {
            let any_row = format!(r#"SELECT 1 FROM "{schema}".{table} LIMIT 1"#);
            installation.has_data |= !connection.run(&any_row).await?.is_empty();
        }
        found.push(installation);
    }
    Ok(found)
}

async fn read_data_key(database: &Database, slot: &ConnectionSlot) -> Result<Option<WrappedKey>> {
    let mut transaction = slot.begin(database, Begin::Read).await?;
    let wrapped = check_whole_or_empty(database, &mut transaction.connection).await;
    transaction.roll_back().await;
    wrapped
}

async fn create_tables(database: &Database, slot: &ConnectionSlot) -> Result<()> {
    let mut transaction = slot.begin(database, Begin::Write).await?;
    let connection = &mut transaction.connection;
    // Another replica may have got there first.
    if !choose_schema(database, connection).await? {
        connection
            .run(INITIAL_MIGRATION)
            .await
            .map_err(explain_name_clash)?;
        connection.run(SIDE_TABLES_MIGRATION).await?;
        note_migration_for_first_release(database, connection).await?;
        choose_schema(database, connection).await?;
    }
    transaction.commit().await
}

/// A ledger that is already there belongs to another application, and is left alone.
async fn note_migration_for_first_release(
    database: &Database,
    connection: &mut Connection,
) -> Result<()> {
    let find_ledger = database.pick(
        "SELECT 1 FROM sqlite_master WHERE name = '_sqlx_migrations'",
        "SELECT 1 WHERE to_regclass('_sqlx_migrations') IS NOT NULL",
    );
    if !connection.run(find_ledger).await?.is_empty() {
        return Ok(());
    }
    connection.run(CREATE_SQLX_LEDGER).await?;
    let checksum = digest(&SHA384, INITIAL_MIGRATION.as_bytes());
    let insert = "INSERT INTO _sqlx_migrations (version, description, success, checksum, \
                  execution_time)
                  VALUES (1, 'initial', TRUE, $1, 0)";
    connection
        .query(insert, &[Param::Bytes(checksum.as_ref())])
        .await?;
    Ok(())
}

fn explain_name_clash(error: StoreError) -> StoreError {
    let is_clash = error.code().as_deref() == Some(NAME_TAKEN);
    match error {
        StoreError::Driver(cause) if is_clash => StoreError::NameTaken(cause),
        other => other,
    }
}
