//! One source of an issuer's keys, kept fresh.
//!
//! Each fetch is a task of its own. So callers can share one, or stop waiting for it, and a silent
//! source holds up no other.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use parking_lot::Mutex;
use serde_json::Value;
use tokio::time::timeout_at;

use super::fetch::{self, Fetched, Fetcher, Jwks};
use super::keys::IssuerKey;
use super::keys::{self, IsOurs, Published};
use crate::access::{KeyOrigin, TrustRule};
use crate::clock::Timestamp;
use crate::error::{Error, Result};
use crate::outbound::secure_url;

/// The seconds between fetches that a caller can cause by sending an unknown `kid`.
const COOLDOWN: i64 = 5;
/// Between routine fetches, which is how a key that the issuer withdrew stops working.
const REFRESH: Duration = Duration::from_secs(60);
/// Keys that could not be confirmed for this long are not used.
const MAX_AGE: Duration = Duration::from_hours(24);
/// How long after its start a fetch is still waited for by a caller who can do without it.
const BRIEF_WAIT: Duration = Duration::from_millis(300);

/// Where keys are. Rules with equal locations share one source.
#[derive(Clone, PartialEq)]
pub enum Location {
    Discovery {
        /// Without a slash at its end.
        issuer: String,
        authority: Option<String>,
    },
    JwksUri {
        uri: String,
        authority: Option<String>,
    },
    Given(Vec<Value>),
}

impl Location {
    /// By discovery, trusting the system's authorities.
    pub fn of_issuer(url: &str) -> Self {
        Self::Discovery {
            issuer: url.trim_end_matches('/').to_owned(),
            authority: None,
        }
    }

    /// Where a rule's keys are.
    pub fn of_rule(rule: &TrustRule) -> Self {
        match rule.keys.clone() {
            KeyOrigin::Given(entries) => Self::Given(entries),
            KeyOrigin::Fetched {
                jwks_uri: Some(uri),
                ca_certificate: authority,
            } => Self::JwksUri { uri, authority },
            KeyOrigin::Fetched {
                jwks_uri: None,
                ca_certificate: authority,
            } => Self::Discovery {
                issuer: rule.issuer.trim_end_matches('/').to_owned(),
                authority,
            },
        }
    }

    /// Refuses one that is unsafe, or could never give a key. `issuer` is that setting's name.
    pub fn validate(&self, issuer: &str) -> Result<()> {
        let (setting, url, authority) = match self {
            Self::Given(entries) => {
                return keys::validate_given(entries).map_err(|error| error.within("'jwks'"));
            }
            Self::Discovery {
                issuer: url,
                authority,
            } => (issuer, url, authority),
            Self::JwksUri { uri, authority } => ("'jwksUri'", uri, authority),
        };
        let url = secure_url(url).map_err(|cause| Error::invalid(format!("{setting} {cause}")))?;
        if matches!(self, Self::JwksUri { .. }) && !url.username().is_empty() {
            let cause = format!("{setting} must not hold a user name, since it is logged");
            return Err(Error::invalid(cause));
        }
        let Some(authority) = authority else {
            return Ok(());
        };
        // It is shown and audited as it was sent.
        if !authority.contains("-----BEGIN") || authority.contains("PRIVATE KEY") {
            return Err(Error::invalid(
                "'caCertificate' must be certificates in PEM, and no private key",
            ));
        }
        fetch::client_trusting(&url, authority)
            .map_err(|cause| Error::invalid(format!("'caCertificate': {cause}")))?;
        Ok(())
    }

    /// For the log, so without a query, which may hold a secret.
    fn describe(&self) -> &str {
        match self {
            Self::Discovery { issuer, .. } => issuer,
            Self::JwksUri { uri, .. } => uri.split('?').next().unwrap_or_default(),
            Self::Given(_) => "(given in a trust rule)",
        }
    }
}

/// The keys at one location.
pub struct KeySource {
    location: Location,
    published: ArcSwapOption<Published>,
    fetches: Mutex<Fetches>,
}

/// The latest fetch of each sort.
#[derive(Default)]
struct Fetches {
    routine: Option<Fetch>,
    on_demand: Option<Fetch>,
    /// When the last one that failed was begun, and its cause.
    last_failure: Option<(Instant, String)>,
    /// When the last one that worked ended.
    last_success: Option<Timestamp>,
}

/// How a source's fetches have gone on this replica.
pub struct SourceHealth {
    /// When the last one that worked ended.
    pub fetched_at: Option<Timestamp>,
    /// Why the last one failed, if it did.
    pub error: Option<String>,
}

#[derive(Clone)]
struct Fetch {
    started: Instant,
    /// Gives the time at which it ended.
    end: Shared<BoxFuture<'static, Timestamp>>,
}

impl Fetch {
    fn ended_at(&self) -> Option<Timestamp> {
        self.end.clone().now_or_never()
    }
}

impl KeySource {
    /// Fetches nothing yet. `is_ours` is for keys that were given.
    pub fn new(location: Location, is_ours: &IsOurs<'_>) -> Self {
        let source = Self {
            location,
            published: ArcSwapOption::empty(),
            fetches: Mutex::default(),
        };
        if let Location::Given(entries) = &source.location {
            source.keep_if_newer(Published::read(entries, Instant::now(), "", is_ours));
        }
        source
    }

    pub fn location(&self) -> &Location {
        &self.location
    }

    /// `None` for keys that were given.
    pub fn health(&self) -> Option<SourceHealth> {
        let last_good = self.published.load().as_ref().map(|it| it.asked_at);
        let fetches = self.fetches.lock();
        let failure = fetches
            .last_failure
            .as_ref()
            .filter(|(at, _)| Some(*at) >= last_good);
        self.is_fetched().then(|| SourceHealth {
            fetched_at: fetches.last_success,
            error: failure.map(|(_, cause)| cause.clone()),
        })
    }

    /// Whether its last fetch failed.
    pub fn is_failing(&self) -> bool {
        self.health().is_some_and(|health| health.error.is_some())
    }

    /// Starts a routine fetch, if it is time for one.
    pub fn refresh_if_due(self: &Arc<Self>, fetcher: &Arc<Fetcher>) {
        let mut fetches = self.fetches.lock();
        let is_recent = |fetch: &Fetch| fetch.started.elapsed() < REFRESH;
        if self.is_fetched() && !fetches.routine.as_ref().is_some_and(is_recent) {
            fetches.routine = Some(self.start_fetch(fetcher));
        }
    }

    /// For a token whose key is not here. Ends with the fetch that it starts or joins, if any.
    pub async fn refresh_on_demand(self: &Arc<Self>, fetcher: &Arc<Fetcher>) {
        if let Some(fetch) = self.fetch_on_demand(fetcher) {
            fetch.end.await;
        }
    }

    /// Like `refresh_on_demand`, but it gives a slow fetch no more than a moment.
    pub async fn refresh_briefly(self: &Arc<Self>, fetcher: &Arc<Fetcher>) {
        if let Some(Fetch { started, end }) = self.fetch_on_demand(fetcher) {
            timeout_at((started + BRIEF_WAIT).into(), end).await.ok();
        }
    }

    /// Whether it can say for sure that it lacks `key`, which another source has. It cannot while its
    /// fetches are slow or fail, or if it last heard from its issuer before the other learnt of the key.
    pub fn is_sure_to_lack(&self, key: &IssuerKey) -> bool {
        let Some(published) = self.current().filter(|it| !it.may_have_lost(key)) else {
            return false;
        };
        if !self.is_fetched() {
            return true;
        }
        if self.is_failing() {
            return false;
        }
        let fetches = self.fetches.lock();
        let is_slow = |fetch: &Fetch| {
            fetch.started > published.asked_at
                && fetch.started.elapsed() >= BRIEF_WAIT
                && fetch.ended_at().is_none()
        };
        published.answered_at >= key.known_since
            && !fetches
                .on_demand
                .iter()
                .chain(&fetches.routine)
                .any(is_slow)
    }

    fn fetch_on_demand(self: &Arc<Self>, fetcher: &Arc<Fetcher>) -> Option<Fetch> {
        self.refresh_if_due(fetcher);
        self.awaited_fetch().or_else(|| {
            let mut fetches = self.fetches.lock();
            let has_cooled_down = |fetch: &Fetch| {
                let ended_at = fetch.ended_at();
                ended_at.is_some_and(|at| (fetcher.clock.now() - at).abs() >= COOLDOWN)
            };
            if self.is_fetched() && fetches.on_demand.as_ref().is_none_or(has_cooled_down) {
                fetches.on_demand = Some(self.start_fetch(fetcher));
            }
            fetches.on_demand.clone()
        })
    }

    /// `None` until a fetch has worked, and once the last that did is too old.
    pub(super) fn current(&self) -> Option<Arc<Published>> {
        self.published
            .load_full()
            .filter(|published| !self.is_fetched() || published.asked_at.elapsed() < MAX_AGE)
    }

    /// A fetch under way that callers wait for. A routine one counts only while there are no keys,
    /// as it may have begun before the issuer added the key that they need.
    fn awaited_fetch(&self) -> Option<Fetch> {
        let fetches = self.fetches.lock();
        let first = fetches.routine.iter().filter(|_| self.current().is_none());
        let mut candidates = fetches.on_demand.iter().chain(first);
        candidates.find(|fetch| fetch.ended_at().is_none()).cloned()
    }

    fn start_fetch(self: &Arc<Self>, fetcher: &Arc<Fetcher>) -> Fetch {
        let source = self.clone();
        let fetcher = fetcher.clone();
        let task = tokio::spawn(async move {
            source.refresh(&fetcher).await;
            fetcher.clock.now()
        });
        Fetch {
            started: Instant::now(),
            end: task.map(Result::unwrap_or_default).boxed().shared(),
        }
    }

    async fn refresh(&self, fetcher: &Fetcher) {
        let asked_at = Instant::now();
        match self.fetch(asked_at, fetcher).await {
            Ok(published) => {
                self.keep_if_newer(published);
                self.fetches.lock().last_success = Some(fetcher.clock.now());
            }
            Err(cause) => {
                let issuer = self.location.describe();
                tracing::warn!(issuer, cause, "cannot fetch the issuer's keys");
                let last_failure = &mut self.fetches.lock().last_failure;
                *last_failure = last_failure.take().max(Some((asked_at, cause)));
            }
        }
    }

    async fn fetch(&self, asked_at: Instant, fetcher: &Fetcher) -> Result<Published, String> {
        let is_ours = fetcher.is_ours.as_ref();
        let mut installations = String::new();
        let (issuer, jwks_uri, authority) = match &self.location {
            Location::Given(entries) => return Ok(Published::read(entries, asked_at, "", is_ours)),
            Location::JwksUri { uri, authority } => (None, uri.clone(), authority),
            Location::Discovery { issuer, authority } => {
                let fetched = fetcher.discovery(issuer, authority.as_deref()).await?;
                installations = fetched.installations;
                (
                    Some(fetched.document.issuer),
                    fetched.document.jwks_uri,
                    authority,
                )
            }
        };
        let fetched: Fetched<Jwks> = fetcher.document(&jwks_uri, authority.as_deref()).await?;
        installations += &fetched.installations;
        Ok(Published {
            issuer,
            jwks_uri: Some(jwks_uri),
            ..Published::read(&fetched.document.keys, asked_at, &installations, is_ours)
        })
    }

    /// A routine fetch can be overtaken by one on demand, and must not undo what that one learned.
    fn keep_if_newer(&self, fetched: Published) {
        let before = self.published.rcu(|kept| match kept {
            Some(kept) if kept.asked_at > fetched.asked_at => Some(kept.clone()),
            Some(kept) => Some(Arc::new(fetched.clone().following(kept))),
            None => Some(Arc::new(fetched.clone())),
        });
        let issuer = self.location.describe();
        if fetched.keys.is_empty() && before.as_ref().is_none_or(|kept| !kept.keys.is_empty()) {
            tracing::warn!(
                issuer,
                "the issuer's key set is empty, or has no key for signatures"
            );
        }
        for entry @ (kid, cause) in &fetched.unreadable {
            if !before.iter().any(|kept| kept.unreadable.contains(entry)) {
                tracing::warn!(issuer, kid, cause, "cannot read one of the issuer's keys");
            }
        }
    }

    fn is_fetched(&self) -> bool {
        !matches!(self.location, Location::Given(_))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};
    use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
    use tokio::net::{TcpListener, TcpStream};

    use super::*;
    use crate::clock::Clock;
    use crate::identity::JwksTokens;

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
        let issuer = KeySource::new(Location::of_issuer(&url), &|_| false);
        let fetcher = Fetcher {
            clock: Clock::system(),
            is_ours: Box::new(|_| false),
            tokens: JwksTokens::default(),
        };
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
            "x": "11qYAYKxCrfVS_7TyWQHOg7hcvPapiMlrwIaaPcHURo",
            "kid": kid,
        }] })
        };

        tokio::join!(issuer.refresh(&fetcher), async {
            let slow = jwks_request().await;
            tokio::join!(issuer.refresh(&fetcher), async {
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
