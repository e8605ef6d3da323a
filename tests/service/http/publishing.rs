//! The JWKS and the discovery document.

use crate::support::*;

const JWKS: &str = "/oidc/k/.well-known/jwks.json";
const DISCOVERY: &str = "/oidc/k/.well-known/openid-configuration";

#[tokio::test]
async fn the_jwks_can_be_cached_and_fetched_from_any_origin() {
    let server = Server::with_keyset(json!({})).await;
    server.generate("k", json!({ "kid": "a" })).await;
    let anyone = server.anonymous();
    for path in [JWKS, DISCOVERY] {
        let full = anyone.get(path).await;
        assert_eq!(
            [
                "content-type",
                "cache-control",
                "access-control-allow-origin"
            ]
            .map(|name| full.header(name)),
            ["application/json", "public, max-age=30", "*"]
        );
        let head = anyone.call("HEAD", path, Value::Null).await;
        assert_eq!(
            (head.status, head.header("etag"), head.text.as_str()),
            (200, full.header("etag"), "")
        );
        assert_eq!(head.header("content-length"), full.text.len().to_string());
        let cached = Answer::of(
            anyone
                .request("GET", path)
                .header("if-none-match", format!("\"x\", W/{}", full.header("etag"))),
        )
        .await;
        assert_eq!(
            (cached.status, cached.header("etag"), cached.text.as_str()),
            (304, full.header("etag"), "")
        );
    }
    let etag = anyone.get(JWKS).await.header("etag").to_owned();
    server.set_status("k", "a", "disabled").await;
    assert_eq!(
        Answer::of(anyone.request("GET", JWKS).header("if-none-match", etag))
            .await
            .ok(),
        json!({ "keys": [] })
    );
    assert_eq!(
        anyone.get("/.well-known/jwks.json").await.ok(),
        server.jwks("default").await
    );
}

#[tokio::test]
async fn entries_are_encoded_as_the_strictest_verifier_wants() {
    let server = Server::with_keyset(json!({})).await;
    server
        .post(
            "k/importKey",
            json!({ "key": fixture_json("p256-short-x.jwk"), "kid": "ec" }),
        )
        .await
        .ok();
    server
        .post("k/uploadPkcs12", upload_of("chain.p12"))
        .await
        .ok();
    server.generate("k", json!({ "alg": "ES512" })).await;
    let jwks = server.jwks("k").await;
    let [rsa, p256, p521] = jwks["keys"].items() else {
        panic!("{jwks}")
    };
    let members = |jwk: &Value| {
        jwk.as_object()
            .unwrap()
            .keys()
            .cloned()
            .collect::<Vec<_>>()
            .join(" ")
    };

    assert_eq!(members(rsa), "kid use kty alg nbf exp n e x5c x5t x5t#S256");
    let (n, leaf) = (decode(rsa["n"].text()), fixture("certificate.cer"));
    assert!(n.len() == 256 && n[0] >= 0x80);
    assert_eq!(
        (&rsa["n"], &rsa["x5c"][0]),
        (&json!(base64url(n)), &json!(base64(&leaf)))
    );
    assert_eq!(hex::encode(decode(rsa["x5t"].text())), sha1_hex(&leaf));
    assert_eq!(
        rsa["x5t#S256"],
        base64url(ring::digest::digest(&ring::digest::SHA256, &leaf))
    );

    assert_eq!(members(p256), "kid use kty alg crv x y");
    let x = decode(p256["x"].text());
    assert_eq!(
        (x.len(), x[0], &p256["x"]),
        (32, 0, &fixture_json("p256.jwk")["x"])
    );
    assert_eq!(["x", "y"].map(|name| p521[name].text().len()), [88, 88]);

    server
        .create(
            "padded",
            json!({ "keys": [fixture_json("rsa-leading-zero.jwk")] }),
        )
        .await;
    assert_eq!(server.jwks("padded").await["keys"][0]["n"], rsa["n"]);
}

#[tokio::test]
async fn discovery_never_takes_its_urls_from_the_request() {
    let server = Server::with_keyset(json!({})).await;
    for alg in ["EdDSA", "ES256", "ES256"] {
        server.generate("k", json!({ "alg": alg })).await;
    }
    let forged = server
        .anonymous()
        .request("GET", DISCOVERY)
        .header("host", "evil.example")
        .header("x-forwarded-host", "evil.example");
    let expected = json!({
        "issuer": format!("{}/oidc/k", server.url), "jwks_uri": format!("{}{JWKS}", server.url),
        "id_token_signing_alg_values_supported": ["ES256", "EdDSA"],
        "response_types_supported": ["id_token"], "subject_types_supported": ["public"],
        "claims_supported": ["iss", "iat", "exp"],
        "token_endpoint": format!("{}/v1/keysets/k/token", server.url),
        "grant_types_supported": ["client_credentials"],
        "token_endpoint_auth_methods_supported": ["client_secret_basic", "client_secret_post"],
    });
    assert_eq!(Answer::of(forged).await.ok(), expected);
    server
        .patch("k", json!({ "issuer": "https://login.example" }))
        .await
        .ok();
    assert_eq!(
        server.get(DISCOVERY).await.ok(),
        expected.with(json!({ "issuer": "https://login.example" }))
    );
}

#[tokio::test]
async fn secrets_are_never_published_and_encryption_keys_only_on_request() {
    let server = Server::with_keyset(json!({})).await;
    server
        .create(
            "secrets",
            json!({ "rotation": { "everySeconds": DAY, "kty": "oct" } }),
        )
        .await;
    assert_eq!(server.jwks("secrets").await, json!({ "keys": [] }));

    server
        .post(
            "k/importKey",
            upload_of("pkcs8.pem").with(json!({ "use": "enc", "exp": START + 10 })),
        )
        .await
        .ok();
    let query = server.with_key(&server.access_key("kind=query").await);
    assert_eq!(server.jwks("k").await, json!({ "keys": [] }));
    query.get("k/getActiveKey").await.error(403, "forbidden");

    server
        .patch("k", json!({ "publishEncryptionKeys": true }))
        .await
        .ok();
    assert_eq!(server.jwks("k").await["keys"].each("alg"), ["RSA-OAEP-256"]);
    query.get("k/getActiveKey").await.ok();
    server.set_time(START + 10).await;
    assert_eq!(server.jwks("k").await, json!({ "keys": [] }));
}

#[tokio::test]
async fn a_jwks_behind_a_key_is_cached_privately() {
    let server = Server::with_keyset(json!({ "jwksAccess": "key" })).await;
    let answer = server
        .anonymous()
        .get(&format!(
            "{JWKS}?api-key={}",
            server.access_key("kind=query").await
        ))
        .await;
    assert_eq!(
        (answer.status, answer.header("cache-control")),
        (200, "private, max-age=30")
    );
    server
        .anonymous()
        .get(JWKS)
        .await
        .error(401, "unauthenticated");
}
