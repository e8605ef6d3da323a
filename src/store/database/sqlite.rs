//! SQLite: opening the file, also on a full disk, and emptying its log.

use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use rustix::fs::{Access, access};
use sqlx::ConnectOptions;
use sqlx::sqlite::SqliteConnectOptions;

use super::Begin;
use super::connection::{Connection, Driver};
use crate::store::error::{Result, StoreError};

/// Just under the limit for any one step, so that the log says "locked" and not "no answer".
const LOCK_TIMEOUT: Duration = Duration::from_millis(3500);
const CHECKPOINT_TIMEOUT: Duration = Duration::from_millis(200);

// Result codes, from sqlite.org/rescode.html.
const BUSY: &str = "5";
const FULL: &str = "13";
const IOERR_WRITE: &str = "778";
const IOERR_SHMOPEN: &str = "4618";
const IOERR_SHMSIZE: &str = "4874";

pub struct Sqlite {
    file: PathBuf,
    /// The device and inode of the file that was first opened.
    identity: OnceLock<(u64, u64)>,
    was_replaced: AtomicBool,
}

impl Sqlite {
    pub fn new(file: &Path) -> Self {
        Self {
            file: file.to_owned(),
            identity: OnceLock::new(),
            was_replaced: AtomicBool::new(false),
        }
    }

    /// A connection that can write, or on a full disk one that only reads.
    pub async fn connect(&self) -> Result<Connection> {
        self.check_access()?;
        self.check_is_the_same_file()?;
        match self.open_for_writing().await {
            Err(error) if is_out_of_space(&error) && self.log_is_empty() => {
                self.open_without_log().await
            }
            opened => opened,
        }
    }

    pub async fn begin(&self, connection: &mut Connection, purpose: Begin) -> Result<()> {
        if purpose.writes() {
            self.check_is_the_same_file()?;
        }
        let takes_the_lock = purpose.writes() && !connection.server.is_read_only;
        connection
            .run(if takes_the_lock {
                "BEGIN IMMEDIATE"
            } else {
                "BEGIN"
            })
            .await?;
        Ok(())
    }

    async fn open_for_writing(&self) -> Result<Connection> {
        let mut connection = Connection::new(Driver::Sqlite(self.options().connect().await?));
        // The last statement makes the log's index, which is what fails on a full disk.
        let settings = "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = \
                        ON;
                        PRAGMA secure_delete = ON; SELECT count(*) FROM sqlite_master";
        connection.run(settings).await?;
        Ok(connection)
    }

    /// Even a reader needs room for the log's index. But with no log, the file holds everything.
    async fn open_without_log(&self) -> Result<Connection> {
        let options = self.options().read_only(true).immutable(true);
        let mut connection = Connection::new(Driver::Sqlite(options.connect().await?));
        connection.server.is_read_only = true;
        connection.server.may_lag = true;
        Ok(connection)
    }

    fn options(&self) -> SqliteConnectOptions {
        SqliteConnectOptions::new()
            .filename(&self.file)
            .busy_timeout(LOCK_TIMEOUT)
    }

    fn log_is_empty(&self) -> bool {
        match self.with_suffix("-wal").metadata() {
            Ok(log) => log.len() == 0,
            Err(error) => error.kind() == ErrorKind::NotFound,
        }
    }

    /// An open connection goes on writing to a file that was moved or deleted, and nobody would ever
    /// read those commits. A new one would mix that file's log into its successor.
    fn check_is_the_same_file(&self) -> Result<()> {
        let found = match self.file.metadata() {
            Ok(metadata) => Some((metadata.dev(), metadata.ino())),
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            Err(_) => self.identity.get().copied(),
        };
        if let Some(found) = found {
            self.identity.get_or_init(|| found);
        }
        if self.identity.get().copied() != found {
            self.was_replaced.store(true, Ordering::Relaxed);
        }
        if self.was_replaced.load(Ordering::Relaxed) {
            return Err(StoreError::FileReplaced);
        }
        Ok(())
    }

    /// SQLite's own error names no path. The files are not opened to find out, since closing one
    /// would drop the locks that this process holds on it.
    fn check_access(&self) -> Result<()> {
        let directory = self.file.parent().map(Path::to_owned);
        let files = ["", "-wal", "-shm"].map(|suffix| self.with_suffix(suffix));
        for path in directory.into_iter().chain(files) {
            match access(&path, Access::READ_OK | Access::WRITE_OK) {
                Ok(()) | Err(rustix::io::Errno::NOENT) => {}
                Err(errno) => {
                    return Err(StoreError::NoAccess {
                        path,
                        source: errno.into(),
                    });
                }
            }
        }
        Ok(())
    }

    fn with_suffix(&self, suffix: &str) -> PathBuf {
        let mut name = self.file.clone().into_os_string();
        name.push(suffix);
        name.into()
    }
}

/// Whether this code, in answer to COMMIT, means that the commit certainly did not happen.
pub fn was_refused(code: &str) -> bool {
    [BUSY, FULL, IOERR_WRITE].contains(&code)
}

/// False if a reader still needs part of the log.
pub async fn empty_log(connection: &mut Connection) -> Result<bool> {
    let set_timeout = |limit: Duration| format!("PRAGMA busy_timeout = {}", limit.as_millis());
    connection.run(&set_timeout(CHECKPOINT_TIMEOUT)).await?;
    let outcome = connection.run("PRAGMA wal_checkpoint(TRUNCATE)").await?;
    connection.run(&set_timeout(LOCK_TIMEOUT)).await?;
    let was_blocked = outcome.iter().any(|row| row.flag(0));
    Ok(!was_blocked)
}

fn is_out_of_space(error: &StoreError) -> bool {
    error.code().is_some_and(|code| {
        [FULL, IOERR_WRITE, IOERR_SHMOPEN, IOERR_SHMSIZE].contains(&code.as_str())
    })
}
