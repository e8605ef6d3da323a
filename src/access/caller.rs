//! Someone who has proved who they are.

use crate::keyset::KeysetId;

#[derive(Clone, Debug, PartialEq)]
pub struct Caller {
    /// For the audit trail. Never a secret.
    pub actor: String,
    pub roles: Vec<Role>,
}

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
            _ => KeysetId::parse(value.strip_prefix("Signer:")?).ok().map(Self::Keyset),
        }
    }
}
