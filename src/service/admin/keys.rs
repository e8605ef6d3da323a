//! Adding, changing, rotating and exporting the keys of a keyset.

use std::sync::Arc;

use super::{Admin, ChangeContext};
use crate::api::audit::AuditAction;
use crate::api::envelope::Warned;
use crate::api::key::{
    GenerateRequest, ImportJwksRequest, KeyRequest, KeyView, PrivateJwk, RotateRequest,
    SecretRequest, UploadRequest,
};
use crate::crypto::{Kind, Material, Secret};
use crate::encoding::forgiving::trimmed;
use crate::encoding::text;
use crate::error::{Code, Error, Result};
use crate::import::{self, NewKey, Wishes};
use crate::keyset::{Edit, EditResult, Handover, KeyChange, Origin};
use crate::service::pool::Pool;
use crate::warning::WarningCode;

/// What an uploaded file must hold.
#[derive(Clone, Copy, PartialEq)]
pub enum MustHold {
    AnyKey,
    PrivateKey,
}

impl Admin {
    /// Adds a key that the service makes.
    pub async fn generate_key(
        &self,
        context: &ChangeContext<'_>,
        request: GenerateRequest,
    ) -> Result<Warned<KeyView>> {
        let (spec, options) = request.into_parts();
        let add = |edit: &mut Edit<'_>| {
            let spec = spec.resolve(edit.default_spec())?;
            edit.add_generated(spec, |key| options.apply(key))
        };
        self.add_key_with(&self.pools.new_keys, context, add).await
    }

    /// Adds a secret that the caller typed.
    pub async fn upload_secret(
        &self,
        context: &ChangeContext<'_>,
        request: SecretRequest,
    ) -> Result<Warned<KeyView>> {
        let (text, options) = request.into_parts();
        let secret = Material::Secret(Secret::new(text.as_bytes().to_vec())?);
        let key = options.apply(NewKey::bare(Arc::new(secret)));
        let mut added = self.add_key(context, &key, Origin::Manual).await?;
        if text::trim_pasted(&text) != text.as_str() {
            added.warnings.push(WarningCode::SecretHasBlanks.because(
                "the secret begins or ends with white space or a quote, and is kept as it was \
                 sent; if that was not meant, disable it and add it again",
            ));
        }
        Ok(added)
    }

    /// Adds the key in a file.
    pub async fn upload_key(
        &self,
        context: &ChangeContext<'_>,
        request: UploadRequest,
        must_hold: MustHold,
    ) -> Result<Warned<KeyView>> {
        let options = request.options();
        let keyset = self.replica.snapshot().find(context.keyset).cloned();
        let keyset_usage = keyset.and_then(|cached| cached.record.keyset.usage());
        let read = move || {
            let password = request.password.unwrap_or_default();
            let wishes = Wishes {
                alias: trimmed(request.alias.as_deref()),
                usage: request.r#use,
                alg: request.alg,
                keyset_usage,
            };
            import::read(request.key, &password.0, wishes)
        };
        let imported = self.pools.new_keys.run(self.caller.actor(), read).await?;
        if must_hold == MustHold::PrivateKey && imported.material.kind() != Kind::Pairs {
            return Err(Code::NoPrivateKey.because(
                "the file holds no private key; export it again with the key included, or use \
                 importKey",
            ));
        }
        self.add_key(context, &options.apply(imported), Origin::Uploaded)
            .await
    }

    /// Adds the public keys of a set. Gives those that it could use, new or not.
    pub async fn import_jwks(
        &self,
        context: &ChangeContext<'_>,
        request: ImportJwksRequest,
    ) -> Result<Warned<Vec<KeyView>>> {
        let ImportJwksRequest { key, r#use } = request;
        let read = || import::read_set(key);
        let entries = self.pools.new_keys.run(self.caller.actor(), read).await?;
        self.change(context, |snapshot, transaction| {
            let record = &snapshot.live(context.keyset)?.record;
            let after =
                transaction.edit(record, |edit| Ok(edit.add_public_keys(&entries, r#use)?))?;
            let view = |kid: &String| after.record.keyset.key(kid).map(KeyView::from);
            Ok(Warned {
                value: after.value.iter().map(view).collect::<Result<_>>()?,
                warnings: after.warnings,
            })
        })
        .await
    }

    /// Changes a key's status or dates. In a `.bak`, a key can only be disabled.
    pub async fn change_key(
        &self,
        context: &ChangeContext<'_>,
        kid: &str,
        request: KeyRequest,
    ) -> Result<Warned<KeyView>> {
        let change = KeyChange::try_from(request)?;
        self.change(context, |snapshot, transaction| {
            let record = &snapshot.keyset(context.keyset)?.record;
            if record.name.is_bak() && change == KeyChange::DISABLE {
                let after =
                    transaction.replace_keyset(record, record.keyset.with_key_disabled(kid)?);
                return Ok(KeyView::from(after.keyset.key(kid)?).into());
            }
            let record = &snapshot.live(context.keyset)?.record;
            let after = transaction.edit(record, |edit| Ok(edit.change_key(kid, change)?))?;
            // The change may have made it the oldest of too many retired keys, and so dropped it.
            let key = after.record.keyset.key(kid).or(record.keyset.key(kid))?;
            Ok(Warned {
                value: key.into(),
                warnings: after.warnings,
            })
        })
        .await
    }

    /// Gives the key that is active afterwards.
    pub async fn rotate(
        &self,
        context: &ChangeContext<'_>,
        request: RotateRequest,
    ) -> Result<Warned<KeyView>> {
        let handover = Handover {
            from: request.kid.as_deref(),
            to: request.to.as_deref(),
            revoke: request.revoke.unwrap_or(false),
        };
        let mut successor = None;
        let rotated = self.change(context, |snapshot, transaction| {
            let before = &snapshot.live(context.keyset)?.record;
            let after = transaction.edit(before, |edit| edit.rotate(handover))?;
            let was_active = before.keyset.active_now(transaction.now);
            let active = after.record.keyset.active_now(transaction.now);
            successor = None;
            if let Ok(active) = &active
                && !was_active.is_ok_and(|earlier| earlier.kid == active.kid)
            {
                transaction.audit_key(AuditAction::KeysetRotate, &before.name, active);
                // A key that was made for this call is there.
                successor = before.keyset.key(&active.kid).ok().cloned();
            }
            // The error is a value here, since a revocation is committed even if it leaves no key
            // active.
            Ok(Warned {
                value: active.map(KeyView::from),
                warnings: after.warnings,
            })
        });
        let Warned {
            value,
            mut warnings,
        } = rotated.await?;
        // A revocation must not wait for the provider.
        if let Some(successor) = successor.filter(|_| !handover.revoke) {
            warnings.extend(self.warn_if_gone(&successor).await);
        }
        match value {
            Ok(value) => Ok(Warned { value, warnings }),
            Err(error) if handover.revoke => Err(Error {
                warnings,
                ..error.within("the key is disabled, and now")
            }),
            Err(error) => Err(error),
        }
    }

    /// The active key as a private JWK. It is given only once the audit event is committed.
    pub async fn export_active_key(&self, name: &str) -> Result<PrivateJwk> {
        self.writer
            .write(&self.caller, |snapshot, transaction| {
                let record = &snapshot.live(name)?.record;
                let keyset = &record.keyset;
                if !keyset.settings.exportable {
                    let cause = "the keyset was not created as exportable, and that cannot change";
                    return Err(Code::Forbidden.because(cause).into());
                }
                let key = keyset.active_now(transaction.now)?;
                transaction.audit_key(AuditAction::KeyExport, &record.name, key);
                Ok(PrivateJwk::expose(key)?)
            })
            .await
    }

    async fn add_key(
        &self,
        context: &ChangeContext<'_>,
        key: &NewKey,
        origin: Origin,
    ) -> Result<Warned<KeyView>> {
        let add = |edit: &mut Edit<'_>| Ok(edit.add(key.clone(), origin)?);
        self.add_key_with(&self.pools.rotation, context, add).await
    }

    /// `add` gives the `kid` of its key. `pool` makes the RSA keys that the change needs.
    async fn add_key_with(
        &self,
        pool: &Pool,
        context: &ChangeContext<'_>,
        add: impl Fn(&mut Edit<'_>) -> EditResult<String>,
    ) -> Result<Warned<KeyView>> {
        self.change_generating_on(pool, context, |snapshot, transaction| {
            let after = transaction.edit(&snapshot.live(context.keyset)?.record, &add)?;
            let key = after.record.keyset.key(&after.value)?;
            Ok(Warned {
                value: key.into(),
                warnings: after.warnings,
            })
        })
        .await
    }
}
