//! PostgreSQL: finding the server that takes writes, and beginning a transaction on it.
//!
//! No setting outlives its transaction, so that a transaction pool can stand in between.

use std::cmp::Reverse;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use secrecy::{ExposeSecret, SecretString};
use sqlx::ConnectOptions;
use sqlx::postgres::{PgConnectOptions, PgListener, PgPoolOptions, PgSslMode};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout, timeout_at};
use zeroize::Zeroizing;

use super::connection::{Connection, Driver, Row, Server};
use super::url::{Host, Target};
use super::{Begin, DATABASE_TIMEOUT, tls};
use crate::encoding::text;
use crate::store::error::{Result, StoreError};

const CHANNEL: &str = "policy_keys";
pub const COMMIT: &str = "NOTIFY policy_keys; COMMIT";
/// Any numbers would do, but every release must take the same.
const TAKE_WRITE_LOCK: &str = "SELECT 1 FROM pg_advisory_xact_lock(7093, 1)";
const DESCRIBE_SERVER: &str = "SELECT extract(epoch FROM pg_postmaster_start_time())::text,
    pg_is_in_recovery(), current_setting('default_transaction_read_only') = 'on',
    floor(extract(epoch FROM clock_timestamp()))::bigint, \
                               txid_snapshot_xmax(txid_current_snapshot())";

/// How long a host that takes writes waits for one that stands before it in the URL.
const WAIT_FOR_AN_EARLIER_HOST: Duration = Duration::from_secs(1);
/// How long a host that only reads waits for one that takes writes.
const WAIT_FOR_A_WRITABLE_HOST: Duration = Duration::from_millis(2500);
/// A silent connection looks like a quiet database, so the one that listens is renewed this often.
const RENEW_LISTENER_AFTER: Duration = Duration::from_secs(300);
const PAUSE_BEFORE_LISTENING_ANEW: Duration = Duration::from_secs(1);

/// Where the URL comes from.
pub enum UrlSource {
    Fixed(SecretString),
    /// Read for each new connection, so that a password can be rotated.
    File(PathBuf),
}

pub struct Postgres {
    source: UrlSource,
    last_read: Mutex<LastRead>,
    /// The server that last took writes: its id, and its host.
    primary: watch::Sender<Option<(String, Host)>>,
    schema: OnceLock<String>,
}

struct LastRead {
    /// The last one that was valid.
    target: Arc<Target>,
    /// What the source last gave, valid or not, so that each fault is logged once.
    text: Option<Zeroizing<String>>,
}

impl Postgres {
    pub fn new(source: UrlSource) -> Result<Self> {
        let text = source.read()?;
        let target = Arc::new(parse_and_warn(&text)?);
        Ok(Self {
            source,
            last_read: Mutex::new(LastRead {
                target,
                text: Some(text),
            }),
            primary: watch::Sender::new(None),
            schema: OnceLock::new(),
        })
    }

    pub fn use_schema(&self, name: &str) {
        self.schema.get_or_init(|| name.to_owned());
    }

    pub fn leads_to(&self, server: &Server) -> bool {
        self.primary
            .borrow()
            .as_ref()
            .is_none_or(|(id, _)| *id == server.id)
    }

    /// To the first host that takes writes, or with none, to the most current. All are tried at
    /// once, so that a silent one costs little.
    pub async fn connect(&self) -> Result<Connection> {
        let target = self.target();
        let mut attempts: FuturesUnordered<_> = (0..target.hosts.len())
            .map(|index| try_host(&target, index))
            .collect();
        let mut unanswered: Vec<_> = (0..target.hosts.len()).collect();
        let mut deadline = Instant::now() + DATABASE_TIMEOUT;
        let mut best: Option<(usize, Connection)> = None;
        let mut failure = StoreError::Timeout;

        while let Ok(Some((index, attempt))) = timeout_at(deadline, attempts.next()).await {
            unanswered.retain(|other| *other != index);
            match attempt {
                Ok(connection) => {
                    let wait = if connection.server.is_read_only {
                        WAIT_FOR_A_WRITABLE_HOST
                    } else {
                        WAIT_FOR_AN_EARLIER_HOST
                    };
                    deadline = deadline.min(Instant::now() + wait);
                    let found = best.into_iter().chain([(index, connection)]);
                    best = found.min_by_key(|(index, each)| rank(&each.server, *index));
                }
                Err(error) => failure = error,
            }
            if let Some((index, connection)) = &best
                && !connection.server.is_read_only
                && unanswered.iter().all(|other| other > index)
            {
                break;
            }
        }
        let (index, connection) = best.ok_or(failure)?;
        if !connection.server.is_read_only {
            self.note_primary(&connection.server, &target.hosts[index]);
        }
        Ok(connection)
    }

    pub async fn begin(&self, connection: &mut Connection, purpose: Begin) -> Result<()> {
        let mut statements = vec![
            if purpose.writes() {
                "BEGIN ISOLATION LEVEL READ COMMITTED"
            } else {
                "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"
            }
            .to_owned(),
            settings(purpose),
        ];
        if let Some(schema) = self.schema.get() {
            statements.push(set_search_path(schema));
        }
        if purpose.writes() {
            statements.push(TAKE_WRITE_LOCK.to_owned());
        }
        statements.push(DESCRIBE_SERVER.to_owned());
        let rows = connection.run(&statements.join(";")).await?;
        let has_other_hosts = self.last_read.lock().target.hosts.len() > 1;
        connection.server = read_server(&rows, has_other_hosts);
        Ok(())
    }

    /// Runs until it is dropped.
    pub async fn listen(&self, changed: &Notify) {
        let mut primary = self.primary.subscribe();
        loop {
            let host = primary.borrow_and_update().clone();
            let Some((_, host)) = host else {
                primary.changed().await.ok();
                continue;
            };
            tokio::select! {
                _ = primary.changed() => {}
                ended = self.relay_notifications(&host, changed) => {
                    tracing::debug!(cause = ?ended.err(), "listening for changes anew");
                    sleep(PAUSE_BEFORE_LISTENING_ANEW).await;
                }
            }
        }
    }

    async fn relay_notifications(&self, host: &Host, changed: &Notify) -> Result<()> {
        let target = self.target();
        let start = async {
            let connect = |options| {
                PgPoolOptions::new()
                    .max_connections(1)
                    .connect_with(options)
            };
            let pool = with_tls(&target, host, connect).await?;
            let mut listener = PgListener::connect_with(&pool).await?;
            listener.eager_reconnect(false);
            listener.listen(CHANNEL).await?;
            Ok::<_, StoreError>(listener)
        };
        let mut listener = timeout(DATABASE_TIMEOUT, start).await??;
        while timeout(RENEW_LISTENER_AFTER, listener.try_recv())
            .await??
            .is_some()
        {
            changed.notify_one();
        }
        Ok(())
    }

    fn note_primary(&self, server: &Server, host: &Host) {
        self.primary.send_if_modified(|primary| {
            let is_new = primary.as_ref().is_none_or(|(id, _)| *id != server.id);
            if is_new && primary.is_some() {
                tracing::info!("another database server takes the writes, or it was restarted");
            }
            *primary = Some((server.id.clone(), host.clone()));
            is_new
        });
    }

    /// What the URL says now. If it cannot be read, what it last said.
    fn target(&self) -> Arc<Target> {
        let read = self.source.read();
        let mut last = self.last_read.lock();
        if last.text.as_ref() != read.as_ref().ok() {
            last.text = read.as_ref().ok().cloned();
            match read.and_then(|text| parse_and_warn(&text)) {
                Ok(target) => last.target = Arc::new(target),
                Err(error) => tracing::warn!(%error, "going on with the last database URL"),
            }
        }
        last.target.clone()
    }
}

impl UrlSource {
    /// Errors do not name the path, in case the URL itself was given in its place.
    fn read(&self) -> Result<Zeroizing<String>> {
        let path = match self {
            Self::Fixed(url) => return Ok(Zeroizing::new(url.expose_secret().to_owned())),
            Self::File(path) => path,
        };
        let bytes = std::fs::read(path).map_err(|error| StoreError::UrlFile(error.to_string()))?;
        let bytes = Zeroizing::new(bytes);
        let url = text::decode(&bytes, None).map_err(|error| StoreError::UrlFile(error.message))?;
        Ok(Zeroizing::new(url.into_owned()))
    }
}

/// The lowest is the best. `index` is the server's place in the URL.
fn rank(server: &Server, index: usize) -> (Option<Reverse<i64>>, usize) {
    // `None` sorts first.
    let if_read_only = server.is_read_only.then_some(Reverse(server.progress));
    (if_read_only, index)
}

fn parse_and_warn(url: &str) -> Result<Target> {
    let target = Target::parse(url)?;
    for (parameter, remedy) in &target.without_effect {
        tracing::warn!(
            parameter,
            remedy,
            "a parameter of the database URL has no effect"
        );
    }
    Ok(target)
}

async fn try_host(target: &Target, index: usize) -> (usize, Result<Connection>) {
    let attempt = async {
        let connect = |options: PgConnectOptions| async move { options.connect().await };
        let driver = with_tls(target, &target.hosts[index], connect).await?;
        let mut connection = Connection::new(Driver::Postgres(driver));
        let rows = connection.run(DESCRIBE_SERVER).await?;
        connection.server = read_server(&rows, target.hosts.len() > 1);
        Ok(connection)
    };
    (index, attempt.await)
}

/// Calls `connect` with options that give the TLS that the URL asks for.
async fn with_tls<T, F>(
    target: &Target,
    host: &Host,
    connect: impl Fn(PgConnectOptions) -> F,
) -> Result<T>
where
    F: Future<Output = sqlx::Result<T>>,
{
    let options = target.options_for(host)?;
    // As for libpq, a Unix socket needs no TLS.
    if options.get_socket().is_some() || options.get_host().starts_with('/') {
        return Ok(connect(options.ssl_mode(PgSslMode::Disable)).await?);
    }
    match (target.tls.mode, &target.tls.roots) {
        (PgSslMode::VerifyCa | PgSslMode::VerifyFull, Some(roots)) => {
            let tunnel = tls::Tunnel::open(&options, host, &target.tls, roots).await?;
            let options = options
                .socket(tunnel.directory())
                .ssl_mode(PgSslMode::Disable);
            Ok(connect(options).await?)
        }
        (PgSslMode::Allow, _) => {
            match connect(options.clone().ssl_mode(PgSslMode::Disable)).await {
                Ok(plain) => Ok(plain),
                Err(_) => Ok(connect(options.ssl_mode(PgSslMode::Prefer)).await?),
            }
        }
        (mode, _) => Ok(connect(options.ssl_mode(mode)).await?),
    }
}

/// From the answer to `DESCRIBE_SERVER`, which is the last of `rows`.
fn read_server(rows: &[Row], has_other_hosts: bool) -> Server {
    let Some(row) = rows.last() else {
        return Server::default();
    };
    let is_standby = row.flag(1);
    let is_read_only = is_standby || row.flag(2);
    Server {
        id: row.text(0),
        is_read_only,
        // Among several hosts, one that only reads may be a primary that was left behind.
        may_lag: is_standby || (is_read_only && has_other_hosts),
        time: row.integer(3),
        progress: row.integer(4).unwrap_or_default(),
    }
}

fn settings(purpose: Begin) -> String {
    // A replica that falls silent must not keep its locks, whether it stops between statements or
    // in the middle of an answer.
    let silence = match purpose {
        Begin::Read | Begin::Write => "5s",
        Begin::Backup | Begin::Restore => "0",
    };
    // A poll gives way before PostgreSQL looks for a deadlock, so that it never fails a restore.
    let lock_wait = match purpose {
        Begin::Read => "400ms",
        Begin::Write | Begin::Backup | Begin::Restore => "4s",
    };
    format!(
        "SET LOCAL lock_timeout = '{lock_wait}';
         SET LOCAL idle_in_transaction_session_timeout = '{silence}';
         SELECT set_config('tcp_user_timeout', '{silence}', true)
             WHERE current_setting('tcp_user_timeout', true) IS NOT NULL;
         SELECT set_config('synchronous_commit', 'on', true)
             WHERE current_setting('synchronous_commit') = 'off'"
    )
}

fn set_search_path(schema: &str) -> String {
    let literal = schema.replace('\\', r"\\").replace('\'', "''");
    format!("SELECT set_config('search_path', quote_ident(E'{literal}'), true)")
}

/// Whether this SQLSTATE, in answer to COMMIT, means that the commit certainly did not happen. A
/// server that shuts down may have committed first.
pub fn was_refused(code: &str) -> bool {
    const BROKEN_CONSTRAINT: &str = "23";
    const READ_ONLY: &str = "25";
    const ROLLED_BACK: &str = "40";
    [BROKEN_CONSTRAINT, READ_ONLY, ROLLED_BACK]
        .iter()
        .any(|class| code.starts_with(class))
}
