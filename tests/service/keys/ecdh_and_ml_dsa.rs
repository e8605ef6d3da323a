//! ECDH-ES and ML-DSA. Other libraries read and write their tokens in `tests/clients`.

use crate::support::*;

async fn encrypt(server: &Server, id: &str, header: Value) -> Answer {
    let request = json!({ "plaintext": "aGk", "header": header });
    server.post(&format!("{id}/encrypt"), request).await
}

#[tokio::test]
async fn an_ec_key_encrypts_on_each_curve_and_rotation_keeps_the_curve() {
    let server = Server::with_keyset(json!({})).await;
    let usual = server
        .generate("k", json!({ "use": "enc", "kty": "EC", "alg": null }))
        .await;
    assert_eq!(
        (usual["alg"].text(), usual["crv"].text()),
        ("ECDH-ES+A256KW", "P-256")
    );
    let mut tokens = Vec::new();
    for alg in ["ECDH-ES+A256KW", "ECDH-ES+A128KW", "ECDH-ES"] {
        for crv in ["P-256", "P-384", "P-521"] {
            server
                .generate("k", json!({ "use": "enc", "alg": alg, "crv": crv }))
                .await;
            let token = encrypt(&server, "k", json!({ "apu": "QQ" })).await.ok()["token"].clone();
            let header = token_part(token.text(), 0);
            assert_eq!(
                [&header["alg"], &header["enc"], &header["epk"]["crv"]],
                [alg, "A256GCM", crv]
            );
            tokens.push(token);
        }
    }
    let rotating = server
        .patch("k", json!({ "rotation": { "everySeconds": DAY } }))
        .await
        .ok();
    assert_eq!(rotating["rotation"]["crv"], "P-521");
    let server = server.restart_at(START + 2 * DAY).await;
    server.set_time(START + 2 * DAY).await;
    assert_eq!(server.get("k").await.ok()["keys"][1]["crv"], "P-521");
    for token in tokens {
        let decrypted = server
            .post("k/decrypt", json!({ "token": token }))
            .await
            .ok();
        assert_eq!(decrypted["plaintext"], "aGk");
    }
    for (name, value) in [("epk", json!({})), ("apu", json!("a b")), ("apv", json!(7))] {
        encrypt(&server, "k", json!({ name: value }))
            .await
            .invalid(name);
    }
}

/// A changed header fails its tag anyway, so `tests/clients` has tokens that are whole but for
/// their `epk`.
#[tokio::test]
async fn every_fault_in_a_token_for_an_ec_key_looks_alike() {
    let server = Server::with_keyset(json!({})).await;
    server
        .generate("k", json!({ "use": "enc", "alg": "ECDH-ES+A128KW" }))
        .await;
    let token = encrypt(&server, "k", json!({})).await.ok()["token"]
        .text()
        .to_owned();
    let (header, parts) = (token_part(&token, 0), token.split('.').collect::<Vec<_>>());
    let with = |index: usize, part: String| {
        let mut parts = parts.clone();
        parts[index] = &part;
        parts.join(".")
    };
    let with_epk = |epk: Value| with(0, base64url(header.with(json!({ "epk": epk })).to_string()));
    let mut messages = std::collections::BTreeSet::new();
    for token in [
        with_epk(header["epk"].with(json!({ "y": header["epk"]["x"] }))),
        with_epk(header["epk"].with(json!({ "crv": "P-384" }))),
        with_epk(header["epk"].with(json!({ "x": "", "y": "" }))),
        with_epk(Value::Null),
        with(1, String::new()),
        with(1, base64url([0; 8])),
        with(1, base64url([0; 41])),
        with(4, base64url([0; 16])),
    ] {
        let answer = server.post("k/decrypt", json!({ "token": token })).await;
        messages.insert(answer.error(400, "decryptionFailed"));
    }
    // Direct agreement has no encrypted key, and the tag does not cover that part.
    server.create("direct", json!({})).await;
    server
        .generate("direct", json!({ "use": "enc", "alg": "ECDH-ES" }))
        .await;
    let direct = encrypt(&server, "direct", json!({})).await.ok();
    let token = direct["token"].text().replacen("..", ".AAAA.", 1);
    let answer = server
        .post("direct/decrypt", json!({ "token": token }))
        .await;
    messages.insert(answer.error(400, "decryptionFailed"));
    assert_eq!(messages.len(), 1);
}

#[tokio::test]
async fn ml_dsa_signs_rotates_and_moves_as_a_jwk_with_its_seed() {
    let server = Server::start().await;
    for (wanted, alg, signature_len) in [
        (json!({ "kty": "AKP" }), "ML-DSA-65", 3309),
        (json!({ "alg": "ML-DSA-44" }), "ML-DSA-44", 2420),
        (json!({ "alg": "ML-DSA-87" }), "ML-DSA-87", 4627),
    ] {
        let rotation = wanted.with(json!({ "everySeconds": DAY }));
        server
            .create(alg, json!({ "rotation": rotation, "exportable": true }))
            .await;
        let token = server.sign(alg).await;
        assert_eq!(
            decode(token.rsplit('.').next().unwrap()).len(),
            signature_len
        );
        let private = server
            .post(&format!("{alg}/exportActiveKey"), json!({}))
            .await
            .ok();
        assert_eq!(decode(private["priv"].text()).len(), 32);
        let next = server.post(&format!("{alg}/rotate"), json!({})).await.ok();
        assert_eq!([&next["kty"], &next["alg"]], ["AKP", alg]);
        assert_eq!(server.verdict(alg, &token).await, "valid");
        assert_eq!(
            server.verdict(alg, &token.replacen(".e", ".f", 1)).await,
            "badSignature"
        );
        let shown = server.get(alg).await.text + &server.jwks(alg).await.to_string();
        assert!(shown.contains(private["pub"].text()) && !shown.contains(private["priv"].text()));

        let copy = format!("copy-{alg}");
        let unnamed = private.with(json!({ "kid": null }));
        let keyset = server.create(&copy, json!({ "keys": [unnamed] })).await;
        assert_eq!(
            (&keyset["keys"][0]["kid"], keyset.get("warnings")),
            (&private["kid"], None)
        );
        assert_eq!(
            server.verdict(alg, &server.sign(&copy).await).await,
            "valid"
        );
        for (members, code) in [
            (json!({ "pub": next["pub"] }), "invalidKey"),
            (json!({ "priv": "AAAA" }), "invalidKey"),
            (json!({ "pub": "AAAA" }), "invalidKey"),
            (
                json!({ "alg": if alg == "ML-DSA-44" { "ML-DSA-65" } else { "ML-DSA-44" } }),
                "invalidRequest",
            ),
            (json!({ "use": "enc", "alg": null }), "unsupportedKey"),
        ] {
            let import = json!({ "key": unnamed.with(members) });
            server
                .post(&format!("{copy}/importKey"), import)
                .await
                .error(400, code);
        }
    }
    let server = server.restart_at(START).await;
    assert_eq!(
        server
            .verdict("ML-DSA-87", &server.sign("ML-DSA-87").await)
            .await,
        "valid"
    );
}

#[tokio::test]
async fn ml_dsa_shares_no_keyset_with_other_types() {
    let server = Server::with_keyset(json!({})).await;
    let post_quantum = server.generate("k", json!({ "alg": "ML-DSA-44" })).await;
    server.generate("k", json!({ "alg": "ML-DSA-87" })).await;
    for (id, alg) in [("k", "ES256"), ("default", "ML-DSA-65")] {
        let generate = json!({ "use": "sig", "alg": alg });
        server
            .post(&format!("{id}/generateKey"), generate)
            .await
            .error(400, "mixedKeyset");
        let policy = json!({ "rotation": { "everySeconds": DAY, "alg": alg } });
        server.patch(id, policy).await.error(400, "mixedKeyset");
    }
    server
        .post("k/importKey", upload_of("p256.jwk"))
        .await
        .error(400, "mixedKeyset");

    let classic = server.jwks("default").await["keys"][0].clone();
    server.create("partner", json!({})).await;
    let set = json!({ "key": { "keys": [post_quantum, classic] } });
    let imported = server.post("partner/importJwks", set).await.ok();
    assert_eq!(imported["value"].each("kty"), ["RSA"]);
    assert_eq!(imported.warning_codes(), ["skippedKey"]);
}
