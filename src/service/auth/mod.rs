//! Who is calling, and whether they may.
//!
//! A grant is looked up twice: when the call arrives, and again by whatever makes it wait. So a
//! revocation also stops the calls that are already under way.

mod bearer;
mod caller;
mod explain;
mod known_tokens;
mod last_use;
mod refusal;
mod request_id;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use self::bearer::Issuers;
pub use self::bearer::Oidc;
use self::caller::Proof;
pub use self::caller::{Caller, Denial, DenialCause, Intent};
use self::last_use::LastUse;
use self::refusal::Fault;
pub use self::request_id::RequestId;
use super::replica::Replica;
use super::snapshot::Snapshot;
use crate::access::{Grant, NamedRole, Operation, TrustRule};
use crate::api::explanation::Explanation;
use crate::clock::Timestamp;
use crate::crypto::jws::looks_like_a_jwt;
use crate::crypto::sha256;
use crate::encoding::date;
use crate::error::{Code, Result};
use crate::identity::{JwksTokens, SourceHealth, Sso};
use crate::service::pool::Room;

const CHECK_ISSUERS_EVERY: Duration = Duration::from_secs(1);

/// Knows callers by their access keys and bearer tokens.
pub struct Authenticator {
    replica: Arc<Replica>,
    api_keys_disabled: bool,
    issuers: Issuers,
    pub last_use: LastUse,
    /// `--hardened`: the conveniences that came from Azure are off.
    pub is_hardened: bool,
    pub sso: Option<Sso>,
}

/// What the operator has set about credentials.
#[derive(Default)]
pub struct AuthSettings {
    pub oidc: Option<Oidc>,
    pub api_keys_disabled: bool,
    pub jwks_tokens: JwksTokens,
    pub is_hardened: bool,
    pub sso: Option<Sso>,
}

/// A credential, as a request carries it. Not `Debug`.
#[derive(Clone, Copy)]
pub enum Credential<'a> {
    Key(&'a [u8]),
    /// An access key or a JWT.
    Bearer(&'a [u8]),
}

impl Authenticator {
    pub(super) fn new(replica: &Arc<Replica>, settings: AuthSettings) -> Self {
        Self {
            replica: replica.clone(),
            api_keys_disabled: settings.api_keys_disabled,
            issuers: Issuers::new(replica.clone(), settings.oidc, settings.jwks_tokens),
            last_use: LastUse::new(replica.clone()),
            is_hardened: settings.is_hardened,
            sso: settings.sso,
        }
    }

    /// Keeps issuers' keys and the times of last use fresh, until it is dropped.
    pub(super) async fn run(&self) {
        let keep_issuers_fresh = async {
            loop {
                self.issuers.refresh();
                sleep(CHECK_ISSUERS_EVERY).await;
            }
        };
        let follow_sso = async {
            if let Some(sso) = &self.sso {
                sso.follow(&self.issuers.fetcher).await;
            }
        };
        tokio::join!(keep_issuers_fresh, follow_sso, self.last_use.keep_sharing());
    }

    /// Finds who holds the credential. `authorize` then says whether they may.
    pub async fn authenticate(
        &self,
        credential: Credential<'_>,
        intent: Intent<'_>,
    ) -> Result<Caller, Denial> {
        let caller = match credential {
            // Keys come first, because a master key that the operator chose may look like anything.
            Credential::Bearer(text)
                if looks_like_a_jwt(text) && self.key_grant(text).is_none() =>
            {
                // Boxed, so that this path does not make every request's future large.
                Box::pin(self.issuers.caller_with_token(text, intent)).await?
            }
            Credential::Key(text) | Credential::Bearer(text) => {
                self.caller_with_key(text, intent)?
            }
        };
        let of_other_rules = caller
            .grant
            .deciders
            .iter()
            .flat_map(|it| &it.credential_id);
        for id in caller.grant.credential_id.iter().chain(of_other_rules) {
            self.last_use.note(id, self.replica.now());
        }
        Ok(caller)
    }

    /// Whether this is a query key, which alone may stand in a URL.
    pub fn is_query_key(&self, key: &[u8]) -> bool {
        self.key_grant(key)
            .is_some_and(|grant| grant.is_for_queries())
    }

    /// What the rules and roles that pass `may_see` make of a token.
    pub async fn explain(&self, token: &str, may_see: impl Fn(&NamedRole) -> bool) -> Explanation {
        self.issuers.explain(token, may_see).await
    }

    /// Whether the service already fetches this rule's keys, for another rule or for `--oidc-issuer`.
    pub fn fetches_for(&self, snapshot: &Snapshot, rule: &TrustRule) -> bool {
        self.issuers.fetches_for(snapshot, rule)
    }

    /// `None` unless there is a rule of this name that fetches its keys.
    pub fn health_of_rule(&self, name: &str) -> Option<SourceHealth> {
        let snapshot = self.replica.snapshot();
        self.issuers
            .shared(&snapshot.trust_rules.entry(name)?.source)
            .health()
    }

    /// Each issuer whose keys are fetched, and whether the last fetch of all its sources worked.
    pub fn reachable_issuers(&self) -> Vec<(String, bool)> {
        let snapshot = self.replica.snapshot();
        let mut issuers = BTreeMap::new();
        for (issuer, source) in self.issuers.sources(&snapshot) {
            if let Some(health) = source.health() {
                let entry = issuers.entry(issuer.trim_end_matches('/'));
                let (_, is_reachable) = entry.or_insert((issuer.to_owned(), true));
                *is_reachable &= health.error.is_none();
            }
        }
        issuers.into_values().collect()
    }

    /// Asks the table of permissions. A refusal is the same whether or not the keyset exists.
    pub fn authorize(
        &self,
        snapshot: &Snapshot,
        grant: &Grant,
        operation: Operation,
        keyset: &str,
    ) -> Result<()> {
        let target = snapshot.target(keyset);
        if !operation.permits(&grant.roles, target) {
            let needed = operation.role_needed();
            return Err(Code::Forbidden.because(format!(
                "the credential may not make this call, which needs {needed}"
            )));
        }
        // With that key it could encrypt, which its limits forbid.
        if self.is_hardened
            && grant.limits.is_some()
            && target.hides_public_keys
            && operation.shows_a_public_key()
        {
            return Err(Code::Forbidden.because(
                "a caller with limits may not read an encryption key that is not published",
            ));
        }
        check_limits_allow(grant, operation)
    }

    /// What the caller may do now. A call can wait for its body, a queue or the write lock while
    /// its access key is revoked or limited, or its trust rule changed.
    pub fn current_grant(&self, snapshot: &Snapshot, caller: &Caller) -> Result<Arc<Grant>> {
        match &caller.proof {
            Proof::AccessKey { digest, operation } => {
                let grant = snapshot.grant_of_key(digest).ok_or_else(|| {
                    Code::Forbidden.because("the access key was revoked while this call waited")
                })?;
                check_not_expired(grant, || self.replica.now())?;
                check_limits_allow(grant, *operation)?;
                Ok(grant.clone())
            }
            Proof::Token { token, .. } if token.check_not_expired(self.replica.now()).is_err() => {
                Err(Code::Unauthenticated
                    .because("the bearer token expired while this call waited"))
            }
            Proof::Token {
                token,
                operation,
                keyset,
                version,
            } if *version != snapshot.version() => {
                let grant = self
                    .issuers
                    .grant_of_token(snapshot, token, *operation, keyset);
                let grant = grant.map_err(Fault::while_waiting)?;
                self.authorize(snapshot, &grant, *operation, keyset)?;
                Ok(Arc::new(grant))
            }
            Proof::Token { .. } | Proof::Internal => Ok(caller.grant.clone()),
        }
    }

    fn caller_with_key(&self, key: &[u8], intent: Intent<'_>) -> Result<Caller, Denial> {
        if self.api_keys_disabled {
            let cause = "access keys are disabled on this service; send a bearer token with a role";
            return Err(Code::Forbidden.because(cause).into());
        }
        let digest = sha256(key);
        let grant = self.replica.snapshot().grant_of_key(&digest).cloned();
        let grant = grant.ok_or_else(|| {
            Code::Forbidden.because("the access key is wrong, or has expired or been revoked")
        })?;
        check_not_expired(&grant, || self.replica.now()).map_err(|error| Denial {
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
            room: Room::default(),
            proof: Proof::AccessKey {
                digest,
                operation: intent.operation,
            },
        })
    }

    fn key_grant(&self, key: &[u8]) -> Option<Arc<Grant>> {
        let grant = self.replica.snapshot().grant_of_key(&sha256(key)).cloned();
        grant.filter(|_| !self.api_keys_disabled)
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
