//! `signingInput`: signing a header and claims that the caller has written.

use crate::support::*;

const HEADER: &str = r#"{"alg":"ES256"}"#;

async fn signing_server(settings: Value) -> Server {
    let server = Server::with_keyset(settings).await;
    server
        .generate("k", json!({ "kid": "a", "nbf": START }))
        .await;
    server
}

async fn sign_as(server: &Api, kid: &str, exp: i64) -> Answer {
    server
        .sign_input(
            "k",
            json!({ "alg": "ES256", "kid": kid }),
            json!({ "exp": exp }),
        )
        .await
}

#[tokio::test]
async fn exactly_the_callers_bytes_are_signed() {
    let server = signing_server(json!({})).await;
    let (header, claims) = (
        r#"{"typ": "JWT", "kid": "a", "alg": "ES256", "x": 1}"#,
        "\n{ \"n\": 1.0e0 } ",
    );
    let signed = server.sign_input("k", header, claims).await.ok();
    let token = format!(
        "{}.{}.{}",
        base64url(header),
        base64url(claims),
        signed["signature"].text()
    );
    assert_eq!(
        signed,
        json!({ "token": token, "signature": signed["signature"], "kid": "a", "alg": "ES256" })
    );
    assert!(verifies_from(&server.jwks("k").await, &token));

    let input = token.rsplit_once('.').unwrap().0;
    server
        .post("k/sign", json!({ "signingInput": input, "expiresIn": 5 }))
        .await
        .invalid("signingInput");
    server
        .post(
            "k/signBatch",
            json!({ "items": [{ "signingInput": input }] }),
        )
        .await
        .invalid("signingInput");
}

#[tokio::test]
#[rustfmt::skip]
async fn what_two_readers_could_read_differently_is_refused() {
    let server = signing_server(json!({})).await;
    let header = base64url(HEADER);
    let not_utf8 = base64url(b"{\"a\":\"\xff\"}");
    for rest in ["", ".", ".e30=", ".e31", ".e30.", ".e3 0", &format!(".{not_utf8}")] {
        server.post("k/sign", json!({ "signingInput": format!("{header}{rest}") })).await.invalid("signingInput");
    }
    let payloads = [
        "[]", "{}{}", "\u{feff}{}", "{}\u{a0}", r#"{"a":1,}"#, r#"{"a":1,"\u0061":2}"#,
        r#"{"a":[{"b":1,"b":1}]}"#, r#"{"a":["\ud800"]}"#, r#"{"a":{"\udc00":1}}"#,
    ];
    for payload in payloads {
        server.sign_input("k", HEADER, payload).await.invalid("the payload");
    }
    for name in ["exp", "nbf", "iat"] {
        server.sign_input("k", HEADER, json!({ name: "1" })).await.invalid(name);
    }
    server.sign_input("k", HEADER, json!({ "exp": START + 999 * DAY })).await.invalid("maxTokenLifetimeSeconds");
}

#[tokio::test]
async fn a_header_may_say_only_what_is_true_of_the_key() {
    let server = Server::with_keyset(json!({})).await;
    server
        .post("k/uploadPkcs12", upload_of("openssl-default.p12"))
        .await
        .ok();
    let request = json!({ "claims": {}, "keyHeaders": ["x5c", "x5t#S256", "jwk"] });
    let mut ours = token_part(server.post("k/sign", request).await.ok()["token"].text(), 0);
    ours["jwk"] = ours["jwk"].with(json!({ "kid": ours["kid"], "use": "sig", "alg": ours["alg"] }));
    let limited = server.with_new_key(json!({ "limits": {} })).await;
    let claims = json!({ "exp": START + 1 });
    limited.sign_input("k", &ours, &claims).await.ok();

    let lies = json!({
        "alg": "none", "x5t": "AA", "x5t#S256": ours["x5t"], "x5c": [], "kid": 1, "typ": 1,
        "jwk": ours["jwk"].with(json!({ "kid": "other" })),
        "jku": "https://x", "x5u": "https://x", "crit": ["b64"], "b64": true, "enc": "A256GCM", "zip": "DEF",
        "ALG": "none", "\u{212a}id": "other", "Typ": "JWT", "JWK": {}, "X5t": ours["x5t"],
    });
    for (name, value) in lies.as_object().unwrap() {
        server
            .sign_input("k", ours.with(json!({ name: value })), &claims)
            .await
            .invalid("header");
    }
    for breach in [json!({ "cty": "JWT" }), json!({ "typ": "at+jwt" })] {
        limited
            .sign_input("k", ours.with(breach), &claims)
            .await
            .error(403, "claimNotAllowed");
    }
}

#[tokio::test]
async fn nothing_is_filled_in_for_a_limited_caller() {
    let server = signing_server(json!({ "addJti": true })).await;
    let rules = json!({ "sub": { "value": "billing" }, "n": { "value": 1 } });
    let limits = json!({ "claims": rules, "maxLifetimeSeconds": 60 });
    let limited = server.with_new_key(json!({ "limits": limits })).await;
    let good = json!({ "sub": "billing", "n": 1, "exp": START + 60, "jti": "1" });
    limited.sign_input("k", HEADER, &good).await.ok();

    let without = |name: &str| {
        let mut claims = good.clone();
        claims.as_object_mut().unwrap().remove(name);
        claims.to_string()
    };
    let changed = |members| good.with(members).to_string();
    let breaches = [
        without("sub"),
        without("exp"),
        changed(json!({ "sub": "admin" })),
        changed(json!({ "SUB": "admin" })),
        changed(json!({ "iss": "https://elsewhere" })),
        changed(json!({ "exp": START + 61 })),
        changed(json!({ "jti": "x".repeat(1025) })),
        good.to_string()
            .replace(r#""n":1"#, r#""n":1.00000000000000000001"#),
    ];
    for claims in breaches {
        limited
            .sign_input("k", HEADER, claims)
            .await
            .error(403, "claimNotAllowed");
    }
    server
        .sign_input("k", HEADER, without("jti"))
        .await
        .invalid("jti");

    let only_access_tokens = server
        .with_new_key(json!({ "limits": limits.with(json!({ "types": ["at+jwt"] })) }))
        .await;
    only_access_tokens
        .sign_input("k", HEADER, &good)
        .await
        .error(403, "claimNotAllowed");
}

#[tokio::test]
async fn the_key_before_the_active_one_signs_only_what_it_could_have_in_its_turn() {
    let server = signing_server(json!({ "maxTokenLifetimeSeconds": 600 })).await;
    let takeover = START + HOUR;
    server
        .generate("k", json!({ "kid": "b", "nbf": takeover }))
        .await;
    server
        .generate("k", json!({ "kid": "c", "nbf": takeover + 300 }))
        .await;
    let message = sign_as(&server, "b", START + 1)
        .await
        .error(409, "keyNotActive");
    assert!(message.contains("'a'"), "{message}");

    server.set_time(takeover + 100).await;
    // A longer lifetime now does not stretch what the old key may sign.
    server
        .patch("k", json!({ "maxTokenLifetimeSeconds": DAY }))
        .await
        .ok();
    let signed = sign_as(&server, "a", takeover + 600).await.ok();
    assert_eq!(
        (signed["kid"].text(), signed["activeKid"].text()),
        ("a", "b")
    );
    assert_eq!(
        sign_as(&server, "b", takeover + 601)
            .await
            .ok()
            .get("activeKid"),
        None
    );
    for exp in [takeover + 601, takeover + 100] {
        sign_as(&server, "a", exp).await.error(409, "keyNotActive");
    }
    server
        .sign_input("k", json!({ "alg": "ES256", "kid": "a" }), "{}")
        .await
        .error(409, "keyNotActive");

    server.set_time(takeover + 599).await;
    assert_eq!(server.verdict("k", signed["token"].text()).await, "valid");
    sign_as(&server, "a", takeover + 600)
        .await
        .error(409, "keyNotActive");
    sign_as(&server, "b", takeover + 600).await.ok();
    server.set_status("k", "b", "disabled").await;
    sign_as(&server, "b", takeover + 600)
        .await
        .error(409, "keyDisabled");

    server
        .patch("k", json!({ "alsoPublish": ["default"] }))
        .await
        .ok();
    for kid in ["unknown", &server.active_kid("default").await] {
        sign_as(&server, kid, takeover + 600)
            .await
            .error(404, "keyNotFound");
    }
}

#[tokio::test]
async fn a_key_that_ended_before_a_gap_signs_nothing() {
    let server = Server::with_keyset(json!({})).await;
    server
        .generate("k", json!({ "kid": "a", "nbf": START, "exp": START + 10 }))
        .await;
    server
        .generate("k", json!({ "kid": "b", "nbf": START + 20 }))
        .await;
    server.set_time(START + 30).await;
    sign_as(&server, "a", START + 40)
        .await
        .error(409, "keyNotActive");
}

#[tokio::test]
async fn a_key_in_a_provider_carries_a_library_through_a_rotation() {
    let (server, _hsm) = Server::with_provider().await;
    let rotation = json!({ "everySeconds": 9 * DAY, "alg": "ES256" });
    server
        .create("k", json!({ "provider": "hsm", "rotation": rotation }))
        .await;
    let old = server.active_kid("k").await;
    server.let_pass(DAY).await;
    server.post("k/rotate", json!({})).await.ok();
    let signed = sign_as(&server, &old, server.now() + 60).await.ok();
    assert_eq!(signed["activeKid"], server.active_kid("k").await);
    assert!(verifies_from(
        &server.jwks("k").await,
        signed["token"].text()
    ));
}

#[tokio::test]
async fn a_key_that_never_had_a_turn_takes_no_part_in_a_handover() {
    let server = signing_server(json!({})).await;
    server
        .generate(
            "k",
            json!({ "kid": "older", "nbf": START - 1, "exp": START + 20 }),
        )
        .await;
    server
        .generate("k", json!({ "kid": "b", "nbf": START + 10 }))
        .await;
    server.set_time(START + 30).await;
    server.patch("k", json!({ "issuer": "changed" })).await.ok();
    sign_as(&server, "a", START + 40).await.ok();
    sign_as(&server, "older", START + 40)
        .await
        .error(409, "keyNotActive");
}

#[tokio::test]
async fn of_several_rotations_in_one_second_only_the_last_counts() {
    let server = signing_server(json!({})).await;
    for kid in ["b", "c"] {
        server
            .generate("k", json!({ "kid": kid, "nbf": START + DAY }))
            .await;
    }
    server.let_pass(10).await;
    let mut outgoing = "a";
    for to in ["b", "c", "a", "b"] {
        server.post("k/rotate", json!({ "to": to })).await.ok();
        for kid in ["a", "b", "c"] {
            let expected = if kid == to || kid == outgoing {
                200
            } else {
                409
            };
            assert_eq!(
                sign_as(&server, kid, START + 60).await.status,
                expected,
                "{kid} after {outgoing} to {to}"
            );
        }
        outgoing = to;
    }
}

#[tokio::test]
async fn a_lifetime_that_was_short_at_the_takeover_holds_for_the_old_key() {
    let server = signing_server(json!({})).await;
    server
        .patch("k", json!({ "maxTokenLifetimeSeconds": 60 }))
        .await
        .ok();
    server
        .generate("k", json!({ "kid": "b", "nbf": START + 10 }))
        .await;
    server.set_time(START + 20).await;
    server
        .patch("k", json!({ "maxTokenLifetimeSeconds": DAY }))
        .await
        .ok();
    sign_as(&server, "a", START + 70).await.ok();
    sign_as(&server, "a", START + 71)
        .await
        .error(409, "keyNotActive");
}
