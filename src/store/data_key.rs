//! The envelope: the sealing key wraps one data key, and that seals every record.

use sqlx::AnyConnection;

use super::Store;
use super::connection::Begin;
use super::error::{Result, StoreError};
use super::write::append_revision;
use super::{AuditRow, audit};
use crate::crypto::random;
use crate::crypto::seal::SealKey;

pub struct DataKey {
    /// Stays the same when the key is wrapped anew, which is how running replicas outlive a `rekey`.
    pub id: String,
    pub key: SealKey,
}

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

    pub fn wrap(&self, sealing_key: &SealKey) -> WrappedKey {
        WrappedKey {
            id: self.id.clone(),
            wrapped: sealing_key.wrap(&identity(&self.id), &self.key),
        }
    }
}

impl WrappedKey {
    pub fn open(&self, sealing_key: &SealKey) -> Result<DataKey> {
        let key = sealing_key
            .unwrap(&identity(&self.id), &self.wrapped)
            .ok_or(StoreError::WrongSealingKey)?;
        Ok(DataKey {
            id: self.id.clone(),
            key,
        })
    }

    pub async fn read(connection: &mut AnyConnection) -> Result<Option<Self>> {
        let row = sqlx::query_as("SELECT id, wrapped FROM data_key")
            .fetch_optional(connection)
            .await?;
        Ok(row.map(|(id, wrapped)| Self { id, wrapped }))
    }

    pub async fn write(&self, connection: &mut AnyConnection) -> Result<()> {
        sqlx::query(
            "INSERT INTO data_key (singleton, id, wrapped) VALUES (1, $1, $2)
             ON CONFLICT (singleton) DO UPDATE SET id = excluded.id, wrapped = excluded.wrapped",
        )
        .bind(&self.id)
        .bind(&self.wrapped)
        .execute(connection)
        .await?;
        Ok(())
    }
}

impl Store {
    /// Wraps the data key under another sealing key, in one transaction.
    pub async fn rekey(&self, new_sealing_key: &SealKey, event: AuditRow) -> Result<()> {
        let mut transaction = self.writer.begin(&self.database, Begin::Write).await?;
        let connection = &mut transaction.connection;
        let data_key = WrappedKey::read(connection)
            .await?
            .ok_or(StoreError::Empty)?
            .open(&self.sealing_key)?;
        data_key.wrap(new_sealing_key).write(connection).await?;
        let (revision, _) = append_revision(connection, 0).await?;
        audit::insert(connection, revision, 0, &event).await?;
        transaction.commit(true).await
    }
}

fn identity(id: &str) -> String {
    format!("data_key/{id}")
}
