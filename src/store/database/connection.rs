//! One connection to either engine. Every step on it has a time limit.
//!
//! sqlx's `Any` driver would do this job, but it cannot leave out the start-up parameter that
//! PgBouncer refuses, and it fails a whole query for one cell that is not UTF-8.

use std::time::{Duration, Instant};

use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use sqlx::postgres::PgRow;
use sqlx::query::Query;
use sqlx::sqlite::SqliteRow;
use sqlx::{
    AssertSqlSafe, Connection as _, Encode, PgConnection, Row as _, SqliteConnection, Type,
    TypeInfo, ValueRef,
};
use tokio::time::timeout;

use super::DATABASE_TIMEOUT;
use crate::clock::Timestamp;
use crate::store::error::Result;

/// Well within the number of parameters that either engine takes.
const ROWS_PER_INSERT: usize = 200;

/// A connection, with what is known of the server at its other end.
pub struct Connection {
    driver: Driver,
    pub server: Server,
    pub(super) opened_at: Instant,
    /// The longest wait for an answer, or for the next row of one.
    pub limit: Duration,
}

pub(super) enum Driver {
    Sqlite(SqliteConnection),
    Postgres(PgConnection),
}

/// A server, as it was when the last transaction began.
#[derive(Clone, Default)]
pub struct Server {
    /// Differs between servers, and after a restart.
    pub(super) id: String,
    pub is_read_only: bool,
    /// It is a copy, so commits that it lacks may still be on their way.
    pub may_lag: bool,
    /// Its next transaction id, which is higher on the copy that has replayed more.
    pub(super) progress: i64,
    /// By its own clock. SQLite has none.
    pub time: Option<Timestamp>,
}

/// The value for a `$n`.
#[derive(Clone, Copy)]
pub enum Param<'a> {
    Integer(i64),
    Text(&'a str),
    OptionalText(Option<&'a str>),
    Bytes(&'a [u8]),
}

/// One row. SQLite lets a cell hold any type, and a wrong one is damage and no failure of the
/// query, so each getter makes what it can of any cell.
pub struct Row(Vec<Cell>);

enum Cell {
    Null,
    Integer(i64),
    Bytes(Vec<u8>),
}

/// The rows of a query, as they arrive.
pub struct Rows<'a> {
    stream: BoxStream<'a, sqlx::Result<Row>>,
    limit: Duration,
}

impl Connection {
    pub(super) fn new(driver: Driver) -> Self {
        Self {
            driver,
            server: Server::default(),
            opened_at: Instant::now(),
            limit: DATABASE_TIMEOUT,
        }
    }

    /// Runs one or more statements without parameters, in one round trip.
    pub async fn run(&mut self, sql: &str) -> Result<Vec<Row>> {
        self.stream(sql).all().await
    }

    /// Like `run`, for more rows than should be held at once. No text of a user may be in `sql`.
    pub fn stream(&mut self, sql: &str) -> Rows<'_> {
        let sql = sqlx::raw_sql(AssertSqlSafe(sql));
        let stream = match &mut self.driver {
            Driver::Sqlite(driver) => sql.fetch(driver).map(|row| from_sqlite(&row?)).boxed(),
            Driver::Postgres(driver) => sql.fetch(driver).map(|row| from_postgres(&row?)).boxed(),
        };
        Rows {
            stream,
            limit: self.limit,
        }
    }

    /// Inserts many rows at a time: a round trip for each would outlast the write's time limit.
    /// `table` names its columns too. No text of a user may be in `on_conflict`.
    pub async fn insert<const COLUMNS: usize>(
        &mut self,
        table: &'static str,
        rows: &[[Param<'_>; COLUMNS]],
        on_conflict: &str,
    ) -> Result<()> {
        for rows in rows.chunks(ROWS_PER_INSERT) {
            let values: Vec<String> = (0..rows.len())
                .map(|row| placeholders(row * COLUMNS + 1, COLUMNS))
                .collect();
            let sql = format!(
                "INSERT INTO {table} VALUES {} {on_conflict}",
                values.join(", ")
            );
            self.query_built(&sql, rows.as_flattened()).await?;
        }
        Ok(())
    }

    /// Runs one statement, inside a transaction.
    pub async fn query(&mut self, sql: &'static str, params: &[Param<'_>]) -> Result<Vec<Row>> {
        self.query_built(sql, params).await
    }

    /// Like `query`. No text of a user may be in `sql`.
    pub async fn query_built(&mut self, sql: &str, params: &[Param<'_>]) -> Result<Vec<Row>> {
        let sql = AssertSqlSafe(sql);
        let stream = match &mut self.driver {
            Driver::Sqlite(driver) => {
                let rows = bind(sqlx::query(sql), params).fetch(driver);
                rows.map(|row| from_sqlite(&row?)).boxed()
            }
            Driver::Postgres(driver) => {
                // Behind a transaction pool, the next transaction may not find a named statement.
                let rows = bind(sqlx::query(sql).persistent(false), params).fetch(driver);
                rows.map(|row| from_postgres(&row?)).boxed()
            }
        };
        Rows {
            stream,
            limit: self.limit,
        }
        .all()
        .await
    }

    pub(super) async fn answers_within(&mut self, limit: Duration) -> bool {
        let ping = async {
            match &mut self.driver {
                Driver::Sqlite(driver) => driver.ping().await,
                Driver::Postgres(driver) => driver.ping().await,
            }
        };
        matches!(timeout(limit, ping).await, Ok(Ok(())))
    }

    /// Nothing is pending, so a failure to say goodbye loses nothing.
    pub(super) async fn close(self) {
        let close = async {
            match self.driver {
                Driver::Sqlite(driver) => driver.close().await,
                Driver::Postgres(driver) => driver.close().await,
            }
        };
        timeout(self.limit, close).await.ok();
    }
}

impl Rows<'_> {
    /// The limit is on each row, so a large answer may take its time but a silent one may not.
    pub async fn next(&mut self) -> Result<Option<Row>> {
        Ok(timeout(self.limit, self.stream.try_next()).await??)
    }

    async fn all(mut self) -> Result<Vec<Row>> {
        let mut rows = Vec::new();
        while let Some(row) = self.next().await? {
            rows.push(row);
        }
        Ok(rows)
    }
}

impl Row {
    /// `None` for null, and for what is no number.
    pub fn integer(&self, column: usize) -> Option<i64> {
        match &self.0[column] {
            Cell::Integer(number) => Some(*number),
            Cell::Null | Cell::Bytes(_) => None,
        }
    }

    /// A truth value, which SQLite gives as a number.
    pub fn flag(&self, column: usize) -> bool {
        self.integer(column).is_some_and(|number| number != 0)
    }

    /// `None` for null. What PostgreSQL could not store as text is replaced.
    pub fn optional_text(&self, column: usize) -> Option<String> {
        match &self.0[column] {
            Cell::Null => None,
            Cell::Integer(number) => Some(number.to_string()),
            Cell::Bytes(bytes) => Some(String::from_utf8_lossy(bytes).replace('\0', "\u{fffd}")),
        }
    }

    /// Empty for null.
    pub fn text(&self, column: usize) -> String {
        self.optional_text(column).unwrap_or_default()
    }

    /// Empty for null or a number.
    pub fn into_bytes(mut self, column: usize) -> Vec<u8> {
        match self.0.swap_remove(column) {
            Cell::Bytes(bytes) => bytes,
            Cell::Null | Cell::Integer(_) => Vec::new(),
        }
    }
}

/// Such as `($4, $5, $6)`.
fn placeholders(first: usize, count: usize) -> String {
    let each: Vec<String> = (first..first + count)
        .map(|number| format!("${number}"))
        .collect();
    format!("({})", each.join(", "))
}

fn bind<'q, 'p, DB>(
    mut query: Query<'q, DB, DB::Arguments>,
    params: &[Param<'p>],
) -> Query<'q, DB, DB::Arguments>
where
    DB: sqlx::Database,
    i64: Encode<'p, DB> + Type<DB>,
    Option<&'p str>: Encode<'p, DB> + Type<DB>,
    &'p [u8]: Encode<'p, DB> + Type<DB>,
{
    for param in params {
        query = match *param {
            Param::Integer(number) => query.bind(number),
            Param::Text(text) => query.bind(Some(text)),
            Param::OptionalText(text) => query.bind(text),
            Param::Bytes(bytes) => query.bind(bytes),
        };
    }
    query
}

fn from_sqlite(row: &SqliteRow) -> sqlx::Result<Row> {
    let mut cells = Vec::with_capacity(row.len());
    for column in 0..row.len() {
        let value = row.try_get_raw(column)?;
        cells.push(match value.type_info().name() {
            _ if value.is_null() => Cell::Null,
            "INTEGER" => Cell::Integer(row.try_get_unchecked(column)?),
            _ => Cell::Bytes(row.try_get_unchecked(column)?),
        });
    }
    Ok(Row(cells))
}

fn from_postgres(row: &PgRow) -> sqlx::Result<Row> {
    let mut cells = Vec::with_capacity(row.len());
    for column in 0..row.len() {
        let value = row.try_get_raw(column)?;
        cells.push(match value.type_info().name() {
            _ if value.is_null() => Cell::Null,
            "INT8" => Cell::Integer(row.try_get(column)?),
            "BOOL" => Cell::Integer(row.try_get::<bool, _>(column)?.into()),
            "BYTEA" => Cell::Bytes(row.try_get(column)?),
            _ => Cell::Bytes(row.try_get_unchecked::<String, _>(column)?.into()),
        });
    }
    Ok(Row(cells))
}
