//! `sign`, `signBatch` and `verify`.

use crate::support::*;

async fn signing_server(settings: Value) -> Server {
    let server = Server::with_keyset(settings).await;
    server.generate("k", json!({ "kid": "a" })).await;
    server
}

fn hs256(secret: &[u8], header: &Value, claims: &str) -> String {
    let message = format!("{}.{}", base64url(header.to_string()), base64url(claims));
    format!(
        "{message}.{}",
        base64url(ring::hmac::sign(
            &ring::hmac::Key::new(ring::hmac::HMAC_SHA256, secret),
            message.as_bytes()
        ))
    )
}

#[tokio::test]
async fn every_algorithm_signs_what_verify_and_a_stock_library_accept() {
    let server = Server::start().await;
    for alg in [
        "RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA",
        "HS256", "HS384", "HS512",
    ] {
        server.create(alg, json!({ "exportable": true })).await;
        server.generate(alg, json!({ "alg": alg })).await;
        let token = server.sign(alg).await;
        assert_eq!(token_part(&token, 0)["alg"], alg);
        assert_eq!(server.verdict(alg, &token).await, "valid");
        let exported = server
            .post(&format!("{alg}/exportActiveKey"), Value::Null)
            .await
            .ok();
        let jwks = if alg.starts_with("HS") {
            json!({ "keys": [exported] })
        } else {
            server.jwks(alg).await
        };
        assert!(verifies_from(&jwks, &token), "{alg}");
        assert!(
            exported["k"]
                .as_str()
                .is_none_or(|k| alg.ends_with(&(decode(k).len() * 8).to_string()))
        );

        // What is exported is the whole key: a copy signs tokens that the original accepts.
        server
            .create(&format!("{alg}-copy"), json!({ "keys": [exported] }))
            .await;
        assert_eq!(
            server
                .verdict(alg, &server.sign(&format!("{alg}-copy")).await)
                .await,
            "valid"
        );
        assert_eq!(
            server
                .metric(&format!(r#"signatures_total{{alg="{alg}"}}"#))
                .await,
            Some(2.0)
        );
    }
}

#[tokio::test]
async fn missing_claims_are_added_and_the_rest_stay_as_sent() {
    let server = signing_server(json!({ "issuer": "me" })).await;
    let sent = r#""big":123456789012345678901234567890,"float":1.10,"text":"\u00e9é\ud83d\u0000</script>","deep":{"b":1,"a":[null]}"#;
    let answer = server
        .post_raw("k/sign", format!(r#"{{"claims":{{{sent}}}}}"#))
        .await;
    assert_eq!(answer.header("cache-control"), "no-store");
    let signed = answer.ok();
    assert_eq!(
        signed,
        json!({ "token": signed["token"], "kid": "a", "alg": "ES256", "exp": START + HOUR })
    );
    let token = signed["token"].text();
    let claims = format!(
        r#"{{{sent},"iss":"me","iat":{START},"exp":{}}}"#,
        START + HOUR
    );
    assert_eq!(
        String::from_utf8(decode(token.split('.').nth(1).unwrap())).unwrap(),
        claims
    );
    assert_eq!(
        token_part(token, 0),
        json!({ "alg": "ES256", "kid": "a", "typ": "JWT" })
    );
    assert_eq!(
        server
            .post("k/verify", json!({ "token": token }))
            .await
            .text,
        format!(r#"{{"valid":true,"kid":"a","claims":{claims}}}"#)
    );

    let own = json!({ "iss": "other", "iat": 5, "exp": START + DAY });
    assert_eq!(
        token_part(
            server.post("k/sign", json!({ "claims": own })).await.ok()["token"].text(),
            1
        ),
        own
    );
}

#[tokio::test]
async fn no_spelling_of_exp_outlives_the_keysets_limit() {
    let server = signing_server(json!({ "maxTokenLifetimeSeconds": 60 })).await;
    assert_eq!(
        server.post("k/sign", json!({ "claims": {} })).await.ok()["exp"],
        START + 60
    );
    assert_eq!(
        server
            .post("k/sign", json!({ "claims": {}, "expiresIn": 5.0 }))
            .await
            .ok()["exp"],
        START + 5
    );
    for lifetime in [
        json!(61),
        json!(0),
        json!(-1),
        json!(1.5),
        json!("5"),
        json!(i64::MAX),
    ] {
        server
            .post("k/sign", json!({ "claims": {}, "expiresIn": lifetime }))
            .await
            .invalid("'expiresIn'");
    }
    let late = START + 61;
    for claims in [
        format!(r#"{{"exp":{late}}}"#),
        format!(r#"{{"exp":{}.5}}"#, late - 1),
        format!(r#"{{"\u0065xp":{late}}}"#),
        format!(r#"{{"exp":1,"exp":{late}}}"#),
        format!(r#"{{"exp":{late},"exp":1}}"#),
        format!(r#"{{"exp":"{START}"}}"#),
        r#"{"exp":1e999}"#.to_owned(),
        r#"{"exp":null}"#.to_owned(),
    ] {
        server
            .post_raw("k/sign", format!(r#"{{"claims":{claims}}}"#))
            .await
            .invalid("'exp'");
        server
            .post(
                "k/sign",
                json!({ "payload": base64url(format!("\u{feff} {claims}")) }),
            )
            .await
            .invalid("'exp'");
    }
    // Python's JSON reader takes all of these.
    let utf16 = format!(r#"{{"exp":{late}}}"#)
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    for payload in [
        format!(r#"{{"exp":{late},"\ud800":1}}"#).into_bytes(),
        format!(r#"{{"exp":{late},"a":NaN}}"#).into_bytes(),
        utf16,
    ] {
        server
            .post("k/sign", json!({ "payload": base64url(payload) }))
            .await
            .invalid("'exp'");
    }
}

#[tokio::test]
async fn header_adds_members_but_cannot_choose_the_key() {
    let server = Server::with_keyset(json!({})).await;
    let key = server
        .post("k/uploadPkcs12", upload_of("p256.p12"))
        .await
        .ok();
    let header_of =
        async |body| token_part(server.post("k/sign", body).await.ok()["token"].text(), 0);
    let bare = json!({ "alg": "ES256", "kid": key["kid"] });
    let extra = json!({ "typ": "at+jwt", "nonce": [1] });
    assert_eq!(
        header_of(json!({ "claims": {}, "header": extra })).await,
        bare.with(extra.clone()).with(json!({ "x5t": key["x5t"] }))
    );
    assert_eq!(header_of(json!({ "payload": "" })).await, bare);
    assert_eq!(
        header_of(json!({ "payload": "", "header": extra })).await,
        bare.with(extra)
    );
    for name in [
        "alg", "kid", "jwk", "jku", "x5u", "x5c", "crit", "b64", "enc", "zip", "x5t",
    ] {
        server
            .post("k/sign", json!({ "claims": {}, "header": { name: "x" } }))
            .await
            .invalid(name);
    }
}

#[tokio::test]
async fn bodies_are_strict() {
    let server = signing_server(json!({})).await;
    for (body, cause) in [
        (r#"{"claims":{},"expires_in":5}"#, "'expires_in'"),
        (r#"{"Claims":{}}"#, "'Claims'"),
        (r#"{"claims":{},}"#, "JSON"),
        (r#"{"claims":[]}"#, "'claims'"),
        (r#"{"claims":{},"payload":""}"#, "either"),
        (r#"{"payload":"a+b/"}"#, "base64url"),
        (r#"{"payload":"","expiresIn":5}"#, "'expiresIn'"),
        ("", "either"),
    ] {
        server.post_raw("k/sign", body).await.invalid(cause);
    }
}

#[tokio::test]
async fn a_batch_keeps_its_order_and_fails_whole() {
    let server = signing_server(json!({})).await;
    let mut items: Vec<_> = (0..1000)
        .map(|index| json!({ "claims": { "jti": index } }))
        .collect();
    let batch = server
        .post("k/signBatch", json!({ "items": items }))
        .await
        .ok();
    assert_eq!(
        batch["value"]
            .each("token")
            .iter()
            .map(|token| token_part(token, 1)["jti"].int())
            .collect::<Vec<_>>(),
        (0..1000).collect::<Vec<_>>()
    );
    assert!(verifies_from(
        &server.jwks("k").await,
        batch["value"][999]["token"].text()
    ));

    items[7] = json!({ "claims": {}, "ttl": 5 });
    server
        .post("k/signBatch", json!({ "items": items }))
        .await
        .invalid("items[7]");
    items.push(json!({ "claims": {} }));
    server
        .post("k/signBatch", json!({ "items": items }))
        .await
        .error(400, "limitExceeded");
    assert_eq!(
        server.metric(r#"signatures_total{alg="ES256"}"#).await,
        Some(1000.0)
    );
}

#[tokio::test]
async fn a_secret_shorter_than_its_hash_does_not_sign() {
    let server = Server::with_keyset(json!({})).await;
    for (alg, len) in [("HS256", 32), ("HS384", 48), ("HS512", 64)] {
        for (len, status) in [(len - 1, 400), (len, 200)] {
            server
                .post(
                    "k/uploadSecret",
                    json!({ "use": "sig", "alg": alg, "k": "x".repeat(len) }),
                )
                .await
                .ok();
            let answer = server.post("k/sign", json!({ "claims": {} })).await;
            assert_eq!(
                (answer.status, answer.json["error"]["code"] == "weakKey"),
                (status, status == 400)
            );
        }
    }
}

#[tokio::test]
async fn verify_checks_dates_with_a_minute_of_leeway_and_what_it_is_asked_to() {
    let server = Server::with_keyset(json!({})).await;
    server
        .post("k/uploadSecret", json!({ "use": "sig", "k": SECRET }))
        .await
        .ok();
    server.generate("k", json!({ "alg": "HS256" })).await;
    for (claims, expected, reason) in [
        (
            json!({ "exp": START - 59, "nbf": START + 60 }),
            json!({}),
            None,
        ),
        (json!({ "exp": START - 60 }), json!({}), Some("expired")),
        (json!({ "nbf": START + 61 }), json!({}), Some("notYetValid")),
        (json!({ "exp": "never" }), json!({}), Some("malformed")),
        (
            json!({ "aud": ["a", "b"], "iss": "i" }),
            json!({ "audience": "b", "issuer": "i" }),
            None,
        ),
        (json!({ "aud": "a" }), json!({ "audience": "a" }), None),
        (
            json!({ "aud": "ab" }),
            json!({ "audience": "a" }),
            Some("wrongAudience"),
        ),
        (
            json!("no object"),
            json!({ "audience": "a" }),
            Some("wrongAudience"),
        ),
        (json!({}), json!({ "issuer": "i" }), Some("wrongIssuer")),
    ] {
        let token = hs256(
            SECRET.as_bytes(),
            &json!({ "alg": "HS256" }),
            &claims.to_string(),
        );
        let verdict = server
            .post("k/verify", expected.with(json!({ "token": token })))
            .await
            .ok();
        assert_eq!(
            (verdict["valid"] == true, verdict["reason"].as_str()),
            (reason.is_none(), reason),
            "{claims}"
        );
    }
    let token = hs256(SECRET.as_bytes(), &json!({ "alg": "HS256" }), "[1]");
    assert_eq!(
        server
            .post("k/verify", json!({ "token": token }))
            .await
            .ok()["payload"],
        base64url("[1]")
    );
}

#[tokio::test]
async fn verify_refuses_every_known_forgery() {
    let server = Server::with_keyset(json!({})).await;
    server
        .post(
            "k/importKey",
            upload_of("pkcs8.pem").with(json!({ "kid": "a" })),
        )
        .await
        .ok();
    let genuine = server.sign("k").await;
    let [header, claims, signature] = genuine.split('.').collect::<Vec<_>>()[..] else {
        panic!()
    };
    let signed_by = |der: &[u8], alg, header: Value| {
        let message = format!("{}.{claims}", base64url(header.to_string()));
        format!(
            "{message}.{}",
            jsonwebtoken::crypto::sign(
                message.as_bytes(),
                &jsonwebtoken::EncodingKey::from_rsa_der(der),
                alg
            )
            .unwrap()
        )
    };
    let (own_key, rs256) = (fixture("pkcs1.der"), jsonwebtoken::Algorithm::RS256);
    assert_eq!(
        server
            .verdict("k", &signed_by(&own_key, rs256, json!({ "alg": "RS256" })))
            .await,
        "valid"
    );

    server.create("other", json!({})).await;
    server
        .generate("other", json!({ "alg": "RS256", "kid": "a" }))
        .await;

    for (token, reason) in [
        (
            format!("{}.{claims}.", base64url(r#"{"alg":"none","kid":"a"}"#)),
            "badSignature",
        ),
        (
            hs256(
                &fixture("public.pem"),
                &json!({ "alg": "HS256", "kid": "a" }),
                "{}",
            ),
            "badSignature",
        ),
        (
            signed_by(
                &own_key,
                jsonwebtoken::Algorithm::PS256,
                json!({ "alg": "PS256", "kid": "a" }),
            ),
            "badSignature",
        ),
        (
            signed_by(
                &own_key,
                rs256,
                json!({ "alg": "RS256", "kid": "a", "crit": ["x"], "x": 1 }),
            ),
            "malformed",
        ),
        (server.sign("other").await, "badSignature"),
        (server.sign("default").await, "unknownKey"),
        (
            format!("{header}.{}.{signature}", base64url(r#"{"sub":"admin"}"#)),
            "badSignature",
        ),
        (format!("{genuine}="), "malformed"),
        (format!("{genuine}.x"), "malformed"),
        (String::new(), "malformed"),
    ] {
        assert_eq!(server.verdict("k", &token).await, reason, "{token}");
    }
    // Genuinely signed by the key in its own header, which keyset "other" does not hold.
    let self_vouching = signed_by(
        &own_key,
        rs256,
        json!({ "alg": "RS256", "jwk": fixture_json("rsa-leading-zero.jwk") }),
    );
    assert_eq!(
        server.verdict("other", &self_vouching).await,
        "badSignature"
    );

    assert_eq!(server.verdict("k", &genuine).await, "valid");
    server.set_status("k", "a", "disabled").await;
    assert_eq!(server.verdict("k", &genuine).await, "unknownKey");
}

#[tokio::test]
async fn only_an_exportable_keyset_gives_its_key_and_each_export_is_audited() {
    let server = Server::with_keyset(json!({ "exportable": true })).await;
    server
        .post(
            "k/uploadSecret",
            json!({ "use": "sig", "k": "short", "kid": "partner" }),
        )
        .await
        .ok();
    let expected = json!({
        "kid": "partner",
        "use": "sig",
        "kty": "oct",
        "alg": "HS256",
        "k": base64url("short"),
        "secret": "short",
    });
    assert_eq!(
        server
            .with_key(&server.access_key("keyset=k").await)
            .post("k/exportActiveKey", Value::Null)
            .await
            .ok(),
        expected
    );
    let event = json!({
        "at": START,
        "actor": "keyset:k/default",
        "action": "key.export",
        "keyset": "k",
        "kid": "partner",
    });
    let audited = &server.get("/v1/audit").await.ok()["value"][0];
    assert_eq!(
        *audited,
        event.with(json!({ "id": audited["id"].as_u64().unwrap(), "requestId": audited["requestId"].text() }))
    );
    server
        .post("default/exportActiveKey", Value::Null)
        .await
        .error(403, "forbidden");
}

/// A token with any bytes as its payload, under `SECRET`.
fn token_of_bytes(payload: &[u8]) -> String {
    let message = format!("{}.{}", base64url(r#"{"alg":"HS256"}"#), base64url(payload));
    let key = ring::hmac::Key::new(ring::hmac::HMAC_SHA256, SECRET.as_bytes());
    format!(
        "{message}.{}",
        base64url(ring::hmac::sign(&key, message.as_bytes()))
    )
}

#[tokio::test]
async fn a_payload_that_is_nearly_json_cannot_hide_its_dates() {
    let server = Server::with_keyset(json!({})).await;
    server
        .post("k/uploadSecret", json!({ "use": "sig", "k": SECRET }))
        .await
        .ok();
    let utf16: Vec<u8> = r#"{"exp":1}"#.encode_utf16().flat_map(u16::to_be_bytes).collect();
    for (payload, verdict) in [
        (&b"\xef\xbb\xbf{\"exp\":1}"[..], "malformed"),
        (b"{\"name\":\"Ren\xe9\",\"exp\":1}", "malformed"),
        (b" {\"x\":NaN,\"nbf\":9999999999}", "malformed"),
        (b"{\"\\u0065xp\":1,}", "malformed"),
        (b"{exp:1}", "malformed"),
        (b"{\"exp\":1}\0", "malformed"),
        (&utf16, "malformed"),
        (b"{\"x\":NaN,\"experiment\":\"caf\\u00e9\"}", "valid"),
        (b"exp: 1", "valid"),
        (b"\xff\xfe\0", "valid"),
    ] {
        assert_eq!(
            server.verdict("k", &token_of_bytes(payload)).await,
            verdict,
            "{payload:?}"
        );
    }
}

#[tokio::test]
async fn nbf_and_iat_are_signed_as_numbers_or_refused() {
    let server = Server::start().await;
    for name in ["nbf", "iat"] {
        let signed = server
            .post("default/sign", json!({ "claims": { name: "0017" } }))
            .await
            .ok();
        assert_eq!(token_part(signed["token"].text(), 1)[name], 17);
        for value in [
            json!("now"),
            json!(""),
            json!("+1"),
            json!(null),
            json!(true),
            json!([1]),
        ] {
            server
                .post("default/sign", json!({ "claims": { name: value } }))
                .await
                .error(400, "invalidRequest");
        }
    }
}

#[tokio::test]
async fn a_token_with_a_kid_is_verified_while_batches_hold_every_thread() {
    let server = Server::with_keyset(json!({})).await;
    for _ in 0..10 {
        server.generate("k", json!({})).await;
    }
    let token = server.sign("k").await;
    let _paused = server.running.pause_signing().await;
    assert_eq!(server.verdict("k", &token).await, "valid");
}

#[tokio::test]
async fn a_long_batch_keeps_its_order() {
    let server = Server::start().await;
    let items: Vec<_> = (0..50).map(|n| json!({ "claims": { "n": n } })).collect();
    let batch = server
        .post("default/signBatch", json!({ "items": items }))
        .await
        .ok();
    let jwks = server.jwks("default").await;
    assert_eq!(batch["value"].items().len(), 50);
    for (n, token) in batch["value"].each("token").into_iter().enumerate() {
        assert!(token_part(token, 1)["n"] == n && verifies_from(&jwks, token));
    }
}

#[tokio::test]
async fn a_caller_who_fills_the_queue_keeps_no_other_out_of_it() {
    const CAPACITY: usize = 256;
    let server = Server::start().await;
    let flooder = server.with_key(&server.access_key("kind=host").await);
    let batch = async |api: &Api| api.post("default/signBatch", json!({ "items": [] })).await;
    let wait_for = async |count| {
        eventually("they wait", async || {
            server.running.waiting_to_sign() == count
        })
        .await
    };
    let paused = server.running.pause_signing().await;
    let flood = futures_util::future::join_all((0..CAPACITY).map(|_| batch(&flooder)));
    let another = async {
        wait_for(CAPACITY).await;
        batch(&flooder).await.error(429, "busy");
        let resume = async {
            wait_for(CAPACITY + 1).await;
            drop(paused);
        };
        tokio::join!(batch(&server), resume).0
    };
    let (flood, another) = tokio::join!(flood, another);
    assert!(
        flood
            .iter()
            .chain([&another])
            .all(|answer| answer.status == 200)
    );
}

#[tokio::test]
async fn verify_can_require_a_type_and_an_expiry() {
    let server = Server::with_keyset(json!({})).await;
    let secret = json!({ "use": "sig", "k": SECRET, "kid": "a" });
    server.post("k/uploadSecret", secret).await.ok();
    for (typ, claims, demand, reason) in [
        (
            json!("at+jwt"),
            "{}",
            json!({ "type": "application/AT+JWT" }),
            None,
        ),
        (
            json!("Application/at+jwt"),
            "{}",
            json!({ "type": "at+jwt" }),
            None,
        ),
        (
            json!("JWT"),
            "{}",
            json!({ "type": "at+jwt" }),
            Some("wrongType"),
        ),
        (json!(7), "{}", json!({ "type": "JWT" }), Some("wrongType")),
        (Value::Null, "{}", json!({ "type": "jwt" }), None),
        (
            Value::Null,
            "{}",
            json!({ "type": "at+jwt" }),
            Some("wrongType"),
        ),
        (
            Value::Null,
            "{}",
            json!({ "requireExp": true }),
            Some("noExpiry"),
        ),
        (
            Value::Null,
            "no JSON",
            json!({ "requireExp": true }),
            Some("noExpiry"),
        ),
        (
            Value::Null,
            r#"{"exp":4000000000}"#,
            json!({ "requireExp": true }),
            None,
        ),
    ] {
        let mut header = json!({ "alg": "HS256", "kid": "a" });
        if !typ.is_null() {
            header["typ"] = typ;
        }
        let token = hs256(SECRET.as_bytes(), &header, claims);
        let verdict = server
            .post("k/verify", demand.with(json!({ "token": token })))
            .await
            .ok();
        assert_eq!(
            verdict["reason"].as_str(),
            reason,
            "{header} {claims} {demand}"
        );
    }
}

#[tokio::test]
async fn keys_that_anyone_can_sign_with_are_refused_or_warned_of() {
    let server = Server::with_keyset(json!({})).await;
    let of_order_eight = "c7176a703d4dd84fba3c0b760d10670f2a2053fa2c39ccc64ec7fd7792ac03fa";
    for point in [&format!("01{}", "00".repeat(31)), of_order_eight] {
        let x = base64url(hex::decode(point).unwrap());
        let key = json!({ "key": { "kty": "OKP", "crv": "Ed25519", "x": x } });
        server.post("k/importKey", key).await.error(400, "weakKey");
    }
    let pem = String::from_utf8(fixture("pkcs8.pem")).unwrap();
    let added = server
        .post("k/uploadSecret", json!({ "use": "sig", "k": pem }))
        .await;
    assert!(added.ok().warning_codes().contains(&"weakKey"));
}
