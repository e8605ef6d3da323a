//! Random calls by random callers on the whole service, between faults, restarts and lost history.
//! `model.rs` says what should be so, and `checks.rs` compares the service with it after each step.
//!
//! A failure prints its seed and its calls. `POLICY_KEYS_TEST_SEED` names the first seed, and
//! `POLICY_KEYS_TEST_MINUTES` goes on with later ones for that long.

mod checks;
mod credentials;
mod faults;
mod keysets;
mod model;
mod team;

use std::collections::{BTreeMap, BTreeSet};
use std::future::Future;
use std::time::{Duration, Instant};

use policy_keys::testing::{FakeProvider, ManualClock};

use self::checks::Token;
use self::model::{Credential, Model, Workload};
use crate::support::*;

const IDS: [&str; 3] = ["a", "b", "c"];
const SEEDS: u64 = 3;
const STEPS: usize = 50;

/// A run that keeps to a few features finds more between them than one that spreads over all.
#[derive(Clone, Copy, PartialEq)]
enum Theme {
    Dates,
    Access,
    /// As `Access`, and a team that owns the keyset `a` tries each change first.
    Teams,
    Provider,
    Everything,
}

struct World {
    /// `None` only during a restart.
    server: Option<Server>,
    hsm: FakeProvider,
    /// The first is also `--oidc-issuer`.
    issuers: [Issuer; 2],
    /// The access key of that team's owner.
    team_key: String,
    theme: Theme,
    random: Random,
    model: Model,
    /// The model of the saved tables.
    saved: Option<Model>,
    /// Unexpired tokens that no warning has given up.
    tokens: Vec<Token>,
    /// What `GET` gave for a keyset at some earlier time.
    old_copies: BTreeMap<&'static str, Value>,
    /// The `kid` and `alg` that a library which uses `signingInput` has for each keyset.
    library_headers: BTreeMap<&'static str, Value>,
    provider: faults::ProviderState,
    /// What this step did, for the checks.
    step: Step,
    journal: Journal,
}

#[derive(Default)]
struct Step {
    warnings: BTreeSet<String>,
    /// The credentials that the call was about.
    changed: Vec<Credential>,
    /// Its log names what differs.
    lost_history: bool,
    /// Only time passed.
    is_idle: bool,
}

struct Journal {
    seed: u64,
    lines: Vec<String>,
    /// How often each kind of call and outcome came up.
    counts: BTreeMap<&'static str, u32>,
}

impl Drop for Journal {
    fn drop(&mut self) {
        if std::thread::panicking() {
            println!("seed {}:\n{}", self.seed, self.lines.join("\n"));
        }
    }
}

/// A call to the management API.
struct Change {
    what: &'static str,
    method: &'static str,
    path: String,
    body: Value,
}

impl Change {
    fn new(what: &'static str, method: &'static str, path: impl Into<String>, body: Value) -> Self {
        Self {
            what,
            method,
            path: path.into(),
            body,
        }
    }
}

impl World {
    async fn new(theme: Theme, seed: u64) -> Self {
        let mut world = Self {
            server: None,
            hsm: FakeProvider::default(),
            issuers: [Issuer::start().await, Issuer::start().await],
            team_key: String::new(),
            theme,
            random: Random(seed),
            model: Model::default(),
            saved: None,
            tokens: Vec::new(),
            old_copies: BTreeMap::new(),
            library_headers: BTreeMap::new(),
            provider: Default::default(),
            step: Step::default(),
            journal: Journal {
                seed,
                lines: Vec::new(),
                counts: BTreeMap::new(),
            },
        };
        world
            .start_server(Database::sqlite(), ManualClock::new(START))
            .await;
        world.team_key = world
            .server()
            .new_key(json!({ "kind": "role", "role": "Owner:A" }))
            .await;
        world
    }

    async fn start_server(&mut self, database: std::sync::Arc<Database>, clock: ManualClock) {
        let oidc = Some((self.issuers[0].url.as_str(), "keys"));
        self.server = Some(Server::new(database, clock, oidc, true, Some(&self.hsm)).await);
    }

    fn server(&self) -> &Server {
        self.server.as_ref().unwrap()
    }

    fn note(&mut self, what: &'static str, detail: impl std::fmt::Display) {
        let seconds = self.server().now() - START;
        self.journal
            .lines
            .push(format!("{seconds:>8} s  {what}: {detail}"));
        *self.journal.counts.entry(what).or_default() += 1;
    }

    fn is_about(&self, theme: Theme) -> bool {
        [theme, Theme::Everything].contains(&self.theme)
            || (theme, self.theme) == (Theme::Access, Theme::Teams)
    }

    /// The ids that this run uses.
    fn ids(&self) -> &'static [&'static str] {
        match self.theme {
            Theme::Dates => &IDS[..1],
            Theme::Access | Theme::Teams | Theme::Provider => &IDS[..2],
            Theme::Everything => &IDS,
        }
    }

    fn credentials(&self) -> Vec<Credential> {
        let workloads = Workload::all().filter(|_| self.is_about(Theme::Access));
        self.model
            .values()
            .chain(workloads.map(Credential::Token))
            .collect()
    }

    fn api_of(&self, credential: &Credential) -> Api {
        match credential {
            Credential::Key(value) => self.server().with_key(value),
            Credential::Token(workload) => {
                let roles = workload.claims_signer().then_some(["Signer"]);
                let claims = json!({ "sub": workload.subject, "roles": roles });
                self.server()
                    .with_bearer(&self.issuers[workload.issuer].token(claims))
            }
        }
    }

    /// A call may wait for a failing provider by the clock, so that moves on meanwhile.
    async fn patiently<T>(&self, call: impl Future<Output = T>) -> T {
        let mut call = std::pin::pin!(call);
        if !self.provider.is_in_trouble {
            return call.await;
        }
        loop {
            match tokio::time::timeout(Duration::from_millis(100), &mut call).await {
                Ok(outcome) => return outcome,
                Err(_) => self.server().tick(1),
            }
        }
    }

    async fn send(&self, api: &Api, change: &Change, query: &str) -> Answer {
        let request = api.request(change.method, &format!("{}{query}", change.path));
        let request = request.header("prefer", "return=representation");
        self.patiently(Answer::of(request.json(&change.body))).await
    }

    /// Now and then another caller tries first. But for the team, only an owner may get anywhere.
    async fn make(&mut self, change: &Change) -> Answer {
        let credentials = self.credentials();
        let mut answer = None;
        if self.theme == Theme::Teams {
            answer = self.try_as_the_team(change).await;
        }
        if answer.is_none() && !credentials.is_empty() && self.random.below(3) == 0 {
            let caller = self.random.pick(&credentials);
            let tried = self.send(&self.api_of(&caller), change, "").await;
            if [401, 403, 503].contains(&tried.status)
                && tried.json["error"]["code"] != "providerUnavailable"
            {
                self.note("turned away", &caller);
            } else {
                self.note("as an owner by token", &caller);
                assert!(self.model.is_owner(&caller), "{} was let in", change.path);
                answer = Some(tried);
            }
        }
        let answer = match answer {
            Some(answer) => answer,
            None => self.send(self.server(), change, "").await,
        };
        let Change {
            what,
            method,
            path,
            body,
        } = change;
        let codes = answer.json.warning_codes();
        let what = if answer.status < 400 { what } else { "refused" };
        self.note(
            what,
            format!("{method} {path} {body} -> {} {codes:?}", answer.status),
        );
        self.step
            .warnings
            .extend(codes.into_iter().map(str::to_owned));
        answer
    }

    async fn take_a_step(&mut self) {
        let before = self.model.clone();
        self.step = Step::default();
        let (keys, keysets, credentials, faults, time) = match self.theme {
            Theme::Dates => (17, 1, 0, 0, 6),
            Theme::Access => (1, 7, 11, 4, 1),
            Theme::Teams => (4, 8, 10, 2, 1),
            Theme::Provider => (6, 3, 0, 7, 8),
            Theme::Everything => (6, 5, 6, 4, 3),
        };
        let sorts = [
            ("key", keys),
            ("keyset", keysets),
            ("credential", credentials),
            ("fault", faults),
            ("time", time),
        ];
        let weighted: Vec<_> = sorts
            .into_iter()
            .flat_map(|(sort, weight)| vec![sort; weight])
            .collect();
        let id = self.random.pick(self.ids());
        match self.random.pick(&weighted) {
            "key" if self.model.live(id).is_some() => self.change_a_key(id).await,
            "key" | "keyset" => self.change_a_keyset(id).await,
            "credential" => self.change_a_credential(id).await,
            "fault" => self.cause_a_fault().await,
            _ => self.wait(id).await,
        }
        self.check(&before).await;
        if self.theme == Theme::Teams {
            self.check_what_the_team_sees().await;
        }
    }
}

fn from_the_environment(name: &str) -> Option<u64> {
    Some(std::env::var(name).ok()?.parse().unwrap())
}

/// `needed` are the calls and outcomes without which the run would prove little.
async fn run_seeds(theme: Theme, needed: &[&str]) {
    let first = from_the_environment("POLICY_KEYS_TEST_SEED").unwrap_or(1);
    let minutes = from_the_environment("POLICY_KEYS_TEST_MINUTES").unwrap_or(0);
    let end = Instant::now() + Duration::from_secs(60 * minutes);
    let mut counts = BTreeMap::<_, u32>::new();
    let mut seed = first;
    while seed < first + SEEDS || Instant::now() < end {
        let mut world = World::new(theme, seed).await;
        for _ in 0..STEPS {
            world.take_a_step().await;
        }
        for (what, count) in &world.journal.counts {
            *counts.entry(*what).or_default() += count;
        }
        world.server.take().unwrap().stop().await;
        seed += 1;
    }
    println!("seeds {first} to {}: {counts:?}", seed - 1);
    for what in needed {
        assert!(counts.contains_key(what), "this never came up: {what}");
    }
}

#[tokio::test]
async fn with_dates_and_rotation() {
    run_seeds(
        Theme::Dates,
        &[
            "disable",
            "set dates",
            "rotate",
            "put an old copy",
            "a replaced key signs",
        ],
    )
    .await;
}

#[tokio::test]
async fn with_credentials_and_issuers() {
    let needed = [
        "import an issuer's key",
        "an issuer fails",
        "put the tables back",
        "a right widens, announced",
    ];
    run_seeds(Theme::Access, &needed).await;
}

#[tokio::test]
async fn with_a_provider() {
    run_seeds(
        Theme::Provider,
        &["the provider fails", "destroy unused keys", "restart"],
    )
    .await;
}

#[tokio::test]
async fn with_everything() {
    run_seeds(Theme::Everything, &["join", "restore", "regenerate"]).await;
}

#[tokio::test]
async fn with_a_team() {
    run_seeds(
        Theme::Teams,
        &["the team does it", "the team is refused", "join", "restore"],
    )
    .await;
}
