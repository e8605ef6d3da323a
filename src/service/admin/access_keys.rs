//! Managing access keys. Reading one is audited too, so it needs the database.

use serde_json::Value;

use super::{Admin, Page};
use crate::access::{AccessKey, AccessKeyKind, KeyValue};
use crate::api::access_key::{AccessKeyChange, AccessKeyView, MAX_QUERY_KEYS, NewAccessKey};
use crate::api::audit::{AuditAction, changes};
use crate::api::envelope::Warned;
use crate::encoding::forgiving::trimmed;
use crate::error::{Code, Error, Result, quoted};
use crate::warning::WarningCode;

impl Admin {
    /// With their values, by kind, keyset and name. Gives the page, and how many there are in all.
    pub async fn list_access_keys(
        &self,
        kind: Option<AccessKeyKind>,
        keyset: Option<&str>,
        page: Page,
    ) -> Result<(Vec<AccessKeyView>, usize)> {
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
        let of_keysets = keysets
            .filter(|record| !record.name.is_bak())
            .flat_map(|record| &record.access_keys);
        let mut keys: Vec<_> = snapshot.access_keys().chain(of_keysets).collect();
        if let Some(kind) = kind {
            keys.retain(|key| key.kind == kind);
        }
        if let Some(name) = keyset {
            keys.retain(|key| key.keyset.as_ref().is_some_and(|id| id.matches(name)));
        }
        keys.sort_by_key(|key| {
            let keyset = key.keyset.as_ref().map(|id| id.as_str());
            (key.kind, keyset, &key.name, key.created_at)
        });
        let of_the_page = keys.iter().skip(page.skip).take(page.take);
        let views = of_the_page.map(|key| self.view_of_key(key));
        Ok((views.collect(), keys.len()))
    }

    /// One access key by its id, for a command that holds the sealing key.
    pub async fn read_access_key(&self, id: &str) -> Result<AccessKey> {
        self.writer
            .write(&self.caller, |snapshot, transaction| {
                let key = snapshot.access_key(id).ok_or_else(not_found)?;
                transaction.audit_access_key(AuditAction::AccessKeyRead, key);
                Ok(key.clone())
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
                let mut answer = Warned::from(self.view_of_key(key));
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
    pub async fn create_access_key(&self, request: NewAccessKey) -> Result<AccessKeyView> {
        let new = request.to_key(self.replica.now())?;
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
                Ok(self.view_of_key(&key))
            })
            .await
    }

    /// Changes a key's limits or expiry.
    pub async fn update_access_key(
        &self,
        id: &str,
        request: AccessKeyChange,
    ) -> Result<AccessKeyView> {
        self.writer
            .write(&self.caller, |snapshot, transaction| {
                snapshot.check_access_key_is_not_newer(id)?;
                let before = snapshot.access_key(id).ok_or_else(not_found)?;
                let key = request.apply(before)?;
                let [from, to] = [before, &key].map(AccessKeyView::of_settings);
                if let Some(changes) = changes(&from, &to) {
                    transaction.set_access_key(snapshot, &key, Some(key.clone()))?;
                    let event = transaction.audit_access_key(AuditAction::AccessKeyUpdate, &key);
                    event.details.changes = Some(changes);
                } else {
                    // The answer holds the key's value all the same.
                    transaction.audit_access_key(AuditAction::AccessKeyRead, &key);
                }
                Ok(self.view_of_key(&key))
            })
            .await
    }

    /// The answer that hands a key out.
    pub fn view_of_key(&self, key: &AccessKey) -> AccessKeyView {
        AccessKeyView::new(key, self.auth.last_use.of(&key.id))
    }

    /// Gives a key a new value. It also brings back a permanent key whose record is damaged.
    pub async fn regenerate_access_key(&self, id: &str) -> Result<AccessKey> {
        self.writer
            .write(&self.caller, |snapshot, transaction| {
                snapshot.check_access_key_is_not_newer(id)?;
                let key = match snapshot.access_key(id) {
                    Some(old) => AccessKey {
                        value: KeyValue::generate(),
                        created_at: transaction.now,
                        ..old.clone()
                    },
                    None => AccessKey::permanent(id, transaction.now).ok_or_else(not_found)?,
                };
                transaction.set_access_key(snapshot, &key, Some(key.clone()))?;
                transaction.audit_access_key(AuditAction::AccessKeyRegenerate, &key);
                Ok(key)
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
                transaction.audit_access_key(AuditAction::AccessKeyDelete, key);
                Ok(transaction.set_access_key(snapshot, key, None)?)
            })
            .await
    }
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
