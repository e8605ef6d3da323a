//! The way of every change that an admin makes to a keyset: `If-Match`, dry runs, and the warnings
//! about what it breaks.

use super::{Admin, cautions};
use crate::access::Operation;
use crate::api::audit::AuditAction;
use crate::api::envelope::Warned;
use crate::api::publishing;
use crate::error::{Code, Result};
use crate::keyset::{EditResult, Impact};
use crate::service::pool::Pool;
use crate::service::snapshot::Snapshot;
use crate::service::write::{Terms, Transaction};
use crate::store::{Change, Slot};
use crate::warning::Warning;

/// Which keyset a call changes, and on what terms.
pub struct ChangeContext<'a> {
    /// The name of a keyset or a `.bak`. Empty for a keyset that is yet to be created.
    pub keyset: &'a str,
    /// The entity tags of an `If-Match` header, without quotes. One of them must be current.
    pub if_match: Option<Vec<&'a str>>,
    pub is_dry_run: bool,
}

impl Admin {
    /// Like `write`, and adds the warnings about what the change means for signers and verifiers.
    pub(super) async fn change<T>(
        &self,
        context: &ChangeContext<'_>,
        change: impl FnMut(&Snapshot, &mut Transaction<'_>) -> EditResult<Warned<T>>,
    ) -> Result<Warned<T>> {
        self.change_generating_on(&self.pools.rotation, context, change)
            .await
    }

    /// `pool` makes the RSA keys that the change needs.
    pub(super) async fn change_generating_on<T>(
        &self,
        pool: &Pool,
        context: &ChangeContext<'_>,
        mut change: impl FnMut(&Snapshot, &mut Transaction<'_>) -> EditResult<Warned<T>>,
    ) -> Result<Warned<T>> {
        let terms = Terms {
            caller: &self.caller,
            pool,
            is_dry_run: context.is_dry_run,
            waits_for_orders: true,
        };
        self.writer
            .write_on(&terms, |snapshot, transaction| {
                self.check_if_match(context, snapshot)?;
                let mut answer = change(snapshot, transaction)?;
                answer.warnings.extend(self.impact(snapshot, transaction)?);
                Ok(answer)
            })
            .await
    }

    fn check_if_match(&self, context: &ChangeContext<'_>, snapshot: &Snapshot) -> Result<()> {
        // What a missing or damaged keyset means is for the change to say.
        let (Some(tags), Ok(cached)) = (&context.if_match, snapshot.keyset(context.keyset)) else {
            return Ok(());
        };
        let current = self.view(&cached.record).etag();
        if tags.contains(&"*") || tags.contains(&current.trim_matches('"')) {
            return Ok(());
        }
        Err(Code::PreconditionFailed
            .because("the keyset has changed since the ETag in If-Match was read; read it again"))
    }

    fn impact(&self, snapshot: &Snapshot, transaction: &Transaction<'_>) -> Result<Vec<Warning>> {
        let managed = self.in_scope(snapshot, Operation::UpdateKey)?;
        let readable = self.in_scope(snapshot, Operation::GetKeyset)?.scopes;
        let mut warnings = Vec::new();
        for change in &transaction.changes {
            let Change::Keyset(name, slot) = change else {
                continue;
            };
            // Deleting a keyset moves its keys, and sets the status of none.
            if let Slot::Present(record) = slot
                && !transaction.has_audited(AuditAction::KeysetDelete)
            {
                warnings.extend(cautions::of_statuses(
                    snapshot,
                    &managed,
                    record,
                    &transaction.changes,
                ));
            }
            // Nobody relies on a `.bak`.
            let before = snapshot.live(name).ok().map(|it| it.record.as_ref());
            let after = match slot {
                Slot::Present(record) if !record.name.is_bak() => Some(record.as_ref()),
                Slot::Present(_) | Slot::Deleted | Slot::Unreadable(_) => None,
            };
            if let Some(before) = before {
                let impact = Impact {
                    before: &before.keyset,
                    after: after.map(|record| &record.keyset),
                    default_issuer: &publishing::base_url(
                        self.replica.public_url(),
                        &before.name.id,
                    ),
                    is_rotation: transaction.has_audited(AuditAction::KeysetRotate),
                    now: transaction.now,
                };
                warnings.extend(impact.warnings());
            }
            warnings.extend(snapshot.joint_impact([before, after], &readable, transaction.now));
        }
        Ok(warnings)
    }
}
