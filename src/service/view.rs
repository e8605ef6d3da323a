//! What callers see of keysets. None of these types has a place for private material.

use std::collections::BTreeSet;

use serde::Serialize;
use utoipa::ToSchema;

use crate::clock::Timestamp;
use crate::crypto::{Algorithm, Curve, KeyType, PublicKey, PublicParameters, Use, sha256};
use crate::encoding::{base64, json};
use crate::keyset::{JwksAccess, Key, Keyset, KeysetId, Origin, Status};
use crate::store::KeysetRecord;
use crate::warning::Warning;

/// mod_auth_openidc caches a JWKS in an entry of this size.
const LARGEST_SAFE_JWKS: usize = 16 * 1024;

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Keyset)]
pub struct KeysetView {
    pub id: String,
    pub issuer: String,
    pub max_token_lifetime_seconds: i64,
    pub jwks_access: JwksAccess,
    pub publish_encryption_keys: bool,
    pub exportable: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rotation: Option<RotationView>,
    pub keys: Vec<KeyView>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Rotation)]
pub struct RotationView {
    every_seconds: i64,
    r#use: Use,
    kty: KeyType,
    alg: Algorithm,
    #[serde(skip_serializing_if = "Option::is_none")]
    size: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    crv: Option<Curve>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Key)]
pub struct KeyView {
    #[serde(flatten)]
    jwk: Jwk,
    status: Status,
    origin: Origin,
    /// When the key leaves the JWKS and stops verifying. Absent if that is never.
    #[serde(skip_serializing_if = "Option::is_none")]
    trusted_until: Option<i64>,
    created_at: i64,
}

#[derive(Serialize, ToSchema)]
pub struct Jwk {
    kid: String,
    r#use: Use,
    kty: KeyType,
    alg: Algorithm,
    #[serde(skip_serializing_if = "Option::is_none")]
    nbf: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    exp: Option<i64>,
    #[serde(flatten)]
    parameters: PublicParameters,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    x5c: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    x5t: Option<String>,
    #[serde(rename = "x5t#S256", skip_serializing_if = "Option::is_none")]
    x5t_s256: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct Jwks {
    keys: Vec<Jwk>,
}

#[derive(Serialize, ToSchema)]
pub struct Discovery {
    issuer: String,
    jwks_uri: String,
    id_token_signing_alg_values_supported: BTreeSet<Algorithm>,
    response_types_supported: Vec<&'static str>,
    subject_types_supported: Vec<&'static str>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = KeysetStatus)]
pub struct StatusView {
    #[schema(required)]
    active: Option<String>,
    timeline: Vec<SpanView>,
    warnings: Vec<Warning>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Span)]
struct SpanView {
    from: i64,
    #[schema(required)]
    until: Option<i64>,
    #[schema(required)]
    kid: Option<String>,
}

impl KeysetView {
    pub fn new(record: &KeysetRecord, public_url: &str) -> Self {
        let settings = &record.keyset.settings;
        Self {
            id: record.name.to_string(),
            issuer: issuer(record, public_url),
            max_token_lifetime_seconds: settings.max_token_lifetime,
            jwks_access: settings.jwks_access,
            publish_encryption_keys: settings.publish_encryption_keys,
            exportable: settings.exportable,
            rotation: settings.rotation.map(|policy| RotationView {
                every_seconds: policy.every,
                r#use: policy.spec.alg.usage(),
                kty: policy.spec.alg.key_type(),
                alg: policy.spec.alg,
                size: policy.spec.bits,
                crv: policy.spec.alg.curve(),
            }),
            keys: KeyView::all(&record.keyset),
        }
    }

    pub fn etag(&self) -> String {
        etag(&json::to_vec(self))
    }
}

impl KeyView {
    pub fn new(key: &Key) -> Self {
        Self {
            jwk: Jwk::new(key),
            status: key.status,
            origin: key.origin,
            trusted_until: key.trusted_until(),
            created_at: key.created_at,
        }
    }

    pub fn all(keyset: &Keyset) -> Vec<Self> {
        keyset.keys_by_date().into_iter().map(Self::new).collect()
    }
}

impl Jwk {
    pub fn new(key: &Key) -> Self {
        let leaf = key.chain.first();
        Self {
            kid: key.kid.clone(),
            r#use: key.usage(),
            kty: key.material.key_type(),
            alg: key.alg,
            nbf: key.nbf,
            exp: key.exp,
            parameters: key
                .material
                .public()
                .map(PublicKey::parameters)
                .unwrap_or_default(),
            x5c: key
                .chain
                .iter()
                .map(|certificate| base64::standard(certificate.der()))
                .collect(),
            x5t: leaf.map(|leaf| base64::url(leaf.sha1())),
            x5t_s256: leaf.map(|leaf| base64::url(leaf.sha256())),
        }
    }
}

impl Jwks {
    pub fn new(published: &[&Key]) -> Self {
        Self {
            keys: published.iter().map(|key| Jwk::new(key)).collect(),
        }
    }
}

impl Discovery {
    pub fn new(record: &KeysetRecord, published: &[&Key], public_url: &str) -> Self {
        Self {
            issuer: issuer(record, public_url),
            jwks_uri: format!(
                "{}/.well-known/jwks.json",
                base_url(public_url, &record.name.id)
            ),
            id_token_signing_alg_values_supported: published
                .iter()
                .map(|key| key.alg)
                .filter(|alg| alg.usage() == Use::Sig)
                .collect(),
            response_types_supported: vec!["id_token"],
            subject_types_supported: vec!["public"],
        }
    }
}

impl StatusView {
    /// `from` moves the start of the timeline, and nothing else.
    pub fn new(keyset: &Keyset, now: Timestamp, from: Option<Timestamp>) -> Self {
        let spans = keyset.timeline(from.unwrap_or(now)).into_iter();
        let timeline: Vec<_> = spans
            .map(|span| SpanView {
                from: span.from,
                until: span.until,
                kid: span.key.map(|key| key.kid.clone()),
            })
            .collect();
        let mut warnings = keyset.forecast(now);
        let size = json::to_vec(&Jwks::new(&keyset.published_at(now))).len();
        if size > LARGEST_SAFE_JWKS {
            let message = format!(
                "the JWKS has {size} bytes, and some verifiers cannot hold more than 16 KiB; disable old keys or give them an 'exp'"
            );
            warnings.push(crate::warning::WarningCode::JwksTooLarge.because(message));
        }
        Self {
            active: keyset.active_at(now).map(|key| key.kid.clone()),
            timeline,
            warnings,
        }
    }
}

pub fn base_url(public_url: &str, id: &KeysetId) -> String {
    format!("{public_url}/oidc/{id}")
}

pub fn issuer(record: &KeysetRecord, public_url: &str) -> String {
    record
        .keyset
        .settings
        .issuer
        .clone()
        .unwrap_or_else(|| base_url(public_url, &record.name.id))
}

pub fn etag(body: &[u8]) -> String {
    format!("\"{}\"", base64::url(&sha256(body)[..18]))
}
