//! PostgreSQL servers of a test's own, and what stands before them.

use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};

use tempfile::TempDir;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

use super::*;

/// Below the range that the system hands to clients, so it stays free while its server is down.
pub fn reserve_port() -> u16 {
    static TAKEN: AtomicU16 = AtomicU16::new(0);
    let first = 20_000 + (std::process::id() % 100) as u16 * 100;
    let mut ports = std::iter::repeat_with(|| first + TAKEN.fetch_add(1, Ordering::SeqCst));
    ports
        .find(|port| std::net::TcpListener::bind(("127.0.0.1", *port)).is_ok())
        .unwrap()
}

/// A PostgreSQL server that the test may stop.
pub struct Cluster {
    pub dir: TempDir,
    pub port: u16,
}

impl Cluster {
    pub async fn start() -> Self {
        let cluster = Self {
            dir: TempDir::new().unwrap(),
            port: reserve_port(),
        };
        cluster.control("start").await;
        cluster
    }

    /// A streaming standby of this server.
    pub async fn standby(&self) -> Self {
        let standby = Self {
            dir: TempDir::new().unwrap(),
            port: reserve_port(),
        };
        standby.follow(self).await;
        standby
    }

    pub async fn follow(&self, primary: &Self) {
        finish(self.script("follow").arg(primary.port.to_string())).await;
    }

    /// `start`, `stop` or `promote`.
    pub async fn control(&self, action: &str) {
        finish(&mut self.script(action)).await;
    }

    pub fn url(&self) -> String {
        format!("postgres://tester:tester@127.0.0.1:{}/postgres", self.port)
    }

    pub fn database(&self) -> Arc<Database> {
        Database::at(&self.url())
    }

    /// Changes a setting for the sessions that are open, too.
    pub async fn set(&self, name: &str, value: &str) {
        let database = self.database();
        database
            .execute(&format!("ALTER SYSTEM SET {name} = '{value}'"))
            .await;
        database.execute("SELECT pg_reload_conf()").await;
        let applied = format!("pg_settings WHERE name = '{name}' AND setting = '{value}'");
        eventually("the setting applies", async || {
            database.count(&applied).await == 1
        })
        .await;
    }

    /// Waits until this standby has every commit of the service.
    pub async fn catch_up_with(&self, primary: &Self) {
        let wanted = primary.database().count("revisions").await;
        let all_there = async || self.database().count("revisions").await == wanted;
        eventually("the standby catches up", all_there).await;
    }

    fn script(&self, action: &str) -> Command {
        let mut command = Command::new(in_repository("tests/postgres.sh"));
        command
            .arg(action)
            .arg(self.dir.path())
            .arg(self.port.to_string());
        command
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.script("stop").status().ok();
    }
}

/// Runs a command to its end, while the test's other tasks go on.
pub async fn finish(command: &mut Command) {
    let mut child = command.spawn().unwrap();
    let status = tokio::task::spawn_blocking(move || child.wait()).await;
    assert!(status.unwrap().unwrap().success(), "{command:?}");
}

/// Debian's PgBouncer, with its default settings but for the mode.
pub struct PgBouncer {
    pub database: Arc<Database>,
    process: Child,
}

impl PgBouncer {
    pub async fn before(database: &Database, mode: &str) -> Self {
        let mut url = url::Url::parse(database.url.as_ref().unwrap()).unwrap();
        let upstream = url.port().unwrap();
        let port = reserve_port();
        url.set_port(Some(port)).unwrap();
        let pooled = Database::at(url.as_str());
        let users = pooled.path("users");
        std::fs::write(&users, r#""tester" "tester""#).unwrap();
        // With few servers, taken in turn, a client soon meets one that another client has used.
        let settings = [
            &format!("[databases]\n* = host=127.0.0.1 port={upstream}"),
            &format!("[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}"),
            &format!("pool_mode = {mode}\nauth_file = {}", users.display()),
            "unix_socket_dir =\nserver_round_robin = 1",
        ];
        std::fs::write(pooled.path("pgbouncer.ini"), settings.join("\n")).unwrap();
        let mut command = Command::new("/usr/sbin/pgbouncer");
        if rustix::process::geteuid().is_root() {
            finish(
                Command::new("chown")
                    .args(["-R", "postgres"])
                    .arg(pooled.scratch.path()),
            )
            .await;
            command.args(["-u", "postgres"]);
        }
        let process = command
            .arg(pooled.path("pgbouncer.ini"))
            .stderr(Stdio::null())
            .spawn();
        let bouncer = Self {
            database: pooled,
            process: process.unwrap(),
        };
        let listens = async || TcpStream::connect(("127.0.0.1", port)).await.is_ok();
        eventually("PgBouncer listens", listens).await;
        bouncer
    }
}

impl Drop for PgBouncer {
    fn drop(&mut self) {
        self.process.kill().ok();
        self.process.wait().ok();
    }
}

/// An address before PostgreSQL, as a load balancer or a name in the DNS is.
pub struct Proxy {
    pub database: Arc<Database>,
    state: watch::Sender<ProxyState>,
}

#[derive(Clone, Copy)]
struct ProxyState {
    upstream: u16,
    is_silent: bool,
    set_up_time: Duration,
    /// How much a connection carries from the server before it falls silent.
    byte_limit: u64,
}

impl Proxy {
    pub async fn before(database: &Database) -> Self {
        let mut url = url::Url::parse(database.url.as_ref().unwrap()).unwrap();
        let (state, watched) = watch::channel(ProxyState {
            upstream: url.port().unwrap_or(5432),
            is_silent: false,
            set_up_time: Duration::ZERO,
            byte_limit: u64::MAX,
        });
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        url.set_port(Some(listener.local_addr().unwrap().port()))
            .unwrap();
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(relay(client, watched.clone()));
            }
        });
        Self {
            database: Database::at(url.as_str()),
            state,
        }
    }

    /// Silent connections stay open, and never carry another byte.
    pub fn set_silent(&self, is_silent: bool) {
        self.state.send_modify(|state| state.is_silent = is_silent);
    }

    /// New connections go to `cluster`. Those that are open stay where they are.
    pub fn move_to(&self, cluster: &Cluster) {
        self.state
            .send_modify(|state| state.upstream = cluster.port);
    }

    /// For connections that are made from now on.
    pub fn fall_silent_after(&self, bytes: u64) {
        self.state.send_modify(|state| state.byte_limit = bytes);
    }

    pub fn slow_down_set_up(&self, time: Duration) {
        self.state.send_modify(|state| state.set_up_time = time);
    }
}

async fn relay(mut client: TcpStream, mut state: watch::Receiver<ProxyState>) {
    let at_start = *state.borrow();
    tokio::time::sleep(at_start.set_up_time).await;
    let Ok(mut server) = TcpStream::connect(("127.0.0.1", at_start.upstream)).await else {
        return;
    };
    for socket in [&client, &server] {
        socket.set_nodelay(true).unwrap();
    }
    let (mut from_client, mut to_client) = client.split();
    let (from_server, mut to_server) = server.split();
    let mut from_server = tokio::io::AsyncReadExt::take(from_server, at_start.byte_limit);
    let fell_silent = tokio::select! {
        biased;
        _ = state.wait_for(|state| state.is_silent) => true,
        _ = tokio::io::copy(&mut from_client, &mut to_server) => false,
        sent = tokio::io::copy(&mut from_server, &mut to_client) => {
            sent.is_ok_and(|bytes| bytes == at_start.byte_limit)
        }
    };
    if fell_silent {
        std::future::pending::<()>().await;
    }
}
