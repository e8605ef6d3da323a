//! Whoever makes one call.

use std::sync::Arc;

use super::request_id::RequestId;
use crate::access::{Grant, Operation};
use crate::crypto::Digest;
use crate::encoding::json::RawObject;
use crate::error::{Error, Result};
use crate::identity::BearerToken;
use crate::service::pool::{Pools, Room};

/// Someone who has proved who they are, for one call.
pub struct Caller {
    /// As it was when the call arrived. Work that has waited asks `Authenticator::current_grant`.
    pub grant: Arc<Grant>,
    /// `None` for what the service does by itself.
    pub request_id: Option<RequestId>,
    /// The memory that this call holds.
    pub room: Room,
    pub(super) proof: Proof,
}

/// What is needed to find a caller's grant again.
pub(super) enum Proof {
    Internal,
    AccessKey {
        digest: Digest,
        operation: Operation,
    },
    Token {
        token: Arc<BearerToken>,
        operation: Operation,
        keyset: String,
        /// Of the snapshot whose rules gave the grant.
        version: (u64, i64),
    },
}

/// The call that a credential is presented for. Among trust rules, it decides which one applies.
#[derive(Clone, Copy)]
pub struct Intent<'a> {
    pub operation: Operation,
    pub keyset: &'a str,
    pub request_id: RequestId,
}

/// A credential that was not accepted.
pub struct Denial {
    pub error: Error,
    pub cause: Option<DenialCause>,
}

/// What the log says of a refused credential, beyond the error's code.
pub struct DenialCause {
    /// The check that failed.
    pub check: &'static str,
    /// The `iss` that a token named.
    pub issuer: Option<String>,
    /// The holder of an access key that has expired.
    pub actor: Option<String>,
}

impl Caller {
    /// The service itself, or a command that holds the sealing key.
    pub fn internal(actor: &str) -> Self {
        Self {
            grant: Arc::new(Grant::of_the_operator(actor)),
            request_id: None,
            room: Room::default(),
            proof: Proof::Internal,
        }
    }

    /// Their name in the audit trail, by which they also take turns in a queue.
    pub fn actor(&self) -> &str {
        &self.grant.actor
    }

    /// Counts `bytes` against this caller until the call ends. Fails with `busy` if they do not fit.
    pub fn reserve(&self, pools: &Pools, bytes: usize) -> Result<()> {
        pools.memory.reserve(&self.room, self.actor(), bytes)
    }

    /// For the log, if a good token's role may not make the call.
    pub fn lacks_the_role(&self) -> Option<DenialCause> {
        Some(DenialCause {
            check: "role",
            issuer: Some(self.token()?.issuer.clone()),
            actor: None,
        })
    }

    /// The claims of the caller's own token. The holder of an access key has none.
    pub fn own_claims(&self) -> RawObject<'_> {
        self.token().map(BearerToken::claims).unwrap_or_default()
    }

    fn token(&self) -> Option<&BearerToken> {
        match &self.proof {
            Proof::Token { token, .. } => Some(token),
            Proof::Internal | Proof::AccessKey { .. } => None,
        }
    }
}

impl From<Error> for Denial {
    fn from(error: Error) -> Self {
        Self { error, cause: None }
    }
}
