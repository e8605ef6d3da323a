//! A database for one test, on either engine.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use ring::aead;
use sqlx::{AnyConnection, AssertSqlSafe, Connection};
use tempfile::TempDir;
use tokio::sync::{Mutex, MutexGuard};

use super::*;

const POSTGRES: &str = "POLICY_KEYS_TEST_POSTGRES";

const TABLES: [&str; 3] = ["revisions", "records", "audit"];

const STALLED: &str =
    "pg_stat_activity WHERE datname = current_database() AND wait_event = 'PgSleep'";

/// An empty database, and a scratch directory.
pub struct Database {
    pub scratch: TempDir,
    /// `None` for SQLite.
    pub url: Option<String>,
}

impl Database {
    /// On the engine under test.
    pub async fn new() -> Arc<Self> {
        if std::env::var_os(POSTGRES).is_some() {
            Self::postgres().await
        } else {
            Self::sqlite()
        }
    }

    pub fn sqlite() -> Arc<Self> {
        Arc::new(Self {
            scratch: TempDir::new().unwrap(),
            url: None,
        })
    }

    /// A copy of the SQLite database that a release left.
    pub fn released(format: &str) -> Arc<Self> {
        let database = Self::sqlite();
        let fixture = in_repository(&format!("tests/fixtures/{format}/policy-keys.db"));
        std::fs::create_dir(database.data_dir()).unwrap();
        std::fs::copy(fixture, database.data_dir().join("policy-keys.db")).unwrap();
        database
    }

    /// Tests take turns there, since each fills it up.
    pub async fn on_the_small_disk() -> (MutexGuard<'static, ()>, Self) {
        static TURN: Mutex<()> = Mutex::const_new(());
        let turn = TURN.lock().await;
        let scratch = tempfile::tempdir_in(std::env::var("POLICY_KEYS_TEST_SMALL_DISK").unwrap());
        (
            turn,
            Self {
                scratch: scratch.unwrap(),
                url: None,
            },
        )
    }

    pub async fn postgres() -> Arc<Self> {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let server = std::env::var(POSTGRES).expect("this test needs POLICY_KEYS_TEST_POSTGRES");
        let name = format!(
            "test_{}_{}",
            std::process::id(),
            COUNT.fetch_add(1, Ordering::SeqCst)
        );
        Self::at(&server)
            .execute(&format!("CREATE DATABASE {name}"))
            .await;
        let mut url = url::Url::parse(&server).unwrap();
        url.set_path(&name);
        Self::at(url.as_str())
    }

    pub fn at(url: &str) -> Arc<Self> {
        Arc::new(Self {
            scratch: TempDir::new().unwrap(),
            url: Some(url.to_owned()),
        })
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    pub fn data_dir(&self) -> PathBuf {
        self.path("data")
    }

    pub async fn connect(&self) -> AnyConnection {
        sqlx::any::install_default_drivers();
        let sqlite = format!(
            "sqlite:{}",
            self.data_dir().join("policy-keys.db").display()
        );
        AnyConnection::connect(self.url.as_ref().unwrap_or(&sqlite))
            .await
            .unwrap()
    }

    /// Without the start-up parameter that PgBouncer refuses.
    pub async fn connect_through_pool(&self) -> sqlx::PgConnection {
        let options: sqlx::postgres::PgConnectOptions = self.url.as_ref().unwrap().parse().unwrap();
        sqlx::PgConnection::connect_with(&options.extra_float_digits(None))
            .await
            .unwrap()
    }

    pub async fn execute(&self, sql: &str) {
        let mut connection = self.connect().await;
        sqlx::raw_sql(AssertSqlSafe(sql))
            .execute(&mut connection)
            .await
            .unwrap();
        connection.close().await.unwrap();
    }

    pub async fn save_tables(&self) {
        let save =
            TABLES.map(|table| format!("CREATE TABLE old_{table} AS SELECT * FROM {table};"));
        self.execute(&format!("BEGIN; {} COMMIT", save.concat()))
            .await;
    }

    /// Loses every commit since `save_tables`, as a failover can.
    pub async fn put_tables_back(&self) {
        let put_back = TABLES.map(|table| {
            format!("DELETE FROM {table}; INSERT INTO {table} SELECT * FROM old_{table}; DROP TABLE old_{table};")
        });
        self.execute(&format!("BEGIN; {} COMMIT", put_back.concat()))
            .await;
    }

    /// `rows` is what follows `FROM`.
    pub async fn count(&self, rows: &str) -> i64 {
        let mut connection = self.connect().await;
        let query = sqlx::query_scalar(AssertSqlSafe(format!("SELECT count(*) FROM {rows}")));
        let count = query.fetch_one(&mut connection).await.unwrap();
        connection.close().await.unwrap();
        count
    }

    /// Each record as `kind/name` with its JSON, unsealed by other code than the service's.
    pub async fn unsealed_records(&self) -> Vec<(String, Value)> {
        let unseal = |key: &[u8], identity: &str, sealed: &[u8]| {
            let key =
                aead::LessSafeKey::new(aead::UnboundKey::new(&aead::AES_256_GCM, key).unwrap());
            let nonce = aead::Nonce::try_assume_unique_for_key(&sealed[1..13]).unwrap();
            let mut content = sealed[13..].to_vec();
            key.open_in_place(nonce, aead::Aad::from(identity), &mut content)
                .unwrap()
                .to_vec()
        };
        let mut connection = self.connect().await;
        let query = sqlx::query_as("SELECT 'data_key/' || id, wrapped FROM data_key");
        let (identity, wrapped): (String, Vec<u8>) =
            query.fetch_one(&mut connection).await.unwrap();
        let data_key = unseal(&hex::decode(SEALING_KEY).unwrap(), &identity, &wrapped);
        let query = sqlx::query_as("SELECT kind || '/' || name, sealed FROM records ORDER BY 1");
        let rows: Vec<(String, Vec<u8>)> = query.fetch_all(&mut connection).await.unwrap();
        let open = |(identity, sealed): (String, Vec<u8>)| {
            let json = serde_json::from_slice(&unseal(&data_key, &identity, &sealed));
            (identity, json.unwrap_or_default())
        };
        rows.into_iter().map(open).collect()
    }

    /// Makes each write stall at its audit event, after all else that it does and before its
    /// commit.
    pub async fn stall_writes(&self) {
        // SQLite cannot sleep. It spills a large row into its log, which shows, and then counts.
        let sqlite = "CREATE TABLE ballast (bytes BLOB);
            CREATE TRIGGER stall AFTER INSERT ON audit WHEN new.action LIKE 'database.%' BEGIN
                INSERT INTO ballast VALUES (zeroblob(8000000));
                SELECT count(*) FROM (WITH RECURSIVE c (n) AS
                    (SELECT 1 UNION ALL SELECT n + 1 FROM c WHERE n < 1e9) SELECT n FROM c);
            END";
        let postgres = "CREATE FUNCTION stall() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN
                PERFORM pg_sleep(90); RETURN NULL; END';
            CREATE TRIGGER stall AFTER INSERT ON audit FOR EACH ROW
                WHEN (new.action LIKE 'database.%') EXECUTE FUNCTION stall()";
        self.execute(if self.url.is_some() { postgres } else { sqlite })
            .await;
    }

    pub async fn has_a_stalled_write(&self) -> bool {
        if self.url.is_some() {
            return self.count(STALLED).await > 0;
        }
        let log = self.data_dir().join("policy-keys.db-wal").metadata();
        log.is_ok_and(|log| log.len() > 4_000_000)
    }

    /// For after the stalled process was killed.
    pub async fn stop_stalling(&self) {
        if self.url.is_none() {
            return self.execute("DROP TRIGGER stall; DROP TABLE ballast").await;
        }
        let wake = format!("SELECT pg_terminate_backend(pid) FROM {STALLED}");
        self.execute(&format!("{wake}; DROP FUNCTION stall CASCADE"))
            .await;
    }

    /// What a thief would get: SQLite's files, or every value of every table.
    pub async fn dump(&self) -> Vec<u8> {
        use sqlx::Row;
        let mut dump = Vec::new();
        if self.url.is_none() {
            for file in ["policy-keys.db", "policy-keys.db-wal"] {
                dump.extend(std::fs::read(self.data_dir().join(file)).unwrap_or_default());
            }
            return dump;
        }
        let mut connection = self.connect().await;
        for table in ["data_key", "revisions", "records", "audit"] {
            for row in sqlx::query(AssertSqlSafe(format!("SELECT * FROM {table}")))
                .fetch_all(&mut connection)
                .await
                .unwrap()
            {
                for column in 0..row.len() {
                    dump.extend(
                        row.try_get::<String, _>(column)
                            .map(Vec::from)
                            .or_else(|_| row.try_get(column))
                            .unwrap_or_default(),
                    );
                }
            }
        }
        dump
    }
}
