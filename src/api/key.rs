//! The keys of a keyset.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;
use utoipa::openapi::ObjectBuilder;
use zeroize::Zeroizing;

use super::certificate::CertificateView;
use super::password::Password;
use super::publishing::Jwk;
use super::schema;
use crate::crypto::{
    Algorithm, Certificate, Curve, KeyType, Material, PrivateParameters, SpecRequest, Use,
};
use crate::encoding::base64;
use crate::encoding::forgiving::{DateMember, date_change, nullable};
use crate::error::{Error, Result};
use crate::import::NewKey;
use crate::keyset::{Key, KeyChange, Origin, Status};

/// A key as admins see it. It has no place for private material.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Key)]
pub struct KeyView {
    #[serde(flatten)]
    pub jwk: Jwk,
    /// Whether it is in use.
    pub status: Status,
    /// Where it came from.
    pub origin: Origin,
    /// When the key leaves the JWKS and stops verifying. Absent if that is never.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trusted_until: Option<i64>,
    /// When it was added, in seconds since 1970.
    pub created_at: i64,
    /// The provider that keeps its private half. Not shown to query keys.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub provider: Option<String>,
    /// Its label, name or ARN in that provider.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reference: Option<String>,
    /// What its certificate says, if it has one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub certificate: Option<CertificateView>,
}

impl KeyView {
    /// The fields that a JWK lacks, and that have no effect when a key is sent back.
    pub const READ_ONLY_MEMBERS: [&str; 7] = [
        "certificate",
        "origin",
        "trustedUntil",
        "createdAt",
        "provider",
        "reference",
        "warnings",
    ];

    /// For those who only verify, and need not know where the private half is.
    pub fn without_whereabouts(self) -> Self {
        Self {
            provider: None,
            reference: None,
            ..self
        }
    }
}

impl From<&Key> for KeyView {
    fn from(key: &Key) -> Self {
        let remote = key.material.remote();
        let leaf = key.chain.first().and_then(Certificate::summary);
        Self {
            jwk: key.into(),
            provider: remote.map(|remote| remote.provider.clone()),
            reference: remote.map(|remote| remote.handle.reference.clone()),
            certificate: leaf.map(CertificateView::from),
            status: key.status,
            origin: key.origin,
            trusted_until: key.trusted_until(),
            created_at: key.created_at,
        }
    }
}

/// A key with its private fields.
#[derive(Serialize, ToSchema)]
pub struct PrivateJwk {
    #[serde(flatten)]
    jwk: Jwk,
    #[serde(flatten)]
    private: PrivateParameters,
    /// A secret, in base64url.
    #[serde(skip_serializing_if = "Option::is_none")]
    k: Option<String>,
    /// A secret that was added with `uploadSecret`, as the text that was sent.
    #[serde(skip_serializing_if = "Option::is_none")]
    secret: Option<String>,
}

impl PrivateJwk {
    /// The only way for private material to get into a response.
    pub fn expose(key: &Key) -> Result<Self> {
        key.material.require_private()?;
        let mut exported = Self {
            jwk: key.into(),
            private: PrivateParameters::default(),
            k: None,
            secret: None,
        };
        match key.material.as_ref() {
            Material::Pair(pair) => exported.private = pair.expose_parameters()?,
            Material::Secret(secret) => {
                exported.k = Some(base64::url(secret.expose()));
                if key.origin == Origin::Manual {
                    exported.secret = Some(String::from_utf8_lossy(secret.expose()).into_owned());
                }
            }
            Material::Remote(_) | Material::Public(_) => {}
        }
        Ok(exported)
    }
}

/// A key to generate. Without a type, it is like the keys that the keyset has.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct GenerateRequest {
    /// Whether the key signs or encrypts.
    pub r#use: Use,
    /// The type of key.
    pub kty: Option<KeyType>,
    /// The key's one algorithm.
    pub alg: Option<Algorithm>,
    /// The curve, for EC and OKP keys.
    pub crv: Option<Curve>,
    #[schema(schema_with = schema::rsa_size)]
    pub size: Option<i64>,
    #[schema(schema_with = schema::kid)]
    pub kid: Option<String>,
    /// When the key may become active.
    pub nbf: Option<DateMember>,
    /// When the key stops being active.
    pub exp: Option<DateMember>,
}

/// A secret that the caller already has.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct SecretRequest {
    /// Whether the key signs or encrypts.
    pub r#use: Use,
    /// The secret as plain text.
    #[schema(value_type = String, min_length = 1)]
    pub k: Zeroizing<String>,
    /// The key's one algorithm.
    pub alg: Option<Algorithm>,
    #[schema(schema_with = schema::kid)]
    pub kid: Option<String>,
    /// When the key may become active.
    pub nbf: Option<DateMember>,
    /// When the key stops being active.
    pub exp: Option<DateMember>,
}

/// A key file. What the other fields say wins over what the file says.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct UploadRequest {
    #[schema(schema_with = schema::key_file)]
    pub key: Value,
    /// The file's password, if it has one.
    #[schema(value_type = Option<String>)]
    pub password: Option<Password>,
    /// A friendly name or thumbprint, for a file with several keys.
    pub alias: Option<String>,
    /// Whether the key signs or encrypts.
    pub r#use: Option<Use>,
    /// The key's one algorithm.
    pub alg: Option<Algorithm>,
    #[schema(schema_with = schema::kid)]
    pub kid: Option<String>,
    /// When the key may become active.
    pub nbf: Option<DateMember>,
    /// When the key stops being active.
    pub exp: Option<DateMember>,
}

/// A set of public keys.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct ImportJwksRequest {
    #[schema(schema_with = schema::key_file)]
    pub key: Value,
    /// Keys of another use are skipped. By default the keyset's, else `sig`.
    pub r#use: Option<Use>,
}

/// A change to one key. A field that is left out stays as it is.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = KeyChange)]
pub struct KeyRequest {
    /// Disabling takes effect at once, for every key with the same material.
    pub status: Option<Status>,
    /// Null clears it.
    #[serde(default, deserialize_with = "nullable")]
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<DateMember>)]
    pub nbf: Option<Option<DateMember>>,
    /// Null clears it.
    #[serde(default, deserialize_with = "nullable")]
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<DateMember>)]
    pub exp: Option<Option<DateMember>>,
}

/// Which key is to stop signing, and whether its tokens stop verifying too.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct RotateRequest {
    /// Also disables the outgoing key.
    pub revoke: Option<bool>,
    #[schema(schema_with = outgoing_kid_schema)]
    pub kid: Option<String>,
    #[schema(schema_with = incoming_kid_schema)]
    pub to: Option<String>,
}

/// What each request that adds a key can say about it.
pub struct KeyOptions {
    pub(super) kid: Option<String>,
    pub(super) usage: Option<Use>,
    pub(super) alg: Option<Algorithm>,
    pub(super) nbf: Option<DateMember>,
    pub(super) exp: Option<DateMember>,
}

impl KeyOptions {
    /// Lets the request win over what came with the key.
    pub fn apply(&self, key: NewKey) -> NewKey {
        NewKey {
            kid: self.kid.clone().or(key.kid),
            usage: self.usage.or(key.usage),
            alg: self.alg.or(key.alg),
            nbf: self.nbf.and_then(|DateMember(at)| at).or(key.nbf),
            exp: self.exp.and_then(|DateMember(at)| at).or(key.exp),
            ..key
        }
    }
}

impl GenerateRequest {
    /// The type of key, and the rest.
    pub fn into_parts(self) -> (SpecRequest, KeyOptions) {
        let Self {
            r#use,
            kty,
            alg,
            crv,
            size,
            kid,
            nbf,
            exp,
        } = self;
        let usage = Some(r#use);
        let spec = SpecRequest {
            usage,
            key_type: kty,
            alg,
            curve: crv,
            size,
        };
        (
            spec,
            KeyOptions {
                kid,
                usage,
                alg,
                nbf,
                exp,
            },
        )
    }
}

impl SecretRequest {
    /// The secret, and the rest.
    pub fn into_parts(self) -> (Zeroizing<String>, KeyOptions) {
        let Self {
            r#use,
            k,
            alg,
            kid,
            nbf,
            exp,
        } = self;
        (
            k,
            KeyOptions {
                kid,
                usage: Some(r#use),
                alg,
                nbf,
                exp,
            },
        )
    }
}

impl UploadRequest {
    /// What it says about the key, besides where to find it.
    pub fn options(&self) -> KeyOptions {
        KeyOptions {
            kid: self.kid.clone(),
            usage: self.r#use,
            alg: self.alg,
            nbf: self.nbf,
            exp: self.exp,
        }
    }
}

impl TryFrom<KeyRequest> for KeyChange {
    type Error = Error;

    fn try_from(request: KeyRequest) -> Result<Self> {
        let KeyRequest { status, nbf, exp } = request;
        let change = Self {
            status,
            nbf: date_change("nbf", nbf)?,
            exp: date_change("exp", exp)?,
        };
        if change == Self::default() {
            return Err(Error::invalid(
                "the body changes nothing; send 'status', 'nbf' or 'exp'",
            ));
        }
        Ok(change)
    }
}

fn incoming_kid_schema() -> ObjectBuilder {
    schema::kid().description(Some(
        "The enabled key to make active, if not the next in line.",
    ))
}

fn outgoing_kid_schema() -> ObjectBuilder {
    schema::kid().description(Some("Rotates only if this key is still the active one."))
}
