//! One outside issuer: its keys, kept fresh, and the check of its bearer tokens.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use tokio::sync::Mutex;
use tokio::time::{sleep, timeout};

use super::fetch::{Published, published_keys, secure_url};
use crate::clock::{Clock, Timestamp};
use crate::crypto::Material;
use crate::crypto::claims::{self, Expected, Reason};
use crate::crypto::jws::Unverified;
use crate::encoding::json::RawObject;
use crate::error::{Code, Error, Result};
use crate::import::NewKey;
use crate::outbound::{client_for, with_causes};

/// The seconds between fetches that a caller can cause by sending an unknown `kid`.
const COOLDOWN: i64 = 5;
/// Between routine fetches, which is how a key that the issuer withdrew stops working.
const REFRESH: Duration = Duration::from_secs(60);
/// Keys that could not be confirmed for this long are not used.
const MAX_AGE: Duration = Duration::from_hours(24);
const FETCH_TIMEOUT: Duration = Duration::from_secs(4);

/// An issuer whose tokens are accepted for one audience.
pub struct Issuer {
    url: String,
    audience: String,
    client: reqwest::Client,
    published: ArcSwapOption<Published>,
    /// Held during a fetch on demand, so that callers share one.
    last_demand: Mutex<Option<Timestamp>>,
}

/// What a verified token says of its bearer.
pub struct Identity {
    /// Its `sub`, or for a token without one, the client that it was issued to.
    pub subject: String,
    pub roles: Vec<String>,
    /// The key that signed it.
    pub key: Arc<Material>,
}

impl Issuer {
    /// Fetches nothing yet.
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

    /// Without a slash at its end.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// Runs until it is dropped.
    pub async fn keep_fresh(&self) {
        loop {
            self.refresh().await;
            sleep(REFRESH).await;
        }
    }

    /// Checks the signature, `iss`, `aud` and the dates. An unknown `kid` may cause a fetch.
    pub async fn verify(&self, token: &str, clock: &Clock) -> Result<Identity> {
        let token = Unverified::parse(token).ok_or_else(|| refused(Reason::Malformed))?;
        let knows_the_key =
            |published: Arc<Published>| keys_for(&published, &token).next().is_some();
        if !self.current().is_some_and(knows_the_key) {
            self.refresh_on_demand(clock).await;
        }
        let published = self.current().ok_or_else(|| {
            Code::Unavailable
                .because("the keys of the token's issuer cannot be fetched; try again later")
        })?;
        let (key, claims) = verify_signature(&published, &token).map_err(refused)?;

        let now = clock.now();
        let expected = Expected {
            audience: Some(&self.audience),
            issuer: Some(&published.issuer),
        };
        claims::check(&claims, expected, now).map_err(refused)?;
        // A credential must expire, and gets no leeway.
        match claims.get_as::<f64>("exp") {
            Some(exp) if exp > now as f64 => {}
            Some(_) => return Err(refused(Reason::Expired)),
            None => {
                return Err(Code::Unauthenticated
                    .because("the bearer token has no 'exp'; get one that expires"));
            }
        }
        let subject = ["sub", "client_id", "azp"]
            .into_iter()
            .find_map(|name| claims::strings(&claims, name).pop());
        Ok(Identity {
            subject: subject.unwrap_or_default(),
            roles: claims::strings(&claims, "roles"),
            key: key.material.clone(),
        })
    }

    fn current(&self) -> Option<Arc<Published>> {
        self.published
            .load_full()
            .filter(|published| published.asked_at.elapsed() < MAX_AGE)
    }

    async fn refresh_on_demand(&self, clock: &Clock) {
        let mut last_demand = self.last_demand.lock().await;
        if last_demand.is_none_or(|at| (clock.now() - at).abs() >= COOLDOWN) {
            // Set before as well, in case the caller hangs up during the fetch.
            *last_demand = Some(clock.now());
            self.refresh().await;
            *last_demand = Some(clock.now());
        }
    }

    async fn refresh(&self) {
        let fetched = timeout(FETCH_TIMEOUT, published_keys(&self.client, &self.url)).await;
        match fetched.unwrap_or_else(|_| Err("no answer in time".to_owned())) {
            Ok(published) => self.keep_if_newer(Arc::new(published)),
            Err(cause) => {
                tracing::warn!(issuer = self.url, cause, "cannot fetch the issuer's keys")
            }
        }
    }

    /// A routine fetch can be overtaken by one on demand, and must not undo what that one learned.
    fn keep_if_newer(&self, fetched: Arc<Published>) {
        self.published.rcu(|kept| match kept {
            Some(kept) if kept.asked_at > fetched.asked_at => Some(kept.clone()),
            _ => Some(fetched.clone()),
        });
    }
}

fn keys_for<'a>(
    published: &'a Published,
    token: &'a Unverified<'_>,
) -> impl Iterator<Item = &'a NewKey> {
    published
        .keys
        .iter()
        .filter(|key| token.kid.is_none() || key.kid == token.kid)
}

/// The key that signed the token, and its claims.
fn verify_signature<'a>(
    published: &'a Published,
    token: &'a Unverified<'_>,
) -> Result<(&'a NewKey, RawObject<'a>), Reason> {
    let mut reason = Reason::UnknownKey;
    for key in keys_for(published, token) {
        reason = Reason::BadSignature;
        // Entra ID names no algorithm in its JWKS. A public key verifies only its own type's.
        let Some(alg) = key.alg.or(token.claimed_algorithm()) else {
            continue;
        };
        if let Some(payload) = token.verified_payload(&key.material, alg) {
            let text = str::from_utf8(payload).map_err(|_| Reason::Malformed)?;
            return Ok((key, RawObject::parse(text).map_err(|_| Reason::Malformed)?));
        }
    }
    Err(reason)
}

fn refused(reason: Reason) -> Error {
    Code::Unauthenticated.because(format!(
        "the bearer token is not valid ({reason}); get a new one from the issuer"
    ))
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};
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
        let jwks = |kid| {
            json!({ "keys": [{
            "kty": "OKP",
            "crv": "Ed25519",
            "x": "A".repeat(43),
            "kid": kid,
        }] })
        };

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
