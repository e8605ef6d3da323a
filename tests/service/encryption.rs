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
            json!({ "alg": "RSA1_5" }),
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
