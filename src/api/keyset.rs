//! Keysets and their settings.
//!
//! The conversions name every field and use no `..`, so that the compiler asks for a new setting.

use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::openapi::schema::{Schema, SchemaType};
use utoipa::openapi::{ArrayBuilder, ObjectBuilder, RefOr, Type};
use utoipa::{PartialSchema, ToSchema};

use super::certificate::CertificateSetting;
use super::key::KeyView;
use super::status::StatusView;
use super::{publishing, schema};
use crate::crypto::{Algorithm, Curve, KeyType, Kind, SpecRequest, Use};
use crate::encoding::forgiving::{Members, nullable};
use crate::encoding::json;
use crate::error::{Error, Result};
use crate::import::jwk;
use crate::keyset::{
    CertificatePolicy, JwksAccess, KeyEntry, Keyset, KeysetId, KeysetName, LONGEST_ISSUER,
    MAX_PARTS, ROTATION_PERIODS, RotationChange, RotationPolicy, Settings, SettingsChange, Status,
    TOKEN_LIFETIMES,
};
use crate::warning::Warning;

/// A keyset as admins see it. It has no place for private material.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Keyset)]
pub struct KeysetView {
    /// Its name. That of a deleted keyset ends in `.bak`.
    pub id: String,
    /// What all its keys are. Absent while it has none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kind: Option<Kind>,
    /// The `iss` of its tokens.
    pub issuer: String,
    /// The furthest ahead that a token's `exp` may be.
    pub max_token_lifetime_seconds: i64,
    /// Who may fetch its JWKS.
    pub jwks_access: JwksAccess,
    /// Whether its JWKS lists public `enc` keys.
    pub publish_encryption_keys: bool,
    /// Whether services may read its active private key.
    pub exportable: bool,
    /// Its rotation policy, if it has one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rotation: Option<RotationView>,
    /// Absent while it is off.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub add_jti: bool,
    /// The HSM or KMS in which its key pairs are made.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub provider: Option<String>,
    /// The certificate that its generated keys get.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub certificate: Option<CertificateSetting>,
    /// The keysets whose public keys follow its own in its JWKS.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub also_publish: Vec<String>,
    /// By `nbf`, keys without one last.
    pub keys: Vec<KeyView>,
    // Graph's other name for `keys`.
    #[serde(rename = "keys_v2", skip_serializing_if = "Option::is_none")]
    #[schema(ignore)]
    pub keys_v2: Option<Vec<KeyView>>,
}

/// An entry of the list of keysets.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct ListedKeyset {
    #[serde(flatten)]
    pub keyset: KeysetView,
    /// With `$expand=status`. A deleted keyset has none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub status: Option<StatusView>,
}

/// A rotation policy.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Rotation)]
pub struct RotationView {
    /// How long each key is active.
    pub every_seconds: i64,
    /// Whether the key signs or encrypts.
    r#use: Use,
    /// The type of key.
    kty: KeyType,
    /// The key's one algorithm.
    pub alg: Algorithm,
    /// The size of RSA keys, in bits.
    #[serde(skip_serializing_if = "Option::is_none")]
    size: Option<usize>,
    /// The curve, for EC and OKP keys.
    #[serde(skip_serializing_if = "Option::is_none")]
    crv: Option<Curve>,
}

/// Settings and keys. A setting that is left out stays as it is.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = KeysetChange)]
pub struct KeysetRequest {
    #[schema(schema_with = schema::keyset_id)]
    pub id: Option<String>,
    #[schema(schema_with = issuer_schema)]
    pub issuer: Option<String>,
    #[schema(schema_with = lifetime_schema)]
    pub max_token_lifetime_seconds: Option<i64>,
    /// Who may fetch its JWKS. By default anyone.
    pub jwks_access: Option<JwksAccess>,
    /// Lists public `enc` keys in its JWKS. Whoever has one can make a token that decrypts.
    pub publish_encryption_keys: Option<bool>,
    /// It cannot change after creation.
    pub exportable: Option<bool>,
    /// Null turns rotation off.
    #[serde(default, deserialize_with = "nullable")]
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<RotationRequest>)]
    pub rotation: Option<Option<RotationRequest>>,
    /// Gives claims that lack a `jti` a random one. Null turns it off.
    #[serde(default, deserialize_with = "nullable")]
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<bool>)]
    pub add_jti: Option<Option<bool>>,
    /// The HSM or KMS in which key pairs are made from now on. Null makes them here again.
    #[serde(default, deserialize_with = "nullable")]
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub provider: Option<Option<String>>,
    /// Null gives later keys none.
    #[serde(default, deserialize_with = "nullable")]
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<CertificateSetting>)]
    pub certificate: Option<Option<CertificateSetting>>,
    #[serde(default, deserialize_with = "nullable")]
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(schema_with = also_publish_schema)]
    pub also_publish: Option<Option<Vec<String>>>,
    /// Each is a JWK, or a copy of a stored key.
    #[schema(value_type = Option<Vec<Object>>)]
    pub keys: Option<Vec<Value>>,
    // Graph's other name for `keys`.
    #[serde(rename = "keys_v2")]
    #[schema(ignore, value_type = Option<Vec<Object>>)]
    pub keys_v2: Option<Vec<Value>>,
    // A response can be sent back whole.
    #[serde(skip_serializing)]
    #[schema(ignore, value_type = Option<Object>)]
    #[expect(dead_code)]
    pub warnings: Option<IgnoredAny>,
    #[serde(skip_serializing)]
    #[schema(ignore, value_type = Option<Object>)]
    pub kind: Option<IgnoredAny>,
}

/// A `KeysetRequest` that must have an `id`.
#[derive(Deserialize)]
#[serde(transparent)]
pub struct NewKeyset(pub KeysetRequest);

/// A rotation policy. Without a type, its keys are like those that the keyset has.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct RotationRequest {
    #[schema(schema_with = period_schema)]
    pub every_seconds: i64,
    /// Whether the key signs or encrypts.
    pub r#use: Option<Use>,
    /// The type of key.
    pub kty: Option<KeyType>,
    /// The key's one algorithm.
    pub alg: Option<Algorithm>,
    /// The curve, for EC and OKP keys.
    pub crv: Option<Curve>,
    #[schema(schema_with = schema::rsa_size)]
    pub size: Option<i64>,
}

/// The id to restore a deleted keyset under, if not its own.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct RestoreRequest {
    #[schema(schema_with = schema::keyset_id)]
    pub id: Option<String>,
}

impl KeysetView {
    /// The view of the native dialect.
    pub fn new(name: &KeysetName, keyset: &Keyset, public_url: &str) -> Self {
        let Settings {
            issuer: _,
            max_token_lifetime,
            jwks_access,
            publish_encryption_keys,
            exportable,
            rotation,
            add_jti,
            provider,
            certificate,
            also_publish,
        } = &keyset.settings;
        Self {
            id: name.to_string(),
            kind: keyset.kind(),
            issuer: publishing::issuer(public_url, &name.id, &keyset.settings),
            max_token_lifetime_seconds: *max_token_lifetime,
            jwks_access: *jwks_access,
            publish_encryption_keys: *publish_encryption_keys,
            exportable: *exportable,
            rotation: rotation.map(RotationView::from),
            add_jti: *add_jti,
            provider: provider.clone(),
            certificate: certificate.as_ref().map(CertificateSetting::from),
            also_publish: also_publish.iter().map(KeysetId::to_string).collect(),
            keys: keyset
                .keys_by_date()
                .into_iter()
                .map(KeyView::from)
                .collect(),
            keys_v2: None,
        }
    }

    /// The settings alone, as the audit trail compares them. An issuer that follows the public URL
    /// is null.
    pub fn of_settings(name: &KeysetName, settings: &Settings) -> Value {
        let mut keyset = Keyset::new(settings.exportable, 0);
        keyset.settings = settings.clone();
        let mut view = serde_json::json!(Self::new(name, &keyset, ""));
        view["issuer"] = settings.issuer.as_deref().into();
        view
    }

    /// With its quotes. Take it before `keys_v2` is set, so that both dialects give the same.
    pub fn etag(&self) -> String {
        // `kind` follows from the keys, and a key's `certificate` from its `x5c`. Without them,
        // replicas of the first release give the same tag.
        let mut view = serde_json::json!(self);
        remove(&mut view, "kind");
        for key in view["keys"].as_array_mut().into_iter().flatten() {
            remove(key, "certificate");
        }
        publishing::etag(&json::to_vec(&view))
    }
}

impl From<RotationPolicy> for RotationView {
    fn from(RotationPolicy { every, spec }: RotationPolicy) -> Self {
        Self {
            every_seconds: every,
            r#use: spec.alg.usage(),
            kty: spec.alg.key_type(),
            alg: spec.alg,
            size: spec.bits,
            crv: spec.curve(),
        }
    }
}

impl KeysetRequest {
    /// Whether it holds settings alone.
    pub fn has_no_keys(&self) -> bool {
        [&self.keys, &self.keys_v2]
            .into_iter()
            .flatten()
            .all(Vec::is_empty)
    }

    /// Whether it has fields that only a response has.
    pub fn is_a_copy_of_an_answer(&self) -> bool {
        let mut entries = [&self.keys, &self.keys_v2].into_iter().flatten().flatten();
        self.kind.is_some() || entries.any(|entry| entry.get("origin").is_some())
    }

    /// The settings, and the lists of keys, which are not read yet.
    pub fn into_parts(self) -> Result<(SettingsChange, KeyLists)> {
        let Self {
            id: _,
            issuer,
            max_token_lifetime_seconds,
            jwks_access,
            publish_encryption_keys,
            exportable,
            rotation,
            add_jti,
            provider,
            certificate,
            also_publish,
            keys,
            keys_v2,
            warnings: _,
            kind: _,
        } = self;
        let certificate = certificate.map(|it| it.map(CertificatePolicy::try_from).transpose());
        let also_publish = also_publish.map(|names| read_parts(&names.unwrap_or_default()));
        let settings = SettingsChange {
            certificate: certificate.transpose()?,
            also_publish: also_publish.transpose()?,
            issuer: issuer.map(|issuer| Some(issuer.trim().to_owned())),
            max_token_lifetime: max_token_lifetime_seconds,
            jwks_access,
            publish_encryption_keys,
            exportable,
            rotation: rotation.map(|policy| policy.map(RotationChange::from)),
            add_jti: add_jti.map(Option::unwrap_or_default),
            provider: provider.map(|name| name.map(|name| name.trim().to_owned())),
        };
        Ok((settings, KeyLists::new(keys, keys_v2)))
    }
}

impl From<RotationRequest> for RotationChange {
    fn from(request: RotationRequest) -> Self {
        let RotationRequest {
            every_seconds,
            r#use,
            kty,
            alg,
            crv,
            size,
        } = request;
        Self {
            every: every_seconds,
            spec: SpecRequest {
                usage: r#use,
                key_type: kty,
                alg,
                curve: crv,
                size,
            },
        }
    }
}

/// `keys` and `keys_v2`, as far as they were sent and differ.
pub struct KeyLists(Vec<Vec<Value>>);

impl KeyLists {
    fn new(keys: Option<Vec<Value>>, keys_v2: Option<Vec<Value>>) -> Self {
        let mut lists: Vec<_> = [keys, keys_v2].into_iter().flatten().collect();
        lists.dedup();
        // SDKs fill the list that they do not use with an empty one.
        if lists.iter().any(|list| !list.is_empty()) {
            lists.retain(|list| !list.is_empty());
        }
        Self(lists)
    }

    /// Whether `read` has a private key to check, which is slow work.
    pub fn has_private_keys(&self) -> bool {
        let entries = self.0.iter().flatten().filter_map(Value::as_object);
        let mut names = entries.flat_map(|entry| entry.keys());
        let is_private = |name: &str| ["d", "priv"].iter().any(|it| it.eq_ignore_ascii_case(name));
        names.any(|name| is_private(name.trim()))
    }

    /// Reads every entry of every list.
    pub fn read(self) -> Result<(Vec<Vec<KeyEntry>>, Vec<Warning>)> {
        let mut lists = Vec::new();
        let mut warnings = Vec::new();
        for list in self.0 {
            let mut entries = Vec::new();
            for (index, entry) in list.into_iter().enumerate() {
                let entry = read_entry(entry, &mut warnings);
                entries.push(entry.map_err(|error| error.within(format_args!("keys[{index}]")))?);
            }
            lists.push(entries);
        }
        Ok((lists, warnings))
    }
}

fn remove(object: &mut Value, name: &str) {
    if let Value::Object(members) = object {
        members.shift_remove(name);
    }
}

/// A name that is given twice counts once.
fn read_parts(names: &[String]) -> Result<Vec<KeysetId>> {
    let mut ids = Vec::new();
    for name in names {
        let id = match KeysetName::parse(name.trim()) {
            Some(name) if name.is_bak() => Err(Error::invalid(
                "a backup publishes nothing; restore it first",
            )),
            Some(_) | None => KeysetId::parse(name.trim()),
        };
        let id = id.map_err(|error| error.within("'alsoPublish'"))?;
        // One too many is enough for the list to be refused.
        if ids.len() <= MAX_PARTS && !ids.contains(&id) {
            ids.push(id);
        }
    }
    Ok(ids)
}

fn read_entry(entry: Value, warnings: &mut Vec<Warning>) -> Result<KeyEntry> {
    let mut members = Members::new(entry)?;
    let disabled = members.take("status")? == Some(Status::Disabled);
    let kid = members.peek_text("kid").map(str::to_owned);
    let key = jwk::read(&mut members);
    members.ignore(&KeyView::READ_ONLY_MEMBERS);
    members.ignore(&jwk::MEMBERS);
    warnings.extend(members.finish());
    Ok(KeyEntry { kid, disabled, key })
}

impl PartialSchema for NewKeyset {
    fn schema() -> RefOr<Schema> {
        let mut schema = KeysetRequest::schema();
        if let RefOr::T(Schema::Object(object)) = &mut schema {
            object.description = Some("A keyset to create.".to_owned());
            object.required.push("id".to_owned());
        }
        schema
    }
}

impl ToSchema for NewKeyset {
    fn schemas(schemas: &mut Vec<(String, RefOr<Schema>)>) {
        KeysetRequest::schemas(schemas);
    }
}

fn also_publish_schema() -> ArrayBuilder {
    ArrayBuilder::new()
        .schema_type(SchemaType::from_iter([Type::Array, Type::Null]))
        .items(schema::keyset_id())
        .max_items(Some(MAX_PARTS))
        .description(Some(
            "Other keysets, whose public keys follow its own in its JWKS. Null names none.",
        ))
}

fn issuer_schema() -> ObjectBuilder {
    schema::text()
        .min_length(Some(1))
        .max_length(Some(LONGEST_ISSUER))
        .description(Some(
            "The `iss` of its tokens. By default its own URL, `{public-url}/oidc/{id}`.",
        ))
}

fn lifetime_schema() -> ObjectBuilder {
    schema::integer_in(TOKEN_LIFETIMES).description(Some(
        "The furthest ahead that a token's `exp` may be. By default a day.",
    ))
}

fn period_schema() -> ObjectBuilder {
    schema::integer_in(ROTATION_PERIODS).description(Some("How long each key is active."))
}
