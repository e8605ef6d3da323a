//! Creating, changing, deleting and restoring keysets.

use super::in_scope::InScope;
use super::{Admin, ChangeContext, cautions};
use crate::access::Operation;
use crate::api::audit::AuditAction;
use crate::api::envelope::Warned;
use crate::api::keyset::{KeysetRequest, KeysetView};
use crate::api::publishing;
use crate::clock::Timestamp;
use crate::error::{Code, Error, Result, grouped};
use crate::keyset::{KeyEntry, KeysetId, KeysetName, LeftOutKeys, SettingsChange};
use crate::keyset::{Keyset, Settings};
use crate::service::snapshot::Snapshot;
use crate::service::write::Changed;
use crate::store::Slot;
use crate::warning::{Severity, Warning, WarningCode};

const MAX_KEYSETS: usize = 100_000;

/// A `KeysetRequest` whose keys have been read.
struct Update {
    settings: SettingsChange,
    key_lists: Vec<Vec<KeyEntry>>,
    warnings: Vec<Warning>,
}

impl Admin {
    /// Unless the service is hardened, it comes with an access key.
    pub async fn create_keyset(
        &self,
        context: &ChangeContext<'_>,
        id: &KeysetId,
        request: KeysetRequest,
    ) -> Result<Warned<KeysetView>> {
        let is_a_copy = request.is_a_copy_of_an_answer();
        let operation = operation_for(Operation::CreateKeyset, context, &request);
        self.in_scope(&self.replica.snapshot(), operation)?
            .check_keyset(id.as_str())?;
        let update = self.read_update(request).await?;
        self.change(context, |snapshot, transaction| {
            let in_scope = self.in_scope(snapshot, operation)?;
            in_scope.check_may_take(id)?;
            check_free(snapshot, id)?;
            check_room(snapshot)?;
            snapshot.check_name_is_no_key(id.as_str())?;
            let settings = self.settings_for(id, &update);
            let exportable = settings.exportable.unwrap_or(false);
            let mut created = transaction.create_keyset(id, exportable, |edit| {
                edit.update(&settings, &update.key_lists, LeftOutKeys::Keep)?;
                Ok(check_new_parts(
                    snapshot,
                    &in_scope,
                    None,
                    id,
                    edit.settings(),
                )?)
            })?;
            created.warnings.extend(cautions::of_new_id(&in_scope, id));
            if is_a_copy {
                warn_of_a_copy(&mut created, transaction.now);
            }
            Ok(self.answer(created, &update.warnings))
        })
        .await
    }

    /// Changes a keyset's settings, adds the keys that are new, and disables those asked for.
    pub async fn update_keyset(
        &self,
        context: &ChangeContext<'_>,
        request: KeysetRequest,
        left_out: LeftOutKeys,
    ) -> Result<Warned<KeysetView>> {
        let is_a_copy = request.is_a_copy_of_an_answer();
        let operation = operation_for(Operation::UpdateKeyset, context, &request);
        self.in_scope(&self.replica.snapshot(), operation)?
            .check_keyset(context.keyset)?;
        let update = self.read_update(request).await?;
        self.change(context, |snapshot, transaction| {
            let in_scope = self.in_scope(snapshot, operation)?;
            in_scope.check_keyset(context.keyset)?;
            let record = &snapshot.live(context.keyset)?.record;
            let settings = self.settings_for(&record.name.id, &update);
            let mut updated = transaction.edit(record, |edit| {
                edit.update(&settings, &update.key_lists, left_out)?;
                let (id, before) = (&record.name.id, Some(&record.keyset));
                Ok(check_new_parts(
                    snapshot,
                    &in_scope,
                    before,
                    id,
                    edit.settings(),
                )?)
            })?;
            if is_a_copy && record.keyset.keys.is_empty() {
                warn_of_a_copy(&mut updated, transaction.now);
            }
            Ok(self.answer(updated, &update.warnings))
        })
        .await
    }

    /// Moves a keyset to its `.bak`, or deletes a `.bak` for good. It works on a damaged one too.
    pub async fn delete_keyset(&self, context: &ChangeContext<'_>) -> Result<Warned<()>> {
        self.change(context, |snapshot, transaction| {
            let name = match KeysetName::parse(context.keyset) {
                Some(parsed) if snapshot.unreadable(context.keyset).is_some() => parsed,
                _ => snapshot.keyset(context.keyset)?.record.name.clone(),
            };
            transaction.set_keyset(&name, Slot::Deleted);
            let action = if name.is_bak() {
                AuditAction::KeysetPurge
            } else {
                transaction.keep_as_bak(snapshot, &name);
                AuditAction::KeysetDelete
            };
            let readable = snapshot.find(context.keyset);
            let access_keys = readable.map_or(&[][..], |it| &it.record.access_keys);
            transaction.audit_keyset_with_access_keys(action, &name, access_keys, &[]);
            Ok(().into())
        })
        .await
    }

    /// Brings a `.bak` back, under its own id or `new_id`.
    pub async fn restore_keyset(
        &self,
        context: &ChangeContext<'_>,
        new_id: Option<&KeysetId>,
    ) -> Result<Warned<KeysetView>> {
        self.change(context, |snapshot, transaction| {
            let in_scope = self.in_scope(snapshot, Operation::RestoreKeyset)?;
            let own_id = KeysetName::parse(context.keyset).map(|name| name.id);
            new_id
                .or(own_id.as_ref())
                .map_or(Ok(()), |id| in_scope.check_may_take(id))?;
            let bak = &snapshot.keyset(context.keyset)?.record;
            if !bak.name.is_bak() {
                let cause = format!(
                    "'{0}' is not a backup; its backup would be '{0}.bak'",
                    bak.name
                );
                return Err(Error::invalid(cause).into());
            }
            let id = new_id.unwrap_or(&bak.name.id);
            if *id != bak.name.id {
                snapshot.check_name_is_no_key(id.as_str())?;
            }
            check_free(snapshot, id)?;
            let mut restored = transaction.restore_keyset(bak, id)?;
            restored.warnings.extend(cautions::of_restoring(
                bak,
                &restored.record,
                transaction.now,
            ));
            if *id != bak.name.id {
                restored.warnings.extend(cautions::of_new_id(&in_scope, id));
            }
            let is_respelt = *id == bak.name.id && id.as_str() != bak.name.id.as_str();
            if is_respelt && bak.keyset.settings.issuer.is_none() && !bak.keyset.keys.is_empty() {
                restored
                    .warnings
                    .push(WarningCode::VerifiersMustChange.because(format!(
                    "the issuer is spelt as the id is, so verifiers that expect '{}' in it refuse \
                     every new token; leave 'id' out to keep it",
                    bak.name.id
                )));
            }
            Ok(self.answer(restored, &[]))
        })
        .await
    }

    async fn read_update(&self, request: KeysetRequest) -> Result<Update> {
        let (settings, lists) = request.into_parts()?;
        // Checking a private key is slow. Revoking one by its kid must not wait behind such work.
        let (key_lists, warnings) = if lists.has_private_keys() {
            self.pools
                .new_keys
                .run(self.caller.actor(), move || lists.read())
                .await?
        } else {
            lists.read()?
        };
        Ok(Update {
            settings,
            key_lists,
            warnings,
        })
    }

    /// The default issuer, sent back, keeps following the public URL.
    fn settings_for(&self, id: &KeysetId, update: &Update) -> SettingsChange {
        let mut settings = update.settings.clone();
        if let Some(issuer) = &mut settings.issuer {
            issuer.take_if(|issuer| *issuer == publishing::base_url(self.replica.public_url(), id));
        }
        settings
    }

    fn answer(&self, changed: Changed<()>, from_reading: &[Warning]) -> Warned<KeysetView> {
        Warned {
            value: self.view(&changed.record),
            warnings: [from_reading, &changed.warnings].concat(),
        }
    }
}

/// An answer has no private members, so it is no way to copy a keyset.
fn warn_of_a_copy(changed: &mut Changed<()>, now: Timestamp) {
    if let Some(warning) = changed.record.keyset.cannot_sign(now) {
        changed
            .warnings
            .push(warning.with_severity(Severity::Critical));
    }
}

/// A dry run with settings alone is a plan, which an auditor may make too.
fn operation_for(
    operation: Operation,
    context: &ChangeContext<'_>,
    request: &KeysetRequest,
) -> Operation {
    if context.is_dry_run && request.has_no_keys() {
        operation.in_a_dry_run()
    } else {
        operation
    }
}

/// Refuses a name that is new in `alsoPublish`, unless it is another keyset's, and in scope. Those that
/// were there stay, so that a part which is restored returns.
fn check_new_parts(
    snapshot: &Snapshot,
    in_scope: &InScope<'_>,
    before: Option<&Keyset>,
    own_id: &KeysetId,
    after: &Settings,
) -> Result<()> {
    let is_new = |id: &&KeysetId| before.is_none_or(|it| !it.settings.also_publish.contains(id));
    for id in after.also_publish.iter().filter(is_new) {
        if id == own_id {
            return Err(Error::invalid(
                "'alsoPublish' names the keyset itself; leave it out",
            ));
        }
        in_scope
            .check_keyset(id.as_str())
            .map_err(|error| error.within("'alsoPublish'"))?;
        if let Err(error) = snapshot.keyset(id.as_str()) {
            return Err(Error::invalid(error.message).within("'alsoPublish'"));
        }
    }
    Ok(())
}

fn check_free(snapshot: &Snapshot, id: &KeysetId) -> Result<()> {
    if snapshot.is_taken(id.as_str()) {
        return Err(Code::KeysetExists.because(format!(
            "a keyset '{id}' already exists; choose another id, or delete that one first"
        )));
    }
    Ok(())
}

fn check_room(snapshot: &Snapshot) -> Result<()> {
    if snapshot.keyset_count() >= MAX_KEYSETS {
        return Err(Code::LimitExceeded.because(format!(
            "there are already {} keysets, backups included; delete some for good",
            grouped(MAX_KEYSETS)
        )));
    }
    Ok(())
}
