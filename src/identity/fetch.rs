//! Fetching an issuer's documents. Errors are causes, for the log and for admins.

use std::sync::OnceLock;
use std::time::Duration;

use reqwest::Client;
use reqwest::header::AUTHORIZATION;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::time::timeout;
use url::Url;

use super::jwks_tokens::JwksTokens;
use super::keys::{INSTALLATION_HEADER, IsOurs};
use crate::clock::Clock;
use crate::outbound::{Authorities, USER_AGENT, client_for, is_loopback, secure_url, with_causes};

const MAX_DOCUMENT_MIB: usize = 1;
const TIME_FOR_A_DOCUMENT: Duration = Duration::from_secs(4);

/// What all sources need for their fetches.
pub struct Fetcher {
    pub clock: Clock,
    pub is_ours: Box<IsOurs<'static>>,
    pub tokens: JwksTokens,
}

/// What matters here of an issuer's discovery document.
#[derive(Deserialize)]
pub struct Discovery {
    pub issuer: String,
    pub jwks_uri: String,
    /// Of any type, since only single sign-on needs it.
    #[serde(default)]
    pub token_endpoint: Value,
}

/// A document, and who says that it served it.
pub struct Fetched<T> {
    pub document: T,
    /// Every value of `INSTALLATION_HEADER`.
    pub installations: String,
}

#[derive(Deserialize)]
pub struct Jwks {
    pub keys: Vec<Value>,
}

impl Fetcher {
    /// The discovery document of the issuer at `url`, which has no slash at its end.
    pub(super) async fn discovery(
        &self,
        url: &str,
        authority: Option<&str>,
    ) -> Result<Fetched<Discovery>, String> {
        let location = format!("{url}/.well-known/openid-configuration");
        let fetched: Fetched<Discovery> = self.document(&location, authority).await?;
        if fetched.document.issuer.trim_end_matches('/') != url {
            return Err("its discovery document names another issuer".to_owned());
        }
        Ok(fetched)
    }

    pub(super) async fn document<T: DeserializeOwned>(
        &self,
        url: &str,
        authority: Option<&str>,
    ) -> Result<Fetched<T>, String> {
        let fetched = timeout(TIME_FOR_A_DOCUMENT, fetch(url, authority, &self.tokens)).await;
        fetched.unwrap_or_else(|_| Err("no answer in time".to_owned()))
    }
}

/// A client that trusts the certificates in this PEM text, and no others.
pub fn client_trusting(url: &Url, authority: &str) -> Result<Client, String> {
    build_client(url, Some(Authorities::read(authority.as_bytes())?))
}

fn client(url: &Url, authority: Option<&str>) -> Result<Client, String> {
    // Reading the system's authorities is slow, so these are made once. The second is for loopback.
    static TRUSTING_THE_SYSTEM: [OnceLock<Client>; 2] = [OnceLock::new(), OnceLock::new()];

    if url.scheme() == "http" {
        // Plain HTTP must work on a machine that has no certificate store.
        return build_client(url, Some(Authorities::default()));
    }
    if let Some(authority) = authority {
        return client_trusting(url, authority);
    }
    let shared = &TRUSTING_THE_SYSTEM[usize::from(is_loopback(url))];
    if let Some(client) = shared.get() {
        return Ok(client.clone());
    }
    let client = build_client(url, None)?;
    Ok(shared.get_or_init(|| client).clone())
}

fn build_client(url: &Url, roots: Option<Authorities>) -> Result<Client, String> {
    let mut builder = client_for(url)
        .user_agent(USER_AGENT)
        .pool_max_idle_per_host(0);
    if let Some(roots) = roots {
        builder = roots.give_to(builder)?;
    }
    builder
        .build()
        .map_err(|error| format!("cannot set up HTTPS: {}", with_causes(&error)))
}

async fn fetch<T: DeserializeOwned>(
    url: &str,
    authority: Option<&str>,
    tokens: &JwksTokens,
) -> Result<Fetched<T>, String> {
    let url = secure_url(url).map_err(|cause| format!("its jwks_uri {cause}"))?;
    // A URL's query may hold a secret.
    let failed = |error: reqwest::Error| with_causes(&error.without_url());
    let authorization = tokens.authorization_for(&url).await?;
    let mut request = client(&url, authority)?.get(url);
    if let Some(authorization) = authorization {
        request = request.header(AUTHORIZATION, authorization);
    }
    let mut response = request.send().await.map_err(failed)?;
    if !response.status().is_success() {
        return Err(format!("it answered {}", response.status()));
    }
    let named = response.headers().get_all(INSTALLATION_HEADER).iter();
    let installations = named.filter_map(|value| value.to_str().ok()).collect();
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(failed)? {
        body.extend_from_slice(&chunk);
        if body.len() > MAX_DOCUMENT_MIB << 20 {
            return Err(format!("it sent more than {MAX_DOCUMENT_MIB} MiB"));
        }
    }
    let document = serde_json::from_slice(&body)
        .map_err(|_| "it sent something other than a discovery document or a JWKS".to_owned())?;
    Ok(Fetched {
        document,
        installations,
    })
}
