//! Years of random operation against the real service, checked from the outside as a verifier
//! would.

use std::collections::{BTreeMap, BTreeSet};

use crate::support::*;

struct Simulation {
    server: Server,
    random: Random,
    /// Unexpired tokens, with their `exp`.
    tokens: Vec<(String, i64)>,
    disabled: BTreeSet<String>,
    /// Every JWKS younger than a day, with the time of its fetch.
    fetched: Vec<(i64, Value)>,
    /// Keys that somebody made active by hand, and so without a day's notice.
    unannounced: BTreeSet<String>,
    lifetime: i64,
    counts: BTreeMap<&'static str, u32>,
}

impl Simulation {
    async fn run(seed: u64, years: i64) -> BTreeMap<&'static str, u32> {
        let server =
            Server::with_keyset(json!({ "rotation": { "everySeconds": 7 * DAY, "alg": "ES256" } }))
                .await;
        let (tokens, disabled, fetched, unannounced, counts) = Default::default();
        let mut simulation = Self {
            server,
            random: Random(seed),
            tokens,
            disabled,
            fetched,
            unannounced,
            lifetime: DAY,
            counts,
        };
        while simulation.server.now() < START + years * 365 * DAY {
            simulation = simulation.step().await;
            simulation.check().await;
        }
        simulation.counts
    }

    async fn step(mut self) -> Self {
        let (now, active) = (self.server.now(), self.server.active_kid("k").await);
        let action = match self.random.below(100) {
            0..=1 => {
                self.server = self
                    .server
                    .restart_at(now + self.random.below(60 * DAY))
                    .await;
                "downtime"
            }
            2..=3 => {
                self.server.delete("k").await.expect(204);
                self.server
                    .set_time(now + self.random.pick(&[0, HOUR, 20 * DAY]))
                    .await;
                self.server.post("k.bak/restore", Value::Null).await.ok();
                "delete and restore"
            }
            4..=11 => self.change_settings().await,
            12..=23 => {
                let action = self.intervene(active).await;
                self.unannounced.insert(self.server.active_kid("k").await);
                action
            }
            24..=48 => {
                let takeover = self.server.get("k/status").await.ok()["timeline"][0]["until"]
                    .as_i64()
                    .unwrap_or(now);
                let edge = takeover + self.random.pick(&[-DAY, -1, 0]);
                self.server.set_time(edge.clamp(now, now + 10 * DAY)).await;
                "to the edge of a takeover"
            }
            _ => {
                let longest = self.random.pick(&[2, HOUR, DAY, 4 * DAY]);
                self.server.set_time(now + self.random.below(longest)).await;
                "wait"
            }
        };
        *self.counts.entry(action).or_default() += 1;
        self
    }

    async fn change_settings(&mut self) -> &'static str {
        let lifetime = self.random.pick(&[60, HOUR, DAY, 20 * DAY]);
        let rotation = json!({
            "everySeconds": self.random.pick(&[DAY, 3 * DAY, 30 * DAY]),
            "alg": self.random.pick(&["ES256", "EdDSA"]),
        });
        self.server
            .patch(
                "k",
                json!({ "maxTokenLifetimeSeconds": lifetime, "rotation": rotation }),
            )
            .await
            .ok();
        self.lifetime = lifetime;
        "change settings"
    }

    async fn intervene(&mut self, active: String) -> &'static str {
        let (server, now) = (&self.server, self.server.now());
        match self.random.below(4) {
            0 => {
                server.post("k/rotate", Value::Null).await.ok();
                "rotate"
            }
            1 => {
                server
                    .post("k/rotate", json!({ "revoke": true }))
                    .await
                    .ok();
                self.disabled.insert(active);
                "revoke"
            }
            2 => {
                let kid = self
                    .random
                    .pick(&server.jwks("k").await["keys"].each("kid"))
                    .to_owned();
                server.set_status("k", &kid, "disabled").await;
                self.disabled.insert(kid);
                "disable any key"
            }
            _ => {
                let nbf = now + self.random.below(6 * DAY) - 3 * DAY;
                let key = server
                    .generate(
                        "k",
                        json!({
                            "nbf": nbf,
                            "exp": nbf.max(now) + 2 * DAY + self.random.below(9 * DAY),
                        }),
                    )
                    .await;
                self.unannounced.insert(key["kid"].text().to_owned());
                "add a key by hand"
            }
        }
    }

    async fn check(&mut self) {
        let (server, now) = (&self.server, self.server.now());
        let timeline = &server.get("k/status").await.ok()["timeline"];
        assert!(
            timeline
                .items()
                .iter()
                .take(2)
                .all(|span| span["kid"].is_string()),
            "a gap: {timeline}"
        );

        let signed = server
            .post(
                "k/sign",
                json!({ "claims": {}, "expiresIn": self.lifetime }),
            )
            .await
            .ok();
        let token = signed["token"].text().to_owned();
        self.fetched.retain(|(at, _)| now - at < DAY);
        if !self.unannounced.contains(signed["kid"].text()) {
            for (at, jwks) in &self.fetched {
                assert!(
                    verifies_from(jwks, &token),
                    "signed at {now} by a key missing from the JWKS of {at}: {timeline}"
                );
                *self
                    .counts
                    .entry("checks against a cached JWKS")
                    .or_default() += 1;
            }
        }
        self.tokens.push((token, signed["exp"].int()));
        self.tokens.retain(|(_, exp)| now < *exp);

        let jwks = server.jwks("k").await;
        for (token, _) in &self.tokens {
            let is_revoked = self.disabled.contains(token_part(token, 0)["kid"].text());
            assert_eq!(
                verifies_from(&jwks, token),
                !is_revoked,
                "at {now}: {token}"
            );
        }
        self.fetched.push((now, jwks));
    }
}

async fn holds_for(seed: u64) {
    let counts = Simulation::run(seed, 3).await;
    println!("{counts:?}");
    assert_eq!(
        counts.len(),
        10,
        "every kind of step and check must have run"
    );
}

#[tokio::test]
async fn no_gap_and_no_broken_token_in_three_years_from_seed_1() {
    holds_for(1).await;
}

#[tokio::test]
async fn no_gap_and_no_broken_token_in_three_years_from_seed_2() {
    holds_for(2).await;
}

#[tokio::test]
#[ignore = "slow"]
async fn no_gap_and_no_broken_token_from_more_seeds() {
    for seed in 3..=5 {
        holds_for(seed).await;
    }
}
