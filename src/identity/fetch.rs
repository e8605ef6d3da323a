//! Fetching an issuer's keys by OpenID Connect Discovery. Errors are causes for the log.

use std::time::Instant;

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use url::Url;

use crate::crypto::{Kind, Use};
use crate::encoding::forgiving::Members;
use crate::import::{NewKey, jwk};
use crate::outbound::{is_loopback, with_causes};

const MAX_DOCUMENT_MIB: usize = 1;
const MAX_KEYS: usize = 100;

/// What one fetch found.
pub struct Published {
    /// As its discovery document spells it.
    pub issuer: String,
    pub keys: Vec<NewKey>,
    pub asked_at: Instant,
}

#[derive(Deserialize)]
struct Discovery {
    issuer: String,
    jwks_uri: String,
}

#[derive(Deserialize)]
struct Jwks {
    keys: Vec<Value>,
}

/// The public signing keys of the issuer at `url`, which has no slash at its end.
pub async fn published_keys(client: &reqwest::Client, url: &str) -> Result<Published, String> {
    let asked_at = Instant::now();
    let discovery_url = format!("{url}/.well-known/openid-configuration");
    let Discovery { issuer, jwks_uri } = fetch(client, &discovery_url).await?;
    if issuer.trim_end_matches('/') != url {
        return Err("its discovery document names another issuer".to_owned());
    }
    let Jwks { keys } = fetch(client, &jwks_uri).await?;
    let keys = keys.into_iter().take(MAX_KEYS).filter_map(usable_key);
    Ok(Published {
        issuer,
        keys: keys.collect(),
        asked_at,
    })
}

/// Whoever can change these documents on their way here can become an owner.
pub fn secure_url(text: &str) -> Result<Url, &'static str> {
    let url = Url::parse(text).map_err(|_| "is not a URL")?;
    match url.scheme() {
        _ if url.password().is_some() => Err("must not hold a password"),
        "https" => Ok(url),
        "http" if is_loopback(&url) => Ok(url),
        _ => Err("must be an https URL, or http on a loopback address"),
    }
}

/// A secret or private key in a public JWKS is known to everyone, and proves nothing.
fn usable_key(entry: Value) -> Option<NewKey> {
    let key = jwk::read(&mut Members::new(entry).ok()?).ok()?;
    (key.material.kind() == Kind::PublicKeys && key.usage != Some(Use::Enc)).then_some(key)
}

async fn fetch<T: DeserializeOwned>(client: &reqwest::Client, url: &str) -> Result<T, String> {
    let url = secure_url(url).map_err(|cause| format!("its jwks_uri {cause}"))?;
    let response = client.get(url).send().await;
    let mut response = response.map_err(|error| with_causes(&error))?;
    if !response.status().is_success() {
        return Err(format!("it answered {}", response.status()));
    }
    let mut body = Vec::new();
    while let Some(chunk) = response
        .chunk()
        .await
        .map_err(|error| with_causes(&error))?
    {
        body.extend_from_slice(&chunk);
        if body.len() > MAX_DOCUMENT_MIB << 20 {
            return Err(format!("it sent more than {MAX_DOCUMENT_MIB} MiB"));
        }
    }
    serde_json::from_slice(&body)
        .map_err(|_| "it sent something other than a discovery document or a JWKS".to_owned())
}
