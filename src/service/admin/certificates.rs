//! Signing requests, attaching an authority's answer, and keys as PEM.

use serde_json::{Value, json};

use super::{Admin, ChangeContext};
use crate::access::Operation;
use crate::api::audit::{AuditAction, changes};
use crate::api::certificate::{AttachRequest, Csr, CsrRequest};
use crate::api::envelope::Warned;
use crate::api::key::KeyView;
use crate::crypto::{Kind, Subject, Unsigned};
use crate::encoding::base64;
use crate::error::{Code, Error, Result};
use crate::import::CertificateFile;
use crate::keyset::Key;
use crate::service::snapshot::Snapshot;

impl Admin {
    /// A request that an authority certify a key, signed by that key. It changes nothing, and is audited.
    pub async fn request_certificate(
        &self,
        name: &str,
        kid: &str,
        request: CsrRequest,
    ) -> Result<Warned<Csr>> {
        let key = self
            .replica
            .snapshot()
            .live(name)?
            .record
            .keyset
            .key(kid)?
            .clone();
        let kind = key.material.kind();
        let Some(public) = key.material.public().filter(|_| kind == Kind::Pairs) else {
            return Err(Error::invalid(format!(
                "the keyset holds {}, and only a key pair can sign a request",
                kind.in_words()
            )));
        };
        check_enabled(&key)?;
        let subject = Subject::parse(&request.subject)?;
        let unsigned = Unsigned::request(public, &subject, &request.dns_names.unwrap_or_default())?;
        let signature = match key.material.remote() {
            Some(remote) => {
                self.pools
                    .sign_in_provider(self.caller.actor(), remote, unsigned.alg, &unsigned.message)
                    .await
            }
            None => key.material.sign(unsigned.alg, &unsigned.message),
        };
        let der = unsigned.with_signature(&signature?)?;
        let audited = self.writer.write(&self.caller, |snapshot, transaction| {
            let record = &snapshot.live(name)?.record;
            // It may have been revoked while its provider signed.
            check_enabled(record.keyset.key(kid)?)?;
            let event =
                transaction.audit_key(AuditAction::KeyRequestCertificate, &record.name, &key);
            event.details.changes = changes(&Value::Null, &json!({ "subject": request.subject }));
            Ok(())
        });
        audited.await?;
        Ok(Warned {
            value: Csr {
                csr: base64::pem("CERTIFICATE REQUEST", &der),
            },
            warnings: Vec::from_iter(subject.warning()),
        })
    }

    /// Gives a key a chain, in place of any that it has.
    pub async fn attach_certificate(
        &self,
        context: &ChangeContext<'_>,
        kid: &str,
        request: AttachRequest,
    ) -> Result<Warned<KeyView>> {
        let password = request.password.unwrap_or_default();
        let read = move || CertificateFile::read(request.certificate, &password.0);
        let file = self.pools.new_keys.run(self.caller.actor(), read).await;
        let file = file.map_err(|error| error.in_member("key", "certificate"))?;
        self.change(context, |snapshot, transaction| {
            let record = &snapshot.live(context.keyset)?.record;
            let after =
                transaction.edit(record, |edit| Ok(edit.attach_certificate(kid, &file)?))?;
            Ok(Warned {
                value: after.record.keyset.key(kid)?.into(),
                warnings: after.warnings,
            })
        })
        .await
    }

    /// The public half of one key of a keyset or a `.bak`.
    pub fn public_key_pem(&self, name: &str, kid: &str) -> Result<String> {
        let snapshot = self.replica.snapshot();
        let key = self.key_to_show(&snapshot, name, kid)?;
        let public = key.material.public();
        let public = public.ok_or_else(|| Code::NotFound.because("a secret has no public key"))?;
        Ok(base64::pem("PUBLIC KEY", &public.to_der()?))
    }

    /// The chain of one key of a keyset or a `.bak`, its own certificate first.
    pub fn certificate_pem(&self, name: &str, kid: &str) -> Result<String> {
        let snapshot = self.replica.snapshot();
        let chain = &self.key_to_show(&snapshot, name, kid)?.chain;
        if chain.is_empty() {
            return Err(Code::NotFound.because(
                "the key has no certificate; attach one. A keyset's 'certificate' setting only \
                 gives one to the keys that are generated after it was set",
            ));
        }
        let blocks = chain.iter().map(|it| base64::pem("CERTIFICATE", it.der()));
        Ok(blocks.collect())
    }

    /// Whoever may not read keysets gets the active key alone, and is not told which others exist.
    fn key_to_show<'a>(&self, snapshot: &'a Snapshot, name: &str, kid: &str) -> Result<&'a Key> {
        if Operation::GetKey.permits(&self.caller.grant.roles, snapshot.target(name)) {
            return snapshot.keyset(name)?.record.keyset.key(kid);
        }
        let live = snapshot.find(name).filter(|it| !it.record.name.is_bak());
        let active = live.and_then(|it| it.record.keyset.active_now(self.replica.now()).ok());
        active.filter(|key| key.kid == kid).ok_or_else(|| {
            Code::Forbidden
                .because("this credential may read only the active key; getActiveKey gives its kid")
        })
    }
}

fn check_enabled(key: &Key) -> Result<()> {
    if key.is_enabled() {
        return Ok(());
    }
    Err(Code::KeyDisabled
        .because("a disabled key signs nothing; enable it first, unless it has leaked"))
}
