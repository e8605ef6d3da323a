//! The sealing key wraps one data key, and that seals every record.

use super::database::{Connection, Param};

use super::error::{Result, StoreError};
use crate::crypto::random;
use crate::crypto::seal::SealKey;

/// The key that seals the records of one database, or the lines of one backup file.
pub struct DataKey {
    /// Stays the same when the key is wrapped anew, which is how running replicas outlive a
    /// `rekey`.
    pub id: String,
    pub key: SealKey,
}

/// A data key as it is stored.
pub struct WrappedKey {
    pub id: String,
    pub wrapped: Vec<u8>,
}

impl DataKey {
    pub fn generate() -> Self {
        Self {
            id: random::id(),
            key: SealKey::generate(),
        }
    }

    /// The database's data key.
    pub async fn read(connection: &mut Connection, sealing_key: &SealKey) -> Result<Self> {
        let wrapped = WrappedKey::read(connection).await?;
        wrapped.ok_or(StoreError::Empty)?.open(sealing_key)
    }

    /// Seals it for storing.
    pub fn wrap(&self, sealing_key: &SealKey) -> WrappedKey {
        WrappedKey {
            id: self.id.clone(),
            wrapped: sealing_key.wrap(&identity(&self.id), &self.key),
        }
    }
}

impl WrappedKey {
    /// Fails if the sealing key is another.
    pub fn open(&self, sealing_key: &SealKey) -> Result<DataKey> {
        let key = sealing_key
            .unwrap(&identity(&self.id), &self.wrapped)
            .ok_or(StoreError::WrongSealingKey)?;
        Ok(DataKey {
            id: self.id.clone(),
            key,
        })
    }

    /// `None` before the first start.
    pub async fn read(connection: &mut Connection) -> Result<Option<Self>> {
        let row = connection
            .run("SELECT id, wrapped FROM data_key")
            .await?
            .pop();
        Ok(row.map(|row| Self {
            id: row.text(0),
            wrapped: row.into_bytes(1),
        }))
    }

    /// Inserts or replaces the one row.
    pub async fn write(&self, connection: &mut Connection) -> Result<()> {
        let sql = "INSERT INTO data_key (singleton, id, wrapped) VALUES (1, $1, $2)
                   ON CONFLICT (singleton)
                   DO UPDATE SET id = excluded.id, wrapped = excluded.wrapped";
        connection
            .query(sql, &[Param::Text(&self.id), Param::Bytes(&self.wrapped)])
            .await?;
        Ok(())
    }
}

fn identity(id: &str) -> String {
    format!("data_key/{id}")
}
