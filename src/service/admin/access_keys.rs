//! Managing access keys. Reading one is audited too, so it needs the database.

use serde_json::Value;

use super::{Admin, Page, cautions};
use crate::access::{AccessKey, AccessKeyKind, KeyValue};
use crate::api::access_key::{AccessKeyChange, AccessKeyView, MAX_QUERY_KEYS, NewAccessKey};
use crate::api::audit::{AuditAction, changes};
use crate::api::envelope::Warned;
use crate::api::limits;
use crate::encoding::forgiving::trimmed;
use crate::error::{Code, Error, Result, quoted};
use crate::service::snapshot::Snapshot;
use crate::service::write::Transaction;
use crate::store::{AuditRow, KeysetRecord};
use crate::warning::{Warning, WarningCode};

/// Which access keys to list.
pub struct AccessKeyFilter {
    pub kind: Option<AccessKeyKind>,
    /// The folded name of a keyset or a `.bak`.
    pub keyset: Option<String>,
    /// Those of `.bak`s, in place of those that work.
    pub deleted: bool,
}

impl AccessKeyFilter {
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
    /// With their values, by kind, keyset and name. Gives the page, and how many there are in all.
    pub async fn list_access_keys(
        &self,
        filter: &AccessKeyFilter,
        page: Page,
    ) -> Result<(Vec<AccessKeyView>, usize)> {
        let keyset = filter.keyset.as_deref();
        let audited = self.writer.write(&self.caller, |snapshot, transaction| {
            match keyset.and_then(|name| snapshot.find(name)) {
                Some(cached) => {
                    transaction.audit_keyset(AuditAction::AccessKeyList, &cached.record.name, None)
                }
                None => transaction.audit(AuditAction::AccessKeyList),
            };
            Ok(snapshot.clone())
        });
        // The list can be long, so it is made after the lock is released.
        let snapshot = audited.await?;
        let keysets = snapshot.keysets(keyset.unwrap_or(""));
        let mut keys: Vec<_> = keysets
            .filter(|record| filter.takes_keys_of(record))
            .flat_map(|record| &record.access_keys)
            .collect();
        if keyset.is_none() && !filter.deleted {
            keys.extend(snapshot.access_keys());
        }
        if let Some(kind) = filter.kind {
            keys.retain(|key| key.kind == kind);
        }
        keys.sort_by_key(|key| {
            let keyset = key.keyset.as_ref().map(|id| id.as_str());
            (key.kind, keyset, &key.name, key.created_at)
        });
        let of_the_page = keys.iter().skip(page.skip).take(page.take);
        let views = of_the_page.map(|key| self.view_of_key(&snapshot, key));
        Ok((views.collect(), keys.len()))
    }

    /// One access key by its id, for a command that holds the sealing key.
    pub async fn read_access_key(&self, id: &str) -> Result<AccessKeyView> {
        self.writer
            .write(&self.caller, |snapshot, transaction| {
                let key = snapshot.access_key(id).ok_or_else(not_found)?;
                transaction.audit_access_key(AuditAction::AccessKeyRead, key);
                Ok(self.view_of_key(snapshot, key))
            })
            .await
    }

    /// The keyset's own key of that name, else the host key of that name.
    pub async fn keyset_access_key(
        &self,
        keyset: &str,
        name: &str,
    ) -> Result<Warned<AccessKeyView>> {
        self.writer
            .write(&self.caller, |snapshot, transaction| {
                let own = snapshot.live(keyset)?.record.access_keys.iter();
                let hosts = snapshot
                    .access_keys()
                    .filter(|key| key.kind == AccessKeyKind::Host);
                let key = own
                    .chain(hosts)
                    .find(|key| key.is_named(name))
                    .ok_or_else(not_found)?;
                transaction.audit_access_key(AuditAction::AccessKeyRead, key);
                let mut answer = Warned::from(self.view_of_key(snapshot, key));
                if key.kind == AccessKeyKind::Host {
                    answer.warnings.push(WarningCode::HostKey.because(
                    "the keyset has no access key of that name; this is the host key, which opens \
                     every keyset",
                ));
                }
                Ok(answer)
            })
            .await
    }

    /// Makes a key with a random value.
    pub async fn create_access_key(&self, request: NewAccessKey) -> Result<Warned<AccessKeyView>> {
        let new = request.to_key(self.replica.now())?;
        limits::check_size(new.limits.as_deref(), None)?;
        let keyset = trimmed(request.keyset.as_deref());
        self.writer
            .write(&self.caller, |snapshot, transaction| {
                snapshot.check_name_is_no_key(new.name.as_deref().unwrap_or_default())?;
                let mut key = AccessKey {
                    created_at: transaction.now,
                    ..new.clone()
                };
                let peers: Vec<_> = match keyset {
                    Some(keyset) => {
                        let owner = &snapshot.live(keyset)?.record;
                        key.keyset = Some(owner.name.id.clone());
                        owner.access_keys.iter().collect()
                    }
                    None => snapshot
                        .access_keys()
                        .filter(|key| key.kind == new.kind)
                        .collect(),
                };
                check_fits_among(&key, &peers)?;
                transaction.set_access_key(snapshot, &key, Some(key.clone()))?;
                let event = transaction.audit_access_key(AuditAction::AccessKeyCreate, &key);
                event.details.changes = changes(&Value::Null, &AccessKeyView::of_settings(&key));
                Ok(self.with_warnings(snapshot, &key, request.warn_of_null()))
            })
            .await
    }

    /// Changes a key's limits or expiry.
    pub async fn update_access_key(
        &self,
        id: &str,
        request: AccessKeyChange,
    ) -> Result<Warned<AccessKeyView>> {
        self.writer
            .write(&self.caller, |snapshot, transaction| {
                snapshot.check_access_key_is_not_newer(id)?;
                let before = snapshot.access_key(id).ok_or_else(not_found)?;
                let key = request.apply(before)?;
                let [from, to] = [before, &key].map(AccessKeyView::of_settings);
                if let Some(changes) = changes(&from, &to) {
                    transaction.set_access_key(snapshot, &key, Some(key.clone()))?;
                    let event = audit(transaction, snapshot, AuditAction::AccessKeyUpdate, &key);
                    event.details.changes = Some(changes);
                } else {
                    // The answer holds the key's value all the same.
                    audit(transaction, snapshot, AuditAction::AccessKeyRead, &key);
                }
                Ok(self.with_warnings(snapshot, &key, request.warn_of_null()))
            })
            .await
    }

    /// The response that hands a key out.
    fn view_of_key(&self, snapshot: &Snapshot, key: &AccessKey) -> AccessKeyView {
        let view = AccessKeyView::new(key, self.auth.last_use.of(&key.id));
        let owner = snapshot.owner_of(&key.id).map(|it| it.name.to_string());
        AccessKeyView {
            keyset: owner.or(view.keyset),
            ..view
        }
    }

    fn with_warnings(
        &self,
        snapshot: &Snapshot,
        key: &AccessKey,
        of_the_request: Option<Warning>,
    ) -> Warned<AccessKeyView> {
        let mut warnings = Vec::from_iter(of_the_request);
        warnings.extend(cautions::of_access_key(snapshot, key, self.replica.now()));
        Warned {
            value: self.view_of_key(snapshot, key),
            warnings,
        }
    }

    /// Gives a key a new value. It also brings back a permanent key whose record is damaged.
    pub async fn regenerate_access_key(&self, id: &str) -> Result<AccessKeyView> {
        self.writer
            .write(&self.caller, |snapshot, transaction| {
                snapshot.check_access_key_is_not_newer(id)?;
                let key = match snapshot.access_key(id) {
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
                Ok(self.view_of_key(snapshot, &key))
            })
            .await
    }

    /// Refuses the master key and the admin keys.
    pub async fn delete_access_key(&self, id: &str) -> Result<()> {
        if AccessKey::PERMANENT
            .iter()
            .any(|(permanent, _)| *permanent == id)
        {
            return Err(Error::invalid(format!(
                "the access key '{id}' cannot be deleted; regenerate it instead"
            )));
        }
        self.writer
            .write(&self.caller, |snapshot, transaction| {
                snapshot.check_access_key_is_not_newer(id)?;
                let key = snapshot.access_key(id).ok_or_else(not_found)?;
                audit(transaction, snapshot, AuditAction::AccessKeyDelete, key);
                Ok(transaction.set_access_key(snapshot, key, None)?)
            })
            .await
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
fn check_fits_among(new: &AccessKey, peers: &[&AccessKey]) -> Result<()> {
    if new.kind == AccessKeyKind::Query {
        if peers.len() >= MAX_QUERY_KEYS {
            return Err(Code::LimitExceeded.because(format!(
                "there are already {MAX_QUERY_KEYS} query keys; delete one first"
            )));
        }
    } else if let Some(name) = &new.name
        && peers.iter().any(|key| key.is_named(name))
    {
        return Err(Code::AccessKeyExists.because(format!(
            "a {} key named {} already exists; choose another name, or regenerate it",
            new.kind,
            quoted(name)
        )));
    }
    Ok(())
}

fn not_found() -> Error {
    Code::AccessKeyNotFound
        .because("there is no such access key; list the access keys to see their ids and names")
}
