//! Who is calling, and whether they may.

use std::sync::Arc;

use super::caller::{Caller, Denial, DenialCause, Intent, Proof};
use super::{Service, Snapshot};
use crate::access::{Grant, KeyValue, Operation};
use crate::clock::Timestamp;
use crate::crypto::jws::looks_like_a_jwt;
use crate::crypto::sha256;
use crate::encoding::date;
use crate::error::{Code, Error, Result};

/// A credential, as a request carries it. Not `Debug`.
#[derive(Clone, Copy)]
pub enum Credential<'a> {
    Key(&'a [u8]),
    /// An access key or a JWT.
    Bearer(&'a [u8]),
}

impl Service {
    /// Finds who holds the credential. `Snapshot::authorize` then says whether they may.
    pub async fn authenticate(
        self: &Arc<Self>,
        credential: Credential<'_>,
        intent: Intent<'_>,
    ) -> Result<Caller, Denial> {
        let caller = match credential {
            // Keys come first, because a master key that the operator chose may look like anything.
            Credential::Bearer(text)
                if looks_like_a_jwt(text) && self.key_grant(text).is_none() =>
            {
                // Boxed, so that this path does not make every request's future large.
                Box::pin(self.caller_with_token(text, intent)).await?
            }
            Credential::Key(text) | Credential::Bearer(text) => {
                self.caller_with_key(text, intent)?
            }
        };
        if let Some(id) = &caller.grant.credential_id {
            self.last_use.note(id, self.now());
        }
        Ok(caller)
    }

    /// Whether this is a query key, which alone may stand in a URL.
    pub fn is_query_key(&self, key: &[u8]) -> bool {
        self.key_grant(key)
            .is_some_and(|grant| grant.is_for_queries())
    }

    /// What the caller may do now. A call can wait for its body, a queue or the write lock while
    /// its access key is revoked or limited, or its trust rule changed.
    pub fn current_grant(&self, snapshot: &Snapshot, caller: &Caller) -> Result<Arc<Grant>> {
        match &caller.proof {
            Proof::AccessKey { digest, operation } => {
                let grant = snapshot.grant_of_key(digest).ok_or_else(|| {
                    Code::Forbidden.because("the access key was revoked while this call waited")
                })?;
                check_not_expired(grant, || self.now())?;
                check_limits_allow(grant, *operation)?;
                Ok(grant.clone())
            }
            Proof::Token { token, .. } if token.check_not_expired(self.now()).is_err() => {
                Err(Code::Unauthenticated
                    .because("the bearer token expired while this call waited"))
            }
            Proof::Token {
                token,
                operation,
                keyset,
                version,
            } if *version != snapshot.version() => {
                let grant = self.grant_of_token(snapshot, token, *operation, keyset);
                let grant = grant.map_err(|_| {
                    Code::Forbidden.because("the token lost its role while this call waited")
                })?;
                snapshot.authorize(&grant, *operation, keyset)?;
                Ok(Arc::new(grant))
            }
            Proof::Token { .. } | Proof::Internal => Ok(caller.grant.clone()),
        }
    }

    fn caller_with_key(&self, key: &[u8], intent: Intent<'_>) -> Result<Caller, Denial> {
        if self.config.api_keys_disabled {
            let cause = "access keys are disabled on this service; send a bearer token with a role";
            return Err(Code::Forbidden.because(cause).into());
        }
        let digest = sha256(key);
        let grant = self.snapshot().grant_of_key(&digest).cloned();
        let grant = grant.ok_or_else(forbidden)?;
        check_not_expired(&grant, || self.now()).map_err(|error| Denial {
            error,
            cause: Some(DenialCause {
                check: "expired",
                issuer: None,
                actor: Some(grant.actor.clone()),
            }),
        })?;
        Ok(Caller {
            grant,
            request_id: Some(intent.request_id),
            proof: Proof::AccessKey {
                digest,
                operation: intent.operation,
            },
        })
    }

    fn key_grant(&self, key: &[u8]) -> Option<Arc<Grant>> {
        let grant = self.snapshot().grant_of_key(&sha256(key)).cloned();
        grant.filter(|_| !self.config.api_keys_disabled)
    }
}

impl Snapshot {
    /// Whether a call on this keyset needs no credential.
    pub fn is_anonymous(&self, operation: Operation, keyset: &str) -> bool {
        operation.is_anonymous(self.target(keyset))
    }

    /// Asks the table of permissions.
    pub fn authorize(&self, grant: &Grant, operation: Operation, keyset: &str) -> Result<()> {
        if !operation.permits(&grant.roles, self.target(keyset)) {
            return Err(forbidden());
        }
        check_limits_allow(grant, operation)
    }

    /// Names are logged, so an access key that is pasted in the wrong field must not become one.
    pub(super) fn check_name_is_no_key(&self, name: &str) -> Result<()> {
        if KeyValue::may_be_in(name) || self.grant_of_key(&sha256(name.as_bytes())).is_some() {
            return Err(Error::invalid(
                "the name looks like an access key, and names are logged; choose another name",
            ));
        }
        Ok(())
    }
}

/// Most keys never expire, and need not read the clock.
fn check_not_expired(grant: &Grant, now: impl FnOnce() -> Timestamp) -> Result<()> {
    match grant.exp {
        Some(exp) if exp <= now() => Err(Code::Forbidden.because(format!(
            "the access key expired at {}; ask for a new one, or for a later 'exp'",
            date::display(exp)
        ))),
        Some(_) | None => Ok(()),
    }
}

fn check_limits_allow(grant: &Grant, operation: Operation) -> Result<()> {
    if grant.limits.is_some() && !operation.is_open_to_the_limited() {
        return Err(Code::Forbidden.because(
            "a caller with limits may only sign 'claims', verify, and read the active key",
        ));
    }
    Ok(())
}

/// The same for a wrong key and for a good one in the wrong place, whether or not the keyset
/// exists.
fn forbidden() -> Error {
    Code::Forbidden.because(
        "the credential is wrong, or may not make this call; check which kind of key or role the \
         call needs",
    )
}
