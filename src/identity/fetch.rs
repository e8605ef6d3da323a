//! Fetching an issuer's documents. Errors are causes for the log.

use std::sync::OnceLock;

use reqwest::{Certificate, Client};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use url::Url;

use super::keys::INSTALLATION_HEADER;
use crate::outbound::{
    USER_AGENT, certificates_in, client_for, is_loopback, secure_url, with_causes,
};

const MAX_DOCUMENT_MIB: usize = 1;

/// What matters here of an issuer's discovery document.
#[derive(Deserialize)]
pub struct Discovery {
    pub issuer: String,
    pub jwks_uri: String,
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

/// The discovery document of the issuer at `url`, which has no slash at its end.
pub async fn discovery(url: &str, authority: Option<&str>) -> Result<Fetched<Discovery>, String> {
    let location = format!("{url}/.well-known/openid-configuration");
    let fetched: Fetched<Discovery> = fetch(&location, authority).await?;
    if fetched.document.issuer.trim_end_matches('/') != url {
        return Err("its discovery document names another issuer".to_owned());
    }
    Ok(fetched)
}

/// The JWKS at `url`.
pub async fn jwks(url: &str, authority: Option<&str>) -> Result<Fetched<Jwks>, String> {
    fetch(url, authority).await
}

/// A client that trusts the certificates in this PEM text, and no others.
pub fn client_trusting(url: &Url, authority: &str) -> Result<Client, String> {
    build_client(url, Some(certificates_in(authority.as_bytes())?))
}

fn client(url: &Url, authority: Option<&str>) -> Result<Client, String> {
    // Reading the system's authorities is slow, so these are made once. The second is for loopback.
    static TRUSTING_THE_SYSTEM: [OnceLock<Client>; 2] = [OnceLock::new(), OnceLock::new()];

    if url.scheme() == "http" {
        // Plain HTTP must work on a machine that has no certificate store.
        return build_client(url, Some(Vec::new()));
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

fn build_client(url: &Url, roots: Option<Vec<Certificate>>) -> Result<Client, String> {
    let mut builder = client_for(url)
        .user_agent(USER_AGENT)
        .pool_max_idle_per_host(0);
    if let Some(roots) = roots {
        builder = builder.tls_certs_only(roots);
    }
    builder
        .build()
        .map_err(|error| format!("cannot set up HTTPS: {}", with_causes(&error)))
}

async fn fetch<T: DeserializeOwned>(
    url: &str,
    authority: Option<&str>,
) -> Result<Fetched<T>, String> {
    let url = secure_url(url).map_err(|cause| format!("its jwks_uri {cause}"))?;
    // A URL's query may hold a secret.
    let failed = |error: reqwest::Error| with_causes(&error.without_url());
    let request = client(&url, authority)?.get(url);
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
