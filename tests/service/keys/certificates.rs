//! Certificates for our own keys, signing requests, PEM downloads and `keyHeaders`.

use x509_parser::certification_request::X509CertificationRequest;
use x509_parser::pem::Pem;
use x509_parser::prelude::{FromDer, X509Certificate};

use crate::support::*;

const YEAR: i64 = 365 * DAY;

fn certified(subject: &str) -> Value {
    json!({ "certificate": { "subject": subject } })
}

fn blocks(pem: &str) -> Vec<Vec<u8>> {
    let all = Pem::iter_from_buffer(pem.as_bytes());
    all.map(|block| block.unwrap().contents).collect()
}

fn leaf(key: &Value) -> Vec<u8> {
    decode(key["x5c"][0].text())
}

async fn attach(api: &Api, path: &str, file: &str) -> Answer {
    let body = json!({ "certificate": base64(fixture(file)), "password": PASSWORD });
    api.call("PUT", &format!("{path}/certificate"), body).await
}

#[tokio::test]
async fn each_generated_pair_gets_a_certificate_that_changes_neither_its_kid_nor_its_dates() {
    let server = Server::start().await;
    for (alg, usage) in [
        ("PS384", "sig"),
        ("ES256", "sig"),
        ("ES384", "sig"),
        ("ES512", "sig"),
        ("EdDSA", "sig"),
        ("RSA-OAEP", "enc"),
        ("ECDH-ES", "enc"),
    ] {
        server.create(alg, certified("CN=tokens,O=Acme")).await;
        let key = server
            .generate(alg, json!({ "alg": alg, "use": usage }))
            .await;
        assert_eq!(
            key["certificate"],
            json!({
                "subject": "CN=tokens,O=Acme",
                "issuer": "CN=tokens,O=Acme",
                "notBefore": START,
                "notAfter": START + 10 * YEAR,
            })
        );
        assert_eq!((key.get("nbf"), key.get("exp")), (None, None));
        let der = leaf(&key);
        let (_, certificate) = X509Certificate::from_der(&der).unwrap();
        assert!(!certificate.is_ca());
        let key_usage = certificate.key_usage().unwrap().unwrap().value;
        assert_eq!(key_usage.digital_signature(), usage == "sig");

        let pem = server
            .get(&format!("{alg}/keys/{}/publicKey.pem", key["kid"].text()))
            .await;
        assert_eq!(blocks(&pem.text), [certificate.public_key().raw]);
        let bare = format!("bare-{alg}");
        server.create(&bare, json!({})).await;
        let import = json!({ "key": pem.text, "use": usage });
        let imported = server.post(&format!("{bare}/importKey"), import).await.ok();
        assert_eq!(imported["kid"], key["kid"]);
    }
    for alg in ["HS256", "ML-DSA-44"] {
        server.create(alg, certified("CN=tokens")).await;
        let key = server.generate(alg, json!({ "alg": alg })).await;
        assert_eq!((key.get("certificate"), key.get("x5c")), (None, None));
    }
}

#[tokio::test]
async fn a_certificate_holds_from_its_making_until_its_lifetime_after_the_keys_start() {
    let setting = json!({ "subject": "CN=k", "validForSeconds": 100 * DAY });
    let rotation = json!({ "everySeconds": 90 * DAY, "alg": "ES256" });
    let server = Server::with_keyset(json!({ "certificate": setting, "rotation": rotation })).await;
    server.generate("k", json!({ "nbf": START - DAY })).await;
    let keyset = server.get("k").await.ok();
    let ends = |key: &Value| key["certificate"]["notAfter"].int() - START;
    let keys = keyset["keys"].items();
    assert_eq!(
        keys.iter().map(ends).collect::<Vec<_>>(),
        [100 * DAY, 100 * DAY, 190 * DAY]
    );
    assert!(
        keys.iter()
            .all(|key| key["certificate"]["notBefore"] == START)
    );
    let published = &server.jwks("k").await["keys"][0];
    assert!(published.get("x5c").is_some() && published.get("certificate").is_none());

    let server = server.restart_at(START).await;
    let etag = server.get("k").await.header("etag").to_owned();
    let put = server
        .call("PUT", "k", keyset.with(json!({ "issuer": null })))
        .await;
    assert_eq!(put.header("etag"), etag);
    assert_eq!(
        (put.json.get("warnings"), &put.json["certificate"]),
        (None, &setting)
    );

    let off = server.patch("k", json!({ "certificate": null })).await.ok();
    assert_eq!(off.get("certificate"), None);
    assert_eq!(server.generate("k", json!({})).await.get("x5c"), None);
    let on = server.patch("k", certified("CN=again")).await.ok();
    assert_eq!(on.warning_codes(), ["upcomingKeyKept"]);
}

#[tokio::test]
async fn a_subject_comes_out_as_it_went_in_and_what_is_no_name_is_refused() {
    let server = Server::with_keyset(json!({})).await;
    let as_sent = [
        r#"CN=Müller\, \"Söhne\" & Co\; 株式会社 🔑,O=a\+b=c,C=DE"#,
        r"CN=\<img src=x\>\\,OU=\#1,OU=\ padded\ ,DC=example,DC=com",
        "CN=a+OU=bb,emailAddress=keys@example.com,serialNumber=42",
        "1.2.3.4=#0c0161",
    ];
    let respelt = [
        (" cn = tokens , o = Acme Inc.\r\n", "CN=tokens,O=Acme Inc."),
        (r"CN=M\C3\BCller,2.5.4.10=#130141", "CN=Müller,O=A"),
        (
            "E=a@b.example, S=Bayern",
            "emailAddress=a@b.example,ST=Bayern",
        ),
    ];
    for (sent, shown) in as_sent.map(|it| (it, it)).into_iter().chain(respelt) {
        let keyset = server.patch("k", certified(sent)).await.ok();
        assert_eq!(keyset["certificate"]["subject"], shown);
        assert_eq!(
            server.generate("k", json!({})).await["certificate"]["subject"],
            shown
        );
    }
    let too_long = format!("CN={}", "a ".repeat(2000));
    for (subject, cause) in [
        ("", "no '='"),
        ("tokens", "no '='"),
        ("CN=a,", "no '='"),
        ("CN=Acme, Inc.", r"\,"),
        ("/CN=a/O=b", "no attribute"),
        ("XY=a", "'XY'"),
        (r#"CN="Acme""#, r#"\""#),
        ("CN=a;O=b", r"\;"),
        ("CN=", "empty"),
        (r"CN=a\00b", "control"),
        (r"CN=a\", "backslash"),
        (r"CN=a\é", "backslash"),
        (r"CN=\FF", "UTF-8"),
        ("CN=#zz", r"\#"),
        ("C=Germany", "two letters"),
        ("DC=ü", "ASCII"),
        (&too_long, "2,048"),
    ] {
        server.patch("k", certified(subject)).await.invalid(cause);
    }
    for seconds in [0, -1, 101 * YEAR] {
        let setting = json!({ "certificate": { "subject": "CN=k", "validForSeconds": seconds } });
        server.patch("k", setting).await.invalid("validForSeconds");
    }
    server
        .patch("k", json!({ "certificate": {} }))
        .await
        .invalid("subject");
}

#[tokio::test]
async fn a_request_is_signed_by_the_key_and_only_a_key_pair_in_use_makes_one() {
    let server = Server::with_keyset(json!({})).await;
    server.generate("k", json!({ "kid": "a/b" })).await;
    let before = server.get("k").await.ok();
    let path = "k/keys/a%2Fb/certificateRequest";
    let wanted = json!({ "subject": "CN=login", "dnsNames": ["login.example", " *.example.com"] });
    let der = &blocks(server.post(path, wanted.clone()).await.ok()["csr"].text())[0];
    let (_, request) = X509CertificationRequest::from_der(der).unwrap();
    request.verify_signature().unwrap();
    let info = &request.certification_request_info;
    let public_key = server.get("k/keys/a%2Fb/publicKey.pem").await.text;
    assert_eq!(blocks(&public_key), [info.subject_pki.raw]);
    let extensions = format!(
        "{:?}",
        request.requested_extensions().unwrap().collect::<Vec<_>>()
    );
    assert!(extensions.contains(r#"DNSName("login.example"), DNSName("*.example.com")"#));
    assert_eq!(server.get("k").await.ok(), before);

    for (subject, is_unusual) in [
        (format!("CN={}", "é".repeat(64)), false),
        (format!("CN={}", "a".repeat(65)), true),
        ("CN=login/O=Example".to_owned(), true),
        ("CN=login,O=A/S".to_owned(), false),
    ] {
        let request = json!({ "subject": subject });
        let setting = json!({ "certificate": request });
        for answer in [
            server.post(path, request).await,
            server.patch("k?dryRun=true", setting).await,
        ] {
            assert_eq!(
                answer.ok().warning_codes().contains(&"unusualSubject"),
                is_unusual,
                "{subject}"
            );
        }
    }
    for name in [
        "",
        "a..b",
        "bücher.example",
        "https://a.example",
        "a.*.b",
        "10.0.0.1",
        "[::1]",
    ] {
        let request = wanted.with(json!({ "dnsNames": [name] }));
        server.post(path, request).await.invalid("dnsNames");
    }
    server.set_status("k", "a%2Fb", "disabled").await;
    server
        .post(path, wanted.clone())
        .await
        .error(409, "keyDisabled");
    let secret = json!({ "kty": "oct", "k": base64url(SECRET), "kid": "a" });
    server.create("secret", json!({ "keys": [secret] })).await;
    server.create("public", json!({})).await;
    let public = json!({ "key": public_key, "kid": "a" });
    server.post("public/importKey", public).await.ok();
    for id in ["secret", "public"] {
        let path = format!("{id}/keys/a/certificateRequest");
        server.post(&path, wanted.clone()).await.invalid("key pair");
    }
    for path in [
        "secret/keys/a/publicKey.pem",
        "public/keys/a/certificate.pem",
    ] {
        server.get(path).await.error(404, "notFound");
    }
    server
        .get("k/keys/none/publicKey.pem")
        .await
        .error(404, "keyNotFound");
}

#[tokio::test]
async fn an_attached_chain_is_published_and_changes_nothing_else() {
    let server = Server::with_keyset(json!({})).await;
    let bare = server.post(
        "k/importKey",
        upload_of("pkcs8.pem").with(json!({ "kid": "a" })),
    );
    let bare = bare.await.ok();
    let earlier = server.sign("k").await;
    server.create("model", json!({})).await;
    let model = server
        .post("model/importKey", upload_of("chain.p12"))
        .await
        .ok();

    let dry = json!({ "certificate": base64(fixture("certificates.pem")) });
    server
        .call("PUT", "k/keys/a/certificate?dryRun=true", dry)
        .await
        .ok();
    assert_eq!(server.get("k/keys/a").await.ok().get("x5c"), None);

    assert_eq!(
        attach(&server, "k/keys/a", "certificate.cer").await.ok()["x5c"]
            .items()
            .len(),
        1
    );
    let with_the_leaf_alone = server.get("k").await.ok();
    for file in ["certificates.pem", "certificates.p7b", "chain.p12"] {
        let key = attach(&server, "k/keys/a", file).await.ok();
        let of_the_chain = ["x5c", "x5t", "x5t#S256", "certificate"];
        let of_the_chain = of_the_chain.map(|name| (name.to_owned(), model[name].clone()));
        assert_eq!(key, bare.with(Value::from_iter(of_the_chain)), "{file}");
    }
    for key in ["pkcs8-encrypted.pem", "pkcs1-aes256.pem", "openssh"] {
        let file = [fixture(key), fixture("certificates.pem")].concat();
        let without_a_password = json!({ "certificate": base64(file) });
        let attached = server.call("PUT", "k/keys/a/certificate", without_a_password);
        assert_eq!(attached.await.ok()["x5c"], model["x5c"], "{key}");
    }
    server.call("PUT", "k", with_the_leaf_alone).await.ok();
    assert_eq!(server.jwks("k").await["keys"][0]["x5c"], model["x5c"]);
    let download = server.get("k/keys/a/certificate.pem").await;
    assert_eq!(download.header("content-type"), "application/x-pem-file");
    assert_eq!(
        json!(
            blocks(&download.text)
                .iter()
                .map(base64)
                .collect::<Vec<_>>()
        ),
        model["x5c"]
    );
    assert_eq!(server.verdict("k", &earlier).await, "valid");

    let events = server.get("/v1/audit?action=key.setCertificate").await.ok();
    assert_eq!(events["value"].each("kid"), ["a", "a"]);
    let change = json!({ "certificate": { "from": null, "to": model["certificate"] } });
    assert_eq!(events["value"][1]["changes"], change);

    for (file, cause) in [
        ("p256.p12", "for the key 'a'"),
        ("pkcs8.pem", "no certificate"),
    ] {
        let message = attach(&server, "k/keys/a", file)
            .await
            .error(400, "invalidKey");
        assert!(message.contains(cause), "{message}");
    }
    let empty = server
        .call("PUT", "k/keys/a/certificate", json!({ "certificate": "" }))
        .await;
    assert!(
        empty
            .error(400, "invalidKey")
            .contains("'certificate' is empty")
    );
}

#[tokio::test]
async fn rolling_back_takes_no_date_from_a_certificate_that_was_made_or_attached() {
    let server = Server::with_keyset(certified("CN=k")).await;
    let dates = json!({ "nbf": START, "exp": START + DAY });
    server
        .generate("k", dates.with(json!({ "kid": "made" })))
        .await;
    let upload = upload_of("pkcs8.pem").with(dates.with(json!({ "kid": "attached" })));
    server.post("k/importKey", upload).await.ok();
    attach(&server, "k/keys/attached", "certificate.cer")
        .await
        .ok();
    let server = server.restart_at(START + 2 * DAY).await;
    for kid in ["made", "attached"] {
        let key = server.post("k/rotate", json!({ "to": kid })).await.ok();
        assert_eq!((key["kid"].text(), key.get("exp")), (kid, None));
    }
}

#[tokio::test]
async fn status_warns_of_a_certificate_that_ends_before_its_key_does() {
    let setting = json!({ "subject": "CN=k", "validForSeconds": 40 * DAY });
    let server = Server::with_keyset(json!({ "certificate": setting })).await;
    server
        .generate("k", json!({ "nbf": START, "kid": "a" }))
        .await;
    let severity_at = async |days: i64| {
        server.set_time(START + days * DAY).await;
        let status = server.get("k/status").await.ok();
        let mut warnings = status["warnings"].items().iter();
        let warning = warnings.find(|it| it["code"] == "certificateExpires");
        warning.map(|it| it["severity"].text().to_owned())
    };
    assert_eq!(severity_at(9).await, None);
    assert_eq!(severity_at(10).await.unwrap(), "warning");
    server
        .generate("k", json!({ "nbf": START + 40 * DAY, "kid": "b" }))
        .await;
    assert_eq!(severity_at(11).await, None);
    assert_eq!(severity_at(79).await.unwrap(), "warning");
    assert_eq!(severity_at(81).await.unwrap(), "info");

    let short = json!({ "subject": "CN=k", "validForSeconds": 2 * DAY });
    let rotation = json!({ "everySeconds": DAY, "alg": "ES256" });
    server
        .create(
            "daily",
            json!({ "certificate": short, "rotation": rotation }),
        )
        .await;
    assert_eq!(server.get("daily/status").await.ok()["warnings"], json!([]));
}

#[tokio::test]
async fn key_headers_describe_the_key_that_signs_also_for_a_limited_caller() {
    let server = Server::with_keyset(certified("CN=k")).await;
    let key = server.generate("k", json!({})).await;
    let limited = json!({ "kind": "host", "name": "limited", "limits": {} });
    let limited = server.post("/v1/access-keys", limited).await.expect(201);
    let limited = server.with_key(limited["key"].text());
    let all = json!({ "keyHeaders": ["x5c", "x5t#S256", "jwk", "x5c"] });
    let claims = all.with(json!({ "claims": {} }));
    let batch = server
        .post("k/signBatch", json!({ "items": [claims] }))
        .await
        .ok();
    for signed in [
        server.post("k/sign", claims.clone()).await.ok(),
        limited.post("k/sign", claims.clone()).await.ok(),
        server
            .post("k/sign", all.with(json!({ "payload": "YQ" })))
            .await
            .ok(),
        batch["value"][0].clone(),
    ] {
        let header = token_part(signed["token"].text(), 0);
        assert_eq!(
            (&header["x5c"], &header["x5t#S256"]),
            (&key["x5c"], &key["x5t#S256"])
        );
        let jwk = json!({ "kty": "EC", "crv": "P-256", "x": key["x"], "y": key["y"] });
        assert_eq!(header["jwk"], jwk);
        assert_eq!(server.verdict("k", signed["token"].text()).await, "valid");
    }

    server.create("secret", json!({})).await;
    server.generate("secret", json!({ "alg": "HS256" })).await;
    for (id, members, cause) in [
        ("k", json!({ "keyHeaders": ["x5u"] }), "'x5u'"),
        ("k", json!({ "keyHeaders": "jwk" }), "array"),
        (
            "k",
            json!({ "header": { "x5t#S256": "mine" } }),
            "'x5t#S256'",
        ),
        (
            "default",
            json!({ "keyHeaders": ["x5c"] }),
            "no certificate",
        ),
        (
            "default",
            json!({ "keyHeaders": ["x5t#S256"] }),
            "no certificate",
        ),
        ("secret", json!({ "keyHeaders": ["jwk"] }), "secret"),
    ] {
        server
            .post(&format!("{id}/sign"), claims.with(members))
            .await
            .invalid(cause);
    }
}
