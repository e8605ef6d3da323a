//! Changing the sealing key.

use super::data_key::DataKey;
use super::database::Begin;
use super::error::Result;
use super::{AuditRow, Store, audit, revision};
use crate::crypto::seal::SealKey;

impl Store {
    /// Wraps the data key under another sealing key, in one transaction.
    pub async fn rekey(&self, new_sealing_key: &SealKey, event: AuditRow) -> Result<()> {
        let mut transaction = self.writer.begin(&self.database, Begin::Write).await?;
        let connection = &mut transaction.connection;
        let data_key = DataKey::read(connection, &self.sealing_key).await?;
        data_key.wrap(new_sealing_key).write(connection).await?;
        let (revision, _) = revision::append(connection, 0).await?;
        audit::insert(connection, &audit::placed(revision, &[event])).await?;
        transaction.commit().await?;
        self.erase_what_was_deleted().await;
        Ok(())
    }
}
