//! Access keys.

use std::sync::Arc;

use secrecy::{ExposeSecret, SecretString};

use super::Scope;
use super::{Grant, Limits, NamedRole, Role};
use crate::clock::Timestamp;
use crate::crypto::{Digest, random, sha256};
use crate::error::{Error, Result};
use crate::keyset::KeysetId;
use crate::named::{Named, named_enum};

/// The id of the master key.
pub const MASTER: &str = "_master";
/// In letters and digits, which makes more than 300 random bits.
const GENERATED_LEN: usize = 52;

named_enum!(
    /// What an access key may call.
    AccessKeyKind {
        Master = "master",
        Admin = "admin",
        Host = "host",
        Keyset = "keyset",
        Query = "query",
        Metrics = "metrics",
        Role = "role",
    }
);

impl AccessKeyKind {
    /// The kinds of which more keys can be made.
    pub const CREATABLE: [Self; 5] = [
        Self::Host,
        Self::Keyset,
        Self::Query,
        Self::Metrics,
        Self::Role,
    ];

    /// `None` for the kind `role`, whose keys each have their own.
    pub fn role(self) -> Option<Role> {
        match self {
            Self::Master => Some(Role::Owner),
            Self::Admin => Some(Role::Admin),
            Self::Host | Self::Keyset => Some(Role::Signer),
            Self::Query => Some(Role::Query),
            Self::Metrics => Some(Role::Metrics),
            Self::Role => None,
        }
    }
}

/// A static credential.
#[derive(Clone, Debug)]
pub struct AccessKey {
    pub id: String,
    pub kind: AccessKeyKind,
    pub name: Option<String>,
    /// Set for the kind `keyset` alone.
    pub keyset: Option<KeysetId>,
    /// Set for the kind `role` alone. It never changes.
    pub role: Option<NamedRole>,
    pub value: KeyValue,
    pub created_at: Timestamp,
    pub limits: Option<Arc<Limits>>,
    /// From when it is refused.
    pub exp: Option<Timestamp>,
}

impl AccessKey {
    /// In characters.
    pub const LONGEST_NAME: usize = 128;

    /// The keys that always exist: they are regenerated, never deleted.
    pub const PERMANENT: [(&str, AccessKeyKind); 3] = [
        (MASTER, AccessKeyKind::Master),
        ("primary", AccessKeyKind::Admin),
        ("secondary", AccessKeyKind::Admin),
    ];

    /// A key with a random id and value, bound to no keyset.
    pub fn new(kind: AccessKeyKind, name: Option<&str>, now: Timestamp) -> Self {
        Self {
            id: random::id(),
            kind,
            name: name.map(str::to_owned),
            keyset: None,
            role: None,
            value: KeyValue::generate(),
            created_at: now,
            limits: None,
            exp: None,
        }
    }

    /// A new value for one of `PERMANENT`.
    pub fn permanent(id: &str, now: Timestamp) -> Option<Self> {
        let (id, kind) = Self::PERMANENT
            .into_iter()
            .find(|(permanent, _)| *permanent == id)?;
        Some(Self {
            id: id.to_owned(),
            ..Self::new(kind, Some(id), now)
        })
    }

    /// A new key that opens one keyset.
    pub fn for_keyset(keyset: &KeysetId, name: &str, now: Timestamp) -> Self {
        Self {
            keyset: Some(keyset.clone()),
            ..Self::new(AccessKeyKind::Keyset, Some(name), now)
        }
    }

    /// In any letter case.
    pub fn is_named(&self, name: &str) -> bool {
        self.name
            .as_ref()
            .is_some_and(|ours| ours.to_lowercase() == name.to_lowercase())
    }

    /// How the key appears in logs and the audit trail.
    pub fn label(&self) -> String {
        let name = self
            .name
            .as_ref()
            .filter(|_| self.kind != AccessKeyKind::Query)
            .unwrap_or(&self.id);
        match &self.keyset {
            Some(keyset) => format!("{}:{keyset}/{name}", self.kind),
            None => format!("{}:{name}", self.kind),
        }
    }

    /// Refuses `limits` or an `exp` that this kind of key cannot have.
    pub fn validate(&self) -> Result<()> {
        let is_permanent = !AccessKeyKind::CREATABLE.contains(&self.kind);
        if self.exp.is_some() && is_permanent {
            return Err(Error::invalid(
                "the master key and the admin keys take no 'exp'; regenerate one instead",
            ));
        }
        let Some(limits) = &self.limits else {
            return Ok(());
        };
        if !self.is_a_signer() {
            return Err(Error::invalid(
                "'limits' go only with the kind 'host', the kind 'keyset', or the role Signer",
            ));
        }
        if limits.needs_a_token() {
            return Err(Error::invalid(
                "'limits': 'from' copies a claim of the caller's token, so it is for trust rules",
            ));
        }
        Ok(())
    }

    /// What whoever presents this key may do.
    pub fn grant(&self) -> Grant {
        Grant {
            actor: self.label(),
            credential_id: Some(self.id.clone()),
            roles: self.granted_role().into_iter().collect(),
            limits: self.limits.clone(),
            exp: self.exp,
            ..Grant::default()
        }
    }

    /// Whether it signs and manages nothing, and so can have limits.
    pub fn is_a_signer(&self) -> bool {
        match self.kind {
            AccessKeyKind::Host | AccessKeyKind::Keyset => true,
            _ => self.role.as_ref().is_some_and(NamedRole::takes_limits),
        }
    }

    /// The keysets that it is for. It belongs to whoever owns all of them.
    pub fn scope(&self) -> Scope {
        self.granted_role().map_or(Scope::All, |named| named.scope)
    }

    fn granted_role(&self) -> Option<NamedRole> {
        let Some(role) = self.kind.role() else {
            return self.role.clone();
        };
        let scope = match self.kind {
            AccessKeyKind::Keyset => Scope::One(self.keyset.clone()?),
            _ => Scope::All,
        };
        Some(NamedRole::of_a_kind(self.kind.name(), role, scope))
    }
}

/// The secret part of an access key.
#[derive(Clone, Debug)]
pub struct KeyValue(SecretString);

impl KeyValue {
    /// A random value.
    pub fn generate() -> Self {
        Self::new(random::alphanumeric(GENERATED_LEN))
    }

    pub fn new(text: String) -> Self {
        Self(text.into())
    }

    /// Whether `text` holds something of the shape of a generated value.
    pub fn may_be_in(text: &str) -> bool {
        text.split(|c: char| !c.is_ascii_alphanumeric())
            .any(|run| run.len() == GENERATED_LEN)
    }

    /// Keys are looked up by digest, so the time a lookup takes says nothing about any key.
    pub fn digest(&self) -> Digest {
        sha256(self.expose().as_bytes())
    }

    /// For sealing, or for the answer that hands the key out.
    pub fn expose(&self) -> &str {
        self.0.expose_secret()
    }
}
