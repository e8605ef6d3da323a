//! `encrypt` and `decrypt`.

use crate::support::*;

async fn encrypt(server: &Server, id: &str) -> String {
    server
        .post(
            &format!("{id}/encrypt"),
            json!({ "plaintext": base64url("hello"), "header": { "cty": "text" } }),
        )
        .await
        .ok()["token"]
        .text()
        .to_owned()
}

#[tokio::test]
async fn each_kind_of_key_decrypts_its_own_tokens_and_all_damage_looks_alike() {
    let server = Server::start().await;
    let mut messages = std::collections::BTreeSet::new();
    let secret = |len| json!({ "kty": "oct", "k": base64url(vec![7; len]) });
    for (id, jwk, alg, cipher) in [
        (
            "oaep256",
            fixture_json("rsa.jwk"),
            "RSA-OAEP-256",
            "A256GCM",
        ),
        (
            "oaep",
            fixture_json("rsa.jwk").with(json!({ "alg": "RSA-OAEP" })),
            "RSA-OAEP",
            "A256GCM",
        ),
        (
            "short",
            secret(16).with(json!({ "alg": "A128GCM" })),
            "dir",
            "A128GCM",
        ),
        ("middle", secret(32), "dir", "A256GCM"),
        ("long", secret(64), "dir", "A256CBC-HS512"),
    ] {
        server
            .create(
                id,
                json!({ "keys": [jwk.with(json!({ "use": "enc", "kid": id }))] }),
            )
            .await;
        let (token, path) = (encrypt(&server, id).await, format!("{id}/decrypt"));
        let header = json!({ "alg": alg, "kid": id, "enc": cipher, "cty": "text" });
        assert_eq!(token_part(&token, 0), header);
        assert_ne!(encrypt(&server, id).await, token);
        assert_eq!(
            server.post(&path, json!({ "token": token })).await.ok(),
            json!({ "plaintext": base64url("hello"), "kid": id })
        );

        let parts: Vec<_> = token.split('.').map(decode).collect();
        let mut replacements: Vec<_> = [
            json!({ "alg": "ECDH-ES+A128KW" }),
            json!({ "zip": "DEF" }),
            json!({ "kid": "x" }),
            json!({ "cty": "x" }),
        ]
        .map(|change| (0, header.with(change).to_string().into_bytes()))
        .into();
        for (index, part) in parts.iter().enumerate().skip(1) {
            replacements.push((index, [part.as_slice(), &[0]].concat()));
            if let Some((last, rest)) = part.split_last() {
                replacements.extend([
                    (index, rest.to_vec()),
                    (index, [rest, &[last ^ 1]].concat()),
                ]);
            }
        }
        for (index, replacement) in replacements {
            let mut damaged = parts.clone();
            damaged[index] = replacement;
            let token = damaged.iter().map(base64url).collect::<Vec<_>>().join(".");
            messages.insert(
                server
                    .post(&path, json!({ "token": token }))
                    .await
                    .error(400, "decryptionFailed"),
            );
        }
    }
    assert_eq!(messages.len(), 1);
}

/// A token whose tag is right for its header, so that only the header can be why it is refused.
fn token_with(header: &Value, content_key: &[u8], encrypted_key: &[u8]) -> Value {
    use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
    let header = base64url(header.to_string());
    let key = LessSafeKey::new(UnboundKey::new(&AES_256_GCM, content_key).unwrap());
    let iv = [1; 12];
    let mut text = b"hello".to_vec();
    let tag = key
        .seal_in_place_separate_tag(
            Nonce::assume_unique_for_key(iv),
            Aad::from(&header),
            &mut text,
        )
        .unwrap();
    let rest = [encrypted_key, &iv, &text, tag.as_ref()].map(base64url);
    json!({ "token": format!("{header}.{}", rest.join(".")) })
}

#[tokio::test]
async fn a_sound_token_is_refused_for_zip_crit_or_rsa1_5() {
    use aws_lc_rs::rsa::{
        OAEP_SHA256_MGF1SHA256, OaepPublicEncryptingKey, Pkcs1PublicEncryptingKey,
        PrivateDecryptingKey,
    };
    let server = Server::with_keyset(json!({})).await;
    server
        .post(
            "k/importKey",
            upload_of("pkcs8.der").with(json!({ "use": "enc" })),
        )
        .await
        .ok();
    let public = PrivateDecryptingKey::from_pkcs8(&fixture("pkcs8.der"))
        .unwrap()
        .public_key();
    let content_key = [7; 32];
    let mut by_oaep = vec![0; public.key_size_bytes()];
    let mut by_pkcs1 = by_oaep.clone();
    let oaep = OaepPublicEncryptingKey::new(public.clone()).unwrap();
    oaep.encrypt(&OAEP_SHA256_MGF1SHA256, &content_key, &mut by_oaep, None)
        .unwrap();
    Pkcs1PublicEncryptingKey::new(public)
        .unwrap()
        .encrypt(&content_key, &mut by_pkcs1)
        .unwrap();

    let header = json!({ "alg": "RSA-OAEP-256", "enc": "A256GCM" });
    let decrypted = server
        .post("k/decrypt", token_with(&header, &content_key, &by_oaep))
        .await
        .ok();
    assert_eq!(decrypted["plaintext"], base64url("hello"));
    for (change, encrypted_key) in [
        (json!({ "zip": "DEF" }), &by_oaep),
        (json!({ "crit": ["x"], "x": 1 }), &by_oaep),
        (json!({ "enc": "a256gcm" }), &by_oaep),
        (json!({ "alg": "RSA1_5" }), &by_oaep),
        (json!({ "alg": "RSA1_5" }), &by_pkcs1),
    ] {
        let token = token_with(&header.with(change), &content_key, encrypted_key);
        server
            .post("k/decrypt", token)
            .await
            .error(400, "decryptionFailed");
    }
}

#[tokio::test]
async fn an_expired_key_decrypts_and_a_disabled_one_does_not() {
    let server = Server::with_keyset(json!({})).await;
    server
        .generate(
            "k",
            json!({ "use": "enc", "alg": "dir", "kid": "a", "exp": START + 1 }),
        )
        .await;
    let token = json!({ "token": encrypt(&server, "k").await });
    server.set_time(START + 999 * DAY).await;
    server.post("k/decrypt", token.clone()).await.ok();
    server.set_status("k", "a", "disabled").await;
    server
        .post("k/decrypt", token)
        .await
        .error(400, "decryptionFailed");
}

#[tokio::test]
async fn a_key_that_cannot_do_the_job_says_why() {
    let server = Server::with_keyset(json!({})).await;
    server
        .post(
            "k/uploadSecret",
            json!({ "use": "enc", "k": "twenty bytes of text" }),
        )
        .await
        .ok();
    let (plaintext, token) = (json!({ "plaintext": "" }), json!({ "token": "x" }));
    server
        .post("k/encrypt", plaintext.clone())
        .await
        .error(400, "weakKey");
    server
        .post("k/sign", json!({ "claims": {} }))
        .await
        .error(400, "wrongUse");
    server
        .post("k/verify", token.clone())
        .await
        .error(400, "wrongUse");
    server
        .post("default/encrypt", plaintext)
        .await
        .error(400, "wrongUse");
    server
        .post("default/decrypt", token)
        .await
        .error(400, "wrongUse");

    for (id, file) in [("partner", "public.pem"), ("theirs", "pkcs8.pem")] {
        server.create(id, json!({})).await;
        server
            .post(
                &format!("{id}/importKey"),
                upload_of(file).with(json!({ "use": "enc" })),
            )
            .await
            .ok();
    }
    let token = json!({ "token": encrypt(&server, "partner").await });
    server
        .post("partner/decrypt", token.clone())
        .await
        .error(400, "noPrivateKey");
    server.post("theirs/decrypt", token).await.ok();
    server
        .post(
            "partner/encrypt",
            json!({ "plaintext": "", "header": { "zip": "DEF" } }),
        )
        .await
        .invalid("'zip'");
}

#[tokio::test]
async fn the_caller_chooses_among_the_content_encryptions_that_the_key_reads() {
    let server = Server::start().await;
    let all = ["A128GCM", "A256GCM", "A128CBC-HS256", "A256CBC-HS512"];
    for (id, alg, readable) in [("pair", "ECDH-ES", &all[..]), ("secret", "dir", &all[1..3])] {
        server
            .create(
                id,
                json!({ "rotation": { "everySeconds": DAY, "alg": alg } }),
            )
            .await;
        for enc in all.into_iter().chain(["A192GCM"]) {
            let answer = server
                .post(
                    &format!("{id}/encrypt"),
                    json!({ "plaintext": "aGVsbG8", "enc": enc }),
                )
                .await;
            if !readable.contains(&enc) {
                answer.invalid("enc");
                continue;
            }
            let token = answer.ok()["token"].clone();
            assert_eq!(token_part(token.text(), 0)["enc"], enc);
            let decrypted = server
                .post(&format!("{id}/decrypt"), json!({ "token": token }))
                .await;
            assert_eq!(decrypted.ok()["plaintext"], "aGVsbG8");
        }
    }
}

#[tokio::test]
async fn an_algorithm_that_no_key_reads_is_named() {
    let server = Server::with_keyset(json!({})).await;
    let sample =
        std::fs::read(in_repository("tests/fixtures/inputs/jwe-rsa-a192gcm.json")).unwrap();
    let sample: Value = serde_json::from_slice(&sample).unwrap();
    server
        .post(
            "k/importKey",
            json!({ "key": sample["jwk"], "alg": sample["alg"] }),
        )
        .await
        .ok();
    let rest = sample["token"].text().split_once('.').unwrap().1;
    let old_padding = format!(
        "{}.{rest}",
        base64url(r#"{"alg":"RSA1_5","enc":"A256GCM"}"#)
    );
    for (token, name) in [
        (sample["token"].text(), "A192GCM"),
        (&old_padding, "RSA1_5"),
    ] {
        let message = server
            .post("k/decrypt", json!({ "token": token }))
            .await
            .error(400, "decryptionFailed");
        assert!(message.contains(name), "{message}");
    }
}
