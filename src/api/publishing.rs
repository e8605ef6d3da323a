//! What relying parties fetch. None of these types has a place for private material.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::oauth::CLIENT_CREDENTIALS;
use crate::crypto::{Algorithm, Curve, KeyType, Kind, PublicKey, PublicParameters, Use, sha256};
use crate::encoding::base64;
use crate::keyset::{Key, Keyset, KeysetId, Settings};

/// Enough of a digest that two bodies never share it.
const ETAG_BYTES: usize = 18;

/// The public part of a key (RFC 7517), with its dates.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct Jwk {
    /// The key's id.
    pub kid: String,
    /// Whether the key signs or encrypts.
    pub r#use: Use,
    /// The type of key.
    pub kty: KeyType,
    /// The key's one algorithm.
    pub alg: Algorithm,
    /// When the key may become active, in seconds since 1970.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub nbf: Option<i64>,
    /// When the key stops being active, in seconds since 1970.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub exp: Option<i64>,
    #[serde(flatten)]
    parameters: PublicParameters,
    /// Its certificate and that one's issuers, each as base64 of DER.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    x5c: Vec<String>,
    /// The SHA-1 digest of its certificate, in base64url.
    #[serde(skip_serializing_if = "Option::is_none")]
    x5t: Option<String>,
    /// The SHA-256 digest of its certificate, in base64url.
    #[serde(rename = "x5t#S256", skip_serializing_if = "Option::is_none")]
    x5t_s256: Option<String>,
}

/// A keyset's public keys, the active one first.
#[derive(Serialize, ToSchema)]
pub struct Jwks {
    /// The keys that verifiers may trust now.
    keys: Vec<Jwk>,
}

/// As much of OpenID Connect Discovery as a verifier needs.
#[derive(Serialize, ToSchema)]
pub struct Discovery {
    /// The `iss` of its tokens.
    issuer: String,
    /// Where its public keys are.
    jwks_uri: String,
    /// The algorithms of the signing keys in the JWKS.
    id_token_signing_alg_values_supported: BTreeSet<Algorithm>,
    /// Always `id_token`, since clients require this field.
    response_types_supported: Vec<&'static str>,
    /// Always `public`, since clients require this field.
    subject_types_supported: Vec<&'static str>,
    /// The claims that the service adds to every token.
    claims_supported: Vec<&'static str>,
    /// Where an OAuth client gets a token. Only a keyset that can sign has it.
    #[serde(skip_serializing_if = "Option::is_none")]
    token_endpoint: Option<String>,
    /// With `token_endpoint`: always `client_credentials`.
    #[serde(skip_serializing_if = "Option::is_none")]
    grant_types_supported: Option<Vec<&'static str>>,
    /// With `token_endpoint`: the ways to send a client secret.
    #[serde(skip_serializing_if = "Option::is_none")]
    token_endpoint_auth_methods_supported: Option<Vec<&'static str>>,
}

impl Jwk {
    /// The size of RSA's modulus, or of the curve. Other keys show none.
    pub fn bits(&self) -> Option<usize> {
        if let Some(curve) = self.parameters.crv {
            return Some(match curve {
                Curve::P256 | Curve::Ed25519 => 256,
                Curve::P384 => 384,
                Curve::P521 => 521,
            });
        }
        let modulus = base64::decode_url(self.parameters.n.as_ref()?)?;
        Some(8 * modulus.len() - modulus.first()?.leading_zeros() as usize)
    }
}

impl From<&Key> for Jwk {
    fn from(key: &Key) -> Self {
        let leaf = key.chain.first();
        let parameters = key.material.public().map(PublicKey::parameters);
        let chain = key.chain.iter();
        Self {
            kid: key.kid.clone(),
            r#use: key.usage(),
            kty: key.material.key_type(),
            alg: key.alg,
            nbf: key.nbf,
            exp: key.exp,
            parameters: parameters.unwrap_or_default(),
            x5c: chain.map(|each| base64::standard(each.der())).collect(),
            x5t: leaf.map(|leaf| base64::url(leaf.sha1())),
            x5t_s256: leaf.map(|leaf| base64::url(leaf.sha256())),
        }
    }
}

impl Jwk {
    fn as_published(key: &Key) -> Self {
        if key.publishes_chain() {
            return key.into();
        }
        Self {
            x5c: Vec::new(),
            x5t: None,
            x5t_s256: None,
            ..key.into()
        }
    }
}

impl Jwks {
    /// Lists the keys in the order given.
    pub fn new(published: &[&Key]) -> Self {
        Self {
            keys: published.iter().copied().map(Jwk::as_published).collect(),
        }
    }
}

impl Discovery {
    /// `published` are the keys of the keyset's JWKS.
    pub fn new(public_url: &str, id: &KeysetId, keyset: &Keyset, published: &[&Key]) -> Self {
        let settings = &keyset.settings;
        let signs = keyset.usage() == Some(Use::Sig) && keyset.kind() != Some(Kind::PublicKeys);
        let signing_keys = published.iter().filter(|key| key.usage() == Use::Sig);
        // Whatever its `issuer` is, the JWKS is here.
        let base_url = base_url(public_url, id);
        let mut claims_supported = vec!["iss", "iat", "exp"];
        if settings.add_jti {
            claims_supported.push("jti");
        }
        Self {
            issuer: issuer(public_url, id, settings),
            claims_supported,
            jwks_uri: format!("{base_url}/.well-known/jwks.json"),
            id_token_signing_alg_values_supported: signing_keys.map(|key| key.alg).collect(),
            response_types_supported: vec!["id_token"],
            subject_types_supported: vec!["public"],
            token_endpoint: signs.then(|| format!("{public_url}/v1/keysets/{id}/token")),
            grant_types_supported: signs.then(|| vec![CLIENT_CREDENTIALS]),
            token_endpoint_auth_methods_supported: signs
                .then(|| vec!["client_secret_basic", "client_secret_post"]),
        }
    }
}

/// Where a keyset's JWKS and discovery document are served. It is the default issuer too.
pub fn base_url(public_url: &str, id: &KeysetId) -> String {
    format!("{public_url}/oidc/{id}")
}

/// The `iss` of a keyset's tokens.
pub fn issuer(public_url: &str, id: &KeysetId, settings: &Settings) -> String {
    settings
        .issuer
        .clone()
        .unwrap_or_else(|| base_url(public_url, id))
}

/// With its quotes. It depends on the body alone, so it is equal on all replicas.
pub fn etag(body: &[u8]) -> String {
    format!("\"{}\"", base64::url(&sha256(body)[..ETAG_BYTES]))
}
