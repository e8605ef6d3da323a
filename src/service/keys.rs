//! Adding, changing, rotating and exporting the keys of a keyset.

use std::sync::Arc;

use super::Service;
use super::pool::Pool;
use crate::access::Caller;
use crate::api::audit::AuditAction;
use crate::api::envelope::Warned;
use crate::api::key::{
    GenerateRequest, KeyRequest, KeyView, PrivateJwk, RotateRequest, SecretRequest, UploadRequest,
};
use crate::crypto::{Kind, Material, Secret};
use crate::encoding::forgiving::trimmed;
use crate::error::{Code, Result};
use crate::import::{self, NewKey};
use crate::keyset::{Edit, EditResult, KeyChange, Origin};

/// What an uploaded file must hold.
#[derive(Clone, Copy, PartialEq)]
pub enum Needs {
    AnyKey,
    PrivateKey,
}

impl Service {
    /// Adds a key that the service makes.
    pub async fn generate_key(
        &self,
        caller: &Caller,
        name: &str,
        request: GenerateRequest,
    ) -> Result<Warned<KeyView>> {
        let (spec, options) = request.into_parts();
        let add = |edit: &mut Edit<'_>| {
            let generated = edit.generate(spec.resolve(edit.default_spec())?)?;
            Ok(edit.add(options.apply(generated), Origin::Generated)?)
        };
        self.add_key_with(&self.pools.new_keys, caller, name, add)
            .await
    }

    /// Adds a secret that the caller typed.
    pub async fn upload_secret(
        &self,
        caller: &Caller,
        name: &str,
        request: SecretRequest,
    ) -> Result<Warned<KeyView>> {
        let (text, options) = request.into_parts();
        let secret = Material::Secret(Secret::new(text.as_bytes().to_vec())?);
        let key = options.apply(NewKey::bare(Arc::new(secret)));
        self.add_key(caller, name, &key, Origin::Manual).await
    }

    /// Adds the key in a file.
    pub async fn upload_key(
        &self,
        caller: &Caller,
        name: &str,
        request: UploadRequest,
        needs: Needs,
    ) -> Result<Warned<KeyView>> {
        let options = request.options();
        let read = move || {
            let password = request.password.unwrap_or_default();
            import::read(request.key, &password.0, trimmed(request.alias.as_deref()))
        };
        let imported = self.pools.new_keys.run(read).await?;
        if needs == Needs::PrivateKey && imported.material.kind() != Kind::Pairs {
            return Err(Code::NoPrivateKey.because(
                "the file holds no private key; export it again with the key included, or use \
                 importKey",
            ));
        }
        self.add_key(caller, name, &options.apply(imported), Origin::Uploaded)
            .await
    }

    /// Changes a key's status or dates. In a `.bak`, a key can only be disabled.
    pub async fn change_key(
        &self,
        caller: &Caller,
        name: &str,
        kid: &str,
        request: KeyRequest,
    ) -> Result<()> {
        let change = KeyChange::try_from(request)?;
        self.write(caller, |snapshot, transaction| {
            let record = &snapshot.keyset(name)?.record;
            if record.name.is_bak() && change == KeyChange::DISABLE {
                transaction.replace_keyset(record, record.keyset.with_key_disabled(kid)?);
                return Ok(());
            }
            let record = &snapshot.live(name)?.record;
            transaction.edit(record, |edit| Ok(edit.change_key(kid, change)?))?;
            Ok(())
        })
        .await
    }

    /// Gives the key that is active afterwards.
    pub async fn rotate(
        &self,
        caller: &Caller,
        name: &str,
        request: RotateRequest,
    ) -> Result<Warned<KeyView>> {
        let revoke = request.revoke.unwrap_or(false);
        let written = self.write(caller, |snapshot, transaction| {
            let now = transaction.now;
            let before = &snapshot.live(name)?.record;
            let after =
                transaction.edit(before, |edit| edit.rotate(request.kid.as_deref(), revoke))?;
            let keyset = &after.record.keyset;
            // The error is a value here, since a revocation is committed even if it leaves no key
            // active.
            let active = match keyset.active_now(now) {
                Ok(active) => active,
                Err(no_active_key) => return Ok(Err(no_active_key)),
            };
            let was_active = before.keyset.active_now(now);
            if !was_active.is_ok_and(|earlier| earlier.kid == active.kid) {
                transaction.audit_keyset(
                    AuditAction::KeysetRotate,
                    &before.name,
                    Some(&active.kid),
                );
            }
            Ok(Ok(Warned {
                value: KeyView::from(active),
                warnings: after.warnings,
            }))
        });
        match written.await? {
            Err(no_active_key) if revoke => {
                Err(no_active_key.within("the key is disabled, and now"))
            }
            answer => answer,
        }
    }

    /// The active key as a private JWK. It is given only once the audit event is committed.
    pub async fn export_active_key(&self, caller: &Caller, name: &str) -> Result<PrivateJwk> {
        self.write(caller, |snapshot, transaction| {
            let record = &snapshot.live(name)?.record;
            let keyset = &record.keyset;
            if !keyset.settings.exportable {
                let cause = "the keyset was not created as exportable, and that cannot change";
                return Err(Code::Forbidden.because(cause).into());
            }
            let key = keyset.active_now(transaction.now)?;
            transaction.audit_keyset(AuditAction::KeyExport, &record.name, Some(&key.kid));
            Ok(PrivateJwk::expose(key)?)
        })
        .await
    }

    async fn add_key(
        &self,
        caller: &Caller,
        name: &str,
        key: &NewKey,
        origin: Origin,
    ) -> Result<Warned<KeyView>> {
        let add = |edit: &mut Edit<'_>| Ok(edit.add(key.clone(), origin)?);
        self.add_key_with(&self.pools.rotation, caller, name, add)
            .await
    }

    /// `add` gives the `kid` of its key. `pool` makes the RSA keys that the change needs.
    async fn add_key_with(
        &self,
        pool: &Pool,
        caller: &Caller,
        name: &str,
        add: impl Fn(&mut Edit<'_>) -> EditResult<String>,
    ) -> Result<Warned<KeyView>> {
        self.write_generating_on(pool, caller, |snapshot, transaction| {
            let after = transaction.edit(&snapshot.live(name)?.record, &add)?;
            let key = after.record.keyset.key(&after.value)?;
            Ok(Warned {
                value: key.into(),
                warnings: after.warnings,
            })
        })
        .await
    }
}
