//! One store for SQLite and PostgreSQL: sealed records, a change feed and the audit trail.

mod audit;
mod backup_file;
mod data_dir;
mod data_key;
mod database;
mod envelope;
mod error;
mod feed;
mod format;
mod last_use;
mod record;
mod rekey;
mod revision;
mod schema;
mod write;

use std::sync::atomic::{AtomicBool, Ordering};

pub use self::audit::{AuditFilter, AuditRow, Details, Place};
pub use self::backup_file::Summary;
pub use self::data_dir::{DataDir, NewFile};
use self::database::ConnectionSlot;
pub use self::database::{DATABASE_TIMEOUT, Database, UrlSource};
pub use self::envelope::Cause;
use self::error::Result;
pub use self::error::StoreError;
pub use self::feed::{Cursor, Delta, Extent, ServerTime};
pub use self::format::KeysetRecord;
pub use self::last_use::LastUses;
pub use self::record::{Change, Slot, Unreadable};
pub use self::write::WriteLock;
use crate::crypto::seal::SealKey;

/// A database whose tables are there, with the key that opens it.
pub struct Store {
    database: Database,
    sealing_key: SealKey,
    /// One connection each, so that a queue of writers or a long audit query cannot make the
    /// replica stale.
    writer: ConnectionSlot,
    follower: ConnectionSlot,
    reader: ConnectionSlot,
    /// Whether SQLite's log may still hold a copy of something that was deleted.
    has_old_copies: AtomicBool,
}

impl Store {
    /// Finds the data and checks the sealing key against it. With no data, it creates the tables.
    ///
    /// `sealing_key` is told whether the database holds data, and may make a new key only if it
    /// does not.
    pub async fn open(
        database: Database,
        sealing_key: impl FnOnce(bool) -> Result<SealKey>,
    ) -> Result<Self> {
        let follower = ConnectionSlot::new();
        let sealing_key = match schema::prepare(&database, &follower, sealing_key).await {
            Ok(key) => key,
            Err(error) => {
                follower.close().await;
                return Err(error);
            }
        };
        Ok(Self {
            // The last process may have ended before it could erase them.
            has_old_copies: AtomicBool::new(database.pick(true, false)),
            database,
            sealing_key,
            writer: ConnectionSlot::new(),
            follower,
            reader: ConnectionSlot::new(),
        })
    }

    /// For a database that the first release made. Without the right to do so, the service still
    /// runs.
    pub async fn add_side_tables(&self) {
        if let Err(error) = schema::add_side_tables(&self.database, &self.follower).await {
            tracing::warn!(
                %error,
                "cannot add this release's tables, so audit details and times of last use are not \
                 stored; start once as a role that may create tables"
            );
        }
    }

    pub fn database(&self) -> &Database {
        &self.database
    }

    /// Erases what SQLite's log still holds of deleted records, unless a reader needs it. Then a
    /// later call does.
    pub async fn erase_old_copies(&self) {
        if self.has_old_copies.swap(false, Ordering::SeqCst) {
            let erased = self.writer.erase_old_copies(&self.database).await;
            if !matches!(erased, Ok(true)) {
                self.has_old_copies.store(true, Ordering::SeqCst);
            }
        }
    }

    /// Lets SQLite fold its write-ahead log into the main file.
    pub async fn close(&self) {
        for slot in [&self.reader, &self.follower, &self.writer] {
            slot.close().await;
        }
    }

    /// For after a commit that deleted key material.
    async fn erase_what_was_deleted(&self) {
        self.has_old_copies
            .store(self.database.pick(true, false), Ordering::SeqCst);
        self.erase_old_copies().await;
    }
}
