//! Managing access keys. Reading one is audited too, so it needs the database.

use std::sync::Arc;

use super::transaction::Transaction;
use super::{Outcome, Service, Snapshot};
use crate::access::{AccessKey, AccessKeyKind, Caller, KeyValue};
use crate::error::{Code, Error, Result, quoted};
use crate::store::{Change, KeysetRecord, Slot};

const MAX_QUERY_KEYS: usize = 50;

impl Service {
    pub async fn list_access_keys(
        &self,
        caller: &Caller,
        kind: Option<AccessKeyKind>,
        keyset: Option<&str>,
    ) -> Result<Vec<AccessKey>> {
        // The list can be long, so it is made after the lock is released.
        let snapshot = self
            .write(caller, |snapshot, transaction| {
                match keyset.and_then(|name| snapshot.find(name)) {
                    Some(loaded) => {
                        transaction.audit_keyset("accessKey.list", &loaded.record.name, None)
                    }
                    None => transaction.audit("accessKey.list"),
                }
                Ok(snapshot.clone())
            })
            .await?;
        let of_keysets = snapshot
            .keysets(keyset.unwrap_or(""))
            .filter(|record| !record.name.is_bak())
            .flat_map(|record| &record.access_keys);
        let wanted = |key: &&AccessKey| {
            kind.is_none_or(|kind| kind == key.kind)
                && keyset.is_none_or(|name| key.keyset.as_ref().is_some_and(|id| id.matches(name)))
        };
        let mut keys: Vec<_> = snapshot
            .access_keys()
            .chain(of_keysets)
            .filter(wanted)
            .cloned()
            .collect();
        keys.sort_by_cached_key(|key| {
            (
                key.kind,
                key.keyset.as_ref().map(ToString::to_string),
                key.name.clone(),
                key.created_at,
            )
        });
        Ok(keys)
    }

    pub async fn read_access_key(&self, caller: &Caller, id: &str) -> Result<AccessKey> {
        self.write(caller, |snapshot, transaction| {
            let key = snapshot.access_key(id).ok_or_else(not_found)?;
            transaction.audit_access_key("accessKey.read", key);
            Ok(key.clone())
        })
        .await
    }

    /// The keyset's own key of that name, else the host key of that name.
    pub async fn keyset_access_key(
        &self,
        caller: &Caller,
        keyset: &str,
        name: &str,
    ) -> Result<Outcome<AccessKey>> {
        self.write(caller, |snapshot, transaction| {
            let own = snapshot.live(keyset)?.record.access_keys.iter();
            let hosts = snapshot.access_keys().filter(|key| key.kind == AccessKeyKind::Host);
            let key = own.chain(hosts).find(|key| key.is_named(name)).ok_or_else(not_found)?;
            transaction.audit_access_key("accessKey.read", key);
            let warning = crate::warning::WarningCode::HostKey.because("the keyset has no access key of that name; this is the host key, which opens every keyset",
            );
            Ok(Outcome {
                value: key.clone(),
                warnings: (key.kind == AccessKeyKind::Host).then_some(warning).into_iter().collect(),
            })
        })
        .await
    }

    pub async fn create_access_key(
        &self,
        caller: &Caller,
        kind: AccessKeyKind,
        name: Option<&str>,
        keyset: Option<&str>,
    ) -> Result<AccessKey> {
        check_request(kind, name, keyset)?;
        self.write(caller, |snapshot, transaction| {
            let owner = keyset
                .map(|keyset| snapshot.live(keyset))
                .transpose()?
                .map(|loaded| &loaded.record);
            let peers: Vec<_> = match owner {
                Some(record) => record.access_keys.iter().collect(),
                None => snapshot
                    .access_keys()
                    .filter(|key| key.kind == kind)
                    .collect(),
            };
            if kind == AccessKeyKind::Query && peers.len() >= MAX_QUERY_KEYS {
                return Err(Code::LimitExceeded
                    .because("there are already 50 query keys; delete one first")
                    .into());
            }
            if let Some(name) = name.filter(|name| {
                kind != AccessKeyKind::Query && peers.iter().any(|key| key.is_named(name))
            }) {
                return Err(Code::AccessKeyExists.because(format!(
                    "a {kind} key named {} already exists; choose another name, or regenerate it",
                    quoted(name) )).into());
            }
            let key = AccessKey {
                keyset: owner.map(|record| record.name.id.clone()),
                ..AccessKey::new(kind, name, transaction.now)
            };
            transaction.set_access_key(snapshot, &key, Some(key.clone()))?;
            transaction.audit_access_key("accessKey.create", &key);
            Ok(key)
        })
        .await
    }

    /// Also brings back a permanent key whose record is damaged.
    pub async fn regenerate_access_key(&self, caller: &Caller, id: &str) -> Result<AccessKey> {
        self.write(caller, |snapshot, transaction| {
            let renewed = snapshot.access_key(id).map(|key| AccessKey {
                value: KeyValue::generate(),
                created_at: transaction.now,
                ..key.clone()
            });
            let key = renewed
                .or_else(|| AccessKey::permanent(id, transaction.now))
                .ok_or_else(not_found)?;
            transaction.set_access_key(snapshot, &key, Some(key.clone()))?;
            transaction.audit_access_key("accessKey.regenerate", &key);
            Ok(key)
        })
        .await
    }

    pub async fn delete_access_key(&self, caller: &Caller, id: &str) -> Result<()> {
        if AccessKey::PERMANENT
            .iter()
            .any(|(permanent, _)| *permanent == id)
        {
            return Err(Error::invalid(format!(
                "the access key '{id}' cannot be deleted; regenerate it instead"
            )));
        }
        self.write(caller, |snapshot, transaction| {
            let key = snapshot.access_key(id).ok_or_else(not_found)?;
            transaction.audit_access_key("accessKey.delete", key);
            Ok(transaction.set_access_key(snapshot, key, None)?)
        })
        .await
    }
}

impl Transaction<'_> {
    /// For a key that belongs to no keyset.
    pub(super) fn put_access_key(&mut self, key: AccessKey) {
        self.changes.push(Change::AccessKey(
            key.id.clone(),
            Slot::Present(Arc::new(key)),
        ));
    }

    /// Puts `new` where `key` belongs, or deletes `key`.
    fn set_access_key(
        &mut self,
        snapshot: &Snapshot,
        key: &AccessKey,
        new: Option<AccessKey>,
    ) -> Result<()> {
        match (&key.keyset, new) {
            (None, Some(new)) => self.put_access_key(new),
            (None, None) => self
                .changes
                .push(Change::AccessKey(key.id.clone(), Slot::Deleted)),
            (Some(owner), new) => {
                let mut record = KeysetRecord::clone(&snapshot.live(owner.as_str())?.record);
                record.access_keys.retain(|other| other.id != key.id);
                record.access_keys.extend(new);
                self.put_keyset(record);
            }
        }
        Ok(())
    }
}

fn check_request(kind: AccessKeyKind, name: Option<&str>, keyset: Option<&str>) -> Result<()> {
    use AccessKeyKind::{Admin, Keyset, Master, Query};
    let fault = match (kind, name, keyset) {
        (Master | Admin, ..) => {
            "master and admin keys always exist, and no more can be made; regenerate one instead"
        }
        (_, None, _) if kind != Query => "'name' is required for this kind of key",
        (_, Some(name), _) if name.chars().count() > 128 || name.contains(char::is_control) => {
            "'name' must be 1 to 128 characters, none of them a control character"
        }
        (Keyset, _, None) => "'keyset' is required for a key of the kind 'keyset'",
        (_, _, Some(_)) if kind != Keyset => {
            "only a key of the kind 'keyset' is bound to one keyset; change 'kind', or leave out 'keyset'"
        }
        _ => return Ok(()),
    };
    Err(Error::invalid(fault))
}

fn not_found() -> Error {
    Code::AccessKeyNotFound
        .because("there is no such access key; list the access keys to see their ids and names")
}
