//! How the store fails.

use std::path::PathBuf;

use crate::error::{Code, Error};

pub type Result<T, E = StoreError> = std::result::Result<T, E>;

/// PostgreSQL's SQLSTATE `insufficient_privilege`.
const NO_RIGHT: &str = "42501";

/// What the operator is told, in the log or by a command. It never holds a secret.
#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("the database failed: {}", cause_of(.0))]
    Driver(sqlx::Error),
    #[error(
        "the database role lacks a right: {0}; it needs SELECT, INSERT, UPDATE and DELETE on the \
         service's tables, USAGE on their schema, and CREATE on it for the first start"
    )]
    NoRight(String),
    #[error("the database did not answer in time")]
    Timeout,
    #[error("TLS to the database failed: {0}")]
    Tls(String),
    #[error("the database did not confirm a commit: {0}")]
    CommitUnanswered(Box<StoreError>),
    #[error("the database cannot be written: it is read-only or a standby, or its disk is full")]
    ReadOnly,
    #[error(
        "the database's file was replaced or deleted under the running service; restart the service"
    )]
    FileReplaced,
    #[error("the database is a read-only copy that lacks commits which this replica has seen")]
    Behind,
    #[error(
        "the database holds only part of the service's data: {0}; wait for a restore that is \
         under way, or restore it again"
    )]
    Incomplete(String),
    #[error(
        "the service's tables could not be created: {0}; if another application has a table of \
         that name, give the service a database or a schema of its own"
    )]
    NameTaken(sqlx::Error),
    #[error(
        "the database URL cannot be used: {0}; the usual form is \
         postgres://user:password@host:port/database"
    )]
    BadUrl(&'static str),
    #[error("cannot read the file that --database-url-file names: {0}")]
    UrlFile(String),
    #[error(
        "the database holds no data yet; start the service first, or check --data-dir and \
         --database-url"
    )]
    Empty,
    #[error("the database already holds data; restore into an empty one")]
    NotEmpty,
    #[error(
        "the sealing key is wrong: it does not open this data; set POLICY_KEYS_SEALING_KEY to the \
         key that sealed it"
    )]
    WrongSealingKey,
    #[error(
        "the sealing key is missing: {0}; set POLICY_KEYS_SEALING_KEY or \
         POLICY_KEYS_SEALING_KEY_FILE"
    )]
    MissingSealingKey(&'static str),
    #[error("the backup {0}")]
    BadBackup(&'static str),
    #[error("{}: {source}", path.display())]
    File {
        path: PathBuf,
        source: std::io::Error,
    },
    #[error(
        "cannot read and write {}: {source}; it must belong to the user that runs the service",
        path.display()
    )]
    NoAccess {
        path: PathBuf,
        source: std::io::Error,
    },
}

impl StoreError {
    /// For `map_err`, on a call that used this path.
    pub(super) fn at(path: impl Into<PathBuf>) -> impl FnOnce(std::io::Error) -> Self {
        move |source| Self::File {
            path: path.into(),
            source,
        }
    }

    /// The engine's own code for it, if it came from the engine.
    pub(super) fn code(&self) -> Option<String> {
        let Self::Driver(error) = self else {
            return None;
        };
        Some(error.as_database_error()?.code()?.into_owned())
    }
}

/// sqlx adds a line number in PostgreSQL's source, which looks like one in the operator's files.
fn cause_of(error: &sqlx::Error) -> String {
    match error.as_database_error() {
        Some(refusal) => refusal.message().to_owned(),
        None => error.to_string(),
    }
}

impl From<sqlx::Error> for StoreError {
    fn from(error: sqlx::Error) -> Self {
        match error.as_database_error() {
            Some(refusal) if refusal.code().as_deref() == Some(NO_RIGHT) => {
                Self::NoRight(refusal.message().to_owned())
            }
            _ => Self::Driver(error),
        }
    }
}

impl From<tokio::time::error::Elapsed> for StoreError {
    fn from(_: tokio::time::error::Elapsed) -> Self {
        Self::Timeout
    }
}

/// The cause goes to the log. The caller learns only whether anything can have changed.
impl From<StoreError> for Error {
    fn from(error: StoreError) -> Self {
        tracing::error!(%error, "a database call failed");
        match error {
            StoreError::CommitUnanswered(_) => Code::OutcomeUnknown.because(
                "the database did not confirm the change; read the current state before you \
                 repeat the call",
            ),
            StoreError::FileReplaced => Code::Unavailable.because(error.to_string()),
            _ => Code::Unavailable.because(
                "the database is unreachable, read-only, busy or out of space, and nothing was \
                 changed; try again later",
            ),
        }
    }
}
