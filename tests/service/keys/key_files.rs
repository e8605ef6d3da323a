//! Uploading the key files in `tests/fixtures/keys`.

use crate::support::*;

#[tokio::test]
async fn every_fixture_gives_the_answer_in_its_manifest() {
    let server = Server::start().await;
    for (index, row) in fixture_json("manifest.json").items().iter().enumerate() {
        let (id, file) = (format!("k{index}"), row["file"].text());
        println!("{file}");
        server.create(&id, json!({})).await;
        let upload = json!({
            "key": base64(fixture(file)),
            "password": row["password"],
            "alias": row["alias"],
            "exp": START + DAY,
        });
        let answer = server
            .post(&format!("{id}/importKey"), upload.clone())
            .await;
        if let Some(code) = row["error"].as_str() {
            let message = answer.error(400, code);
            assert!(message.contains(row["says"].text()), "{message}");
            assert_eq!(server.get(&id).await.ok()["keys"], json!([]));
            continue;
        }
        let key = answer.ok();
        assert_eq!(key, key.with(row["key"].clone()));
        let certificates = key.get("x5c").map_or(&[][..], Json::items);
        let chain: Vec<_> = certificates
            .iter()
            .map(|der| sha1_hex(&decode(der.text())).to_uppercase())
            .collect();
        assert_eq!(json!(chain), row["chain"]);
        assert!(
            row.get("kid")
                .or(row["chain"].get(0))
                .is_none_or(|kid| *kid == key["kid"])
        );
        assert!(row.get("alg").is_none_or(|alg| *alg == key["alg"]));

        assert_eq!(
            server
                .post(&format!("{id}/uploadCertificate"), upload.clone())
                .await
                .ok(),
            key
        );
        let as_pkcs12 = server.post(&format!("{id}/uploadPkcs12"), upload).await;
        if row["private"] == true {
            assert_eq!(as_pkcs12.ok(), key);
            assert!(verifies_from(
                &server.jwks(&id).await,
                &server.sign(&id).await
            ));
        } else {
            as_pkcs12.error(400, "noPrivateKey");
            server
                .post(&format!("{id}/sign"), json!({ "claims": {} }))
                .await
                .error(400, "noPrivateKey");
        }
    }
}

#[tokio::test]
async fn dates_come_from_the_request_then_the_certificate() {
    let server = Server::with_keyset(json!({})).await;
    let key = server
        .post("k/uploadPkcs12", upload_of("p256.p12"))
        .await
        .ok();
    assert_eq!(
        key,
        key.with(json!({
            "nbf": 1_577_836_800,
            "exp": 4_070_908_800_i64,
            "origin": "uploaded",
            "use": "sig",
        }))
    );
    let key = server
        .post(
            "k/uploadPkcs12",
            upload_of("p384.p12").with(json!({ "nbf": START + DAY, "exp": 0 })),
        )
        .await
        .ok();
    assert_eq!(
        key,
        key.with(json!({ "nbf": START + DAY, "exp": 4_070_908_800_i64 }))
    );
    server
        .post(
            "k/uploadPkcs12",
            upload_of("expired.p12").with(json!({ "nbf": START })),
        )
        .await
        .invalid("2018-01-01");
}

#[tokio::test]
async fn use_comes_from_the_request_then_the_jwk_then_the_keyset() {
    let server = Server::with_keyset(json!({})).await;
    let jwk = fixture_json("rsa.jwk").with(json!({ "use": "enc", "kid": "from-jwk" }));
    assert_eq!(
        server.post("k/importKey", json!({ "key": jwk })).await.ok()["kid"],
        "from-jwk"
    );
    assert_eq!(
        server
            .post("k/uploadPkcs12", upload_of("markup.p12"))
            .await
            .ok()["alg"],
        "RSA-OAEP-256"
    );
    let from_webcrypto =
        fixture_json("rsa.jwk").with(json!({ "key_ops": ["decrypt"], "ext": true }));
    assert_eq!(
        server
            .create("web", json!({ "keys": [from_webcrypto] }))
            .await["keys"][0]["use"],
        "enc"
    );
    server.create("sig", json!({})).await;
    assert_eq!(
        server
            .post("sig/importKey", json!({ "key": jwk, "use": "sig" }))
            .await
            .ok()["alg"],
        "RS256"
    );
}

#[tokio::test]
async fn the_file_may_arrive_in_any_usual_wrapping() {
    let server = Server::with_keyset(json!({})).await;
    let file = base64(fixture("key-only.p12"));
    let wrapped = file
        .as_bytes()
        .chunks(76)
        .map(|line| format!("{}\r\n", str::from_utf8(line).unwrap()))
        .collect::<String>();
    let pem = String::from_utf8(fixture("pkcs1.pem")).unwrap();
    let first = server
        .post("k/importKey", json!({ "key": file, "password": PASSWORD }))
        .await
        .ok();
    for key in [
        json!(wrapped),
        json!(base64url(fixture("key-only.p12"))),
        json!(format!("data:application/x-pkcs12;base64,{file}")),
        json!(pem),
        json!(format!("PRIVATE_KEY=\"{}\"", pem.replace('\n', "\\n"))),
        fixture_json("rsa.jwk"),
        json!(format!("// the signing key\n{:#}", fixture_json("rsa.jwk"))),
    ] {
        assert_eq!(
            server
                .post("k/importKey", json!({ "key": key, "password": PASSWORD }))
                .await
                .ok(),
            first
        );
    }
    // As a shell writes it from "$(cat key.pem)": with real line breaks inside the string.
    assert_eq!(
        server
            .post_raw("k/importKey", format!(r#"{{"key": "{pem}"}}"#))
            .await
            .ok(),
        first
    );
    for key in [
        json!(""),
        json!("/home/me/key.pfx"),
        json!(base64("hello")),
        json!(7),
        json!({ "kty": "RSA", "n": "!" }),
    ] {
        server
            .post("k/importKey", json!({ "key": key }))
            .await
            .error(400, "invalidKey");
    }
}
