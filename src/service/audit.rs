//! Reading the audit trail.

use super::{Page, Service};
use crate::api::audit::AuditEvent;
use crate::error::Result;
use crate::store::AuditRow;

impl Service {
    /// Newest first. `keyset` is a folded name.
    pub async fn audit(&self, keyset: Option<&str>, page: Page) -> Result<Vec<AuditEvent>> {
        let for_sql = |count: usize| i64::try_from(count).unwrap_or(i64::MAX);
        let rows = self
            .store
            .audit(keyset, for_sql(page.skip), for_sql(page.take))
            .await?;
        Ok(rows.into_iter().map(event_of).collect())
    }
}

fn event_of(row: AuditRow) -> AuditEvent {
    let AuditRow {
        at,
        actor,
        action,
        keyset,
        kid,
        access_key,
    } = row;
    AuditEvent {
        at,
        actor,
        action: action.into(),
        keyset,
        kid,
        access_key,
    }
}
