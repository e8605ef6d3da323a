//! `alsoPublish`, and what else relying parties fetch from other sites.

use crate::support::*;

/// A keyset with one key, whose `kid` is the keyset's id.
async fn part(server: &Server, id: &str, settings: Value) {
    server.create(id, settings).await;
    server
        .generate(id, json!({ "kid": id, "nbf": START }))
        .await;
}

async fn join(server: &Server, ids: &[&str]) -> Answer {
    server.patch("k", json!({ "alsoPublish": ids })).await
}

async fn kids(server: &Server) -> String {
    server.jwks("k").await["keys"].each("kid").join(" ")
}

async fn left_out(server: &Server) -> Vec<String> {
    let status = server.get("k/status").await.ok();
    let warnings = status["warnings"].items().iter();
    let warnings = warnings.filter(|it| it["code"] == "notPublished");
    warnings.map(|it| it["message"].text().to_owned()).collect()
}

#[tokio::test]
async fn the_parts_follow_the_own_keys_and_count_in_discovery_and_verify() {
    let server = Server::start().await;
    part(&server, "far", json!({})).await;
    server
        .create("old", json!({ "alsoPublish": ["far"] }))
        .await;
    server
        .generate("old", json!({ "kid": "old", "alg": "EdDSA" }))
        .await;
    for (id, alg, usage, publishes) in [
        ("enc", "ECDH-ES", "enc", true),
        ("hidden", "ECDH-ES", "enc", false),
        ("secret", "HS256", "sig", true),
    ] {
        server
            .create(id, json!({ "publishEncryptionKeys": publishes }))
            .await;
        server
            .generate(id, json!({ "kid": id, "alg": alg, "use": usage }))
            .await;
    }
    part(&server, "k", json!({})).await;

    let joined = join(&server, &["secret", " OLD ", "enc", "hidden", "old"])
        .await
        .ok();
    assert_eq!(
        joined["alsoPublish"],
        json!(["secret", "OLD", "enc", "hidden"])
    );
    assert_eq!(joined.warning_codes(), ["sharedSigners"]);
    let server = server.restart_at(START).await;
    assert_eq!(kids(&server).await, "k old enc");
    let discovery = server
        .get("/oidc/k/.well-known/openid-configuration")
        .await
        .ok();
    assert_eq!(
        discovery["id_token_signing_alg_values_supported"],
        json!(["ES256", "EdDSA"])
    );
    for (id, verdict) in [
        ("k", "valid"),
        ("old", "valid"),
        ("far", "unknownKey"),
        ("secret", "unknownKey"),
    ] {
        assert_eq!(
            server.verdict("k", &server.sign(id).await).await,
            verdict,
            "{id}"
        );
    }
    assert_eq!(token_part(&server.sign("k").await, 0)["kid"], "k");

    server
        .patch("enc", json!({ "alsoPublish": ["k"] }))
        .await
        .ok();
    assert_eq!(
        server.verdict("enc", &server.sign("k").await).await,
        "valid"
    );

    let off = server.patch("k", json!({ "alsoPublish": null })).await.ok();
    assert_eq!(
        (off.get("alsoPublish"), off.warning_codes()),
        (None, vec!["breaksLiveTokens"])
    );
    assert_eq!(kids(&server).await, "k");
}

#[tokio::test]
async fn a_joint_jwks_follows_every_change_and_date_of_its_parts() {
    let server = Server::start().await;
    part(&server, "a", json!({ "maxTokenLifetimeSeconds": 300 })).await;
    part(&server, "k", json!({ "alsoPublish": ["a"] })).await;
    let etag = async || {
        server
            .get("/oidc/k/.well-known/jwks.json")
            .await
            .header("etag")
            .to_owned()
    };
    let (first, token) = (etag().await, server.sign("a").await);
    server.create("unrelated", json!({})).await;
    assert_eq!(etag().await, first);

    server
        .generate("a", json!({ "kid": "b", "nbf": START + 100 }))
        .await;
    server
        .patch("a/keys/a", json!({ "exp": START + 100 }))
        .await
        .expect(204);
    assert_eq!(kids(&server).await, "k a b");
    assert_ne!(etag().await, first);
    server.set_status("a", "a", "disabled").await;
    assert_eq!(server.verdict("k", &token).await, "unknownKey");
    server.set_status("a", "a", "enabled").await;
    assert_eq!(server.verdict("k", &token).await, "valid");
    for (seconds, expected) in [(99, "k a b"), (100, "k b a"), (699, "k b a"), (700, "k b")] {
        server.set_time(START + seconds).await;
        assert_eq!(kids(&server).await, expected);
    }

    server.delete("a").await.expect(204);
    assert_eq!(kids(&server).await, "k");
    assert!(left_out(&server).await[0].contains("'a', which was deleted"));
    let copy = server.get("k").await.ok();
    assert_eq!(server.call("PUT", "k", copy.clone()).await.ok(), copy);
    server.post("a.bak/restore", json!({})).await.ok();
    assert_eq!(
        (kids(&server).await.as_str(), left_out(&server).await.len()),
        ("k b", 0)
    );

    let deleting = server.delete("k?dryRun=true").await.ok();
    assert!(
        deleting["warnings"]
            .each("message")
            .concat()
            .contains("the keys of 'a' leave")
    );
}

#[tokio::test]
async fn only_another_live_keyset_can_be_added_and_at_most_eight() {
    let server = Server::with_keyset(json!({})).await;
    server.create("gone", json!({})).await;
    server.delete("gone").await.expect(204);
    for (name, cause) in [
        ("none", "no keyset 'none'"),
        ("gone.bak", "backup"),
        ("K", "itself"),
        ("a b", "characters"),
    ] {
        join(&server, &["default", name]).await.invalid(cause);
    }
    let itself = json!({ "id": "new", "alsoPublish": ["new"] });
    server.post("", itself).await.invalid("itself");
    let ids = ["a", "b", "c", "d", "e", "f", "g", "h", "i"];
    for id in ids {
        server.create(id, json!({})).await;
    }
    join(&server, &ids).await.error(400, "limitExceeded");
    assert_eq!(server.get("k").await.ok().get("alsoPublish"), None);
    join(&server, &ids[..8]).await.ok();
}

#[tokio::test]
async fn what_would_leak_or_come_back_is_left_out_and_does_not_verify() {
    let server = Server::start().await;
    part(&server, "closed", json!({ "jwksAccess": "key" })).await;
    server.create("twin", json!({})).await;
    server.generate("twin", json!({ "kid": "k" })).await;
    let leaked = |kid: &str| fixture_json("p256.jwk").with(json!({ "kid": kid }));
    server
        .create("copy", json!({ "keys": [leaked("renamed")] }))
        .await;
    let revoked = leaked("revoked").with(json!({ "status": "disabled" }));
    part(&server, "k", json!({ "keys": [revoked] })).await;

    let joined = join(&server, &["closed", "twin", "copy"]).await.ok();
    assert_eq!(
        joined
            .warning_codes()
            .iter()
            .filter(|it| **it == "notPublished")
            .count(),
        3
    );
    assert_eq!(kids(&server).await, "k");
    let messages = left_out(&server).await;
    for (message, cause) in messages
        .iter()
        .zip(["needs a key", "earlier key", "disabled here"])
    {
        assert!(message.contains(cause), "{message}");
    }
    for id in ["closed", "twin", "copy"] {
        assert_ne!(server.verdict("k", &server.sign(id).await).await, "valid");
    }
    server.patch("k", json!({ "jwksAccess": "key" })).await.ok();
    let jwks = server.get("/oidc/k/.well-known/jwks.json").await.ok();
    assert_eq!(jwks["keys"].each("kid"), ["k", "closed"]);
}

#[tokio::test]
async fn closing_the_jwks_of_a_part_warns_that_its_tokens_break_in_the_joint_one() {
    let server = Server::start().await;
    part(&server, "joined", json!({})).await;
    part(&server, "alone", json!({})).await;
    part(&server, "k", json!({ "alsoPublish": ["joined"] })).await;
    let token = server.sign("joined").await;
    for (id, breaks) in [("alone", false), ("joined", true)] {
        assert_eq!(server.verdict("k", &token).await, "valid");
        let closed = server.patch(id, json!({ "jwksAccess": "key" })).await.ok();
        assert_eq!(closed.warning_codes().contains(&"breaksLiveTokens"), breaks);
    }
    assert_ne!(server.verdict("k", &token).await, "valid");
}

#[tokio::test]
async fn with_a_damaged_part_the_jwks_is_not_served_but_the_keyset_works() {
    let server = Server::start().await;
    part(&server, "a", json!({})).await;
    part(&server, "k", json!({ "alsoPublish": ["a"] })).await;
    let database = server.stop().await;
    database
        .execute("UPDATE records SET sealed = (SELECT sealed FROM records WHERE name = 'k') WHERE name = 'a'")
        .await;
    let server = Server::on(database, START, None).await;
    server
        .get("/oidc/k/.well-known/jwks.json")
        .await
        .error(503, "unavailable");
    assert_eq!(server.verdict("k", &server.sign("k").await).await, "valid");
    assert_eq!(
        server.get("k/status").await.ok()["warnings"].each("severity"),
        ["critical"]
    );
    join(&server, &[]).await.ok();
    assert_eq!(kids(&server).await, "k");
}

#[tokio::test]
async fn joining_ml_dsa_to_other_types_warns() {
    let server = Server::with_keyset(json!({})).await;
    server
        .generate("k", json!({ "alg": "ML-DSA-44", "nbf": START }))
        .await;
    let joined = join(&server, &["default"]).await.ok();
    assert_eq!(joined.warning_codes(), ["sharedSigners", "algorithmChange"]);
    assert_eq!(
        server.get("k/status").await.ok().warning_codes(),
        ["algorithmChange"]
    );
}

#[tokio::test]
async fn discovery_is_also_where_rfc_8414_looks_and_only_publications_answer_a_preflight() {
    let server = Server::with_keyset(json!({ "jwksAccess": "key" })).await;
    let anyone = server.anonymous();
    let discovery = anyone
        .get("/oidc/default/.well-known/openid-configuration")
        .await
        .ok();
    assert_eq!(discovery["claims_supported"], json!(["iss", "iat", "exp"]));
    let metadata = anyone
        .get("/.well-known/oauth-authorization-server/oidc/default")
        .await;
    assert_eq!(metadata.ok(), discovery);

    let from_a_page = |method, path| {
        let request = anyone.request(method, path);
        Answer::of(request.header("origin", "https://app.example"))
    };
    for path in [
        "/.well-known/jwks.json",
        "/oidc/k/.well-known/jwks.json",
        "/oidc/k/.well-known/openid-configuration",
        "/.well-known/oauth-authorization-server/oidc/k",
    ] {
        let answer = from_a_page("OPTIONS", path).await;
        assert_eq!(
            (answer.status, answer.header("access-control-allow-origin")),
            (204, "*")
        );
        let allowed = answer.header("access-control-allow-headers");
        assert_eq!(allowed, "api-key, Authorization, If-None-Match");
    }
    let jwks = from_a_page("GET", "/.well-known/jwks.json").await;
    assert_eq!(jwks.header("access-control-expose-headers"), "ETag");
    for path in [
        "default/sign",
        "default/getActiveKey",
        "/v1/keysets",
        "/healthz",
    ] {
        let answer = from_a_page("OPTIONS", path).await;
        assert_eq!(
            (
                answer.status,
                answer.headers.get("access-control-allow-origin")
            ),
            (405, None)
        );
    }
}
