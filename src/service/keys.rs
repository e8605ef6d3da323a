//! Adding, changing, rotating and exporting the keys of a keyset.

use serde_json::{Value, json};
use zeroize::Zeroizing;

use super::view::Jwk;
use super::{Outcome, Pool, Service};
use crate::access::Caller;
use crate::clock::Timestamp;
use crate::crypto::{Algorithm, Kind, Material, SpecRequest, Use};
use crate::encoding::base64;
use crate::error::{Code, Result};
use crate::import::{self, NewKey};
use crate::keyset::{Edit, Key, KeyChange, Origin};

/// What a request says about a new key. It wins over what the key's file says.
#[derive(Clone, Default)]
pub struct KeyOptions {
    pub kid: Option<String>,
    pub usage: Option<Use>,
    pub alg: Option<Algorithm>,
    pub nbf: Option<Timestamp>,
    pub exp: Option<Timestamp>,
}

pub struct Upload {
    pub key: Value,
    pub password: Zeroizing<String>,
    pub alias: Option<String>,
    pub needs_private_key: bool,
}

impl KeyOptions {
    pub fn apply(&self, imported: NewKey) -> NewKey {
        NewKey {
            kid: self.kid.clone().or(imported.kid),
            usage: self.usage.or(imported.usage),
            alg: self.alg.or(imported.alg),
            nbf: self.nbf.or(imported.nbf),
            exp: self.exp.or(imported.exp),
            ..imported
        }
    }
}

impl Service {
    pub async fn generate_key(
        &self,
        caller: &Caller,
        name: &str,
        spec: SpecRequest,
        options: &KeyOptions,
    ) -> Result<Outcome<Key>> {
        self.add_key_from(&self.pools.new_keys, caller, name, |edit| {
            let generated = edit.generate(spec.resolve(edit.default_spec())?)?;
            Ok(edit.add(options.apply(generated), Origin::Generated)?)
        })
        .await
    }

    pub async fn upload_key(
        &self,
        caller: &Caller,
        name: &str,
        upload: Upload,
        options: &KeyOptions,
    ) -> Result<Outcome<Key>> {
        let Upload {
            key,
            password,
            alias,
            needs_private_key,
        } = upload;
        let imported = self
            .pools
            .new_keys
            .run(move || import::read(key, &password, alias.as_deref()))
            .await?;
        if needs_private_key && imported.material.kind() != Kind::Pairs {
            return Err(Code::NoPrivateKey
                .because("the file holds no private key; export it again with the key included, or use importKey"));
        }
        self.add_key(caller, name, &options.apply(imported), Origin::Uploaded)
            .await
    }

    pub async fn add_key(
        &self,
        caller: &Caller,
        name: &str,
        key: &NewKey,
        origin: Origin,
    ) -> Result<Outcome<Key>> {
        self.add_key_from(&self.pools.rotation, caller, name, |edit| {
            Ok(edit.add(key.clone(), origin)?)
        })
        .await
    }

    pub async fn change_key(
        &self,
        caller: &Caller,
        name: &str,
        kid: &str,
        change: KeyChange,
    ) -> Result<()> {
        self.write(caller, |snapshot, transaction| {
            let record = &snapshot.keyset(name)?.record;
            if record.name.is_bak() && change == KeyChange::DISABLE {
                transaction.replace_keyset(record, record.keyset.with_key_disabled(kid)?);
                return Ok(());
            }
            transaction
                .edit(&snapshot.live(name)?.record, |edit| {
                    Ok(edit.change_key(kid, change)?)
                })
                .map(drop)
        })
        .await
    }

    /// Gives the key that is active afterwards.
    pub async fn rotate(
        &self,
        caller: &Caller,
        name: &str,
        from: Option<&str>,
        revoke: bool,
    ) -> Result<Outcome<Key>> {
        let Outcome {
            value: active,
            warnings,
        } = self
            .write(caller, |snapshot, transaction| {
                let (before, now) = (&snapshot.live(name)?.record, transaction.now);
                let Outcome {
                    value: (after, ()),
                    warnings,
                } = transaction.edit(before, |edit| edit.rotate(from, revoke))?;
                let active = after.keyset.active_at(now);
                if let Some(key) = active.filter(|key| {
                    before
                        .keyset
                        .active_at(now)
                        .is_none_or(|earlier| earlier.kid != key.kid)
                }) {
                    transaction.audit_keyset("keyset.rotate", &after.name, Some(&key.kid));
                }
                // A revocation is committed even if it leaves no key active.
                Ok(Outcome {
                    value: active
                        .cloned()
                        .ok_or_else(|| after.keyset.no_active_key(now)),
                    warnings,
                })
            })
            .await?;
        let active = active.map_err(|error| {
            if revoke {
                error.within("the key is disabled, and now")
            } else {
                error
            }
        })?;
        Ok(Outcome {
            value: active,
            warnings,
        })
    }

    /// The active key as a private JWK. It is given only once the audit event is committed.
    pub async fn export_active_key(&self, caller: &Caller, name: &str) -> Result<Value> {
        self.write(caller, |snapshot, transaction| {
            let record = &snapshot.live(name)?.record;
            if !record.keyset.settings.exportable {
                return Err(Code::Forbidden
                    .because("the keyset was not created as exportable, and that cannot change")
                    .into());
            }
            let key = record
                .keyset
                .active_at(transaction.now)
                .ok_or_else(|| record.keyset.no_active_key(transaction.now))?;
            transaction.audit_keyset("key.export", &record.name, Some(&key.kid));
            Ok(private_jwk(key)?)
        })
        .await
    }

    async fn add_key_from(
        &self,
        pool: &Pool,
        caller: &Caller,
        name: &str,
        add: impl Fn(&mut Edit<'_>) -> crate::keyset::EditResult<String>,
    ) -> Result<Outcome<Key>> {
        self.write_generating_on(pool, caller, |snapshot, transaction| {
            let Outcome {
                value: (record, kid),
                warnings,
            } = transaction.edit(&snapshot.live(name)?.record, &add)?;
            Ok(Outcome {
                value: record.keyset.key(&kid)?.clone(),
                warnings,
            })
        })
        .await
    }
}

fn private_jwk(key: &Key) -> Result<Value> {
    key.material.require_private()?;
    let mut jwk = json!(Jwk::new(key));
    match key.material.as_ref() {
        Material::Pair(pair) => pair
            .expose_parameters()?
            .into_iter()
            .for_each(|(name, value)| jwk[name] = value.into()),
        Material::Secret(secret) => {
            jwk["k"] = base64::url(secret.expose()).into();
            if key.origin == Origin::Manual {
                jwk["secret"] = String::from_utf8_lossy(secret.expose()).into();
            }
        }
        Material::Public(_) => {}
    }
    Ok(jwk)
}
