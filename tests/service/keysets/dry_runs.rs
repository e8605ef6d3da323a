//! `dryRun`, `If-Match` and `Prefer`, on every call that changes a keyset.

use crate::support::*;

/// A keyset `k` whose key `a` is active, and a backup `gone.bak`.
async fn prepared() -> Server {
    let server = Server::with_keyset(json!({})).await;
    server
        .generate("k", json!({ "kid": "a", "nbf": START - DAY }))
        .await;
    for id in ["empty", "gone", "B2C_1A_k"] {
        server.create(id, json!({})).await;
    }
    server.delete("gone").await.expect(204);
    server
}

fn changes() -> Vec<(&'static str, &'static str, Value)> {
    vec![
        (
            "POST",
            "",
            json!({ "id": "new", "rotation": { "everySeconds": DAY, "alg": "ES256" } }),
        ),
        ("PUT", "k", json!({ "keys": [] })),
        ("PATCH", "k", json!({ "issuer": "other", "typo": 1 })),
        ("DELETE", "k", Value::Null),
        ("DELETE", "gone.bak", Value::Null),
        ("POST", "gone.bak/restore", Value::Null),
        (
            "POST",
            "k/generateKey",
            json!({ "use": "sig", "alg": "RS256", "nbf": START }),
        ),
        (
            "POST",
            "empty/uploadSecret",
            json!({ "use": "sig", "k": " short" }),
        ),
        ("POST", "k/uploadPkcs12", upload_of("p256.p12")),
        (
            "POST",
            "empty/uploadCertificate",
            upload_of("certificate.cer"),
        ),
        ("POST", "k/importKey", upload_of("ed25519.pem")),
        (
            "POST",
            "empty/importJwks",
            upload_of("public.pem").with(json!({ "password": null })),
        ),
        ("PATCH", "k/keys/a", json!({ "status": "disabled" })),
        ("POST", "k/rotate", json!({ "revoke": true })),
        (
            "POST",
            "/beta/trustFramework/keySets/B2C_1A_k/generateKey",
            json!({ "use": "sig", "kty": "oct" }),
        ),
    ]
}

#[tokio::test]
async fn a_dry_run_gives_the_answer_of_the_real_call_and_stores_nothing() {
    for (method, path, body) in changes() {
        let server = prepared().await;
        let before = server.database.dump().await;
        let dry = server
            .call(method, &format!("{path}?DRYRUN=True"), body.clone())
            .await;
        assert!(server.database.dump().await == before, "{method} {path}");
        server.get("new").await.error(404, "keysetNotFound");

        let real = server.call(method, path, body).await;
        assert!(server.database.dump().await != before, "{method} {path}");
        let members = |answer: &Value| {
            answer
                .as_object()
                .unwrap()
                .keys()
                .cloned()
                .collect::<Vec<_>>()
        };
        if real.status == 204 {
            assert_eq!(members(&dry.ok()), ["warnings"]);
        } else {
            assert_eq!(
                (dry.status, members(&dry.json)),
                (real.status, members(&real.json))
            );
            assert_eq!(dry.json.warning_codes(), real.json.warning_codes());
        }
    }
}

#[tokio::test]
async fn a_dry_run_that_is_unclear_or_impossible_changes_nothing() {
    let server = prepared().await;
    let before = server.database.dump().await;
    for query in [
        "dryRun",
        "dryRun=1",
        "dryRun=yes",
        "dryRun=false&dryRun=true",
    ] {
        server
            .delete(&format!("k?{query}"))
            .await
            .error(400, "invalidRequest");
    }
    server.delete("k?dry_run=true").await.ok();
    server
        .patch("k", json!({ "issuer": "x", "dryRun": true }))
        .await
        .error(400, "invalidRequest");
    for (method, path) in [
        ("POST", ""),
        ("POST", "/primary/regenerate"),
        ("DELETE", "/secondary"),
    ] {
        let path = format!("/v1/access-keys{path}?dryRun=true");
        let refused = server.call(method, &path, json!({ "kind": "query" })).await;
        assert!(
            refused.expect(400)["error"]["message"]
                .text()
                .contains("no dry run")
        );
    }
    server
        .post("missing/rotate?dryRun=true", Value::Null)
        .await
        .error(404, "keysetNotFound");
    assert!(server.database.dump().await == before);
    server.delete("k?dryRun=false").await.expect(204);
}

#[tokio::test]
async fn every_change_honours_if_match() {
    let server = prepared().await;
    for (method, path, body) in changes().into_iter().skip(1) {
        let keyset = path
            .trim_start_matches("/beta/trustFramework/keySets/")
            .split('/')
            .next()
            .unwrap();
        let etag = server.get(keyset).await.headers["etag"].clone();
        let with = |tag| {
            let request = server
                .request(method, &format!("{path}?dryRun=true"))
                .header("if-match", tag);
            Answer::of(if body.is_null() {
                request
            } else {
                request.json(&body)
            })
        };
        assert_eq!(with("\"stale\"").await.status, 412, "{method} {path}");
        with(etag.to_str().unwrap()).await.ok();
    }
}

#[tokio::test]
async fn a_keys_patch_shows_the_key_and_its_warnings_to_whoever_prefers_that() {
    let server = prepared().await;
    let request = server
        .request("PATCH", "k/keys/a")
        .header("prefer", "wait=5, Return=\"representation\"");
    let key = Answer::of(request.json(&json!({ "status": "disabled" })))
        .await
        .ok();
    assert_eq!((key["kid"].text(), key["status"].text()), ("a", "disabled"));
    assert_eq!(key.warning_codes(), ["signingStops", "breaksLiveTokens"]);
    assert_eq!(key["warnings"].each("severity"), ["critical"; 2]);
}
