//! Outside issuers: `--jwks-token`, SPIFFE bundles, the state of a source, and `explainToken`.

use std::sync::atomic::Ordering;

use crate::support::*;

async fn explain(server: &Api, token: &str) -> Value {
    server
        .post("/v1/explainToken", json!({ "token": token }))
        .await
        .ok()
}

async fn status_of(server: &Api, token: &str) -> u16 {
    server.with_bearer(token).get("/v1/whoami").await.status
}

#[tokio::test]
async fn only_the_paired_url_gets_the_files_token_and_the_file_is_read_anew() {
    let (database, issuer) = (Database::sqlite(), Issuer::start().await);
    let (file, uri) = (
        database.path("secret-file"),
        format!("{}/jwks?a=b", issuer.url),
    );
    let pair = format!("{uri}={}", file.display());
    let server = Process::start(command(&database).env("POLICY_KEYS_JWKS_TOKEN", pair)).await;
    let source_after_a_fetch = async |uri: &str| {
        assert!(
            server
                .put_rule("jobs", issuer.rule(json!({ "jwksUri": uri })))
                .await
                .status
                < 300
        );
        status_of(&server, &issuer.token(json!({}))).await;
        server.get("/v1/trust-rules/jobs").await.ok()["source"].clone()
    };
    let last_request = || {
        issuer
            .requests
            .lock()
            .unwrap()
            .last()
            .unwrap()
            .to_lowercase()
    };

    let source = source_after_a_fetch(&uri).await;
    assert_eq!(source["state"], "failing");
    assert!(
        source["error"].text().contains("--jwks-token")
            && !source.to_string().contains("secret-file")
    );
    for content in ["first-token", "second-token"] {
        std::fs::write(&file, format!("\u{feff}{content}\r\n")).unwrap();
        source_after_a_fetch(&format!("{uri}&c")).await;
        assert!(!last_request().contains("authorization"));
        assert_eq!(source_after_a_fetch(&uri).await["state"], "ok");
        assert!(last_request().contains(&format!("authorization: bearer {content}\n")));
    }
    assert!(!server.stop().await.contains("first-token"));
}

#[tokio::test]
async fn a_spiffe_bundle_gives_its_jwt_keys_alone() {
    let (server, issuer) = (Server::with_keyset(json!({})).await, Issuer::start().await);
    for (usage, status) in [("jwt-svid", 200), ("x509-svid", 401)] {
        let other = Issuer::start()
            .await
            .jwk()
            .with(json!({ "kid": "other", "use": "jwt-svid" }));
        let jwks = json!({ "keys": [issuer.jwk().with(json!({ "use": usage })), other] });
        assert!(
            server
                .put_rule("jobs", issuer.rule(json!({ "jwks": jwks })))
                .await
                .status
                < 300
        );
        assert_eq!(status_of(&server, &issuer.token(json!({}))).await, status);
    }
    let bundle = std::fs::read_to_string(in_repository(
        "tests/fixtures/inputs/spiffe-bundle-rsa.json",
    ));
    server
        .post("k/importJwks", json!({ "key": bundle.unwrap() }))
        .await
        .ok();
    let keys = server.get("k").await.ok()["keys"].clone();
    assert_eq!(
        (keys.each("kid"), keys.each("use")),
        (vec!["r1"], vec!["sig"])
    );
}

#[tokio::test]
async fn a_failing_source_shows_in_its_rule_and_a_metric_and_makes_an_unknown_kid_a_503() {
    let (server, issuer) = (Server::start().await, Issuer::start().await);
    server
        .put_rule("jobs", issuer.rule(json!({})))
        .await
        .expect(201);
    let payload = token_part(&issuer.token(json!({})), 1).to_string();
    let (known, unknown) = (issuer.sign(&payload), issuer.sign_as("new", &payload));
    let series = format!(r#"issuer_reachable{{issuer="{}"}}"#, issuer.url);
    for (is_down, state, of_unknown, metric) in [
        (false, "ok", 401, 1.0),
        (true, "failing", 503, 0.0),
        (false, "ok", 401, 1.0),
    ] {
        issuer.is_down.store(is_down, Ordering::SeqCst);
        server.tick(10);
        assert_eq!(status_of(&server, &unknown).await, of_unknown);
        assert_eq!(status_of(&server, &known).await, 200);
        assert_eq!(server.metric(&series).await, Some(metric));
        let rule = server.get("/v1/trust-rules/jobs").await.ok();
        assert_eq!(rule["source"]["state"], state);
        assert_eq!(
            rule["source"]["fetchedAt"],
            server.now() - 10 * i64::from(is_down)
        );
        assert_eq!(rule["source"]["error"].is_string(), is_down);
        server.put_rule("jobs", rule).await.ok();
    }
    assert_eq!(
        server.get("/v1/audit?action=trustRule.update").await.ok()["value"],
        json!([])
    );
}

#[tokio::test]
async fn explain_token_names_the_claim_that_does_not_fit_and_is_no_use_of_the_rule() {
    let (server, issuer) = (Server::start().await, Issuer::start().await);
    let rules = [
        (
            "a",
            json!({ "match": { "sub": "job:*", "/k8s/ns": "shop" } }),
        ),
        ("b", json!({ "audience": "other", "role": "Reader" })),
        (
            "elsewhere",
            json!({ "issuer": "https://elsewhere.invalid", "jwks": { "keys": [issuer.jwk()] } }),
        ),
    ];
    for (name, members) in rules {
        server
            .put_rule(name, issuer.rule(members))
            .await
            .expect(201);
    }
    let good = issuer.token(json!({ "k8s": { "ns": "shop" } }));
    let explained = explain(&server, &format!("Bearer {good}\n")).await;
    assert_eq!(explained["roles"], json!(["Signer"]));
    assert_eq!(explained["rules"].each("name"), ["a", "b"]);
    assert_eq!(explained["rules"][0], json!({ "name": "a", "fits": true }));
    assert_eq!(explained["rules"][1]["check"], "wrongAudience");
    assert_eq!(explained.get("check"), None);
    assert_eq!(
        server.get("/v1/trust-rules/a").await.ok().get("lastUsedAt"),
        None
    );

    let cases = [
        (
            issuer.token(json!({ "k8s": { "ns": "bank" } })),
            "noRuleMatches",
            "/k8s/ns",
        ),
        (
            issuer.token(json!({ "aud": "api" })),
            "wrongAudience",
            "'aud'",
        ),
        (issuer.token(json!({ "exp": START })), "expired", "'exp'"),
        (
            issuer.token(json!({ "iss": "https://unknown.invalid" })),
            "unknownIssuer",
            "'iss'",
        ),
        (
            format!("{}AAAA", &good[..good.len() - 4]),
            "badSignature",
            "signature",
        ),
        ("nonsense".to_owned(), "malformed", "JWT"),
    ];
    for (token, check, cause) in cases {
        let explained = explain(&server, &token).await;
        assert_eq!(
            (&explained["roles"], explained["check"].text()),
            (&json!([]), check)
        );
        assert!(explained["message"].text().contains(cause), "{explained}");
    }
}
