//! Access keys.

use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::ToSchema;
use utoipa::openapi::ObjectBuilder;

use super::limits::{self, LimitsJson};
use super::schema;
use crate::access::NamedRole;
use crate::access::{AccessKey, AccessKeyKind};
use crate::clock::Timestamp;
use crate::encoding::forgiving::{DateMember, date_change, nullable, trimmed};
use crate::error::{Error, Result};
use crate::keyset::KeysetName;
use crate::named::Named;
use crate::warning::Warning;
use crate::warning::WarningCode;

/// The most access keys of the kind `query`.
pub const MAX_QUERY_KEYS: usize = 50;

/// An access key to create.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct NewAccessKey {
    #[schema(schema_with = kind_schema)]
    pub kind: AccessKeyKind,
    #[schema(schema_with = name_schema)]
    pub name: Option<String>,
    #[schema(schema_with = schema::keyset_id)]
    pub keyset: Option<String>,
    /// For the kind `role`: such as `Auditor`, `Owner:shop-*` or `Signer:tokens`. It cannot change.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub role: Option<String>,
    /// For the kinds `host` and `keyset`, and the role `Signer`.
    #[serde(default, deserialize_with = "nullable")]
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<LimitsJson>)]
    pub limits: Option<Option<Value>>,
    /// From when it is refused.
    pub exp: Option<DateMember>,
}

/// New limits, or a new expiry. What is left out stays as it is.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct AccessKeyChange {
    /// They replace the old ones whole. Null lifts them.
    #[serde(default, deserialize_with = "nullable")]
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<LimitsJson>)]
    limits: Option<Option<Value>>,
    /// Null clears it.
    #[serde(default, deserialize_with = "nullable")]
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<DateMember>)]
    exp: Option<Option<DateMember>>,
    // A response can be sent back whole. The first five cannot change, and the rest may be stale.
    #[serde(skip_serializing)]
    id: Option<String>,
    #[serde(skip_serializing)]
    kind: Option<AccessKeyKind>,
    #[serde(skip_serializing)]
    name: Option<String>,
    #[serde(skip_serializing)]
    keyset: Option<String>,
    #[serde(skip_serializing)]
    role: Option<String>,
    #[serde(skip_serializing, rename = "key")]
    _key: Option<IgnoredAny>,
    #[serde(skip_serializing, rename = "createdAt")]
    _created_at: Option<IgnoredAny>,
    #[serde(skip_serializing, rename = "lastUsedAt")]
    _last_used_at: Option<IgnoredAny>,
    #[serde(skip_serializing, rename = "warnings")]
    _warnings: Option<IgnoredAny>,
}

/// An access key.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = AccessKey)]
pub struct AccessKeyView {
    /// What names it in a URL. It is no secret.
    pub id: String,
    /// What it may call.
    pub kind: AccessKeyKind,
    /// Who holds it. A query key may have none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// The one keyset that a `keyset` key opens, or the `.bak` that it was deleted with.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keyset: Option<String>,
    /// What a `role` key may do.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub role: Option<String>,
    /// The secret value, for the `api-key` header. Only an owner gets it, and with `--hardened` only from
    /// the call that makes it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    /// When it got this value, in seconds since 1970.
    pub created_at: i64,
    /// What the caller may sign. Absent if there is no limit.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<LimitsJson>)]
    pub limits: Option<Value>,
    /// From when it is refused.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub exp: Option<i64>,
    /// Use on another replica shows within a minute.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_used_at: Option<i64>,
}

impl NewAccessKey {
    pub fn warn_of_null(&self) -> Option<Warning> {
        limits::warn_of_null(self.limits.as_ref()?.as_ref().unwrap_or(&Value::Null))
    }

    /// Before there were `role` keys, a program could send a `role` of its own, and was only warned.
    pub fn warn_of_a_foreign_role(&self) -> Option<Warning> {
        let is_foreign = self.kind != AccessKeyKind::Role && self.role.is_some();
        is_foreign.then(|| WarningCode::UnknownMember.because("ignored as unknown: 'role'"))
    }

    /// A key with a random value. Whether its keyset exists and its name is free is not checked.
    pub fn to_key(&self, now: Timestamp) -> Result<AccessKey> {
        let name = trimmed(self.name.as_deref());
        let keyset = trimmed(self.keyset.as_deref());
        check_request(self.kind, name, keyset)?;
        let role = match (self.kind, trimmed(self.role.as_deref())) {
            (AccessKeyKind::Role, Some(role)) => Some(NamedRole::parse(role)?),
            (AccessKeyKind::Role, None) => {
                return Err(Error::invalid(
                    "'role' is required for a key of the kind 'role'",
                ));
            }
            // Ignoring it would make a key with more rights than were meant.
            (_, Some(role)) if NamedRole::parse(role).is_ok() => {
                return Err(Error::invalid(
                    "only a key of the kind 'role' has a role; change 'kind', or leave out 'role'",
                ));
            }
            _ => None,
        };
        let key = AccessKey {
            role,
            limits: limits::read(self.limits.clone().flatten())?,
            exp: self.exp.and_then(|date| date.0),
            ..AccessKey::new(self.kind, name, now)
        };
        key.validate()?;
        Ok(key)
    }
}

impl AccessKeyView {
    /// Without its value.
    pub fn new(key: &AccessKey, last_used_at: Option<Timestamp>) -> Self {
        let AccessKey {
            id,
            kind,
            name,
            keyset,
            role,
            value: _,
            created_at,
            limits,
            exp,
        } = key;
        Self {
            id: id.clone(),
            kind: *kind,
            name: name.clone(),
            keyset: keyset.as_ref().map(ToString::to_string),
            role: role.as_ref().map(NamedRole::to_string),
            key: None,
            created_at: *created_at,
            limits: limits.as_deref().map(limits::show),
            exp: *exp,
            last_used_at,
        }
    }

    /// Its settings, as the audit trail compares them.
    pub fn of_settings(key: &AccessKey) -> Value {
        let Self {
            role, limits, exp, ..
        } = Self::new(key, None);
        json!({ "role": role, "limits": limits, "exp": exp })
    }
}

impl AccessKeyChange {
    /// The outer `None` leaves a field as it is, and an inner one clears it.
    pub fn new(limits: Option<Option<Value>>, exp: Option<Option<Timestamp>>) -> Self {
        Self {
            limits,
            exp: exp.map(|exp| exp.map(|at| DateMember(Some(at)))),
            ..Self::default()
        }
    }

    /// A null in place of all the limits is how they are lifted, so only one inside them counts.
    pub fn warn_of_null(&self) -> Option<Warning> {
        limits::warn_of_null(self.limits.as_ref()?.as_ref()?)
    }

    /// The key as it is to be.
    pub fn apply(&self, key: &AccessKey) -> Result<AccessKey> {
        self.check_is_about(key)?;
        let limits = match &self.limits {
            Some(sent) => limits::read(sent.clone())?,
            None => key.limits.clone(),
        };
        let changed = AccessKey {
            limits,
            exp: date_change("exp", self.exp)?.unwrap_or(key.exp),
            ..key.clone()
        };
        changed.validate()?;
        limits::check_size(changed.limits.as_deref(), key.limits.as_deref())?;
        Ok(changed)
    }

    fn check_is_about(&self, key: &AccessKey) -> Result<()> {
        let is_its_keyset =
            |name: &str| KeysetName::parse(name).is_some_and(|name| Some(name.id) == key.keyset);
        let agreements = [
            ("id", self.id.as_ref().map(|id| *id == key.id)),
            ("kind", self.kind.map(|kind| kind == key.kind)),
            ("name", self.name.as_deref().map(|name| key.is_named(name))),
            ("keyset", self.keyset.as_deref().map(is_its_keyset)),
            (
                "role",
                self.role
                    .as_deref()
                    .map(|role| key.role.is_some() && NamedRole::parse(role).ok() == key.role),
            ),
        ];
        match agreements.iter().find(|(_, agrees)| *agrees == Some(false)) {
            Some((member, _)) => Err(Error::invalid(format!(
                "'{member}' cannot change; create another access key"
            ))),
            None => Ok(()),
        }
    }
}

fn check_request(kind: AccessKeyKind, name: Option<&str>, keyset: Option<&str>) -> Result<()> {
    if !AccessKeyKind::CREATABLE.contains(&kind) {
        return Err(Error::invalid(
            "master and admin keys always exist, and no more can be made; regenerate one instead",
        ));
    }
    match name {
        None if kind != AccessKeyKind::Query => {
            return Err(Error::invalid("'name' is required for this kind of key"));
        }
        Some(name)
            if name.chars().count() > AccessKey::LONGEST_NAME
                || name.contains(char::is_control) =>
        {
            return Err(Error::invalid(format!(
                "'name' must be 1 to {} characters, none of them a control character",
                AccessKey::LONGEST_NAME
            )));
        }
        None | Some(_) => {}
    }
    match keyset {
        None if kind == AccessKeyKind::Keyset => Err(Error::invalid(
            "'keyset' is required for a key of the kind 'keyset'",
        )),
        Some(_) if kind != AccessKeyKind::Keyset => Err(Error::invalid(
            "only a key of the kind 'keyset' is bound to one keyset; change 'kind', or leave out \
             'keyset'",
        )),
        None | Some(_) => Ok(()),
    }
}

fn kind_schema() -> ObjectBuilder {
    schema::text()
        .enum_values(Some(AccessKeyKind::CREATABLE.map(Named::name)))
        .description(Some("What it may call."))
}

fn name_schema() -> ObjectBuilder {
    schema::text()
        .max_length(Some(AccessKey::LONGEST_NAME))
        .description(Some("Who will hold it. Only a query key may have none."))
}
