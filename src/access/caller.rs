//! Someone who has proved who they are.

use crate::crypto::Digest;
use crate::keyset::KeysetId;

/// Who makes a call, and in which roles.
pub struct Caller {
    /// For the audit trail. Never a secret.
    pub actor: String,
    pub roles: Vec<Role>,
    /// The digest of the access key used, by which work that had to wait checks that the key still
    /// stands.
    pub access_key: Option<Digest>,
}

impl Caller {
    /// The service itself, or a command that holds the sealing key.
    pub fn internal(actor: &str) -> Self {
        Self {
            actor: actor.to_owned(),
            roles: Vec::new(),
            access_key: None,
        }
    }
}

/// What a caller is, as far as the table of permissions goes.
#[derive(Clone, Debug, PartialEq)]
pub enum Role {
    Master,
    Admin,
    Reader,
    Host,
    Keyset(KeysetId),
    Query,
    Metrics,
}

impl Role {
    /// Reads one value of a bearer token's `roles` claim.
    pub fn from_claim(value: &str) -> Option<Self> {
        match value {
            "Owner" | "Contributor" => Some(Self::Master),
            "TrustFrameworkKeySet.ReadWrite.All" => Some(Self::Admin),
            "Reader" | "TrustFrameworkKeySet.Read.All" => Some(Self::Reader),
            "Signer" => Some(Self::Host),
            _ => KeysetId::parse(value.strip_prefix("Signer:")?)
                .ok()
                .map(Self::Keyset),
        }
    }
}
