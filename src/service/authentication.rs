//! Who is calling, and whether they may.

use std::sync::Arc;

use super::{Service, Snapshot};
use crate::access::{Caller, Operation, Role, Target};
use crate::crypto::jws::looks_like_a_jwt;
use crate::error::{Code, Error, Result};
use crate::identity::{Identity, Issuer};
use crate::keyset::{JwksAccess, Keyset};

/// In characters. The rest is left out of the audit trail.
const LONGEST_SUBJECT: usize = 200;

impl Service {
    /// The holder of an access key.
    pub fn caller_with_key(&self, key: &[u8]) -> Result<Arc<Caller>> {
        if self.config.api_keys_disabled {
            return Err(Code::Forbidden.because(
                "access keys are disabled on this service; send a bearer token with a role",
            ));
        }
        self.snapshot().caller(key).cloned().ok_or_else(forbidden)
    }

    /// The bearer of an access key or a JWT.
    pub async fn caller_with_bearer(&self, credential: &[u8]) -> Result<Arc<Caller>> {
        // Keys come first, because a master key that the operator chose may look like anything.
        let as_key = self.caller_with_key(credential);
        if as_key.is_ok() || !looks_like_a_jwt(credential) {
            return as_key;
        }
        let Some(issuer) = &self.config.issuer else {
            return Err(Code::Unauthenticated.because(
                "this service has no --oidc-issuer, so it takes no JWTs; send an access key",
            ));
        };
        let token = String::from_utf8_lossy(credential);
        // Boxed, so that this rare path does not make every request's future large.
        let identity = Box::pin(issuer.verify(&token, &self.clock)).await?;
        if self.controls_key_of(issuer, &identity) {
            return Err(Code::Forbidden.because(
                "the token is signed by a key that this service holds, so it grants no role",
            ));
        }
        Ok(Arc::new(caller_of(&identity)))
    }

    /// If such a token counted, a signer could make themselves an owner. So could an admin, who can
    /// put any public key into a JWKS of our own.
    fn controls_key_of(&self, issuer: &Issuer, identity: &Identity) -> bool {
        let is_our_keyset = issuer
            .url()
            .starts_with(&format!("{}/oidc/", self.public_url()));
        let public = identity.key.public();
        is_our_keyset || public.is_some_and(|key| self.snapshot().holds_private_half_of(key))
    }
}

impl Snapshot {
    /// Whether a call on this keyset needs no credential.
    pub fn is_anonymous(&self, operation: Operation, keyset: &str) -> bool {
        operation.is_anonymous(self.target(keyset))
    }

    /// Asks the table of permissions.
    pub fn authorize(&self, caller: &Caller, operation: Operation, keyset: &str) -> Result<()> {
        if operation.permits(caller, self.target(keyset)) {
            Ok(())
        } else {
            Err(forbidden())
        }
    }

    fn target<'a>(&self, name: &'a str) -> Target<'a> {
        let live = self.find(name).filter(|found| !found.record.name.is_bak());
        let keyset = live.map(|found| &found.record.keyset);
        Target {
            keyset: name,
            jwks_needs_key: keyset
                .is_some_and(|keyset| keyset.settings.jwks_access == JwksAccess::Key),
            hides_public_keys: keyset.is_some_and(Keyset::hides_public_keys),
        }
    }
}

fn caller_of(identity: &Identity) -> Caller {
    let printable = identity.subject.chars().filter(|c| !c.is_control());
    let subject: String = printable.take(LONGEST_SUBJECT).collect();
    let roles = identity
        .roles
        .iter()
        .filter_map(|role| Role::from_claim(role));
    Caller {
        actor: format!("oidc:{subject}"),
        roles: roles.collect(),
        access_key: None,
    }
}

/// The same for a wrong key and for a good one in the wrong place, whether or not the keyset
/// exists.
fn forbidden() -> Error {
    Code::Forbidden.because(
        "the credential is wrong, or may not make this call; check which kind of key or role the \
         call needs",
    )
}
