//! Generating keys, typing secrets, and sending a key twice.

use crate::support::*;

#[tokio::test]
async fn a_generated_key_shows_its_public_members_and_no_others() {
    let server = Server::with_keyset(json!({})).await;
    let key = server
        .post(
            "k/generateKey",
            json!({ "use": "sig", "kty": "RSA", "nbf": START, "exp": START + DAY }),
        )
        .await
        .ok();
    let canonical = format!(r#"{{"e":"AQAB","kty":"RSA","n":{}}}"#, key["n"]);
    let expected = json!({
        "kid": base64url(ring::digest::digest(&ring::digest::SHA256, canonical.as_bytes())),
        "use": "sig", "kty": "RSA", "alg": "RS256", "status": "enabled", "origin": "generated", "e": "AQAB", "n": key["n"],
        "nbf": START, "exp": START + DAY, "trustedUntil": START + 2 * DAY + 300, "createdAt": START,
    });
    assert_eq!(key, expected);
    assert_eq!(decode(key["n"].text()).len(), 256);
    assert_eq!(
        server
            .get(&format!("k/keys/{}", key["kid"].text()))
            .await
            .ok(),
        key
    );
    server.get("k/keys/other").await.error(404, "keyNotFound");
}

#[tokio::test]
async fn what_a_request_leaves_out_follows_from_what_it_says() {
    let server = Server::with_keyset(json!({})).await;
    for (request, expected) in [
        (
            json!({ "kty": "EC" }),
            json!({ "alg": "ES256", "crv": "P-256" }),
        ),
        (
            json!({ "crv": "P-521" }),
            json!({ "alg": "ES512", "kty": "EC" }),
        ),
        (
            json!({ "alg": "ES384" }),
            json!({ "kty": "EC", "crv": "P-384" }),
        ),
        (
            json!({ "kty": "OKP" }),
            json!({ "alg": "EdDSA", "crv": "Ed25519" }),
        ),
        (json!({}), json!({ "alg": "EdDSA" })),
        (
            json!({ "alg": "PS384", "size": 3072 }),
            json!({ "kty": "RSA" }),
        ),
    ] {
        let key = server
            .post("k/generateKey", request.with(json!({ "use": "sig" })))
            .await
            .ok();
        assert_eq!(key, key.with(expected));
        assert!(key["n"].as_str().is_none_or(|n| decode(n).len() == 384));
    }
}

#[tokio::test]
async fn a_request_that_contradicts_itself_adds_nothing() {
    let server = Server::with_keyset(json!({})).await;
    for (request, code, cause) in [
        (json!({ "use": null }), "invalidRequest", "'use'"),
        (json!({ "kty": "DSA" }), "invalidRequest", "'kty'"),
        (json!({ "kty": "RSA", "size": 1024 }), "weakKey", "'size'"),
        (
            json!({ "kty": "RSA", "size": 2049 }),
            "invalidRequest",
            "'size'",
        ),
        (
            json!({ "kty": "RSA", "alg": "ES256" }),
            "invalidRequest",
            "'alg'",
        ),
        (
            json!({ "kty": "RSA", "crv": "P-256" }),
            "invalidRequest",
            "'crv'",
        ),
        (
            json!({ "alg": "ES256", "crv": "P-384" }),
            "invalidRequest",
            "'alg'",
        ),
        (json!({ "alg": "RSA-OAEP" }), "invalidRequest", "'alg'"),
        (
            json!({ "use": "enc", "kty": "OKP" }),
            "unsupportedKey",
            "enc",
        ),
        (
            json!({ "kty": "EC", "nbf": START, "exp": START }),
            "invalidRequest",
            "'exp'",
        ),
        (
            json!({ "kty": "EC", "kid": "é" }),
            "invalidRequest",
            "'kid'",
        ),
        (
            json!({ "kty": "EC", "kid": "k".repeat(256) }),
            "invalidRequest",
            "'kid'",
        ),
    ] {
        let message = server
            .post("k/generateKey", json!({ "use": "sig" }).with(request))
            .await
            .error(400, code);
        assert!(message.contains(cause), "{message}");
    }
    assert_eq!(server.get("k/keys").await.ok(), json!({ "value": [] }));
}

#[tokio::test]
async fn a_keyset_holds_one_use_and_one_kind() {
    let server = Server::with_keyset(json!({})).await;
    server.generate("k", json!({})).await;
    server
        .post("k/importKey", upload_of("pkcs8.pem"))
        .await
        .ok();
    server
        .post("k/generateKey", json!({ "use": "enc", "kty": "RSA" }))
        .await
        .error(400, "mixedKeyset");
    server
        .post("k/uploadSecret", json!({ "use": "sig", "k": SECRET }))
        .await
        .error(400, "mixedKeyset");
    server
        .post("k/importKey", upload_of("public-ed25519.der"))
        .await
        .error(400, "mixedKeyset");
    server
        .patch(
            "k",
            json!({ "rotation": { "everySeconds": DAY, "kty": "oct" } }),
        )
        .await
        .error(400, "mixedKeyset");
}

#[tokio::test]
async fn sending_a_key_again_is_harmless_unless_it_was_revoked() {
    let server = Server::with_keyset(json!({})).await;
    let first = server
        .post("k/uploadPkcs12", upload_of("openssl-default.p12"))
        .await
        .ok();
    server.set_time(START + 5).await;
    assert_eq!(
        server
            .post("k/uploadPkcs12", upload_of("openssl-legacy.p12"))
            .await
            .ok(),
        first
    );
    server
        .post(
            "k/importKey",
            upload_of("sec1.pem").with(json!({ "kid": first["kid"] })),
        )
        .await
        .error(409, "keyExists");

    // The same key under an older certificate shares its status.
    let twin = server
        .post("k/uploadPkcs12", upload_of("expired.p12"))
        .await
        .ok();
    server.set_status("k", twin["kid"].text(), "disabled").await;
    assert_eq!(
        server.get("k/keys").await.ok()["value"].each("status"),
        ["disabled", "disabled"]
    );
    server
        .post("k/uploadPkcs12", upload_of("openssl-default.p12"))
        .await
        .error(409, "keyDisabled");
    server
        .post(
            "k/importKey",
            upload_of("pkcs1.pem").with(json!({ "kid": "new" })),
        )
        .await
        .error(409, "keyDisabled");
    server
        .patch("k", json!({ "keys": [fixture_json("rsa.jwk")] }))
        .await
        .error(409, "keyDisabled");
    server.set_status("k", first["kid"].text(), "enabled").await;
    assert_eq!(
        server.get("k/keys").await.ok()["value"].each("status"),
        ["enabled", "enabled"]
    );
}

#[tokio::test]
async fn a_secret_has_a_random_kid_and_a_repeat_of_the_last_one_adds_nothing() {
    let server = Server::with_keyset(json!({})).await;
    let upload = async |members| {
        server
            .post(
                "k/uploadSecret",
                json!({ "use": "sig", "k": SECRET }).with(members),
            )
            .await
            .ok()
    };
    let first = upload(json!({})).await;
    assert_eq!(
        first,
        json!({
            "kid": first["kid"],
            "use": "sig",
            "kty": "oct",
            "alg": "HS256",
            "status": "enabled",
            "origin": "manual",
            "createdAt": START,
        })
    );
    assert_eq!(upload(json!({})).await, first);
    upload(json!({ "k": format!("{SECRET} ") })).await;
    assert_ne!(upload(json!({})).await["kid"], first["kid"]);
    assert_eq!(server.get("k/keys").await.ok()["value"].items().len(), 3);

    server
        .post("k/uploadSecret", json!({ "use": "sig", "k": "" }))
        .await
        .invalid("'k'");
    upload(json!({ "k": "x".repeat(16_384) })).await;
    server
        .post(
            "k/uploadSecret",
            json!({ "use": "sig", "k": "x".repeat(16_385) }),
        )
        .await
        .error(400, "limitExceeded");
}

#[tokio::test]
async fn adding_a_key_warns_of_what_will_surprise() {
    let server = Server::with_keyset(json!({})).await;
    for (dates, expected) in [
        (json!({ "nbf": START - 10 }), vec![]),
        (json!({ "nbf": START - 5, "exp": START }), vec!["expired"]),
        (json!({ "nbf": START - 20 }), vec!["neverActive"]),
        (json!({}), vec!["neverActive"]),
        (json!({ "nbf": START + DAY }), vec![]),
        (json!({ "nbf": START + DAY - 1 }), vec!["shortNotice"]),
        (json!({ "nbf": START }), vec!["shortNotice"]),
    ] {
        assert_eq!(
            server.generate("k", dates.clone()).await.warning_codes(),
            expected,
            "{dates}"
        );
    }
    server.create("short", json!({})).await;
    assert_eq!(
        server
            .post("short/uploadSecret", json!({ "use": "sig", "k": "short" }))
            .await
            .ok()
            .warning_codes(),
        ["weakKey"]
    );
}

#[tokio::test]
async fn an_expired_certificate_is_taken_with_a_warning_and_does_not_take_over() {
    let server = Server::with_keyset(json!({})).await;
    server
        .generate("k", json!({ "kid": "older", "nbf": 1000 }))
        .await;
    assert_eq!(
        server
            .post("k/uploadPkcs12", upload_of("expired.p12"))
            .await
            .ok()
            .warning_codes(),
        ["expired"]
    );
    assert_eq!(server.active_kid("k").await, "older");
}

#[tokio::test]
async fn patching_a_key_changes_dates_and_refuses_every_slip() {
    let server = Server::with_keyset(json!({})).await;
    let kid = "a/b c%?#'(";
    server
        .generate("k", json!({ "kid": kid, "nbf": START, "exp": START + DAY }))
        .await;
    let path = format!(
        "k/keys/{}",
        percent_encoding::utf8_percent_encode(kid, percent_encoding::NON_ALPHANUMERIC)
    );
    for (body, cause) in [
        (json!({ "state": "disabled" }), "'state'"),
        (json!({ "status": "revoked" }), "'status'"),
        (json!({ "exp": 0 }), "'exp'"),
        (json!({ "nbf": "" }), "'nbf'"),
        (json!({ "exp": START }), "'exp'"),
        (json!({}), "changes nothing"),
    ] {
        server.patch(&path, body).await.invalid(cause);
    }
    server
        .patch(&path, json!({ "nbf": null, "exp": "2030-01-01" }))
        .await
        .expect(204);
    let key = server.get(&path).await.ok();
    assert_eq!(
        (key.get("nbf"), key["exp"].int(), key["status"].text()),
        (None, 1_893_456_000, "enabled")
    );
}

#[tokio::test]
async fn the_thousand_and_first_key_is_refused_but_not_to_rotation() {
    let keys: Vec<_> = (0..1000)
        .map(|index| json!({ "kty": "oct", "k": base64url(format!("{index:032}")) }))
        .collect();
    let server = Server::with_keyset(json!({ "keys": keys })).await;
    server
        .post("k/uploadSecret", json!({ "use": "sig", "k": SECRET }))
        .await
        .error(400, "limitExceeded");
    assert_eq!(
        server
            .patch("k", json!({ "rotation": { "everySeconds": DAY } }))
            .await
            .ok()["keys"]
            .items()
            .len(),
        1001
    );
}
