//! Steps by a careless admin on keysets and their keys. Whatever breaks must have been announced, by
//! the change and by its dry run.

use super::model::{Keyset, Right};
use super::*;

fn codes_and_severities(answer: &Answer) -> (u16, Vec<(Value, Value)>) {
    let warnings = answer.json["warnings"].as_array().into_iter().flatten();
    let pairs = warnings.map(|warning| (warning["code"].clone(), warning["severity"].clone()));
    (answer.status, pairs.collect())
}

impl World {
    pub(super) async fn change_a_keyset(&mut self, id: &'static str) {
        let live = self.model.live(id).map(|it| it.serial);
        let bak = self.model.newest_bak(id).map(|it| it.serial);
        match (live, bak, self.random.below(6)) {
            (_, Some(bak), 0) => {
                let erase = Change::new("erase a .bak", "DELETE", format!("{id}.bak"), json!({}));
                if self.make(&erase).await.status < 400 {
                    self.model.remove_keyset(bak);
                    self.model.drop_access_keys_of(bak);
                }
            }
            (None, Some(bak), 1..=4) => self.restore(id, bak).await,
            (None, ..) => self.create(id).await,
            (Some(_), _, 1..=2) if self.ids().len() > 1 => {
                let others = self
                    .ids()
                    .iter()
                    .filter(|other| **other != id && self.random.below(3) > 0);
                let settings = json!({ "alsoPublish": Vec::from_iter(others) });
                self.announce(id, Change::new("join", "PATCH", id, settings))
                    .await;
            }
            (Some(live), ..) => {
                if self
                    .announce(id, Change::new("delete", "DELETE", id, json!({})))
                    .await
                {
                    let keyset = self.model.remove_keyset(live);
                    self.model.keysets.push(Keyset {
                        is_deleted: true,
                        ..keyset
                    });
                }
            }
        }
    }

    async fn create(&mut self, id: &'static str) {
        let rotation = json!({ "everySeconds": 2 * DAY, "alg": "ES256" });
        let mut request = json!({ "id": id, "rotation": rotation });
        if self.is_about(Theme::Provider) && self.random.below(4) > 0 {
            request["provider"] = json!("hsm");
        }
        if self
            .make(&Change::new("create", "POST", "", request))
            .await
            .status
            < 400
        {
            let serial = self.model.next_serial();
            let revoked = BTreeSet::new();
            self.model.keysets.push(Keyset {
                serial,
                id,
                is_deleted: false,
                revoked,
            });
            self.learn_default_key(id, serial).await;
        }
    }

    async fn learn_default_key(&mut self, id: &str, serial: usize) {
        let listed = self
            .server()
            .get(&format!("/v1/access-keys?keyset={id}"))
            .await
            .ok();
        assert_eq!(listed["value"].each("name"), ["default"]);
        self.learn_access_key(&listed["value"][0], Some(serial), Right::Anything);
    }

    async fn restore(&mut self, id: &'static str, serial: usize) {
        let other = self.random.pick(self.ids());
        let new_id = self.random.pick(&[id, id, other]);
        let change = Change::new(
            "restore",
            "POST",
            format!("{id}.bak/restore"),
            json!({ "id": new_id }),
        );
        if !self.announce(new_id, change).await {
            return;
        }
        let keyset = self.model.keyset_mut(serial);
        (keyset.id, keyset.is_deleted) = (new_id, false);
        if new_id != id {
            self.model.drop_access_keys_of(serial);
            self.learn_default_key(new_id, serial).await;
        }
    }

    fn date(&mut self) -> Value {
        let offset = self
            .random
            .pick(&[-3 * DAY, -2 * HOUR, -200, 0, 1, HOUR, 3 * DAY]);
        let date = self.server().now() + offset;
        json!(self.random.pick(&[None, Some(date), Some(date)]))
    }

    /// The active key, or one of those that were added last, since these matter.
    async fn pick_a_kid(&mut self, id: &str, keyset: &Value) -> String {
        let mut keys = keyset["keys"].items().to_vec();
        keys.sort_by_key(|key| -key["createdAt"].int());
        keys.truncate(4);
        let active = self.server().get(&format!("{id}/getActiveKey")).await;
        keys.extend((active.status == 200).then_some(active.json));
        keys.extend(keys.is_empty().then(|| json!({ "kid": "missing" })));
        self.random.pick(&keys)["kid"].text().to_owned()
    }

    pub(super) async fn change_a_key(&mut self, id: &'static str) {
        let keyset = self.server().get(id).await.ok();
        let kid = self.pick_a_kid(id, &keyset).await;
        let key_path = format!("{id}/keys/{kid}");
        let active = self.server().get(&format!("{id}/getActiveKey")).await.json;
        let (mut revokes, mut enables) = (None, Vec::new());
        let change = match self.random.below(17) {
            0..=1 => {
                revokes = Some(kid);
                Change::new(
                    "disable",
                    "PATCH",
                    key_path,
                    json!({ "status": "disabled" }),
                )
            }
            2..=3 => {
                enables.push(kid);
                Change::new("enable", "PATCH", key_path, json!({ "status": "enabled" }))
            }
            4..=7 => {
                let dates = json!({ (self.random.pick(&["nbf", "exp"])): self.date() });
                Change::new("set dates", "PATCH", key_path, dates)
            }
            8 => {
                let old_copy = self.old_copies.insert(id, keyset.clone()).unwrap_or(keyset);
                Change::new("put an old copy", "PUT", id, old_copy)
            }
            9..=11 => {
                let (to, revoke) = (
                    self.random.pick(&[None, Some(kid)]),
                    self.random.below(3) == 0,
                );
                let outgoing = active["kid"].as_str().map(str::to_owned);
                revokes = outgoing.filter(|outgoing| revoke && to.as_ref() != Some(outgoing));
                let request = json!({ "to": to, "revoke": revoke });
                Change::new("rotate", "POST", format!("{id}/rotate"), request)
            }
            12..=14 => {
                let pair = aws_lc_rs::signature::Ed25519KeyPair::generate().unwrap();
                let request = json!({
                    "key": base64(pair.to_pkcs8v1().unwrap()),
                    "kid": format!("up{}", self.model.next_serial()),
                    "nbf": self.date(),
                    "exp": self.random.pick(&[None, Some(self.server().now() + DAY)]),
                });
                Change::new("upload", "POST", format!("{id}/importKey"), request)
            }
            _ => {
                let policy = json!({ "everySeconds": 2 * DAY, "alg": "ES256" });
                let settings = json!({
                    "maxTokenLifetimeSeconds": self.random.pick(&[600, 3 * HOUR, 2 * DAY]),
                    "rotation": self.random.pick(&[Value::Null, policy.clone(), policy]),
                });
                Change::new("change settings", "PATCH", id, settings)
            }
        };
        if self.announce(id, change).await {
            let serial = self.model.live(id).unwrap().serial;
            let revoked = &mut self.model.keyset_mut(serial).revoked;
            revoked.retain(|kid| !enables.contains(kid));
            revoked.extend(revokes);
        }
    }

    /// Makes a change after its dry run, and holds its warnings against what it did. False if it was
    /// refused.
    async fn announce(&mut self, id: &'static str, change: Change) -> bool {
        let could_sign = self.sign(id).await;
        let is_predictable = self.provider.has_always_worked();
        let before = self.server().get(id).await.json;
        let dry = self.send(self.server(), &change, "?dryRun=true").await;
        if is_predictable {
            assert_eq!(self.server().get(id).await.json["keys"], before["keys"]);
        }
        let real = self.make(&change).await;
        if is_predictable && real.status != 204 {
            assert_eq!(codes_and_severities(&dry), codes_and_severities(&real));
        }
        if real.status >= 400 {
            return false;
        }

        // Some changes have no body to warn in.
        let codes = if real.status == 204 { &dry } else { &real }
            .json
            .warning_codes();
        if codes.contains(&"breaksLiveTokens") {
            self.give_up_broken_tokens(id).await;
        }
        if is_predictable {
            let stops_signing = could_sign && !self.sign(id).await;
            assert_eq!(
                stops_signing,
                codes.contains(&"signingStops"),
                "on {before}"
            );
        }
        true
    }

    /// Lets time pass, often to a moment at which something changes.
    pub(super) async fn wait(&mut self, id: &'static str) {
        self.step.is_idle = true;
        let could_sign = self.sign(id).await;
        let status = self.server().get(&format!("{id}/status")).await.json;
        let now = self.server().now();
        let end_of_turn = status["timeline"][0]["until"].as_i64().unwrap_or(now);
        let end_of_token = self.tokens.first().map_or(now, |token| token.exp);
        let moments = [
            now + 1,
            now + 400,
            now + HOUR,
            now + 2 * DAY,
            end_of_turn - 1,
            end_of_turn,
            end_of_token - 1,
        ];
        // A provider's trouble matters most when the next key is due.
        let moments = if self.provider.is_in_trouble {
            &moments[3..6]
        } else {
            &moments
        };
        let later = self.random.pick(moments).max(now);
        self.note("wait", later - now);
        self.patiently(self.server().set_time(later)).await;
        // Rotation tries again and again meanwhile.
        for _ in 0..if self.provider.is_in_trouble { 16 } else { 0 } {
            self.patiently(self.server().let_pass(20)).await;
            self.sign(id).await;
        }
        if self.provider.has_always_worked() && could_sign && !self.sign(id).await {
            self.note("a gap came", id);
            assert!(status.warning_codes().contains(&"gapAhead"), "{status}");
        }
    }
}
