//! What the project's own tests need beyond the HTTP API: a server with a clock they can set.

use std::net::TcpListener;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use crate::access::KeyValue;
use crate::api::limits;
use crate::api::oauth::{OAuthError, TokenForm};
use crate::api::token::header::OF_A_LIMITED_CALLER;
use crate::api::token::signing_input::SigningInput;
use crate::clock::Clock;
pub use crate::clock::ManualClock;
use crate::crypto::seal::SealKey;
use crate::encoding::base64;
use crate::encoding::json::RawObject;
use crate::http::{self, Dialect, Options, Server};
use crate::import;
pub use crate::provider::fake::{Call, FakeProvider, Trouble};
use crate::service::{AuthSettings, Caller, Config, Oidc, ReplicaSettings, Service, first_start};
use crate::store::{DATABASE_TIMEOUT, DataDir, Database, Store, UrlSource};

pub struct Setup<'a> {
    pub data_dir: &'a Path,
    pub postgres_url: Option<&'a str>,
    pub sealing_key: &'a str,
    pub master_key: &'a str,
    /// The issuer's URL and the audience.
    pub oidc: Option<(&'a str, &'a str)>,
    pub polls: bool,
    pub clock: &'a ManualClock,
    /// It goes by the name `hsm`.
    pub provider: Option<&'a FakeProvider>,
}

pub struct Running {
    pub url: String,
    service: Arc<Service>,
    stop: oneshot::Sender<()>,
    task: JoinHandle<std::io::Result<()>>,
}

impl Running {
    pub async fn start(setup: Setup<'_>) -> Self {
        let database = match setup.postgres_url {
            Some(url) => Database::postgres(UrlSource::Fixed(url.into())),
            None => DataDir::new(setup.data_dir.to_owned()).database(),
        };
        let store = Store::open(database.unwrap(), |_| {
            Ok(SealKey::parse(setup.sealing_key).unwrap())
        })
        .await
        .unwrap();
        let clock = Clock::Manual(setup.clock.clone());
        first_start(&store, &clock, false, || {
            Ok(Some(KeyValue::new(setup.master_key.to_owned())))
        })
        .await
        .unwrap();

        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let mut config = Config {
            replica: ReplicaSettings {
                public_url: url.clone(),
                max_staleness: Duration::from_secs(900),
                checks_clock: false,
                ..ReplicaSettings::default()
            },
            auth: AuthSettings {
                oidc: setup
                    .oidc
                    .map(|(url, audience)| Oidc::new(url, audience).unwrap()),
                ..AuthSettings::default()
            },
            ..Config::default()
        };
        if let Some(provider) = setup.provider {
            config.providers = Arc::new(provider.as_providers(&clock));
        }
        if !setup.polls {
            config.replica.poll_interval = Duration::from_hours(1);
        }
        let service = Arc::new(Service::load(store, clock, config).await.unwrap());

        let (stop, stopped) = oneshot::channel();
        let options = Options {
            workers: Some(1),
            ..Options::default()
        };
        let server = Server::new(service.clone(), listener, options, async {
            stopped.await.unwrap_or(())
        })
        .unwrap();
        Self {
            url,
            service,
            stop,
            task: tokio::spawn(server.run()),
        }
    }

    /// Does now what the background would do within a second.
    pub async fn run_background_now(&self) {
        self.service.replica.follow(DATABASE_TIMEOUT).await.unwrap();
        self.service.rotator.do_what_is_due().await.unwrap();
    }

    /// Does now what the background would do within a minute.
    pub async fn share_last_use(&self) {
        self.service.auth.last_use.share().await.unwrap();
    }

    /// What `provider unused hsm` prints, with or without `--destroy`, or its error.
    pub async fn unused_keys(&self, destroy: bool) -> Result<Vec<String>, String> {
        let admin = self.service.admin(Caller::internal("cli").into());
        let mut references = Vec::new();
        let report = |reference: &str| references.push(reference.to_owned());
        let outcome = admin.unused_keys("hsm", destroy, report).await;
        outcome.map(|()| references).map_err(|error| error.message)
    }

    /// Keeps every thread that signs busy, until the result is dropped.
    pub async fn pause_signing(&self) -> impl Sized + use<> {
        let pools = &self.service.pools;
        (pools.signing.pause().await, pools.bulk.pause().await)
    }

    /// How many signatures and batches wait for a thread, or for their turn at a provider.
    pub fn waiting_to_sign(&self) -> usize {
        let pools = &self.service.pools;
        let at_providers = pools.turns.values().map(|turns| turns.waiting());
        pools.signing.waiting() + pools.bulk.waiting() + at_providers.sum::<usize>()
    }

    pub async fn stop(self) {
        drop(self.stop);
        self.task.await.unwrap().unwrap();
    }
}

/// The method and native path of every route, and whether each dialect, native then Graph, has it.
pub fn routes() -> impl Iterator<Item = (&'static str, &'static str, [bool; 2])> {
    http::routes().map(|route| {
        let endpoint = route.endpoint;
        let dialects =
            [Dialect::Native, Dialect::Graph].map(|dialect| endpoint.dialects.contains(&dialect));
        (endpoint.method, endpoint.path, dialects)
    })
}

/// Runs a file through the key-file reader in both of its ways, and its certificates through the
/// check for the JWKS. Says whether all of that went well.
pub fn read_key_file(file: &[u8], password: &str) -> bool {
    let key = serde_json::Value::from(base64::standard(file));
    let all = import::read_set(key.clone());
    let one = import::read(key, password, import::Wishes::default());
    one.is_ok_and(|key| key.chain.iter().all(import::is_readable_by_go)) && all.is_ok()
}

/// Runs bytes through the readers that the token endpoint and `signingInput` have before any key is
/// used: as a form, as a whole `signingInput`, and as both of its parts with a line break between them.
pub fn read_token_request(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let limits = serde_json::json!({ "claims": {
        "sub": { "value": 9_007_199_254_740_993_u64 },
        "aud": { "oneOf": ["a", "b*"] },
        "scope": { "value": "read write" },
    } });
    let limits = limits::read(Some(limits)).unwrap().unwrap();
    match TokenForm::parse(&text) {
        Ok(form) => drop(form.wanted().claims(Some(&limits), &RawObject::default())),
        Err(error) => drop(OAuthError::new(&error)),
    }
    let parts = Vec::from_iter(bytes.splitn(2, |byte| *byte == b'\n').map(base64::url));
    for input in [&*text, &parts.join(".")]
        .into_iter()
        .flat_map(SigningInput::parse)
    {
        let (header, claims) = (input.header().unwrap(), input.claims().unwrap());
        input.kid().ok();
        limits
            .check_whole_header(&header, &OF_A_LIMITED_CALLER)
            .ok();
        let checked = limits.check_finished_claims(&claims, "issuer", &RawObject::default());
        let read: serde_json::Value = serde_json::from_str(&input.payload).unwrap();
        assert!(checked.is_err() || read["scope"] == "read write");
    }
}
