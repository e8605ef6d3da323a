//! Trust rules beside each other and beside keysets. Nothing that happens to one may lift the limits
//! of another.

use std::sync::atomic::Ordering;

use crate::support::*;

const INSTALLATION: &str = "policy-keys-installation";

fn only_itself() -> Value {
    json!({ "limits": { "claims": { "sub": { "from": "sub" } } } })
}

/// The status of a call that no rule with `only_itself` allows.
async fn sign_as_admin(caller: &Api) -> u16 {
    let request = json!({ "claims": { "sub": "admin" } });
    caller.post("default/sign", request).await.status
}

#[tokio::test]
async fn importing_an_issuers_public_keys_changes_nobodys_rights() {
    let issuer = Issuer::start().await;
    let server = Server::on(Database::new().await, START, Some((&issuer.url, "keys"))).await;
    let pasted = only_itself().with(json!({ "jwks": { "keys": [issuer.jwk()] } }));
    server
        .put_rule("jobs", issuer.rule(pasted))
        .await
        .expect(201);
    let owners = json!({ "role": "Owner", "match": { "sub": "ada" } });
    server
        .put_rule("owners", issuer.rule(owners))
        .await
        .expect(201);
    let job = server.with_bearer(&issuer.token(json!({ "roles": ["Signer"] })));
    let owner = server.with_bearer(&issuer.token(json!({ "sub": "ada" })));
    assert_eq!(sign_as_admin(&job).await, 403);

    let public = issuer.jwk().with(json!({ "use": "sig" }));
    server.create("partner", json!({ "keys": [public] })).await;
    assert_eq!(sign_as_admin(&job).await, 403);
    job.post("default/sign", json!({ "claims": {} })).await.ok();
    owner.get("/v1/access-keys").await.ok();
}

#[tokio::test]
async fn a_copy_of_our_jwks_that_keeps_its_header_gives_no_role_under_any_host_name() {
    let (server, mirror) = (Server::start().await, Issuer::start().await);
    let replica = Server::on(server.database.clone(), START, None).await;
    let name_at = async |api: &Api, path: &str| api.get(path).await.header(INSTALLATION).to_owned();
    let ours = name_at(&server, "/.well-known/jwks.json").await;
    let discovery = "/oidc/default/.well-known/openid-configuration";
    assert_eq!(name_at(&replica, discovery).await, ours);
    let theirs = name_at(&*Server::start().await, discovery).await;

    for (name, issuer, status) in [(ours, mirror, 403), (theirs, Issuer::start().await, 200)] {
        *issuer.headers.lock().unwrap() = format!("{INSTALLATION}: {name}\r\n");
        let rule = server.put_rule("jobs", issuer.rule(json!({}))).await;
        assert!(rule.status < 300);
        let caller = server.with_bearer(&issuer.token(json!({})));
        assert_eq!(sign_as_admin(&caller).await, status);
    }
}

/// A limited rule `a` that fetches, before a rule `b` with pasted keys and these members.
async fn strict_before(issuer: &Issuer, members: Value) -> (Server, Api) {
    let server = Server::start().await;
    let pasted = members.with(json!({ "jwks": { "keys": [issuer.jwk()] } }));
    server
        .put_rule("a", issuer.rule(only_itself()))
        .await
        .expect(201);
    server.put_rule("b", issuer.rule(pasted)).await.expect(201);
    let caller = server.with_bearer(&issuer.token(json!({})));
    (server, caller)
}

#[tokio::test]
async fn while_a_strict_rules_source_fails_no_looser_rule_decides_a_call_that_uses_keys() {
    let issuer = Issuer::start().await;
    issuer.is_down.store(true, Ordering::SeqCst);
    let (server, caller) = strict_before(&issuer, json!({})).await;
    assert_eq!(sign_as_admin(&caller).await, 503);
    caller.get("/v1/whoami").await.ok();

    issuer.is_down.store(false, Ordering::SeqCst);
    eventually("the strict rule decides again", async || {
        server.let_pass(10).await;
        let status = sign_as_admin(&caller).await;
        assert_ne!(status, 200);
        status == 403
    })
    .await;
}

#[tokio::test]
async fn but_one_with_the_same_limits_does() {
    let issuer = Issuer::start().await;
    issuer.is_down.store(true, Ordering::SeqCst);
    let (_server, caller) = strict_before(&issuer, only_itself()).await;
    caller
        .post("default/sign", json!({ "claims": {} }))
        .await
        .ok();
    assert_eq!(sign_as_admin(&caller).await, 403);
}

#[tokio::test]
async fn nor_does_a_looser_rule_decide_for_a_new_key_that_the_failing_source_has_not_seen() {
    let (issuer, next) = (Issuer::start().await, Issuer::start().await);
    let (server, caller) = strict_before(&issuer, json!({})).await;
    assert_eq!(sign_as_admin(&caller).await, 403);

    issuer.is_down.store(true, Ordering::SeqCst);
    let new_key = next.jwk().with(json!({ "kid": "new" }));
    let pasted = json!({ "jwks": { "keys": [new_key] } });
    server.put_rule("b", issuer.rule(pasted)).await.ok();
    let claims = token_part(&issuer.token(json!({})), 1).to_string();
    let caller = server.with_bearer(&next.sign_as("new", &claims));
    assert_eq!(sign_as_admin(&caller).await, 503);
}

#[tokio::test]
async fn nor_while_the_source_gives_no_keys_or_a_damaged_copy_of_the_tokens_key() {
    let other = Issuer::start().await.jwk().with(json!({ "kid": "other" }));
    let damaged = other.with(json!({ "kid": "a", "x": "AA" }));
    for (keys, status) in [
        (vec![], 503),
        (vec![other.clone(), damaged], 503),
        (vec![other], 200),
    ] {
        let issuer = Issuer::start().await;
        issuer.hides_its_key.store(true, Ordering::SeqCst);
        *issuer.other_keys.lock().unwrap() = keys;
        let (server, caller) = strict_before(&issuer, json!({})).await;
        eventually("both sources are up to date", async || {
            server.let_pass(10).await;
            let got = sign_as_admin(&caller).await;
            assert!([503, status].contains(&got), "{got}");
            got == 200 || (status == 503 && issuer.jwks_fetches() > 2)
        })
        .await;
    }
}

#[tokio::test]
async fn nor_while_an_earlier_rule_is_unreadable() {
    let issuer = Issuer::start().await;
    let (server, _) = strict_before(&issuer, json!({})).await;
    let damage = "UPDATE records SET sealed = 'x' WHERE kind = 'trust_rule' AND name = 'rule:a'";
    server.database.execute(damage).await;
    let server = server.restart_at(START).await;
    let caller = server.with_bearer(&issuer.token(json!({})));
    assert_eq!(sign_as_admin(&caller).await, 503);
    server.delete("/v1/trust-rules/a").await.expect(204);
    assert_eq!(sign_as_admin(&caller).await, 200);
}

#[tokio::test]
async fn rules_that_one_token_can_match_with_other_limits_are_warned_of() {
    let (server, issuer) = (Server::with_keyset(json!({})).await, Issuer::start().await);
    let strict = only_itself().with(json!({ "role": "Signer:k" }));
    server.put_rule("a", issuer.rule(strict)).await.expect(201);
    for (members, expected) in [
        (json!({ "match": { "sub": "other:*" } }), None),
        (json!({ "audience": "other" }), None),
        (json!({ "role": "Signer:default" }), None),
        (json!({ "role": "Reader" }), None),
        (only_itself(), None),
        (json!({ "role": "Signer:missing" }), Some("noSuchKeyset")),
        (
            json!({ "match": { "team": "x" } }),
            Some("overlappingRules"),
        ),
        (
            json!({ "match": { "sub": "job:1" } }),
            Some("overlappingRules"),
        ),
    ] {
        let put = server.put_rule("b", issuer.rule(members.clone())).await;
        assert!(put.status < 300);
        assert_eq!(
            put.json.warning_codes(),
            Vec::from_iter(expected),
            "{members}"
        );
    }
    let delete = server.request("DELETE", "/v1/trust-rules/a");
    let deleted = Answer::of(delete.header("prefer", "return=representation")).await;
    assert_eq!(deleted.ok().warning_codes(), ["overlappingRules"]);
}
