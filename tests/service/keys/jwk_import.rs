//! JWK sets, and the JSON and XML that other tools keep keys in.

use crate::support::*;

fn input(name: &str) -> Vec<u8> {
    std::fs::read(in_repository("tests/fixtures/inputs").join(name)).unwrap()
}

fn input_json(name: &str) -> Value {
    serde_json::from_slice(&input(name)).unwrap()
}

/// RFC 7638.
fn thumbprint(jwk: &Value) -> String {
    let members = ["crv", "e", "kty", "n", "x", "y"].into_iter();
    let required: serde_json::Map<_, _> = members
        .filter_map(|name| Some((name.to_owned(), jwk.get(name)?.clone())))
        .collect();
    base64url(ring::digest::digest(
        &ring::digest::SHA256,
        json!(required).to_string().as_bytes(),
    ))
}

async fn send(server: &Process, database: &Database, id: &str, row: &Value) -> Answer {
    let file = row["file"].text();
    if row["call"] != "key upload" {
        let body = json!({ "key": base64(input(file)), "password": row["password"] });
        let body = body.with(row.get("members").cloned().unwrap_or(json!({})));
        return server
            .post(&format!("{id}/{}", row["call"].text()), body)
            .await;
    }
    let mut upload = command(database);
    upload
        .args(["key", "upload", id])
        .arg(in_repository("tests/fixtures/inputs").join(file));
    for (name, value) in row["members"].as_object().unwrap() {
        upload.args([&format!("--{name}"), value.text()]);
    }
    run(&mut upload).ok();
    server.get(id).await
}

#[tokio::test]
async fn every_input_gives_the_answer_in_its_manifest() {
    let database = Database::sqlite();
    let server = Process::on(&database).await;
    for (index, row) in input_json("manifest.json").items().iter().enumerate() {
        println!("{}", row["file"]);
        let id = format!("k{index}");
        server.create(&id, json!({})).await;
        let answer = send(&server, &database, &id, row).await;
        let listed = |name: &str| row[name].as_array().cloned().unwrap_or_default();
        if row.get("errors").is_some() {
            let error = &answer.expect(400)["error"];
            assert!(listed("errors").contains(&error["code"]), "{error}");
            assert!(
                row["message"]
                    .text()
                    .split('|')
                    .any(|word| error["message"].text().contains(word))
            );
            continue;
        }
        let answer = answer.ok();
        for code in listed("warnings") {
            assert!(answer.warning_codes().contains(&code.text()), "{answer}");
        }
        let keys = server.get(&id).await.ok()["keys"].clone();
        assert_eq!(
            json!(keys.items().iter().map(thumbprint).collect::<Vec<_>>()),
            row["thumbprints"]
        );
        assert!(
            row.get("kids")
                .is_none_or(|kids| *kids == json!(keys.each("kid"))),
            "{keys}"
        );
        for member in ["use", "alg"] {
            assert!(
                row.get(member)
                    .is_none_or(|value| *value == keys[0][member]),
                "{keys}"
            );
        }
        if row["private"] == true {
            assert!(verifies_from(
                &server.jwks(&id).await,
                &server.sign(&id).await
            ));
        }
        for token in listed("tokens") {
            assert_eq!(server.verdict(&id, token.text()).await, "valid");
        }
    }
}

/// A public key of its own.
async fn new_jwk(server: &Server, kid: &str) -> Value {
    server.create(kid, json!({})).await;
    server.generate(kid, json!({ "kid": kid })).await;
    server.jwks(kid).await["keys"][0].clone()
}

#[tokio::test]
async fn import_jwks_adds_what_it_can_names_the_rest_and_can_be_repeated() {
    let server = Server::with_keyset(json!({})).await;
    let [good, revoked, other] = [
        new_jwk(&server, "good").await,
        new_jwk(&server, "revoked").await,
        new_jwk(&server, "other").await,
    ];
    server
        .post("k/importJwks", json!({ "key": { "keys": [revoked] } }))
        .await
        .ok();
    server.set_status("k", "revoked", "disabled").await;
    let unusable = [
        revoked.with(json!({ "kid": "revoked again" })),
        other.with(json!({ "kid": "good" })),
        other.with(json!({ "kid": "odd use", "use": "tls" })),
        other.with(json!({ "kid": "copied", "status": "disabled" })),
        fixture_json("p256.jwk").with(json!({ "kid": "private" })),
        json!({ "kid": "secret", "kty": "oct", "k": base64url(SECRET) }),
        json!({ "kid": "post-quantum", "kty": "AKP", "alg": "ML-DSA-44", "pub": "AAAA" }),
    ];
    let entries = [vec![good], unusable.to_vec()].concat();
    let set = json!({ "keys": entries });
    let imported = server
        .post("k/importJwks", json!({ "key": set }))
        .await
        .ok();
    assert_eq!(imported["value"].each("kid"), ["good"]);
    assert_eq!(imported.warning_codes(), ["skippedKey"; 7]);
    for (message, entry) in imported["warnings"].each("message").iter().zip(&unusable) {
        assert!(
            message.contains(&format!("'{}'", entry["kid"].text())),
            "{message}"
        );
    }

    let before = server.database.dump().await;
    let again = server
        .post("k/importJwks", json!({ "key": set.to_string() }))
        .await
        .ok();
    assert_eq!(again["value"], imported["value"]);
    server
        .post("k/importJwks", json!({ "key": { "keys": unusable } }))
        .await
        .error(400, "invalidKey");
    server
        .post("default/importJwks", json!({ "key": set }))
        .await
        .error(400, "mixedKeyset");
    assert!(server.database.dump().await == before);
}

#[tokio::test]
async fn import_jwks_takes_the_use_that_is_asked_for_and_says_what_it_assumes() {
    let server = Server::with_keyset(json!({})).await;
    let request = json!({ "key": input_json("repeated-kid-enc-first.json"), "use": "enc" });
    assert_eq!(
        server.post("k/importJwks", request).await.ok()["value"].each("alg"),
        ["RSA-OAEP"]
    );
    server.create("other", json!({})).await;
    let request = json!({ "key": input_json("no-alg-set.json") });
    assert_eq!(
        server
            .post("other/importJwks", request)
            .await
            .ok()
            .warning_codes(),
        ["algorithmAssumed"]
    );
}

#[tokio::test]
async fn several_keys_are_listed_by_their_whole_ids() {
    let server = Server::with_keyset(json!({})).await;
    let kids = [
        "X5eXk4xyojNFum1kl2Ytv8dlNP4c57dO6QGTVBwaNk1",
        "-0123456789abcdef0123456789abcdef01234567",
    ];
    let keys = [
        new_jwk(&server, kids[0]).await,
        new_jwk(&server, kids[1]).await,
    ];
    let refusal = server
        .post("k/importKey", json!({ "key": { "keys": keys } }))
        .await
        .expect(400);
    assert!(
        kids.iter()
            .all(|kid| refusal["error"]["message"].text().contains(kid)),
        "{refusal}"
    );
}

#[tokio::test]
async fn a_repeated_kid_in_keys_is_named() {
    let server = Server::start().await;
    let (one, other) = (new_jwk(&server, "a").await, new_jwk(&server, "b").await);
    for (id, repeat) in [
        ("same", one.clone()),
        ("different", other.with(json!({ "kid": "a" }))),
    ] {
        let created = server.create(id, json!({ "keys": [one, repeat] })).await;
        assert_eq!(created.warning_codes(), ["unchanged"]);
        assert!(created["warnings"][0]["message"].text().contains("'a'"));
    }
}

#[tokio::test]
async fn a_key_that_is_there_under_its_thumbprint_does_not_come_again_under_its_id() {
    let server = Server::with_keyset(json!({})).await;
    let account = input_json("service-account.json");
    let first = server
        .post("k/importKey", json!({ "key": account["private_key"] }))
        .await
        .ok();
    assert_eq!(
        server
            .post("k/importKey", json!({ "key": account }))
            .await
            .ok()["kid"],
        first["kid"]
    );
    assert_eq!(server.get("k").await.ok()["keys"].items().len(), 1);
}

#[tokio::test]
async fn only_a_member_that_does_not_just_say_certificate_gives_its_name() {
    let pem = &input_json("kid-to-pem-two.json")["k1"];
    let server = Server::start().await;
    for (index, (document, is_named)) in [
        (json!({ "k1": pem }), true),
        (json!({ "certificate": pem, "keyId": "k1" }), true),
        (json!({ "Cert": pem }), false),
        (json!({ "k1": pem, "note": "x" }), false),
    ]
    .into_iter()
    .enumerate()
    {
        server.create(&format!("k{index}"), json!({})).await;
        let key = server
            .post(&format!("k{index}/importKey"), json!({ "key": document }))
            .await
            .ok();
        assert_eq!(key["kid"] == "k1", is_named, "{index}");
        assert!(is_named || key["kid"].text().len() == 40);
    }
}

#[tokio::test]
async fn saml_metadata_gives_its_signing_certificate_and_not_the_one_that_signed_it() {
    let info = |file: &str| {
        let lines = base64(fixture(file)).replacen('M', "&#13;\n M", 1);
        format!(
            "<ds:KeyInfo><ds:X509Data><ds:X509Certificate>{lines}</ds:X509Certificate></ds:\
             X509Data></ds:KeyInfo>"
        )
    };
    let other = input_json("kid-to-pem-two.json")["k2"]
        .text()
        .replace("-----BEGIN CERTIFICATE-----", "")
        .replace("-----END CERTIFICATE-----", "");
    let other =
        format!("<ds:KeyInfo><ds:X509Certificate>{other}</ds:X509Certificate></ds:KeyInfo>");
    let metadata = format!(
        "<?xml version=\"1.0\" encoding=\"utf-16\"?><!-- exported \
         --><md:EntityDescriptor><ds:Signature>{other}</ds:Signature><md:KeyDescriptor \
         use=\"encryption\">{other}</md:KeyDescriptor><md:KeyDescriptor \
         use='signing'>{}</md:KeyDescriptor></md:EntityDescriptor>",
        info("certificate.cer")
    );
    let server = Server::with_keyset(json!({})).await;
    let utf16: Vec<u8> = format!("\u{feff}{metadata}")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    let key = server
        .post("k/importKey", json!({ "key": base64(utf16) }))
        .await
        .ok();
    assert_eq!(key["x5c"], json!([base64(fixture("certificate.cer"))]));
    let all = server
        .post("k/importJwks", json!({ "key": metadata }))
        .await
        .ok();
    assert_eq!(
        (
            all["value"].items().len(),
            all.warning_codes()
                .iter()
                .filter(|code| **code == "skippedKey")
                .count()
        ),
        (1, 1)
    );

    for broken in [
        metadata[..metadata.len() / 2].to_owned(),
        "<a>".repeat(200_000),
    ] {
        server
            .post("k/importKey", json!({ "key": broken }))
            .await
            .error(400, "invalidKey");
    }
}

#[tokio::test]
async fn a_certificate_that_go_refuses_stays_out_of_the_jwks_alone() {
    let server = Server::with_keyset(json!({})).await;
    let request = json!({ "key": base64(input("certificate-explicit-parameters.pem")) });
    let key = server.post("k/importKey", request).await.ok();
    let published = &server.jwks("k").await["keys"][0];
    for member in ["x5c", "x5t", "x5t#S256"] {
        assert!(key.get(member).is_some() && published.get(member).is_none());
    }
}

#[tokio::test]
async fn plain_text_in_a_jwks_k_gets_the_remedy() {
    let server = Server::with_keyset(json!({})).await;
    let refusal = server
        .patch(
            "k",
            json!({ "keys": [{ "kty": "oct", "k": "my secret!" }] }),
        )
        .await
        .expect(400);
    assert!(refusal["error"]["message"].text().contains("uploadSecret"));
}

/// Two certificates that have nothing to do with each other, in PEM.
fn two_certificates() -> [String; 2] {
    let by_kid = input_json("kid-to-pem-two.json");
    ["k1", "k2"].map(|kid| by_kid[kid].text().to_owned())
}

fn body_of(pem: &str) -> String {
    pem.lines().filter(|line| !line.starts_with('-')).collect()
}

fn descriptor(attribute: &str, certificate: &str) -> String {
    format!(
        "<KeyDescriptor {attribute}><KeyInfo><X509Certificate>{certificate}</X509Certificate>\
         </KeyInfo></KeyDescriptor>"
    )
}

#[tokio::test]
async fn pem_that_only_stands_beside_a_documents_key_is_not_taken_for_it() {
    let [ours, other] = two_certificates();
    let server = Server::with_keyset(json!({})).await;
    let import = async |key: Value| {
        server
            .post("k/importKey?dryRun=true", json!({ "key": key }))
            .await
            .ok()
    };
    for document in [
        format!(
            "<a><!-- old: {other} -->{}</a>",
            descriptor("", &body_of(&ours))
        ),
        format!(
            "<a><Extensions>{other}</Extensions>{}</a>",
            descriptor("", &ours)
        ),
        format!("<html><pre>{ours}</pre><br></html>"),
    ] {
        assert_eq!(
            import(json!(document)).await["x5c"],
            json!([body_of(&ours)])
        );
    }
    for file in ["vault-answer.json", "dotnet-parameters.json"] {
        let tagged = input_json(file).with(json!({ "tags": { "old": other } }));
        assert_eq!(
            import(tagged).await["n"],
            import(input_json(file)).await["n"]
        );
    }
}

#[tokio::test]
async fn metadata_gives_the_certificate_for_the_use_of_the_keyset_or_the_algorithm() {
    let (signing, encrypting) = (
        body_of(&two_certificates()[0]),
        base64(fixture("certificate.cer")),
    );
    let metadata = descriptor("", &signing) + &descriptor("use='encryption'", &encrypting);
    let server = Server::with_keyset(json!({})).await;
    let import = async |query: &str, members: Value| {
        let body = members.with(json!({ "key": metadata }));
        server.post(&format!("k/importKey{query}"), body).await.ok()["x5c"][0].clone()
    };
    assert_eq!(import("?dryRun=true", json!({})).await, signing);
    assert_eq!(
        import("", json!({ "alg": "RSA-OAEP-256" })).await,
        encrypting
    );
    assert_eq!(import("", json!({})).await, encrypting);
}

#[tokio::test]
async fn each_rsa_key_value_is_a_key_of_its_own() {
    let element = |jwk: &Value| {
        let modulus = base64(decode(jwk["n"].text()));
        format!("<RSAKeyValue><Modulus>{modulus}</Modulus><Exponent>AQAB</Exponent></RSAKeyValue>")
    };
    let server = Server::with_keyset(json!({})).await;
    let both =
        element(&fixture_json("rsa.jwk")) + &element(&server.jwks("default").await["keys"][0]);
    let body = json!({ "key": format!("<Keys>{both}</Keys>") });
    server
        .post("k/importKey", body.clone())
        .await
        .error(400, "severalKeys");
    assert_eq!(
        server.post("k/importJwks", body).await.ok()["value"]
            .items()
            .len(),
        2
    );
}

#[tokio::test]
async fn named_pem_entries_of_a_list_stand_alone() {
    let text_of = |name| String::from_utf8(fixture(name)).unwrap();
    let [certificate, _] = two_certificates();
    let list = json!([
        { "keyId": "public", "pem": text_of("public.pem") },
        { "keyId": "certificate", "pem": certificate },
        { "keyId": "private", "pem": text_of("ed25519.pem") },
        { "keyId": "damaged", "pem": certificate.replacen("MI", "M!", 1) },
    ]);
    let server = Server::with_keyset(json!({})).await;
    for alias in ["public", "certificate", "private"] {
        let body = json!({ "key": list, "alias": alias });
        assert_eq!(
            server.post("k/importKey?dryRun=true", body).await.ok()["kid"],
            alias
        );
    }
    let all = server
        .post("k/importJwks", json!({ "key": list }))
        .await
        .ok();
    assert_eq!(all["value"].each("kid"), ["public", "certificate"]);
    let codes = all.warning_codes();
    assert_eq!(
        codes.iter().filter(|code| **code == "skippedKey").count(),
        2
    );
    assert!(
        !codes.contains(&"shortNotice"),
        "nobody signs by this keyset"
    );
}

#[tokio::test]
async fn import_jwks_skips_a_disabled_key_however_that_is_written() {
    let server = Server::with_keyset(json!({})).await;
    let jwk = new_jwk(&server, "a").await;
    for key in [
        jwk.with(json!({ "status": "Disabled" })),
        json!({ "key": jwk, "attributes": { "enabled": false } }),
    ] {
        let refused = server.post("k/importJwks", json!({ "key": key })).await;
        assert!(refused.error(400, "invalidKey").contains("disabled"));
    }
}
