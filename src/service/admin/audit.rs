//! Reading the audit trail.

use super::{Admin, Page};
use crate::access::Operation;
use crate::api::audit::AuditEvent;
use crate::error::Result;
use crate::store::{AuditFilter, AuditRow, Details, Place};

impl Admin {
    /// Newest first, unless the filter has `after`.
    pub async fn audit(&self, filter: &AuditFilter, page: Page) -> Result<Vec<AuditEvent>> {
        let scopes = {
            let snapshot = self.replica.snapshot();
            let in_scope = self.in_scope(&snapshot, Operation::Audit)?;
            filter
                .keyset
                .as_ref()
                .map_or(Ok(()), |name| in_scope.check_keyset(name))?;
            in_scope.scopes
        };
        let rows = self
            .replica
            .store()
            .audit(filter, &scopes, page.skip, page.take)
            .await?;
        Ok(rows.into_iter().map(event_of).collect())
    }
}

fn event_of((place, row): (Place, AuditRow)) -> AuditEvent {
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
        actor_name,
        thumbprint,
        access_key_name,
        scopes: _,
    } = details;
    AuditEvent {
        id: place.id(),
        thumbprint,
        access_key_name,
        at,
        actor,
        actor_name,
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
