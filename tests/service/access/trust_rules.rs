//! Trust rules: workloads that call with the token that their platform gave them.

use std::sync::atomic::Ordering;

use crate::support::*;

const RULES: &str = "/v1/trust-rules";

async fn with_rule(members: Value) -> (Server, Issuer) {
    let (server, issuer) = (Server::start().await, Issuer::start().await);
    server
        .put_rule("jobs", issuer.rule(members))
        .await
        .expect(201);
    (server, issuer)
}

/// Who the bearer is taken to be, or else the status.
async fn actor(server: &Api, token: &str) -> String {
    let answer = server.with_bearer(token).get("/v1/whoami").await;
    let status = answer.status.to_string();
    answer.json["actor"].as_str().map_or(status, str::to_owned)
}

/// A rule without what the service adds to it.
fn settings(mut rule: Value) -> Value {
    rule.as_object_mut()
        .unwrap()
        .retain(|name, _| !["source", "etag"].contains(&name.as_str()));
    rule
}

#[tokio::test]
async fn a_rule_is_made_shown_replaced_whole_and_deleted_and_each_step_is_audited() {
    let (server, issuer) = (Server::start().await, Issuer::start().await);
    let rule = issuer.rule(json!({ "limits": { "claims": { "sub": { "from": "/a/0" } } } }));
    let shown = settings(server.put_rule("Jobs", rule.clone()).await.expect(201));
    assert_eq!(shown, rule.with(json!({ "name": "Jobs" })));
    let server = server.restart_at(START).await;
    let listed = server.get(RULES).await.ok()["value"].items().to_vec();
    assert_eq!(listed.len(), 1);
    assert_eq!(settings(listed[0].clone()), shown);
    assert_eq!(
        settings(server.put_rule("JOBS", listed[0].clone()).await.ok()),
        shown
    );

    let reader = issuer.rule(json!({ "role": " reader" }));
    let replaced = settings(server.put_rule("jobs", reader).await.ok());
    assert_eq!(
        replaced,
        issuer.rule(json!({ "name": "Jobs", "role": "Reader" }))
    );
    let path = format!("{RULES}/jobs");
    assert_eq!(settings(server.get(&path).await.ok()), replaced);
    server
        .delete(&format!("{path}?dryRun=true"))
        .await
        .invalid("dry run");
    server.delete(&path).await.expect(204);
    server.get(&path).await.error(404, "trustRuleNotFound");
    server.delete(&path).await.error(404, "trustRuleNotFound");

    let events = server.get("/v1/audit?actor=master:_master").await.ok()["value"].clone();
    assert_eq!(
        events.each("action"),
        ["trustRule.delete", "trustRule.update", "trustRule.create"]
    );
    assert_eq!(events.each("trustRule"), ["Jobs"; 3]);
    assert_eq!(
        events[0]["changes"]["role"],
        json!({ "from": "Reader", "to": null })
    );
    assert_eq!(
        events[1]["changes"],
        json!({
            "role": { "from": "Signer", "to": "Reader" },
            "limits": { "from": rule["limits"], "to": null },
        })
    );
}

#[tokio::test]
async fn a_slip_in_a_rule_is_refused() {
    let (server, issuer) = (Server::start().await, Issuer::start().await);
    let public = json!({ "keys": [issuer.jwk()] });
    let text_of = |name| String::from_utf8(fixture(name)).unwrap();
    for (members, cause) in [
        (json!({ "issuer": null }), "'issuer'"),
        (json!({ "issuer": "http://login.example" }), "https"),
        (json!({ "audience": " " }), "'audience'"),
        (json!({ "role": "Janitor" }), "'role'"),
        (json!({ "role": "Signer:" }), "'role'"),
        (json!({ "role": "Owner", "limits": {} }), "'limits'"),
        (json!({ "limit": {} }), "'limit'"),
        (
            json!({ "limits": { "claims": { "a": { "from": "" } } } }),
            "empty",
        ),
        (json!({ "name": "other" }), "'name'"),
        (json!({ "match": null }), "'match'"),
        (json!({ "match": {} }), "must bind"),
        (
            json!({ "match": { "aud": "a", "/iss": "b", "/aud/0": "c" } }),
            "must bind",
        ),
        (json!({ "match": { "sub": ["a", "*"] } }), "must bind"),
        (
            json!({ "match": { "sub": "repo:*:ref" } }),
            "only at the end",
        ),
        (json!({ "match": { "sub": "**" } }), "only at the end"),
        (json!({ "match": { "sub": "a", "b": [] } }), "empty"),
        (json!({ "match": { "sub": "a", "b": null } }), "'b'"),
        (json!({ "match": { "a": { "b": "c" } } }), "pointer"),
        (json!({ "match": { "/a~b": "c" } }), "~0"),
        (json!({ "match": { "scope": "a b" } }), "one word"),
        (json!({ "jwksUri": "" }), "'jwksUri'"),
        (
            json!({ "jwksUri": "https://secret@keys.example" }),
            "user name",
        ),
        (
            json!({ "jwks": { "keys": [issuer.jwk(), { "keys": [fixture_json("rsa.jwk")] }] } }),
            "public",
        ),
        (
            json!({ "jwks": { "keys": [issuer.jwk().with(json!({ "pem": text_of("pkcs8.pem") }))] } }),
            "public",
        ),
        (json!({ "jwksUri": "http://keys.example" }), "https"),
        (
            json!({ "jwks": public, "jwksUri": issuer.url }),
            "'jwksUri'",
        ),
        (json!({ "jwks": { "keys": [] } }), "'jwks'"),
        (json!({ "jwks": issuer.jwk() }), "'keys'"),
        (
            json!({ "jwks": { "keys": [issuer.jwk(), fixture_json("rsa.jwk")] } }),
            "public",
        ),
        (
            json!({ "jwks": { "keys": [{ "kty": "oct", "k": "c2VjcmV0" }] } }),
            "public",
        ),
        (json!({ "caCertificate": "" }), "'caCertificate'"),
        (
            json!({ "caCertificate": text_of("public.pem") }),
            "'caCertificate'",
        ),
        (
            json!({ "caCertificate": "-----BEGIN PRIVATE KEY-----" }),
            "no private key",
        ),
    ] {
        server
            .put_rule("r", issuer.rule(members))
            .await
            .invalid(cause);
    }
    server
        .put_rule("a.b", issuer.rule(json!({})))
        .await
        .invalid("name");
    assert_eq!(server.get(RULES).await.ok()["value"], json!([]));
}

#[tokio::test]
async fn every_claim_of_match_must_fit() {
    let conditions = json!({
        "sub": "job:*",
        "/k8s.io/a~1b/1": "shop",
        "https://example/groups": ["ops", "dev"],
        "scope": "keys.sign",
        "id": 74,
        "verified": "true",
    });
    let (server, issuer) = with_rule(json!({ "match": conditions })).await;
    let good = json!({
        "k8s.io": { "a/b": ["x", "shop"] },
        "https://example/groups": ["hr", 1, "dev"],
        "scope": "openid keys.sign",
        "id": "74",
        "verified": true,
    });
    for more in [json!({}), json!({ "id": 74, "aud": ["a", "keys"] })] {
        let token = issuer.token(good.with(more));
        assert_eq!(actor(&server, &token).await, "rule:jobs/job:1");
    }
    for other in [
        json!({ "sub": "job:1 x" }),
        json!({ "sub": "Job:1" }),
        json!({ "sub": null }),
        json!({ "k8s.io": { "a/b": ["shop"] } }),
        json!({ "https://example/groups": "hr dev" }),
        json!({ "https://example/groups": [["dev"]] }),
        json!({ "scope": "keys.sign2" }),
        json!({ "id": 74.0 }),
        json!({ "verified": false }),
    ] {
        let caller = server.with_bearer(&issuer.token(good.with(other)));
        let message = caller.get("/v1/whoami").await.error(403, "forbidden");
        assert!(message.contains("no rule matches"), "{message}");
    }
}

#[tokio::test]
async fn from_copies_a_claim_of_the_callers_token_exactly_and_one_budget_serves_the_rule() {
    let claims = json!({ "sub": { "from": "sub" }, "pod": { "from": "/k8s/pod" } });
    let (server, issuer) =
        with_rule(json!({ "limits": { "claims": claims, "perSecond": 1 } })).await;
    let sign = async |token: &str, claims| {
        let caller = server.with_bearer(token);
        caller
            .post("default/sign", json!({ "claims": claims }))
            .await
    };
    let long_number = r#""sub":"job:1","pod":123456789012345678901234567890"#;
    let token = issuer.sign(&format!(
        r#"{{"iss":"{}","aud":"keys","exp":{},"sub":"job:1","k8s":{{{long_number}}}}}"#,
        issuer.url,
        START + 1
    ));
    sign(&token, json!({ "sub": "job:2" }))
        .await
        .error(403, "claimNotAllowed");
    let lacking = sign(&issuer.token(json!({})), json!({ "pod": 1 })).await;
    assert!(lacking.error(403, "claimNotAllowed").contains("'/k8s/pod'"));
    let signed = sign(&token, json!({})).await.ok();
    let payload = decode(signed["token"].text().split('.').nth(1).unwrap());
    assert!(String::from_utf8(payload).unwrap().contains(long_number));

    let another = issuer.token(json!({ "sub": "job:2", "k8s": { "pod": 2 } }));
    sign(&another, json!({})).await.error(429, "rateLimited");
    server.set_time(START + 1).await;
    sign(&token, json!({})).await.error(401, "unauthenticated");
}

#[tokio::test]
async fn the_first_rule_whose_role_may_make_the_call_decides_and_then_the_roles_claim() {
    let issuer = Issuer::start().await;
    let server = Server::on(Database::new().await, START, Some((&issuer.url, "flag"))).await;
    for (name, members) in [
        ("a", json!({ "role": "Reader" })),
        ("b", json!({ "limits": {} })),
        ("C", json!({})),
    ] {
        server
            .put_rule(name, issuer.rule(members))
            .await
            .expect(201);
    }
    let owner = json!({ "roles": ["Janitor", "Contributor"] });
    let for_both = issuer.token(owner.with(json!({ "aud": ["keys", "flag"] })));
    let caller = server.with_bearer(&for_both);
    assert_eq!(
        caller.get("/v1/whoami").await.ok(),
        json!({ "actor": "rule:a/job:1", "roles": ["Reader", "Signer", "Contributor"], "rules": ["a", "b", "C"], "limits": {} })
    );
    let body = json!({ "claims": { "sub": "a" } });
    caller
        .post("default/sign", body)
        .await
        .error(403, "claimNotAllowed");
    caller
        .post("default/encrypt", json!({}))
        .await
        .error(403, "forbidden");
    caller.create("k", json!({})).await;
    let events = server.get("/v1/audit?keyset=k").await.ok();
    assert_eq!(events["value"][0]["actor"], "oidc:job:1");

    let for_the_rules = server.with_bearer(&issuer.token(owner.clone()));
    for_the_rules.delete("k").await.error(403, "forbidden");
    let for_the_flag = server.with_bearer(&issuer.token(owner.with(json!({ "aud": "flag" }))));
    assert_eq!(
        for_the_flag.get("/v1/whoami").await.ok(),
        json!({ "actor": "oidc:job:1", "roles": ["Contributor"] })
    );
}

#[tokio::test]
async fn a_rule_trusts_only_its_own_keys_though_others_name_its_issuer() {
    let (server, one) = with_rule(json!({})).await;
    let (two, three) = (Issuer::start().await, Issuer::start().await);
    let by_uri =
        json!({ "jwksUri": format!("{}/jwks", two.url), "match": { "sub": ["two", "job:*"] } });
    let given = json!({ "jwks": { "keys": [three.jwk()] }, "role": "Owner" });
    server.put_rule("two", one.rule(by_uri)).await.expect(201);
    server
        .put_rule("a-three", one.rule(given))
        .await
        .expect(201);
    let as_one = |issuer: &Issuer, sub| issuer.token(json!({ "iss": one.url, "sub": sub }));
    assert_eq!(
        actor(&server, &as_one(&one, "job:1")).await,
        "rule:jobs/job:1"
    );
    assert_eq!(
        actor(&server, &as_one(&two, "job:1")).await,
        "rule:two/job:1"
    );
    assert_eq!(
        actor(&server, &as_one(&three, "job:1")).await,
        "rule:a-three/job:1"
    );
    assert_eq!(actor(&server, &as_one(&one, "two")).await, "403");
    assert_eq!(
        actor(&server, &as_one(&Issuer::start().await, "job:1")).await,
        "401"
    );
    assert_eq!(three.jwks_fetches(), 0);
}

#[tokio::test]
async fn rules_share_their_fetches_and_an_unknown_issuer_causes_none() {
    let (server, issuer) = with_rule(json!({ "match": { "sub": "x" } })).await;
    let stranger = Issuer::start().await;
    for name in ["a", "b", "c"] {
        let rule = issuer.rule(json!({ "match": { "sub": name } }));
        server.put_rule(name, rule).await.expect(201);
        let token = issuer.token(json!({ "sub": name }));
        assert_eq!(actor(&server, &token).await, format!("rule:{name}/{name}"));
        assert_eq!(actor(&server, &stranger.token(json!({}))).await, "401");
    }
    assert_eq!(issuer.jwks_fetches(), 1);
    let has_an_agent = |head: &String| head.contains("user-agent: policy-keys/");
    assert!(issuer.requests.lock().unwrap().iter().all(has_an_agent));
    assert!(stranger.requests.lock().unwrap().is_empty());
}

#[tokio::test]
async fn a_silent_source_holds_up_no_other_even_of_the_same_issuer() {
    let (database, issuer, silent) = (
        Database::new().await,
        Issuer::start().await,
        Issuer::start().await,
    );
    silent.is_silent.store(true, Ordering::SeqCst);
    let server = Process::on(&database).await;
    let first = issuer.rule(json!({ "jwksUri": format!("{}/jwks", silent.url) }));
    server.put_rule("a", first).await.expect(201);
    server
        .put_rule("b", issuer.rule(json!({})))
        .await
        .expect(201);
    let of_silent = silent.token(json!({ "iss": issuer.url }));
    let (waited, ()) = tokio::join!(actor(&server, &of_silent), async {
        eventually("it is asked", async || silent.jwks_fetches() > 0).await;
        assert_eq!(
            actor(&server, &issuer.token(json!({}))).await,
            "rule:b/job:1"
        );
        silent.is_silent.store(false, Ordering::SeqCst);
    });
    // Its fetch was still under way when the other caller had been answered.
    assert_eq!(waited, "rule:a/job:1");
}

#[tokio::test]
async fn a_change_to_a_rule_holds_for_tokens_already_seen_and_calls_that_are_waiting() {
    let (server, issuer) = with_rule(json!({})).await;
    let caller = server.with_bearer(&issuer.token(json!({})));
    let item = json!({ "claims": { "sub": "a" } });
    for (members, code) in [
        (json!({ "limits": {} }), "claimNotAllowed"),
        (json!({ "role": "Signer:other" }), "forbidden"),
        (json!({ "match": { "sub": "other" } }), "forbidden"),
    ] {
        server.put_rule("jobs", issuer.rule(json!({}))).await.ok();
        caller.sign("default").await;
        let paused = server.running.pause_signing().await;
        let (waited, ()) = tokio::join!(caller.post("default/sign", item.clone()), async {
            eventually("it waits", async || server.running.waiting_to_sign() == 1).await;
            server.put_rule("jobs", issuer.rule(members)).await.ok();
            drop(paused);
        });
        waited.error(403, code);
        caller
            .post("default/sign", item.clone())
            .await
            .error(403, code);
    }
    server.delete(&format!("{RULES}/jobs")).await.expect(204);
    caller
        .post("default/sign", item)
        .await
        .error(401, "unauthenticated");
    assert_eq!(issuer.jwks_fetches(), 1);
}

#[tokio::test]
async fn no_rule_grants_a_role_to_a_key_whose_private_half_is_in_a_keyset() {
    let (server, issuer) = with_rule(json!({})).await;
    let caller = server.with_bearer(&issuer.token(json!({})));
    caller.sign("default").await;
    server.create("k", json!({})).await;
    server.post("k/importKey", issuer.private_key()).await.ok();
    server.set_status("k", "a", "disabled").await;
    for name in ["k", "k.bak"] {
        let message = caller.get("/v1/whoami").await.error(403, "forbidden");
        assert!(message.contains("this service holds"), "{message}");
        server.delete(name).await.expect(204);
    }
    caller.sign("default").await;
}

#[tokio::test]
async fn nor_to_one_that_was_there_only_while_it_was_fetched() {
    let (server, issuer) = (Server::start().await, Issuer::start().await);
    issuer.is_silent.store(true, Ordering::SeqCst);
    server
        .put_rule("jobs", issuer.rule(json!({})))
        .await
        .expect(201);
    eventually("it is asked", async || {
        !issuer.requests.lock().unwrap().is_empty()
    })
    .await;
    server.create("k", json!({})).await;
    server.post("k/importKey", issuer.private_key()).await.ok();
    for name in ["k", "k.bak"] {
        server.delete(name).await.expect(204);
    }
    issuer.is_silent.store(false, Ordering::SeqCst);
    assert_eq!(actor(&server, &issuer.token(json!({}))).await, "403");
}

#[tokio::test]
async fn an_admin_cannot_become_an_owner_through_our_own_keyset_under_another_issuer() {
    let (database, forger) = (Database::new().await, Issuer::start().await);
    let port = reserve_port();
    let issuer = format!("http://localhost:{port}/oidc/k");
    let listen = format!("127.0.0.1:{port}");
    let flags = [
        "--listen",
        &listen,
        "--oidc-issuer",
        &issuer,
        "--oidc-audience",
        "keys",
    ];
    let first = Process::on(&database).await;
    let key = forger.jwk().with(json!({ "use": "sig" }));
    first
        .create("k", json!({ "issuer": issuer, "keys": [key] }))
        .await;
    first.stop().await;

    let server = Process::start(command(&database).args(flags)).await;
    let token = forger.token(json!({ "iss": issuer, "roles": ["Owner"] }));
    let answer = server.with_bearer(&token).get("/v1/access-keys").await;
    assert!(
        answer
            .error(403, "forbidden")
            .contains("this service holds")
    );
}

#[tokio::test]
async fn the_log_says_which_check_failed_for_which_issuer_and_which_key_is_unreadable() {
    let (database, issuer) = (Database::new().await, Issuer::start().await);
    *issuer.other_keys.lock().unwrap() = vec![
        json!({ "kty": "EC", "crv": "secp256k1", "kid": "odd", "x": "AA", "y": "AA" }),
        json!({ "kty": "EC", "use": "enc", "alg": "ECDH-1PU", "kid": "not for us" }),
    ];
    let server = Process::on(&database).await;
    server
        .put_rule("jobs", issuer.rule(json!({})))
        .await
        .expect(201);
    let forged = Issuer::start().await.token(json!({ "iss": issuer.url }));
    let mut tokens = Vec::new();
    for (token, check) in [
        (
            issuer.token(json!({ "iss": "https://a\nb" })),
            "unknownIssuer",
        ),
        (issuer.token(json!({ "aud": "other" })), "wrongAudience"),
        (
            issuer.token(json!({ "iss": format!("{}/", issuer.url) })),
            "wrongIssuer",
        ),
        (issuer.token(json!({ "exp": 1 })), "expired"),
        (issuer.token(json!({ "exp": null })), "noExpiry"),
        (issuer.token(json!({ "sub": "x" })), "noRuleMatches"),
        (issuer.token(json!({})), "role"),
        (forged, "badSignature"),
    ] {
        let field = format!(r#""check":"{check}""#);
        // The log takes only so many refusals a second.
        eventually("it is logged", async || {
            assert!(server.with_bearer(&token).get("").await.status >= 401);
            server.output().contains(&field)
        })
        .await;
        let named = token_part(&token, 1)["iss"].text().replace('\n', "");
        assert_eq!(server.wait_for_log(&field).await["issuer"], named);
        tokens.push(token);
    }
    let unreadable = server.logged("cannot read one of the issuer's keys");
    assert_eq!(json!(unreadable).each("kid"), ["odd"]);
    let log = server.stop().await;
    assert!(
        tokens
            .iter()
            .all(|token| !log.contains(token.rsplit('.').next().unwrap()))
    );
}

#[tokio::test]
async fn api_keys_can_be_disabled_once_there_is_a_rule_and_rules_travel_in_backups() {
    let (source, issuer) = (Database::new().await, Issuer::start().await);
    let server = Process::on(&source).await;
    run(command(&source).arg("--disable-api-keys")).fails("no way in");
    let rule = issuer.rule(json!({ "role": "Owner" }));
    server.put_rule("ops", rule).await.expect(201);

    let target = Database::new().await;
    run(command(&source).arg("backup").arg(target.path("backup"))).ok();
    let backup = std::fs::read_to_string(target.path("backup")).unwrap();
    assert!(backup.starts_with("policy-keys-backup 2 "));
    run(command(&target).args(["restore", "backup"])).ok();
    let server = Process::start(command(&target).arg("--disable-api-keys")).await;
    server.get(RULES).await.error(403, "forbidden");
    let owner = server.with_bearer(&issuer.token(json!({})));
    assert_eq!(owner.get(RULES).await.ok()["value"].each("name"), ["ops"]);
}

#[tokio::test]
async fn a_damaged_rule_grants_nothing_is_named_and_can_be_put_again() {
    let (server, issuer) = with_rule(json!({})).await;
    let damage = "UPDATE records SET sealed = 'x' WHERE kind = 'trust_rule'";
    server.database.execute(damage).await;
    let server = server.restart_at(START).await;
    let token = issuer.token(json!({}));
    assert_eq!(actor(&server, &token).await, "401");
    assert_eq!(
        server.get(RULES).await.ok().warning_codes(),
        ["unreadableTrustRule"]
    );
    assert_eq!(server.metric("damaged_records").await, Some(1.0));
    server
        .put_rule("jobs", issuer.rule(json!({})))
        .await
        .expect(201);
    assert_eq!(actor(&server, &token).await, "rule:jobs/job:1");
}

#[tokio::test]
async fn a_deleted_rule_stays_deleted_when_the_database_goes_back() {
    let (server, issuer) = with_rule(json!({})).await;
    server.database.save_tables().await;
    server.delete(&format!("{RULES}/jobs")).await.expect(204);
    server.database.put_tables_back().await;
    server.running.run_background_now().await;
    assert_eq!(server.metric("history_replaced_total").await, Some(1.0));
    assert_eq!(actor(&server, &issuer.token(json!({}))).await, "401");

    let server = server.restart_at(START).await;
    assert_eq!(server.get(RULES).await.ok()["value"], json!([]));
    let events = server.get("/v1/audit?action=trustRule.delete").await.ok();
    assert_eq!(events["value"].each("actor"), ["system"]);
}

#[tokio::test]
async fn there_are_at_most_a_thousand_rules() {
    let (server, issuer) = with_rule(json!({})).await;
    for number in 1..1000 {
        let name = format!("r{number}");
        server
            .put_rule(&name, issuer.rule(json!({})))
            .await
            .expect(201);
    }
    let reader = issuer.rule(json!({ "role": "Reader" }));
    server
        .put_rule("more", reader.clone())
        .await
        .error(400, "limitExceeded");
    server.put_rule("jobs", reader).await.ok();
}

#[tokio::test]
async fn a_rule_keeps_its_turn_when_a_looser_source_learns_of_a_new_key_first() {
    for looser_is_the_flag in [true, false] {
        let issuer = Issuer::start().await;
        let oidc = looser_is_the_flag.then_some((issuer.url.as_str(), "keys"));
        let server = Server::on(Database::new().await, START, oidc).await;
        let limited = issuer.rule(json!({ "limits": {} }));
        server.put_rule("a", limited).await.expect(201);
        if !looser_is_the_flag {
            let jwks_uri = format!("{}/jwks", issuer.url);
            let looser = issuer.rule(json!({ "jwksUri": jwks_uri, "match": { "sub": "j*" } }));
            server.put_rule("b", looser).await.expect(201);
        }
        let bearer = |kid, sub| {
            let claims = token_part(&issuer.token(json!({ "sub": sub, "roles": ["Signer"] })), 1);
            server.with_bearer(&issuer.sign_as(kid, &claims.to_string()))
        };
        let as_an_admin = json!({ "claims": { "admin": true } });
        for kid in ["a", "new"] {
            let unlimited = bearer(kid, "jane");
            unlimited
                .post("default/sign", as_an_admin.clone())
                .await
                .ok();
            let refused = bearer(kid, "job:1")
                .post("default/sign", as_an_admin.clone())
                .await;
            refused.error(403, "claimNotAllowed");
            let new_key = issuer.jwk().with(json!({ "kid": "new" }));
            issuer.other_keys.lock().unwrap().push(new_key);
            server.set_time(server.now() + 10).await;
        }
    }
}

#[tokio::test]
async fn a_token_that_expires_while_its_call_waits_signs_nothing() {
    let (server, issuer) = with_rule(json!({})).await;
    let bearer = server.with_bearer(&issuer.token(json!({ "exp": START + 5 })));
    let held = bearer
        .hold("/v1/keysets/default/sign", r#"{"claims":{}}"#)
        .await;
    server.set_time(START + 5).await;
    assert_eq!(held.finish().await, 401);
}

#[tokio::test]
async fn different_subjects_are_different_actors() {
    let (server, issuer) = with_rule(json!({ "match": { "iat": 1 } })).await;
    let actor_of = async |sub| actor(&server, &issuer.token(json!({ "sub": sub, "iat": 1 }))).await;
    assert_eq!(actor_of(json!(42)).await, "rule:jobs/42");
    let long = "x".repeat(300);
    let first = actor_of(json!(format!("{long}1"))).await;
    assert!(first.len() < 250);
    assert_ne!(first, actor_of(json!(format!("{long}2"))).await);
}

#[tokio::test]
async fn a_remembered_grant_ends_with_the_token_the_rule_or_another_target() {
    let (server, issuer) = with_rule(json!({ "role": "Signer:default" })).await;
    let other = json!({ "role": "Signer:other", "limits": {} });
    server
        .put_rule("other", issuer.rule(other))
        .await
        .expect(201);
    server
        .create(
            "other",
            json!({ "rotation": { "everySeconds": DAY, "alg": "HS256" } }),
        )
        .await;
    let caller = server.with_bearer(&issuer.token(json!({ "exp": START + 10 })));
    let sign = async |id: &str| {
        caller
            .post(&format!("{id}/sign"), json!({ "claims": { "sub": "a" } }))
            .await
    };

    sign("default").await.ok();
    sign("other").await.error(403, "claimNotAllowed");
    sign("default").await.ok();
    let limited = json!({ "role": "Signer:default", "limits": {} });
    server.put_rule("jobs", issuer.rule(limited)).await.ok();
    sign("default").await.error(403, "claimNotAllowed");

    caller.get("/v1/whoami").await.ok();
    server.tick(10);
    caller.get("/v1/whoami").await.error(401, "unauthenticated");
}
