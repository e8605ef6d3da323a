//! Roles from the bearer tokens of an outside OIDC issuer.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::sync::Mutex;
use url::Url;

use super::outbound::{client_for, is_loopback, with_causes};
use crate::access::{Caller, Role};
use crate::clock::Timestamp;
use crate::crypto::jws::Unverified;
use crate::crypto::{Kind, Use};
use crate::encoding::fields::Fields;
use crate::encoding::json::RawObject;
use crate::error::{Code, Error, Result};
use crate::import::{NewKey, jwk};
use crate::service::Service;
use crate::service::verify::{Expected, Reason, check_claims, strings};

/// Between fetches that a caller can cause by sending an unknown `kid`.
const COOLDOWN: Timestamp = 5;
/// Between routine fetches, which is how a key that the issuer withdrew stops working.
const REFRESH: Duration = Duration::from_secs(60);
/// Keys that could not be confirmed for this long are not used.
const MAX_AGE: Duration = Duration::from_secs(24 * 3600);
const FETCH_TIME: Duration = Duration::from_secs(4);
const MAX_DOCUMENT_LEN: usize = 1024 * 1024;
const MAX_KEYS: usize = 100;

pub struct Issuer {
    url: String,
    audience: String,
    client: reqwest::Client,
    published: ArcSwapOption<Published>,
    /// Held during a fetch on demand, so that callers share one.
    last_demand: Mutex<Option<Timestamp>>,
}

struct Published {
    /// As its discovery document spells it.
    issuer: String,
    keys: Vec<NewKey>,
    asked_at: Instant,
}

impl Issuer {
    pub fn new(url: &str, audience: &str) -> Result<Self, String> {
        let parsed = secure_url(url).map_err(|cause| format!("--oidc-issuer {cause}"))?;
        let builder = client_for(&parsed).pool_max_idle_per_host(0);
        let client = builder.build().map_err(|error| {
            format!(
                "cannot set up HTTPS for --oidc-issuer: {}",
                with_causes(&error)
            )
        })?;
        Ok(Self {
            url: url.trim_end_matches('/').to_owned(),
            audience: audience.to_owned(),
            client,
            published: ArcSwapOption::empty(),
            last_demand: Mutex::new(None),
        })
    }

    /// Runs until it is dropped.
    pub(super) async fn keep_fresh(&self) {
        loop {
            self.refresh().await;
            tokio::time::sleep(REFRESH).await;
        }
    }

    pub(super) async fn authenticate(&self, token: &str, service: &Service) -> Result<Caller> {
        let token = Unverified::parse(token).ok_or_else(|| refused(Reason::Malformed))?;
        if self
            .current()
            .is_none_or(|published| published.keys_for(&token).next().is_none())
        {
            self.refresh_on_demand(service).await;
        }
        let published = self.current().ok_or_else(|| {
            Code::Unavailable
                .because("the keys of the token's issuer cannot be fetched; try again later")
        })?;
        published
            .keys_for(&token)
            .next()
            .ok_or_else(|| refused(Reason::UnknownKey))?;
        // Entra ID names no algorithm in its JWKS. A public key verifies only those of its own type.
        let (key, payload) = published
            .keys_for(&token)
            .find_map(|key| {
                Some((
                    key,
                    token
                        .verified_payload(&key.material, key.alg.or(token.claimed_algorithm())?)?,
                ))
            })
            .ok_or_else(|| refused(Reason::BadSignature))?;

        let claims = str::from_utf8(payload)
            .ok()
            .and_then(|text| RawObject::parse(text).ok())
            .ok_or_else(|| refused(Reason::Malformed))?;
        let now = service.now();
        check_claims(
            &claims,
            Expected {
                audience: Some(&self.audience),
                issuer: Some(&published.issuer),
            },
            now,
        )
        .map_err(refused)?;
        match claims.typed::<f64>("exp", "a number") {
            Ok(Some(exp)) if exp > now as f64 => {}
            Ok(Some(_)) => return Err(refused(Reason::Expired)),
            _ => {
                return Err(Code::Unauthenticated
                    .because("the bearer token has no 'exp'; get one that expires"));
            }
        }
        // Otherwise whoever may call `sign` could make themselves an owner.
        // Nor does a JWKS of our own count: an admin could put any public key into it.
        let is_our_own = self
            .url
            .starts_with(&format!("{}/oidc/", service.public_url()));
        if is_our_own
            || key
                .material
                .public()
                .is_some_and(|public| service.snapshot().holds_private_half_of(public))
        {
            return Err(Code::Forbidden.because(
                "the token is signed by a key that this service holds, so it grants no role",
            ));
        }
        let subject = ["sub", "client_id", "azp"]
            .into_iter()
            .find_map(|name| strings(&claims, name).pop())
            .unwrap_or_default();
        Ok(Caller {
            actor: format!(
                "oidc:{}",
                subject
                    .chars()
                    .filter(|c| !c.is_control())
                    .take(200)
                    .collect::<String>()
            ),
            access_key: None,
            roles: strings(&claims, "roles")
                .iter()
                .filter_map(|role| Role::from_claim(role))
                .collect(),
        })
    }

    fn current(&self) -> Option<Arc<Published>> {
        self.published
            .load_full()
            .filter(|published| published.asked_at.elapsed() < MAX_AGE)
    }

    async fn refresh_on_demand(&self, service: &Service) {
        let mut last_demand = self.last_demand.lock().await;
        if last_demand.is_none_or(|at| (service.now() - at).abs() >= COOLDOWN) {
            // Set before as well, in case the caller hangs up during the fetch.
            *last_demand = Some(service.now());
            self.refresh().await;
            *last_demand = Some(service.now());
        }
    }

    async fn refresh(&self) {
        match tokio::time::timeout(FETCH_TIME, self.fetch_keys())
            .await
            .unwrap_or_else(|_| Err("no answer in time".to_owned()))
        {
            Ok(published) => self.keep_if_newer(Arc::new(published)),
            Err(cause) => {
                tracing::warn!(issuer = self.url, cause, "cannot fetch the issuer's keys")
            }
        }
    }

    /// A routine fetch can be overtaken by one on demand, and must not undo what that one learned.
    fn keep_if_newer(&self, fetched: Arc<Published>) {
        self.published.rcu(|kept| {
            kept.iter()
                .chain([&fetched])
                .max_by_key(|published| published.asked_at)
                .cloned()
        });
    }

    async fn fetch_keys(&self) -> Result<Published, String> {
        #[derive(Deserialize)]
        struct Discovery {
            issuer: String,
            jwks_uri: String,
        }
        #[derive(Deserialize)]
        struct Jwks {
            keys: Vec<Value>,
        }

        let asked_at = Instant::now();
        let Discovery { issuer, jwks_uri } = self
            .fetch(&format!("{}/.well-known/openid-configuration", self.url))
            .await?;
        if issuer.trim_end_matches('/') != self.url {
            return Err("its discovery document names another issuer".to_owned());
        }
        let Jwks { keys } = self.fetch(&jwks_uri).await?;
        // A secret or private key in a public JWKS is known to everyone, and proves nothing.
        let usable =
            |key: &NewKey| key.material.kind() == Kind::PublicKeys && key.usage != Some(Use::Enc);
        let keys = keys
            .into_iter()
            .take(MAX_KEYS)
            .filter_map(|key| jwk::read(&mut Fields::new(key).ok()?).ok())
            .filter(usable)
            .collect();
        Ok(Published {
            issuer,
            keys,
            asked_at,
        })
    }

    async fn fetch<T: DeserializeOwned>(&self, url: &str) -> Result<T, String> {
        let url = secure_url(url).map_err(|cause| format!("its jwks_uri {cause}"))?;
        let mut response = self
            .client
            .get(url)
            .send()
            .await
            .map_err(|error| with_causes(&error))?;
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
            if body.len() > MAX_DOCUMENT_LEN {
                return Err("it sent more than 1 MiB".to_owned());
            }
        }
        serde_json::from_slice(&body)
            .map_err(|_| "it sent something other than a discovery document or a JWKS".to_owned())
    }
}

impl Published {
    fn keys_for<'a>(&'a self, token: &'a Unverified<'_>) -> impl Iterator<Item = &'a NewKey> {
        self.keys
            .iter()
            .filter(|key| token.kid.is_none() || key.kid == token.kid)
    }
}

fn refused(reason: Reason) -> Error {
    Code::Unauthenticated.because(format!(
        "the bearer token is not valid ({reason}); get a new one from the issuer"
    ))
}

/// Whoever can change these documents on their way here can become an owner.
fn secure_url(text: &str) -> Result<Url, &'static str> {
    let url = Url::parse(text).map_err(|_| "is not a URL")?;
    match url.scheme() {
        _ if url.password().is_some() => Err("must not hold a password"),
        "https" => Ok(url),
        "http" if is_loopback(&url) => Ok(url),
        _ => Err("must be an https URL, or http on a loopback address"),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;
    use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
    use tokio::net::{TcpListener, TcpStream};

    use super::*;

    async fn next_request(listener: &TcpListener) -> TcpStream {
        let mut request = BufReader::new(listener.accept().await.unwrap().0).lines();
        while !request.next_line().await.unwrap().unwrap().is_empty() {}
        request.into_inner().into_inner()
    }

    async fn answer(mut connection: TcpStream, body: Value) {
        connection
            .write_all(format!("HTTP/1.1 200 OK\r\n\r\n{body}").as_bytes())
            .await
            .unwrap();
    }

    #[tokio::test]
    async fn a_slow_fetch_does_not_bring_back_a_key_that_a_later_one_saw_withdrawn() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let issuer = Issuer::new(&url, "audience").unwrap();
        let jwks_request = async || {
            answer(
                next_request(&listener).await,
                json!({ "issuer": url, "jwks_uri": url }),
            )
            .await;
            next_request(&listener).await
        };
        let jwks = |kid| json!({ "keys": [{ "kty": "OKP", "crv": "Ed25519", "x": "A".repeat(43), "kid": kid }] });

        tokio::join!(issuer.refresh(), async {
            let slow = jwks_request().await;
            tokio::join!(issuer.refresh(), async {
                answer(jwks_request().await, jwks("new")).await
            });
            answer(slow, jwks("withdrawn")).await;
        });

        let kids: Vec<_> = issuer
            .current()
            .unwrap()
            .keys
            .iter()
            .map(|key| key.kid.clone().unwrap())
            .collect();
        assert_eq!(kids, ["new"]);
    }
}
