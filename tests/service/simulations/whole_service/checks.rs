//! What must hold after every step.

use std::sync::atomic::Ordering;

use futures_util::future::join_all;

use super::model::{Keyset, Right};
use super::*;

pub struct Token {
    text: String,
    kid: String,
    pub exp: i64,
    /// The keyset whose JWKS its verifier reads: the one that signed it, or one joined to that.
    verifier: &'static str,
    signer: &'static str,
}

impl World {
    pub(super) async fn check(&mut self, before: &Model) {
        self.check_that_rights_widen_only_on_purpose(before);
        self.check_credentials().await;
        for keyset in self
            .model
            .keysets
            .clone()
            .iter()
            .filter(|it| !it.is_deleted)
        {
            self.check_revoked_keys(keyset.id, &keyset.revoked).await;
            self.check_status(keyset.id).await;
        }
        self.check_tokens().await;
        self.check_the_providers_keys().await;
    }

    /// A credential gains a right only by a call that was about it, or that warned.
    fn check_that_rights_widen_only_on_purpose(&mut self, before: &Model) {
        let warned = |code: &str| self.step.warnings.contains(code);
        let mut gains = Vec::new();
        for credential in self.credentials() {
            for Keyset { id, serial, .. } in self.model.keysets.iter().filter(|it| !it.is_deleted) {
                // A right to every keyset is no gain when one more is made. A right to one id is.
                let was_there = before
                    .keysets
                    .iter()
                    .any(|it| it.id == *id && it.serial == *serial);
                let had = before.right(&credential, if was_there { id } else { "any" });
                if self.model.right(&credential, id) <= had {
                    continue;
                }
                let is_excused = match &credential {
                    Credential::Key(_) => warned("accessKeysReturn"),
                    Credential::Token(_) if !was_there => warned("inheritsAccess"),
                    // With its rule deleted, a token has what its issuer gives it.
                    Credential::Token(it) => {
                        warned("overlappingRules") || (it.issuer == 0 && it.claims_signer())
                    }
                };
                assert!(
                    is_excused || self.step.lost_history || self.step.changed.contains(&credential),
                    "{credential} gained a right to '{id}' unannounced"
                );
                gains.extend(is_excused.then(|| credential.clone()));
            }
        }
        gains
            .iter()
            .for_each(|credential| self.note("a right widens, announced", credential));
    }

    /// The least and the most that the response to a forbidden `sub` can mean. The ways of signing take
    /// turns.
    async fn right_in_fact(&self, credential: &Credential, id: &str) -> (Right, Right) {
        let api = self.api_of(credential);
        let claims = json!({ "sub": "admin", "exp": self.server().now() + 1 });
        let answer = match self.journal.lines.len() % 3 {
            0 => {
                api.post(&format!("{id}/sign"), json!({ "claims": claims }))
                    .await
            }
            1 => {
                let active = self.server().get(&format!("{id}/getActiveKey")).await.json;
                api.sign_input(id, json!({ "alg": active["alg"] }), claims)
                    .await
            }
            _ => {
                let answer = api.token(id, "").await;
                match answer.json["error"].as_str() {
                    None => assert_eq!(
                        token_part(answer.json["access_token"].text(), 1)["sub"],
                        "itself"
                    ),
                    Some(_) if answer.text.contains("limits that set") => {
                        return (Right::Anything, Right::Anything);
                    }
                    // OAuth has too few codes to tell the causes apart.
                    Some(_) => return self.right_by_claims(&api, id).await,
                }
                return (Right::Limited, Right::Limited);
            }
        };
        right_shown_by(&answer)
    }

    async fn right_by_claims(&self, api: &Api, id: &str) -> (Right, Right) {
        right_shown_by(
            &api.post(
                &format!("{id}/sign"),
                json!({ "claims": { "sub": "admin" } }),
            )
            .await,
        )
    }

    /// Never more than the model allows, so nothing that was revoked. And no less, but in an outage.
    async fn check_credentials(&self) {
        let check = async |credential: &Credential, id: &str| {
            let right = self.model.right(credential, id);
            let may_fail = matches!(credential, Credential::Token(it) if self.issuers[it.issuer].is_down.load(Ordering::SeqCst));
            // The keys of a new rule may be on their way.
            eventually(
                &format!("{credential} has {right:?} for '{id}'"),
                async || {
                    let (least, most) = self.right_in_fact(credential, id).await;
                    assert!(
                        least <= right,
                        "{credential} has {least:?} for '{id}', and should have {right:?}"
                    );
                    most >= right || may_fail
                },
            )
            .await;
        };
        let credentials = self.credentials();
        let pairs = credentials
            .iter()
            .flat_map(|it| self.ids().iter().map(move |id| (it, *id)));
        self.patiently(join_all(
            pairs.map(|(credential, id)| check(credential, id)),
        ))
        .await;
    }

    async fn check_revoked_keys(&self, id: &str, revoked: &BTreeSet<String>) {
        let jwks = self.server().jwks(id).await;
        for kid in jwks["keys"].each("kid") {
            assert!(
                !revoked.contains(kid),
                "'{id}' trusts the revoked key '{kid}'"
            );
        }
    }

    /// It is critical exactly when the keyset cannot sign. A provider's fault may take 10 s to show.
    async fn check_status(&mut self, id: &'static str) {
        let deadline = self.server().now() + 10;
        let gave_up = Instant::now() + HUNG;
        loop {
            let can_sign = self.sign(id).await;
            let status = self.server().get(&format!("{id}/status")).await.ok();
            let warnings = status["warnings"].as_array().into_iter().flatten();
            let is_critical = warnings.into_iter().any(|it| it["severity"] == "critical");
            if can_sign != is_critical {
                return;
            }
            let is_late = self.provider.has_always_worked() || Instant::now() > gave_up;
            assert!(
                !is_late,
                "'{id}' can sign: {can_sign}, but its status is {status}"
            );
            let seconds = i64::from(self.server().now() < deadline);
            self.patiently(self.server().let_pass(seconds)).await;
        }
    }

    /// Signs a token that lives as long as it may. False if signing has stopped.
    pub(super) async fn sign(&mut self, id: &'static str) -> bool {
        let server = self.server();
        let lifetime = &server.get(id).await.json["maxTokenLifetimeSeconds"];
        let (path, request) = (
            format!("{id}/sign"),
            json!({ "claims": {}, "expiresIn": lifetime }),
        );
        let signed = self.patiently(server.post(&path, request)).await;
        if signed.status != 200 {
            return false;
        }
        let (kid, alg) = (signed.json["kid"].clone(), signed.json["alg"].clone());
        self.remember(id, &signed.json).await;
        self.sign_as_a_library(id, json!({ "kid": kid, "alg": alg }))
            .await;
        true
    }

    /// A library keeps the header that it last used, until it is refused. It asks for the latest `exp` that
    /// it can get.
    async fn sign_as_a_library(&mut self, id: &'static str, active: Value) {
        let header = self
            .library_headers
            .entry(id)
            .or_insert(active.clone())
            .clone();
        if header == active {
            return;
        }
        for lifetime in [2 * DAY, 3 * HOUR, 2 * HOUR, 600, 199, 1] {
            let claims = json!({ "exp": self.server().now() + lifetime });
            let signed = self
                .patiently(self.server().sign_input(id, &header, claims))
                .await;
            if signed.status == 200 {
                self.note("a replaced key signs", lifetime);
                return self.remember(id, &signed.json).await;
            }
        }
        self.library_headers.insert(id, active);
    }

    /// From now on, each verifier of `id` must accept this token.
    async fn remember(&mut self, id: &'static str, signed: &Value) {
        let (kid, exp) = (signed["kid"].text(), signed["exp"].int());
        for verifier in self.ids().iter().copied() {
            let joined = self.server().get(verifier).await.json["alsoPublish"].clone();
            if verifier == id
                || joined
                    .as_array()
                    .is_some_and(|ids| ids.contains(&json!(id)))
            {
                // An earlier token that ends no later is no harder to keep.
                self.tokens
                    .retain(|it| (it.kid.as_str(), it.verifier) != (kid, verifier) || it.exp > exp);
                let (text, kid) = (signed["token"].text().to_owned(), kid.to_owned());
                self.tokens.push(Token {
                    text,
                    kid,
                    exp,
                    verifier,
                    signer: id,
                });
            }
        }
    }

    /// After a change to `id` that warned. The tokens that it did not break must still last.
    pub(super) async fn give_up_broken_tokens(&mut self, id: &str) {
        let keys = self.server().get(id).await.json["keys"].as_array().cloned();
        let lasts = |token: &Token| {
            keys.iter().flatten().any(|key| {
                let trusted_until = key["trustedUntil"].as_i64().unwrap_or(i64::MAX);
                key["kid"] == token.kid && key["status"] == "enabled" && trusted_until >= token.exp
            })
        };
        self.tokens
            .retain(|token| ![token.signer, token.verifier].contains(&id) || lasts(token));
    }

    /// As a verifier sees it.
    async fn check_tokens(&mut self) {
        for id in self.ids() {
            let path = format!("/oidc/{id}/.well-known/jwks.json");
            let jwks = self.server().anonymous().get(&path).await;
            let now = self.server().now();
            self.tokens.retain(|token| token.exp > now);
            for token in self.tokens.iter().filter(|token| token.verifier == *id) {
                assert!(
                    jwks.status == 200 && verifies_from(&jwks.json, &token.text),
                    "a token of '{}' no longer verifies at '{id}', unannounced",
                    token.kid
                );
            }
        }
    }

    /// It holds every key that is named, and rotation leaves only so many that never were.
    async fn check_the_providers_keys(&mut self) {
        let keysets = self.server().get("").await.ok();
        let held = self.hsm.keys();
        let keys = keysets["value"]
            .items()
            .iter()
            .flat_map(|keyset| keyset["keys"].items());
        for reference in keys.filter_map(|key| key["reference"].as_str()) {
            assert!(
                held.contains(reference) || self.provider.lost.contains(reference),
                "{reference} is gone"
            );
            self.provider.taken.insert(reference.to_owned());
        }
        let strays = held.difference(&self.provider.taken).count();
        // An active and an upcoming key for each keyset, and as many for the call.
        let most = self.provider.strays + 2 * self.ids().len() + 2;
        assert!(
            strays <= most,
            "the provider has {strays} keys that no keyset took"
        );
        if !self.step.is_idle {
            self.provider.strays = strays;
        }
    }
}

fn right_shown_by(answer: &Answer) -> (Right, Right) {
    match answer.json["error"]["code"].as_str() {
        None => (Right::Anything, Right::Anything),
        Some("claimNotAllowed") => (Right::Limited, Right::Limited),
        Some("forbidden" | "unauthenticated" | "unavailable") => (Right::Nothing, Right::Nothing),
        // It was let in, and the keyset cannot sign.
        Some(_) => (Right::Limited, Right::Anything),
    }
}
