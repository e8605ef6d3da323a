//! Random changes by a careless admin. Whatever breaks must have been announced.

use std::collections::BTreeMap;

use crate::support::*;

struct Token {
    text: String,
    kid: String,
    exp: i64,
}

struct Simulation {
    server: Server,
    random: Random,
    /// Unexpired tokens that no warning has given up.
    tokens: Vec<Token>,
    /// What `GET` gave at some earlier time.
    old_copy: Value,
    counts: BTreeMap<&'static str, u32>,
}

fn codes_and_severities(answer: &Value) -> Vec<(Value, Value)> {
    let warnings = answer["warnings"].as_array().into_iter().flatten();
    warnings
        .map(|warning| (warning["code"].clone(), warning["severity"].clone()))
        .collect()
}

impl Simulation {
    fn count(&mut self, what: &'static str) {
        *self.counts.entry(what).or_default() += 1;
    }

    /// Signs a token that lives as long as it may. False if signing has stopped.
    async fn sign(&mut self) -> bool {
        let lifetime = &self.server.get("k").await.json["maxTokenLifetimeSeconds"];
        let signed = self
            .server
            .post("k/sign", json!({ "claims": {}, "expiresIn": lifetime }))
            .await;
        if signed.status == 200 {
            let Answer { json, .. } = &signed;
            // An earlier token that ends no later is no harder to keep.
            self.tokens
                .retain(|token| json["kid"] != token.kid || token.exp > json["exp"].int());
            self.tokens.push(Token {
                text: json["token"].text().to_owned(),
                kid: json["kid"].text().to_owned(),
                exp: json["exp"].int(),
            });
        }
        signed.status == 200
    }

    /// As a verifier sees it.
    async fn check_tokens(&mut self) {
        let now = self.server.now();
        self.tokens.retain(|token| token.exp > now);
        let jwks = self.server.jwks("k").await;
        for token in &self.tokens {
            assert!(
                verifies_from(&jwks, &token.text),
                "a token of '{}' broke unannounced at {now}",
                token.kid
            );
        }
    }

    async fn wait(&mut self) {
        let could_sign = self.sign().await;
        let status = self.server.get("k/status").await.ok();
        let now = self.server.now();
        let end_of_turn = status["timeline"][0]["until"].as_i64().unwrap_or(now);
        let end_of_token = self.tokens.first().map_or(now, |token| token.exp);
        let later = self.random.pick(&[
            now + 1,
            now + 400,
            now + HOUR,
            now + 2 * DAY,
            end_of_turn - 1,
            end_of_turn,
            end_of_token - 1,
        ]);
        self.server.set_time(later.max(now)).await;
        if could_sign && !self.sign().await {
            assert!(status.warning_codes().contains(&"gapAhead"), "{status}");
            self.count("a gap came");
        }
        self.check_tokens().await;
    }

    /// Makes a change after its dry run, and holds its warnings against what it did.
    async fn change(&mut self, what: &'static str, method: &str, path: &str, body: Value) {
        let could_sign = self.sign().await;
        let send = |path: &str| {
            let request = self
                .server
                .request(method, path)
                .header("prefer", "return=representation");
            Answer::of(request.json(&body))
        };
        let before = self.server.get("k").await.json;
        let dry = send(&format!("{path}?dryRun=true")).await;
        assert_eq!(self.server.get("k").await.json["keys"], before["keys"]);
        let real = send(path).await;
        if real.status != 204 {
            assert_eq!(
                (dry.status, codes_and_severities(&dry.json)),
                (real.status, codes_and_severities(&real.json)),
                "{what}"
            );
        }
        if real.status >= 400 {
            return self.count("refused");
        }
        self.count(what);

        let codes = dry.json.warning_codes();
        let keyset = self.server.get("k").await.json;
        let keys = keyset["keys"].as_array().cloned().unwrap_or_default();
        let lasts = |token: &Token| {
            keys.iter().any(|key| {
                let trusted_until = key["trustedUntil"].as_i64().unwrap_or(i64::MAX);
                key["kid"] == token.kid && key["status"] == "enabled" && trusted_until >= token.exp
            })
        };
        let breaks_a_token = !self.tokens.iter().all(lasts);
        self.tokens.retain(lasts);
        let stops_signing = could_sign && !self.sign().await;
        assert!(
            !breaks_a_token || codes.contains(&"breaksLiveTokens"),
            "{what} {body}: {codes:?} on {before}"
        );
        assert_eq!(
            stops_signing,
            codes.contains(&"signingStops"),
            "{what} {body} on {before}"
        );
        if codes_and_severities(&dry.json)
            .iter()
            .any(|(_, severity)| severity == "critical")
        {
            self.count(if breaks_a_token || stops_signing {
                "critical, with harm"
            } else {
                "critical, without harm"
            });
        }
    }

    fn date(&mut self) -> Value {
        let offset = self
            .random
            .pick(&[-3 * DAY, -2 * HOUR, -200, 0, 1, HOUR, 3 * DAY]);
        self.random.pick(&[
            Value::Null,
            json!(self.server.now() + offset),
            json!(self.server.now() + offset),
        ])
    }

    async fn step(&mut self) {
        let keyset = self.server.get("k").await.ok();
        // The keys added last are those that matter.
        let mut keys = keyset["keys"].items().to_vec();
        keys.sort_by_key(|key| -key["createdAt"].int());
        keys.truncate(4);
        let active = self.server.get("k/getActiveKey").await;
        keys.extend((active.status == 200).then_some(active.json));
        let kid = self.random.pick(&keys)["kid"].text().to_owned();
        let key_path = format!("k/keys/{kid}");
        match self.random.below(24) {
            0..=1 => {
                self.change(
                    "disable",
                    "PATCH",
                    &key_path,
                    json!({ "status": "disabled" }),
                )
                .await
            }
            2..=3 => {
                self.change("enable", "PATCH", &key_path, json!({ "status": "enabled" }))
                    .await
            }
            4..=7 => {
                let change = json!({ (self.random.pick(&["nbf", "exp"])): self.date() });
                self.change("dates", "PATCH", &key_path, change).await;
            }
            8 => {
                let old_copy = std::mem::replace(&mut self.old_copy, keyset);
                self.change("PUT of an old copy", "PUT", "k", old_copy)
                    .await;
            }
            9..=11 => {
                let request = json!({
                    "to": self.random.pick(&[None, Some(kid)]),
                    "revoke": self.random.below(3) == 0,
                });
                self.change("rotate", "POST", "k/rotate", request).await;
            }
            12..=14 => {
                let pair = aws_lc_rs::signature::Ed25519KeyPair::generate().unwrap();
                let key = base64(pair.to_pkcs8v1().unwrap());
                let request = json!({
                    "key": key,
                    "kid": format!("up{}", self.random.below(1 << 40)),
                    "nbf": self.date(),
                    "exp": self.random.pick(&[None, Some(self.server.now() + DAY)]),
                });
                self.change("upload", "POST", "k/importKey", request).await;
            }
            15 => {
                self.change("delete", "DELETE", "k", json!({})).await;
                let pause = self.random.pick(&[0, HOUR]);
                self.server.set_time(self.server.now() + pause).await;
                self.change("restore", "POST", "k.bak/restore", json!({}))
                    .await;
            }
            16..=17 => {
                let policy = json!({ "everySeconds": 2 * DAY, "alg": "ES256" });
                let settings = json!({
                    "maxTokenLifetimeSeconds": self.random.pick(&[600, 3 * HOUR, 2 * DAY]),
                    "rotation": self.random.pick(&[Value::Null, policy]),
                });
                self.change("settings", "PATCH", "k", settings).await;
            }
            _ => self.wait().await,
        }
    }
}

#[tokio::test]
async fn whatever_a_change_breaks_was_announced_by_it_and_by_its_dry_run() {
    let mut counts = BTreeMap::new();
    for seed in 1..=14 {
        let server = Server::with_keyset(json!({})).await;
        server.generate("k", json!({ "nbf": START })).await;
        let old_copy = server.get("k").await.ok();
        let mut simulation = Simulation {
            server,
            random: Random(seed),
            tokens: Vec::new(),
            old_copy,
            counts,
        };
        for _ in 0..50 {
            simulation.step().await;
        }
        counts = simulation.counts;
    }
    println!("{counts:?}");
    counts.remove("critical, without harm");
    assert_eq!(
        counts.len(),
        12,
        "every kind of change and outcome must have come up"
    );
}
