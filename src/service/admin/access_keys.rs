//! Managing access keys. Showing a value is audited too, so it needs the database.

use std::sync::Arc;

use serde_json::Value;

use super::in_scope::InScope;
use super::{Admin, Page, cautions};
use crate::access::{AccessKey, AccessKeyKind, KeyValue};
use crate::access::{Operation, Scopes};
use crate::api::access_key::{AccessKeyChange, AccessKeyView, MAX_QUERY_KEYS, NewAccessKey};
use crate::api::audit::{AuditAction, changes};
use crate::api::envelope::Warned;
use crate::api::limits;
use crate::encoding::forgiving::date_change;
use crate::encoding::forgiving::trimmed;
use crate::error::{Code, Error, Result, quoted};
use crate::service::snapshot::Snapshot;
use crate::service::write::Transaction;
use crate::store::{AuditRow, KeysetRecord};
use crate::warning::{Warning, WarningCode};

/// Which access keys to list.
#[derive(Default)]
pub struct AccessKeyFilter {
    pub kind: Option<AccessKeyKind>,
    /// The folded name of a keyset or a `.bak`.
    pub keyset: Option<String>,
    /// Those of `.bak`s, in place of those that work.
    pub deleted: bool,
    /// Whether to show the values of the keys that the caller owns.
    pub with_values: bool,
}

impl AccessKeyFilter {
    /// By kind, keyset and name.
    fn select<'a>(&self, in_scope: &InScope<'a>) -> Result<Vec<&'a AccessKey>> {
        let keyset = self.keyset.as_deref();
        keyset.map_or(Ok(()), |name| in_scope.check_keyset(name))?;
        let keysets = in_scope
            .keysets(keyset.unwrap_or(""))
            .filter(|record| self.takes_keys_of(record));
        let mut keys: Vec<_> = keysets.flat_map(|record| &record.access_keys).collect();
        if keyset.is_none() && !self.deleted {
            keys.extend(in_scope.access_keys());
        }
        keys.retain(|key| self.kind.is_none_or(|kind| key.kind == kind));
        keys.sort_by_key(|key| {
            let keyset = key.keyset.as_ref().map(|id| id.as_str());
            (key.kind, keyset, &key.name, key.created_at)
        });
        Ok(keys)
    }

    fn takes_keys_of(&self, record: &KeysetRecord) -> bool {
        let name = &record.name;
        match &self.keyset {
            None => name.is_bak() == self.deleted,
            Some(wanted) if self.deleted => {
                name.is_bak() && (name.id.matches(wanted) || name.folded() == *wanted)
            }
            Some(wanted) => name.folded() == *wanted,
        }
    }
}

impl Admin {
    /// Gives the page, and how many there are in all.
    pub async fn list_access_keys(
        &self,
        filter: &AccessKeyFilter,
        page: Page,
    ) -> Result<(Vec<AccessKeyView>, usize)> {
        let mut snapshot = self.replica.snapshot_to_keep();
        let owned = self.where_values_show(&snapshot)?;
        let shows_values = filter.with_values && {
            let keys = filter.select(&self.in_scope(&snapshot, Operation::ListAccessKeys)?)?;
            owned.is_all() || keys.iter().any(|key| owned.hold(&key.scope()))
        };
        if shows_values {
            snapshot = Arc::new(self.audit_listing(filter, &owned).await?);
        }

        // The list can be long, so it is made after the lock is released.
        let owned = self.where_values_show(&snapshot)?;
        let keys = filter.select(&self.in_scope(&snapshot, Operation::ListAccessKeys)?)?;
        let of_the_page = keys.iter().skip(page.skip).take(page.take);
        let views = of_the_page
            .map(|key| self.view_of_key(&snapshot, key, shows_values && owned.hold(&key.scope())));
        Ok((views.collect(), keys.len()))
    }

    /// Gives the snapshot that the event is about.
    async fn audit_listing(&self, filter: &AccessKeyFilter, owned: &Scopes) -> Result<Snapshot> {
        self.writer
            .write(&self.caller, |snapshot, transaction| {
                let event = transaction.audit(AuditAction::AccessKeyList);
                let keyset = filter.keyset.as_ref().and_then(|name| snapshot.find(name));
                event.keyset = keyset.map(|cached| cached.record.name.to_string());
                event
                    .details
                    .scopes
                    .extend(owned.iter().map(ToString::to_string));
                Ok(snapshot.clone())
            })
            .await
    }

    /// One access key by its id.
    pub async fn read_access_key(&self, id: &str) -> Result<AccessKeyView> {
        self.read_one(|snapshot| {
            let key = self
                .in_scope(snapshot, Operation::GetAccessKey)?
                .access_key(id)?;
            snapshot.check_access_key_is_not_newer(id)?;
            key.ok_or_else(not_found)
        })
        .await
    }

    /// The keyset's own key of that name. An owner of everything gets the host key of that name instead, if
    /// there is none and the service is not hardened.
    pub async fn keyset_access_key(
        &self,
        keyset: &str,
        name: &str,
    ) -> Result<Warned<AccessKeyView>> {
        let key = self.read_one(|snapshot| {
            let falls_back = self.where_values_show(snapshot)?.is_all();
            let in_scope = self.in_scope(snapshot, Operation::GetKeysetAccessKey)?;
            let own = snapshot.live(keyset)?.record.access_keys.iter();
            let hosts = in_scope
                .access_keys()
                .filter(|key| falls_back && key.kind == AccessKeyKind::Host);
            own.chain(hosts)
                .find(|key| key.is_named(name))
                .ok_or_else(not_found)
        });
        let mut answer = Warned::from(key.await?);
        if answer.value.kind == AccessKeyKind::Host {
            answer.warnings.push(WarningCode::HostKey.because(
                "the keyset has no access key of that name; this is the host key, which opens \
                 every keyset",
            ));
        }
        Ok(answer)
    }

    /// A caller who may see no value needs no database.
    async fn read_one(
        &self,
        find: impl Fn(&Snapshot) -> Result<&AccessKey>,
    ) -> Result<AccessKeyView> {
        let snapshot = self.replica.snapshot_to_keep();
        if self.where_values_show(&snapshot)?.is_empty() {
            return Ok(self.view_of_key(&snapshot, find(&snapshot)?, false));
        }
        self.writer
            .write(&self.caller, |snapshot, transaction| {
                let key = find(snapshot)?;
                let shows_value = self.where_values_show(snapshot)?.hold(&key.scope());
                if shows_value {
                    audit(transaction, snapshot, AuditAction::AccessKeyRead, key);
                }
                Ok(self.view_of_key(snapshot, key, shows_value))
            })
            .await
    }

    /// Makes a key with a random value. `from_reading` are the warnings about how the request was read.
    pub async fn create_access_key(
        &self,
        request: NewAccessKey,
        mut from_reading: Vec<Warning>,
    ) -> Result<Warned<AccessKeyView>> {
        from_reading.extend(request.warn_of_a_foreign_role());
        if self.auth.is_hardened {
            self.refuse_if_hardened(
                from_reading
                    .iter()
                    .find(|it| it.is(WarningCode::UnknownMember))
                    .cloned(),
            )?;
            date_change("exp", request.exp.map(Some))?;
        }
        let of_null = self.refuse_if_hardened(request.warn_of_null())?;
        let new = request.to_key(self.replica.now())?;
        limits::check_size(new.limits.as_deref(), None)?;
        let keyset = trimmed(request.keyset.as_deref());

        self.writer
            .write(&self.caller, |snapshot, transaction| {
                let in_scope = self.in_scope(snapshot, Operation::CreateAccessKey)?;
                let mut key = AccessKey {
                    created_at: transaction.now,
                    ..new.clone()
                };
                let namesake = match keyset {
                    Some(keyset) => {
                        in_scope.check_keyset(keyset)?;
                        let owner = &snapshot.live(keyset)?.record;
                        key.keyset = Some(owner.name.id.clone());
                        owner
                            .access_keys
                            .iter()
                            .find(|it| it.is_named(key.name.as_deref().unwrap_or_default()))
                    }
                    None => {
                        in_scope.check_scope(&key.scope(), "what this access key would open")?;
                        in_scope.namesake_of(&key)?
                    }
                };
                snapshot.check_name_is_no_key(key.name.as_deref().unwrap_or_default())?;
                check_has_room(&key, namesake, &in_scope)?;

                transaction.set_access_key(snapshot, &key, Some(key.clone()))?;
                let event = transaction.audit_access_key(AuditAction::AccessKeyCreate, &key);
                event.details.changes = changes(&Value::Null, &AccessKeyView::of_settings(&key));
                let mut warnings = from_reading.clone();
                warnings.extend(of_null.clone());
                warnings.extend(cautions::of_access_key(snapshot, &key, transaction.now));
                Ok(Warned {
                    value: self.view_of_key(snapshot, &key, true),
                    warnings,
                })
            })
            .await
    }

    /// Changes a key's limits or expiry.
    pub async fn update_access_key(
        &self,
        id: &str,
        request: AccessKeyChange,
    ) -> Result<Warned<AccessKeyView>> {
        let of_null = self.refuse_if_hardened(request.warn_of_null())?;
        self.writer
            .write(&self.caller, |snapshot, transaction| {
                let before = self.key_to_change(snapshot, id)?.ok_or_else(not_found)?;
                let key = request.apply(before)?;
                let shows_value = !self.auth.is_hardened;
                let [from, to] = [before, &key].map(AccessKeyView::of_settings);
                if let Some(changes) = changes(&from, &to) {
                    transaction.set_access_key(snapshot, &key, Some(key.clone()))?;
                    let event = audit(transaction, snapshot, AuditAction::AccessKeyUpdate, &key);
                    event.details.changes = Some(changes);
                } else if shows_value {
                    audit(transaction, snapshot, AuditAction::AccessKeyRead, &key);
                }
                let mut warnings = Vec::from_iter(of_null.clone());
                warnings.extend(cautions::of_access_key(snapshot, &key, transaction.now));
                Ok(Warned {
                    value: self.view_of_key(snapshot, &key, shows_value),
                    warnings,
                })
            })
            .await
    }

    /// Gives a key a new value. It also brings back a permanent key whose record is damaged.
    pub async fn regenerate_access_key(&self, id: &str) -> Result<AccessKeyView> {
        self.writer
            .write(&self.caller, |snapshot, transaction| {
                let key = match self.key_to_change(snapshot, id)? {
                    Some(old) => AccessKey {
                        value: KeyValue::generate(),
                        // After a failover, this is how the later of two values is known.
                        created_at: transaction.now.max(old.created_at),
                        ..old.clone()
                    },
                    None => AccessKey::permanent(id, transaction.now).ok_or_else(not_found)?,
                };
                transaction.set_access_key(snapshot, &key, Some(key.clone()))?;
                audit(
                    transaction,
                    snapshot,
                    AuditAction::AccessKeyRegenerate,
                    &key,
                );
                Ok(self.view_of_key(snapshot, &key, true))
            })
            .await
    }

    /// Refuses the master key and the admin keys.
    pub async fn delete_access_key(&self, id: &str) -> Result<()> {
        self.writer
            .write(&self.caller, |snapshot, transaction| {
                let key = self.key_to_change(snapshot, id)?;
                if AccessKey::PERMANENT
                    .iter()
                    .any(|(permanent, _)| *permanent == id)
                {
                    let cause =
                        format!("the access key '{id}' cannot be deleted; regenerate it instead");
                    return Err(Error::invalid(cause).into());
                }
                let key = key.ok_or_else(not_found)?;
                audit(transaction, snapshot, AuditAction::AccessKeyDelete, key);
                Ok(transaction.set_access_key(snapshot, key, None)?)
            })
            .await
    }

    /// How many access keys and trust rules sign without limits, those of owners and admins aside.
    pub fn count_unlimited_signers(&self) -> Result<usize> {
        let snapshot = self.replica.snapshot_to_keep();
        let in_scope = self.in_scope(&snapshot, Operation::ListAccessKeys)?;
        let keys = AccessKeyFilter::default().select(&in_scope)?.into_iter();
        let keys = keys.filter(|key| key.is_a_signer() && key.limits.is_none());
        let rules = in_scope
            .rules()
            .filter(|rule| rule.role.takes_limits() && rule.limits.is_none());
        Ok(keys.count() + rules.count())
    }

    /// A hardened service refuses what could make a credential looser than it was meant to be.
    pub(super) fn refuse_if_hardened(&self, warning: Option<Warning>) -> Result<Option<Warning>> {
        match warning {
            Some(warning) if self.auth.is_hardened => Err(Error::invalid(warning.as_a_refusal())),
            warning => Ok(warning),
        }
    }

    fn key_to_change<'a>(&self, snapshot: &'a Snapshot, id: &str) -> Result<Option<&'a AccessKey>> {
        let key = self
            .in_scope(snapshot, Operation::UpdateAccessKey)?
            .access_key(id)?;
        snapshot.check_access_key_is_not_newer(id)?;
        Ok(key)
    }

    /// Where the caller may read a value that an earlier call made: where they could make a new one.
    fn where_values_show(&self, snapshot: &Snapshot) -> Result<Scopes> {
        let owned = self
            .in_scope(snapshot, Operation::RegenerateAccessKey)?
            .scopes;
        Ok(if self.auth.is_hardened {
            Scopes::default()
        } else {
            owned
        })
    }

    fn view_of_key(&self, snapshot: &Snapshot, key: &AccessKey, with_value: bool) -> AccessKeyView {
        let view = AccessKeyView::new(key, self.auth.last_use.of(&key.id));
        let owner = snapshot.owner_of(&key.id).map(|it| it.name.to_string());
        AccessKeyView {
            keyset: owner.or(view.keyset),
            key: with_value.then(|| key.value.expose().to_owned()),
            ..view
        }
    }
}

/// The event names the `.bak`, if that is where the key is.
fn audit<'a>(
    transaction: &'a mut Transaction<'_>,
    snapshot: &Snapshot,
    action: AuditAction,
    key: &AccessKey,
) -> &'a mut AuditRow {
    let event = transaction.audit_access_key(action, key);
    if let Some(owner) = snapshot.owner_of(&key.id) {
        event.keyset = Some(owner.name.to_string());
    }
    event
}

/// Query keys are limited in number, and the other kinds need a name of their own.
fn check_has_room(
    new: &AccessKey,
    namesake: Option<&AccessKey>,
    in_scope: &InScope<'_>,
) -> Result<()> {
    if new.kind == AccessKeyKind::Query {
        if in_scope
            .access_keys()
            .filter(|key| key.kind == new.kind)
            .count()
            >= MAX_QUERY_KEYS
        {
            return Err(Code::LimitExceeded.because(format!(
                "there are already {MAX_QUERY_KEYS} query keys; delete one first"
            )));
        }
    } else if namesake.is_some() {
        return Err(Code::AccessKeyExists.because(format!(
            "a {} key named {} already exists; choose another name, or regenerate it",
            new.kind,
            quoted(new.name.as_deref().unwrap_or_default())
        )));
    }
    Ok(())
}

fn not_found() -> Error {
    Code::AccessKeyNotFound
        .because("there is no such access key; list the access keys to see their ids and names")
}
