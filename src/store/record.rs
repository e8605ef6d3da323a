//! What is stored, and how a row is sealed and opened.

use std::sync::Arc;

use sqlx::any::AnyRow;
use sqlx::{AnyConnection, Row as _};
use zeroize::Zeroizing;

use super::data_key::DataKey;
use super::error::Result;
use super::format;
use crate::access::AccessKey;
use crate::keyset::{Keyset, KeysetName};

const KEYSET: &str = "keyset";
const ACCESS_KEY: &str = "access_key";

/// A keyset's access keys are part of its record, so they follow it into a backup and out again.
#[derive(Clone, Debug)]
pub struct KeysetRecord {
    pub name: KeysetName,
    pub keyset: Keyset,
    pub access_keys: Vec<AccessKey>,
}

/// The new state of one record. A keyset is named by its folded name, an access key by its id.
#[derive(Clone)]
pub enum Change {
    Keyset(String, Slot<Arc<KeysetRecord>>),
    AccessKey(String, Slot<Arc<AccessKey>>),
}

#[derive(Clone)]
pub enum Slot<T> {
    Present(T),
    Deleted,
    /// The row does not open. Its bytes are kept, in case they can be repaired.
    Damaged(Arc<[u8]>),
}

/// A row of `records`.
pub(super) struct Row {
    pub kind: String,
    pub name: String,
    pub sealed: Vec<u8>,
}

impl Row {
    /// SQLite lets a column hold any type. A value of the wrong one is damage, not a failure of the query.
    pub fn read(row: &AnyRow) -> Self {
        Self {
            kind: row.try_get(0).unwrap_or_default(),
            name: row.try_get(1).unwrap_or_default(),
            sealed: row.try_get(2).unwrap_or_default(),
        }
    }

    pub async fn write(&self, connection: &mut AnyConnection, revision: i64) -> Result<()> {
        sqlx::query(
            "INSERT INTO records (kind, name, revision, sealed) VALUES ($1, $2, $3, $4)
             ON CONFLICT (kind, name) DO UPDATE SET revision = excluded.revision, sealed = excluded.sealed",
        )
        .bind(&self.kind)
        .bind(&self.name)
        .bind(revision)
        .bind(&self.sealed)
        .execute(connection)
        .await?;
        Ok(())
    }

    pub fn seal(change: &Change, data_key: &DataKey) -> Self {
        match change {
            Change::Keyset(name, slot) => Self::seal_slot(KEYSET, name, slot, data_key, |record| {
                format::write_keyset(record)
            }),
            Change::AccessKey(id, slot) => Self::seal_slot(ACCESS_KEY, id, slot, data_key, |key| {
                format::write_access_key(key)
            }),
        }
    }

    pub fn open(self, data_key: &DataKey) -> Change {
        match self.kind.as_str() {
            ACCESS_KEY => Change::AccessKey(
                self.name.clone(),
                self.open_slot(data_key, format::read_access_key),
            ),
            _ => Change::Keyset(
                self.name.clone(),
                self.open_slot(data_key, format::read_keyset),
            ),
        }
    }

    pub fn identity(&self) -> String {
        format!("{}/{}", self.kind, self.name)
    }

    fn seal_slot<T>(
        kind: &str,
        name: &str,
        slot: &Slot<T>,
        data_key: &DataKey,
        write: impl Fn(&T) -> Zeroizing<Vec<u8>>,
    ) -> Self {
        let mut row = Self {
            kind: kind.to_owned(),
            name: name.to_owned(),
            sealed: Vec::new(),
        };
        row.sealed = match slot {
            Slot::Present(value) => data_key.key.seal(&row.identity(), &write(value)),
            Slot::Deleted => data_key.key.seal(&row.identity(), &[]),
            Slot::Damaged(bytes) => bytes.to_vec(),
        };
        row
    }

    fn open_slot<T>(self, data_key: &DataKey, read: impl Fn(&[u8]) -> Option<T>) -> Slot<Arc<T>> {
        let opened = data_key.key.open(&self.identity(), &self.sealed);
        let slot = opened.and_then(|plain| {
            if plain.is_empty() {
                Some(Slot::Deleted)
            } else {
                read(&plain).map(|value| Slot::Present(Arc::new(value)))
            }
        });
        slot.unwrap_or_else(|| {
            tracing::error!(
                record = self.identity(),
                "a stored record is damaged and cannot be used; bring it back from a backup"
            );
            Slot::Damaged(self.sealed.into())
        })
    }
}
