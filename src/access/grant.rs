//! What a credential grants.

use std::fmt;
use std::sync::Arc;

use super::Limits;
use crate::clock::Timestamp;
use crate::keyset::KeysetId;

const SIGNER_PREFIX: &str = "Signer:";

/// The values of a `roles` claim, but for `Signer:{id}`.
const ROLE_NAMES: [(&str, Role); 6] = [
    ("Owner", Role::Master),
    ("Contributor", Role::Master),
    ("TrustFrameworkKeySet.ReadWrite.All", Role::Admin),
    ("Reader", Role::Reader),
    ("TrustFrameworkKeySet.Read.All", Role::Reader),
    ("Signer", Role::Host),
];

/// Who the holder of a credential is, and what they may do.
#[derive(Default)]
pub struct Grant {
    /// For the audit trail and the logs. Never a secret.
    pub actor: String,
    /// The id of the access key or trust rule, under which its use is counted.
    pub credential_id: Option<String>,
    pub roles: Vec<NamedRole>,
    pub limits: Option<Arc<Limits>>,
    /// When an access key stops working.
    pub exp: Option<Timestamp>,
}

impl Grant {
    /// Whether it is that of a query key, which may be known to many.
    pub fn is_for_queries(&self) -> bool {
        self.roles.iter().all(|named| named.role == Role::Query)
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

/// A role, with the name that it was granted under.
#[derive(Clone, Debug, PartialEq)]
pub struct NamedRole {
    /// A value of the `roles` claim, or the kind of an access key.
    name: &'static str,
    pub role: Role,
}

impl NamedRole {
    pub(super) fn new(name: &'static str, role: Role) -> Self {
        Self { name, role }
    }

    /// Reads one value of a bearer token's `roles` claim.
    pub fn from_claim(value: &str) -> Option<Self> {
        Self::read(value, |one, other| one == other)
    }

    /// Like `from_claim`, in any letter case, as an admin may type it.
    pub fn parse(text: &str) -> Option<Self> {
        Self::read(text.trim(), str::eq_ignore_ascii_case)
    }

    /// The names that `parse` reads, for a message.
    pub fn choices() -> String {
        let names = ROLE_NAMES.map(|(name, _)| name).join(", ");
        format!("{names}, {SIGNER_PREFIX}{{id}}")
    }

    /// Limits are for those who sign and do nothing else: an admin could sign with a key of their
    /// own.
    pub fn takes_limits(&self) -> bool {
        matches!(self.role, Role::Host | Role::Keyset(_))
    }

    /// The one keyset that it is for, if it names one.
    pub fn exact_scope(&self) -> Option<&KeysetId> {
        match &self.role {
            Role::Keyset(id) => Some(id),
            _ => None,
        }
    }

    /// Whether there is a keyset that both may sign with.
    pub fn signs_with_a_keyset_of(&self, other: &Self) -> bool {
        let signs = |it: &Self| {
            matches!(
                it.role,
                Role::Master | Role::Admin | Role::Host | Role::Keyset(_)
            )
        };
        let scopes = self.exact_scope().zip(other.exact_scope());
        signs(self) && signs(other) && scopes.is_none_or(|(one, other)| one == other)
    }

    fn read(text: &str, is_same: fn(&str, &str) -> bool) -> Option<Self> {
        if let Some((prefix, id)) = text.split_at_checked(SIGNER_PREFIX.len())
            && is_same(prefix, SIGNER_PREFIX)
        {
            let id = KeysetId::parse(id).ok()?;
            return Some(Self::new(SIGNER_PREFIX, Role::Keyset(id)));
        }
        let (name, role) = ROLE_NAMES
            .into_iter()
            .find(|(name, _)| is_same(name, text))?;
        Some(Self::new(name, role))
    }
}

impl fmt::Display for NamedRole {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.role {
            Role::Keyset(id) if self.name == SIGNER_PREFIX => write!(f, "{SIGNER_PREFIX}{id}"),
            _ => f.write_str(self.name),
        }
    }
}
