//! Three replicas, a primary and a synchronous standby, under load and under random faults.
//!
//! It measures how soon a revocation holds, so run it alone: `.ci/run faults`. The variables
//! `POLICY_KEYS_TEST_FAULT_SECONDS` and `POLICY_KEYS_TEST_FAULT_SEED` choose the run.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use rustix::process::Signal;
use tokio::time::sleep;

use crate::support::*;

const REPLICAS: usize = 3;
const REVOCATION_LIMIT: Duration = Duration::from_secs(1);
const SERVERS_WAIT_FOR_A_HEAD: Duration = Duration::from_secs(5);
/// Between the requests of one client, so that two cores keep up.
const PACE: Duration = Duration::from_millis(40);

struct Replica {
    api: Api,
    port: u16,
    clock: FakeClock,
    process: RefCell<Option<Process>>,
}

/// A time in which one replica, or with `None` all of them, could not reach the database.
struct Outage {
    replica: Option<usize>,
    from: Instant,
    until: Instant,
}

struct Signature {
    replica: usize,
    kid: String,
    asked_at: Instant,
    answered_at: Instant,
}

/// What the clients saw.
#[derive(Default)]
struct Record {
    created: Vec<String>,
    revoked_at: BTreeMap<String, Instant>,
    signatures: Vec<Signature>,
    outages: Vec<Outage>,
    counts: BTreeMap<&'static str, u32>,
}

struct Run {
    database: Arc<Database>,
    replicas: Vec<Replica>,
    record: RefCell<Record>,
    is_over: Cell<bool>,
}

impl Run {
    async fn start_replica(&self, index: usize) {
        let replica = &self.replicas[index];
        let mut serve = replica.clock.apply_to(command(&self.database));
        let process = Process::start(serve.args(["--listen", &replica.port.to_string()])).await;
        replica.process.replace(Some(process));
    }

    fn count(&self, what: &'static str) {
        *self.record.borrow_mut().counts.entry(what).or_default() += 1;
    }

    /// `None` if the replica gave no answer.
    async fn call(&self, replica: usize, method: &str, path: &str, body: Value) -> Option<Answer> {
        let request = self.replicas[replica].api.request(method, path);
        let request = if body.is_null() {
            request
        } else {
            request.json(&body)
        };
        // A replica that was paused for long finds, on waking, that the request's time is up.
        let asked_at = Instant::now();
        let answer = Answer::try_of(request).await.ok()?;
        let was_paused = answer.status == 408 && asked_at.elapsed() >= SERVERS_WAIT_FOR_A_HEAD;
        (!was_paused).then_some(answer)
    }

    async fn keep_writing(&self, replica: usize) {
        for round in 0.. {
            if self.is_over.get() {
                break;
            }
            let id = format!("made-{replica}-{round}");
            if self
                .call(replica, "POST", "", json!({ "id": id }))
                .await
                .is_some_and(|answer| answer.status == 201)
            {
                self.record.borrow_mut().created.push(id);
            }
            let active = self
                .call(replica, "GET", "k/getActiveKey", Value::Null)
                .await;
            if let Some(kid) =
                active.and_then(|answer| Some(answer.json["kid"].as_str()?.to_owned()))
            {
                let revoke = json!({ "kid": kid, "revoke": true });
                if self
                    .call(replica, "POST", "k/rotate", revoke)
                    .await
                    .is_some_and(|answer| answer.status == 200)
                {
                    self.record
                        .borrow_mut()
                        .revoked_at
                        .entry(kid)
                        .or_insert_with(Instant::now);
                }
            }
            sleep(25 * PACE).await;
        }
    }

    async fn keep_signing(&self, replica: usize) {
        while !self.is_over.get() {
            let asked_at = Instant::now();
            if let Some(answer) = self
                .call(replica, "POST", "k/sign", json!({ "claims": {} }))
                .await
            {
                let kid = answer.ok()["kid"].text().to_owned();
                self.record.borrow_mut().signatures.push(Signature {
                    replica,
                    kid,
                    asked_at,
                    answered_at: Instant::now(),
                });
            }
            sleep(PACE).await;
        }
    }

    async fn keep_fetching(&self, replica: usize, default_jwks: &Value) {
        while !self.is_over.get() {
            let fetch = async |id| {
                self.call(
                    replica,
                    "GET",
                    &format!("/oidc/{id}/.well-known/jwks.json"),
                    Value::Null,
                )
                .await
            };
            if let Some(answer) = fetch("default").await {
                assert_eq!(answer.ok(), *default_jwks);
            }
            if let Some(answer) = fetch("k").await {
                assert_eq!(
                    answer.ok()["keys"].items().len(),
                    2,
                    "the active and the upcoming key"
                );
                self.count("JWKS fetched");
            }
            sleep(PACE).await;
        }
    }

    async fn cause_faults(
        &self,
        mut servers: [Cluster; 2],
        mut random: Random,
        length: Duration,
    ) -> [Cluster; 2] {
        let end = Instant::now() + length;
        let mut due = Vec::new();
        while Instant::now() < end {
            sleep(Duration::from_millis(1500 + random.below(1500) as u64)).await;
            // Each round has every fault once, in a random order.
            if due.is_empty() {
                due = vec![
                    "kill",
                    "pause",
                    "clock offset",
                    "crash of the primary",
                    "switchover",
                ];
            }
            let fault = due.swap_remove(random.below(due.len() as i64) as usize);
            let index = random.below(REPLICAS as i64) as usize;
            let replica = &self.replicas[index];
            let signal = |signal| replica.process.borrow().as_ref().unwrap().signal(signal);
            let from = Instant::now();
            let outage = |replica| {
                self.record.borrow_mut().outages.push(Outage {
                    replica,
                    from,
                    until: Instant::now(),
                });
            };
            match fault {
                "kill" => {
                    replica.process.take();
                    self.start_replica(index).await;
                }
                "pause" => {
                    signal(Signal::STOP);
                    sleep(Duration::from_millis(random.below(7000) as u64)).await;
                    signal(Signal::CONT);
                    outage(Some(index));
                }
                "clock offset" => replica.clock.set(random.below(61) - 30),
                _ => {
                    let [primary, standby] = &servers;
                    if fault == "switchover" {
                        primary.set("default_transaction_read_only", "on").await;
                        standby.control("promote").await;
                        primary.control("stop").await;
                    } else {
                        primary.control("stop").await;
                        standby.control("promote").await;
                    }
                    outage(None);
                    primary.follow(standby).await;
                    servers.reverse();
                }
            }
            self.count(fault);
        }
        self.is_over.set(true);
        servers
    }

    async fn check_no_write_was_lost(&self) {
        let first = &self.replicas[0].api;
        eventually("a last write is made", async || {
            [201, 409].contains(&first.post("", json!({ "id": "last" })).await.status)
        })
        .await;
        let created = self.record.borrow().created.clone();
        for Replica { api, .. } in &self.replicas {
            eventually("the last write arrives", async || {
                api.get("last").await.status == 200
            })
            .await;
            for id in &created {
                api.get(id).await.ok();
            }
            for key in api.get("k/keys").await.ok()["value"].items() {
                let was_revoked = self
                    .record
                    .borrow()
                    .revoked_at
                    .contains_key(key["kid"].text());
                assert!(!was_revoked || key["status"] == "disabled", "{key}");
            }
            assert_eq!(api.metric("history_replaced_total").await, Some(0.0));
        }
    }
}

impl Record {
    /// How long after its revocation a key still signed, at most, on a replica that could know.
    fn latest_signature_by_a_revoked_key(&self) -> Duration {
        let lateness = |signature: &Signature| {
            let mut could_know_since = *self.revoked_at.get(&signature.kid)?;
            for outage in &self.outages {
                if outage
                    .replica
                    .is_none_or(|replica| replica == signature.replica)
                    && outage.from < signature.answered_at
                {
                    could_know_since = could_know_since.max(outage.until);
                }
            }
            signature.asked_at.checked_duration_since(could_know_since)
        };
        self.signatures
            .iter()
            .filter_map(lateness)
            .max()
            .unwrap_or_default()
    }
}

fn setting(name: &str, default: u64) -> u64 {
    let value = std::env::var(format!("POLICY_KEYS_TEST_FAULT_{name}"));
    value.map_or(default, |value| value.parse().unwrap())
}

#[tokio::test]
#[ignore = "needs PostgreSQL's programs and faketime, and the machine to itself"]
async fn no_acknowledged_write_is_lost_and_no_revoked_key_signs() {
    let primary = Cluster::start().await;
    primary.set("synchronous_standby_names", "*").await;
    let standby = primary.standby().await;
    let hosts = format!("127.0.0.1:{},127.0.0.1:{}", primary.port, standby.port);
    let new_replica = |_| {
        let port = reserve_port();
        Replica {
            api: Api::new(&format!("http://127.0.0.1:{port}")),
            port,
            clock: FakeClock::new(0),
            process: RefCell::default(),
        }
    };
    let run = Run {
        database: Database::at(&format!("postgres://tester:tester@{hosts}/postgres")),
        replicas: (0..REPLICAS).map(new_replica).collect(),
        record: RefCell::default(),
        is_over: Cell::new(false),
    };
    run.start_replica(0).await;
    let first = &run.replicas[0].api;
    first
        .create(
            "k",
            json!({ "rotation": { "everySeconds": DAY, "alg": "ES256" } }),
        )
        .await;
    let default_jwks = first.jwks("default").await;
    join_all((1..REPLICAS).map(|index| run.start_replica(index))).await;

    let length = Duration::from_secs(setting("SECONDS", 60));
    let (_servers, ..) = tokio::join!(
        run.cause_faults([primary, standby], Random(setting("SEED", 1)), length),
        join_all((0..REPLICAS).map(|index| run.keep_writing(index))),
        join_all((0..REPLICAS).map(|index| run.keep_signing(index))),
        join_all((0..REPLICAS).map(|index| run.keep_fetching(index, &default_jwks))),
    );
    run.check_no_write_was_lost().await;

    let record = run.record.take();
    let latest = record.latest_signature_by_a_revoked_key();
    println!(
        "{:?}; {} keysets made, {} revocations, {} signatures; a revoked key signed for {latest:?}",
        record.counts,
        record.created.len(),
        record.revoked_at.len(),
        record.signatures.len(),
    );
    assert!(latest <= REVOCATION_LIMIT);
    assert_eq!(record.counts.len(), 6, "every fault must have happened");
    assert!(record.created.len() > 10 && record.revoked_at.len() > 10);
}
