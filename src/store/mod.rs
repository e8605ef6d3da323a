//! One store for SQLite and PostgreSQL: sealed records, a change feed and the audit trail.

mod audit;
mod backup_file;
mod connection;
mod data_dir;
mod data_key;
mod envelope;
mod error;
mod feed;
mod format;
mod record;
mod rekey;
mod revision;
mod schema;
mod write;

pub use self::audit::AuditRow;
pub use self::backup_file::Summary;
use self::connection::ConnectionSlot;
pub use self::connection::{DATABASE_TIMEOUT, Database};
pub use self::data_dir::DataDir;
pub use self::envelope::Cause;
use self::error::Result;
pub use self::error::StoreError;
pub use self::feed::{Cursor, Delta};
pub use self::format::KeysetRecord;
pub use self::record::{Change, Slot, Unreadable};
use crate::crypto::seal::SealKey;

pub struct Store {
    database: Database,
    sealing_key: SealKey,
    /// One connection each, so that a queue of writers or a long audit query cannot make the
    /// replica stale.
    writer: ConnectionSlot,
    follower: ConnectionSlot,
    reader: ConnectionSlot,
}

impl Store {
    /// Checks the sealing key against existing data before it migrates, so that a wrong key changes
    /// nothing.
    ///
    /// `sealing_key` is told whether the database holds data, and may make a new key only if it
    /// does not.
    pub async fn open(
        database: Database,
        sealing_key: impl FnOnce(bool) -> Result<SealKey>,
    ) -> Result<Self> {
        let sealing_key = schema::prepare(&database, sealing_key).await?;
        Ok(Self {
            database,
            sealing_key,
            writer: ConnectionSlot::new(),
            follower: ConnectionSlot::new(),
            reader: ConnectionSlot::new(),
        })
    }

    pub fn database(&self) -> &Database {
        &self.database
    }

    /// Lets SQLite fold its write-ahead log into the main file.
    pub async fn close(&self) {
        for slot in [&self.reader, &self.follower, &self.writer] {
            slot.close().await;
        }
    }
}
