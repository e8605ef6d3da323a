//! Outside test data, from the directory that `POLICY_KEYS_TEST_VECTORS` names.

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::signature::{self, ParsedPublicKey, RsaPublicKeyComponents, VerificationAlgorithm};

use crate::support::*;

fn vector(path: &str) -> Vec<u8> {
    let directory = std::env::var("POLICY_KEYS_TEST_VECTORS")
        .expect("this test needs POLICY_KEYS_TEST_VECTORS");
    std::fs::read(format!("{directory}/{path}")).unwrap()
}

fn vector_json(path: &str) -> Value {
    serde_json::from_slice(&vector(path)).unwrap()
}

fn public_key_info_sha1(jwk: &Value) -> String {
    let member = |name: &str| decode(jwk[name].text());
    let on_curve = |algorithm: &'static dyn VerificationAlgorithm, point: Vec<u8>| {
        ParsedPublicKey::new(algorithm, point).unwrap().as_der()
    };
    let point = || [vec![4], member("x"), member("y")].concat();
    let der = match jwk["crv"].as_str() {
        None => RsaPublicKeyComponents {
            n: member("n"),
            e: member("e"),
        }
        .as_der(),
        Some("P-256") => on_curve(&signature::ECDSA_P256_SHA256_FIXED, point()),
        Some("P-384") => on_curve(&signature::ECDSA_P384_SHA384_FIXED, point()),
        Some("P-521") => on_curve(&signature::ECDSA_P521_SHA512_FIXED, point()),
        Some(_) => on_curve(&signature::ED25519, member("x")),
    };
    sha1_hex(der.unwrap().as_ref())
}

#[tokio::test]
#[ignore = "needs the outside test vectors"]
async fn every_pkcs12_vector_gives_its_answer() {
    let server = Server::start().await;
    let manifest = vector_json("pkcs12/manifest.json");
    for (index, row) in manifest
        .get("files")
        .unwrap_or(&manifest)
        .items()
        .iter()
        .enumerate()
    {
        println!("{}", row["file"]);
        let (id, path) = (format!("k{index}"), format!("k{index}/uploadPkcs12"));
        server.create(&id, json!({})).await;
        let upload = json!({
            "key": base64(vector(&format!("pkcs12/{}", row["file"].text()))),
            "password": row["password"],
            "nbf": START,
            "exp": START + DAY,
        });
        if let Some(codes) = row.get("error") {
            let error = &server.post(&path, upload.clone()).await.expect(400)["error"];
            assert!(codes.items().contains(&error["code"]), "{error}");
        }
        let by_alias = row
            .get("keys")
            .map_or(&[][..], Json::items)
            .iter()
            .map(|key| (key, key["leafSha1"].clone()));
        for (expected, alias) in row
            .get("key")
            .map(|key| (key, Value::Null))
            .into_iter()
            .chain(by_alias)
        {
            let key = server
                .post(&path, upload.with(json!({ "alias": alias })))
                .await
                .ok();
            assert_eq!(public_key_info_sha1(&key), expected["spkiSha1"]);
            assert_eq!(
                json!(key["x5c"][0].as_str().map(|leaf| sha1_hex(&decode(leaf)))),
                expected["leafSha1"]
            );
            assert_eq!(
                key["alg"] == "PS256",
                expected["type"].text().contains("PSS")
            );
            let token = server.sign(&id).await;
            assert!(
                token_part(&token, 0)["kid"] == key["kid"]
                    && verifies_from(&server.jwks(&id).await, &token)
            );
        }
    }
}

#[tokio::test]
#[ignore = "needs the outside test vectors"]
async fn the_examples_of_rfc_7520_and_8037_hold() {
    let server = Server::start().await;
    for (id, file) in [
        ("signed-rsa", "jws/4_1.rsa_v15_signature"),
        ("signed-hmac", "jws/4_4.hmac-sha2_integrity_protection"),
        ("pss", "jws/4_2.rsa-pss_signature"),
        ("ecdsa", "jws/4_3.ecdsa_signature"),
        ("ed25519", "curve25519/jws"),
        ("oaep", "jwe/5_2.key_encryption_using_rsa-oaep_with_aes-gcm"),
        (
            "wrapped",
            "jwe/5_4.key_agreement_with_key_wrapping_using_ecdh-es_and_aes-keywrap_with_aes-gcm",
        ),
        (
            "agreed",
            "jwe/5_5.key_agreement_using_ecdh-es_with_aes-cbc-hmac-sha2",
        ),
        ("direct", "jwe/5_6.direct_encryption_using_aes-gcm"),
    ] {
        let example = vector_json(&format!("jose/{file}.json"));
        let (input, token) = (&example["input"], &example["output"]["compact"]);
        server.create(id, json!({})).await;
        server
            .post(
                &format!("{id}/importKey"),
                json!({ "key": input["key"], "alg": input["alg"] }),
            )
            .await
            .ok();
        let (call, member) = if file.starts_with("jwe") {
            ("decrypt", "plaintext")
        } else {
            ("verify", "payload")
        };
        let content = base64url(input[member].text());
        assert_eq!(
            server
                .post(&format!("{id}/{call}"), json!({ "token": token }))
                .await
                .ok()[member],
            content,
            "{file}"
        );
        if id.starts_with("signed") {
            assert_eq!(
                server
                    .post(&format!("{id}/sign"), json!({ "payload": content }))
                    .await
                    .ok()["token"],
                *token
            );
        }
    }
    server.create("public", json!({})).await;
    for example in vector_json("jose/thumbprints.json").items() {
        let key = example["jwk"].with(json!({ "kid": null }));
        assert_eq!(
            server
                .post("public/importKey", json!({ "key": key }))
                .await
                .ok()["kid"],
            example["sha256"]
        );
    }
}

#[tokio::test]
#[ignore = "needs the outside test vectors"]
async fn an_expired_key_vault_export_is_taken_with_a_warning_and_does_not_take_over() {
    let server = Server::with_keyset(json!({})).await;
    let upload = async |file: &str, password: &str| {
        server
            .post(
                "k/uploadPkcs12",
                json!({ "key": base64(vector(&format!("pkcs12/{file}"))), "password": password }),
            )
            .await
            .ok()
    };
    let current = upload("ossl-default.p12", "changeit").await;
    assert_eq!(
        upload("ms-keyvault-export.p12", "").await.warning_codes(),
        ["expired"]
    );
    assert_eq!(server.active_kid("k").await, current["kid"]);
}

#[tokio::test]
#[ignore = "needs the outside test vectors"]
async fn the_ml_dsa_examples_give_their_thumbprints_and_verify() {
    let server = Server::start().await;
    for id in ["ML_DSA_44", "ML_DSA_65", "ML_DSA_87"] {
        let example = vector_json(&format!("ml-dsa/{id}.jose.json"));
        let private = example["jwk"].with(json!({ "kid": null }));
        let public = private.with(json!({ "priv": null }));
        for (id, jwk) in [(id, private), (&format!("{id}-public"), public)] {
            let keyset = server.create(id, json!({ "keys": [jwk] })).await;
            assert_eq!(keyset["keys"][0]["kid"], example["jwk"]["kid"]);
            assert_eq!(server.verdict(id, example["jws"].text()).await, "valid");
        }
    }
}
