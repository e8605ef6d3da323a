//! What a credential grants.

use std::fmt;
use std::sync::Arc;

use super::{Limits, Scope};
use crate::clock::Timestamp;
use crate::error::{Error, Result};
use crate::keyset::KeysetId;

/// The roles that can have a scope.
const ROLES: [(&str, Role); 4] = [
    ("Owner", Role::Owner),
    ("Auditor", Role::Auditor),
    ("Reader", Role::Reader),
    ("Signer", Role::Signer),
];
/// Azure's names, which take no scope.
const AZURE_ROLES: [(&str, Role); 3] = [
    ("Contributor", Role::Owner),
    ("TrustFrameworkKeySet.ReadWrite.All", Role::Admin),
    ("TrustFrameworkKeySet.Read.All", Role::Reader),
];

/// Who the holder of a credential is, and what they may do.
#[derive(Default)]
pub struct Grant {
    /// For the audit trail and the logs. Never a secret.
    pub actor: String,
    /// The person behind a token, if it names one.
    pub actor_name: Option<Arc<str>>,
    /// The id of the access key or trust rule, under which its use is counted.
    pub credential_id: Option<String>,
    pub roles: Vec<NamedRole>,
    /// The names of the trust rules that gave those roles. A call that uses keys does not list its rule.
    pub rules: Vec<String>,
    /// Where several rules may make the call: each one's scope, actor and id. An event names the first that
    /// covers it, so that one team's rule is not credited with what another's allowed.
    pub deciders: Vec<Decider>,
    pub limits: Option<Arc<Limits>>,
    /// When an access key stops working.
    pub exp: Option<Timestamp>,
}

/// A role that may make the call, and where it came from.
pub struct Decider {
    pub scope: Scope,
    pub actor: String,
    pub credential_id: Option<String>,
}

impl Grant {
    /// That of the service itself, or of a command that holds the sealing key.
    pub fn of_the_operator(actor: &str) -> Self {
        Self {
            actor: actor.to_owned(),
            roles: vec![NamedRole::of_a_kind("master", Role::Owner, Scope::All)],
            ..Self::default()
        }
    }

    /// Whether it is that of a query key, which may be known to many.
    pub fn is_for_queries(&self) -> bool {
        self.roles.iter().all(|named| named.role == Role::Query)
    }
}

/// What a caller is, as far as the table of permissions goes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Owner,
    Admin,
    Auditor,
    Reader,
    Signer,
    Query,
    Metrics,
}

/// A role and its scope, with the name that it was granted under.
#[derive(Clone, Debug, PartialEq)]
pub struct NamedRole {
    name: &'static str,
    /// The name is the kind of an access key, and is shown without the scope.
    is_a_kind: bool,
    pub role: Role,
    pub scope: Scope,
}

impl NamedRole {
    pub(super) fn of_a_kind(name: &'static str, role: Role, scope: Scope) -> Self {
        Self {
            name,
            is_a_kind: true,
            role,
            scope,
        }
    }

    /// Reads one value of a bearer token's `roles` claim. It knows only the roles of version 0.2, or an
    /// upgrade could give rights to a token whose issuer uses those names for something else.
    pub fn from_claim(value: &str) -> Option<Self> {
        let named = Self::parse(value).ok()?;
        (named.predates_teams() && named.to_string() == value).then_some(named)
    }

    /// Reads a role as an admin may type it: in any letter case, with or without a scope.
    pub fn parse(text: &str) -> Result<Self> {
        let (name, scope) = match text.trim().split_once(':') {
            Some((name, scope)) => (name, Some(scope)),
            None => (text.trim(), None),
        };
        let mut known = ROLES
            .iter()
            .chain(AZURE_ROLES.iter().filter(|_| scope.is_none()));
        let &(name, role) = known.find(|(known, _)| known.eq_ignore_ascii_case(name)).ok_or_else(|| {
            Error::invalid(format!(
                "'role' must be one of {}, alone or with a scope such as Owner:tokens or Owner:shop-*; or one of {}",
                ROLES.map(|(name, _)| name).join(", "),
                AZURE_ROLES.map(|(name, _)| name).join(", ")
            ))
        })?;
        let scope = scope
            .map(Scope::parse)
            .transpose()
            .map_err(|error| error.within("'role'"))?;
        Ok(Self {
            name,
            is_a_kind: false,
            role,
            scope: scope.unwrap_or(Scope::All),
        })
    }

    /// Whether version 0.2 knows it.
    pub fn predates_teams(&self) -> bool {
        match (self.role, &self.scope) {
            (Role::Auditor, _) => false,
            (_, Scope::All) | (Role::Signer, Scope::One(_)) => true,
            (_, Scope::One(_) | Scope::Prefix(_)) => false,
        }
    }

    /// Limits are for those who sign and do nothing else: an admin could sign with a key of their
    /// own.
    pub fn takes_limits(&self) -> bool {
        self.role == Role::Signer
    }

    /// The one keyset that it is for, if it names one.
    pub fn exact_scope(&self) -> Option<&KeysetId> {
        self.scope.exact()
    }

    /// Whether there is a keyset that both may sign with.
    pub fn signs_with_a_keyset_of(&self, other: &Self) -> bool {
        let signs = |it: &Self| matches!(it.role, Role::Owner | Role::Admin | Role::Signer);
        signs(self) && signs(other) && self.scope.overlaps(&other.scope)
    }
}

impl fmt::Display for NamedRole {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_a_kind || self.scope == Scope::All {
            f.write_str(self.name)
        } else {
            write!(f, "{}:{}", self.name, self.scope)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_roles_claim_gains_no_new_value() {
        for value in ["Owner", "Contributor", "Reader", "Signer", "Signer:Tokens"] {
            assert!(NamedRole::from_claim(value).is_some(), "{value}");
        }
        for value in [
            "Auditor",
            "Owner:tokens",
            "Reader:a*",
            "Signer:a*",
            "owner",
            " Owner",
            "signer:a",
        ] {
            assert!(
                NamedRole::parse(value).is_ok() && NamedRole::from_claim(value).is_none(),
                "{value}"
            );
        }
    }

    #[test]
    fn a_scope_that_could_be_read_as_wider_than_it_was_meant_is_refused() {
        for text in [
            "Owner:*",
            "Owner:",
            "Owner:a*b",
            "Owner:**",
            "Owner:a.bak",
            "Owner:a,b",
            "Contributor:a",
        ] {
            assert!(NamedRole::parse(text).is_err(), "{text}");
        }
    }
}
