//! Steps that change access keys and trust rules, and one that should change no rights at all.

use super::model::{AccessKey, Right, Rule};
use super::*;

const KEYS: &str = "/v1/access-keys";

fn limits(right: Right) -> Value {
    let limits = json!({ "claims": { "sub": { "value": "itself" } } });
    json!((right == Right::Limited).then_some(limits))
}

impl World {
    pub(super) async fn change_a_credential(&mut self, id: &'static str) {
        let right = self.random.pick(&[Right::Limited, Right::Anything]);
        match self.random.below(12) {
            0..=1 => self.create_access_key(id, right).await,
            2..=5 => self.change_access_key(right).await,
            6..=9 => self.put_rule(id, right).await,
            10 => self.delete_rule().await,
            _ => self.import_an_issuers_jwks().await,
        }
    }

    /// Takes note of an access key that the service has made.
    pub(super) fn learn_access_key(&mut self, key: &Value, keyset: Option<usize>, right: Right) {
        let value = key["key"].text().to_owned();
        self.step.changed.push(Credential::Key(value.clone()));
        let serial = self.model.next_serial();
        let known = AccessKey {
            serial,
            value,
            keyset,
            right,
        };
        self.model
            .access_keys
            .insert(key["id"].text().to_owned(), known);
    }

    async fn create_access_key(&mut self, id: &str, right: Right) {
        let keyset = self.model.live(id).map(|it| it.serial);
        let name = format!("key{}", self.model.next_serial());
        let request = match keyset {
            Some(_) => json!({ "kind": "keyset", "keyset": id }),
            None => json!({ "kind": "host" }),
        };
        let request = request.with(json!({ "name": name, "limits": limits(right) }));
        let key = self
            .make(&Change::new("create an access key", "POST", KEYS, request))
            .await;
        self.learn_access_key(&key.expect(201), keyset, right);
    }

    /// An admin can always revoke or limit one, also while its keyset is deleted.
    async fn change_access_key(&mut self, right: Right) {
        let ids = self.model.ids_of_access_keys();
        if ids.is_empty() {
            return;
        }
        let id = self.random.pick(&ids);
        let path = format!("{KEYS}/{id}");
        match self.random.below(3) {
            0 => {
                let change = Change::new("delete an access key", "DELETE", path, json!({}));
                self.make(&change).await.expect(204);
                return self.model.delete_access_key(&id);
            }
            1 => {
                let path = format!("{path}/regenerate");
                let renewed = self
                    .make(&Change::new("regenerate", "POST", path, json!({})))
                    .await;
                self.model
                    .regenerate_access_key(&id, renewed.ok()["key"].text());
            }
            _ => {
                let request = json!({ "limits": limits(right) });
                self.make(&Change::new("set limits", "PATCH", path, request))
                    .await
                    .ok();
                self.model.access_keys.get_mut(&id).unwrap().right = right;
            }
        }
        let value = self.model.access_keys[&id].value.clone();
        self.step.changed.push(Credential::Key(value));
    }

    async fn put_rule(&mut self, id: &str, right: Right) {
        let name = self.random.pick(&["r1", "r2", "r3"]);
        let role = self
            .random
            .pick(&["Signer", "Signer", &format!("Signer:{id}"), "Owner"])
            .to_owned();
        let before = self.model.rules.get(name).cloned();
        let rule = Rule {
            serial: before
                .as_ref()
                .map_or(self.model.next_serial(), |it| it.serial),
            issuer: self.random.pick(&[0, 0, 1]),
            subject: self.random.pick(&["job:1", "job:2", "job:*"]),
            right: if role == "Owner" {
                Right::Anything
            } else {
                right
            },
            role,
        };
        let issuer = &self.issuers[rule.issuer];
        let pasted = json!({ "keys": [issuer.jwk()] });
        let mut request = issuer.rule(json!({
            "role": rule.role,
            "match": { "sub": rule.subject },
            "limits": limits(rule.right),
            "jwks": self.random.pick(&[None, Some(pasted)]),
        }));
        request
            .as_object_mut()
            .unwrap()
            .retain(|_, value| !value.is_null());
        let change = Change::new(
            "put a rule",
            "PUT",
            format!("/v1/trust-rules/{name}"),
            request,
        );
        assert!(self.make(&change).await.status < 300);

        let is_about = |it: &Workload| before.iter().chain([&rule]).any(|rule| rule.matches(*it));
        self.step
            .changed
            .extend(Workload::all().filter(is_about).map(Credential::Token));
        self.model.rules.insert(name, rule);
    }

    async fn delete_rule(&mut self) {
        let names: Vec<_> = self.model.rules.keys().copied().collect();
        if names.is_empty() {
            return;
        }
        let name = self.random.pick(&names);
        let path = format!("/v1/trust-rules/{name}");
        self.make(&Change::new("delete a rule", "DELETE", path, json!({})))
            .await
            .ok();
        self.model.delete_rule(name);
    }

    async fn import_an_issuers_jwks(&mut self) {
        let key = self.random.pick(&self.issuers).jwk();
        let id = format!("partner{}", self.model.next_serial());
        let request = json!({ "id": id, "keys": [key.with(json!({ "use": "sig" }))] });
        self.make(&Change::new("import an issuer's key", "POST", "", request))
            .await
            .expect(201);
    }
}
