//! Reading the audit trail.

use super::{Admin, Page};
use crate::api::audit::AuditEvent;
use crate::error::Result;
use crate::store::{AuditFilter, AuditRow, Details};

impl Admin {
    /// Newest first.
    pub async fn audit(&self, filter: &AuditFilter, page: Page) -> Result<Vec<AuditEvent>> {
        let for_sql = |count: usize| i64::try_from(count).unwrap_or(i64::MAX);
        let rows = self
            .replica
            .store()
            .audit(filter, for_sql(page.skip), for_sql(page.take))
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
        details,
    } = row;
    let Details {
        trust_rule,
        reference,
        request_id,
        changes,
    } = details;
    AuditEvent {
        at,
        actor,
        action: action.into(),
        keyset,
        kid,
        access_key,
        trust_rule,
        reference,
        request_id,
        changes,
    }
}
