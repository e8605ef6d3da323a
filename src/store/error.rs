//! How the store fails.

use std::path::PathBuf;

use crate::error::{Code, Error};

pub type Result<T, E = StoreError> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("the database failed: {0}")]
    Driver(#[from] sqlx::Error),
    #[error("the database did not answer in time")]
    Timeout(#[from] tokio::time::error::Elapsed),
    #[error("the database did not confirm a commit: {0}")]
    CommitUnanswered(Box<StoreError>),
    #[error(
        "the database's schema could not be brought up to date, perhaps because a newer release \
         wrote it: {0}"
    )]
    Migration(#[from] sqlx::migrate::MigrateError),
    #[error(
        "the database URL is not valid; write it as postgres://user:password@host:port/database, \
         with special characters percent-encoded"
    )]
    BadUrl,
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
}

impl StoreError {
    pub(super) fn at(path: impl Into<PathBuf>) -> impl FnOnce(std::io::Error) -> Self {
        move |source| Self::File {
            path: path.into(),
            source,
        }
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
            _ => Code::Unavailable.because(
                "the database is unreachable, busy or out of space, and nothing was changed; try \
                 again later",
            ),
        }
    }
}
