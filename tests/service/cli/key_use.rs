//! The commands that use keys: `inspect`, batches, encryption, the JWKS and certificates.

use crate::support::*;

#[tokio::test]
async fn inspect_finds_the_keyset_and_says_why_a_token_is_not_valid() {
    let shell = Shell::new().await;
    shell.ok("keyset create shop --rotate-every 90d --alg ES256 --issuer https://shop.example");
    let token = shell.ok("sign shop --claim aud=orders");
    let says = |token: &str, line: &str, words: &str| {
        let ran = run(&mut shell.piping(token, line));
        assert!(ran.stdout.contains(words), "{}{}", ran.stdout, ran.stderr);
        assert_eq!(ran.code, Some(i32::from(!words.starts_with("Valid"))));
    };
    let kid = shell.server.active_kid("shop").await;
    says(
        &token,
        "inspect",
        &format!("Valid: the key {kid} signed it"),
    );
    says(&token, "inspect --audience a", r#"its aud is "orders""#);
    says(&token, "inspect default", "trusts no key with its kid");
    let expired = shell.ok("sign shop --claim exp=1000");
    says(&expired, "inspect", "it expired at 1970-01-01");
    let (signed, signature) = (
        expired.rsplit_once('.').unwrap().0,
        token.rsplit_once('.').unwrap().1,
    );
    says(
        &format!("{signed}.{signature}"),
        "inspect",
        "it was altered",
    );
    let foreign = format!("{}.{}.AA", base64url(r#"{"kid":"a"}"#), base64url("{}"));
    says(&foreign, "inspect", "comes from elsewhere");
    run(&mut shell.piping(signed, "inspect")).fails("cut short");

    shell.ok(&format!("key revoke shop {}", &kid[..8]));
    says(&token, "inspect", "its key was disabled");
    shell.ok("keyset delete shop");
    says(&token, "inspect", "keyset restore shop.bak");
}

#[tokio::test]
async fn batches_headers_and_payloads_are_signed() {
    let shell = Shell::new().await;
    let jwks = shell.json("jwks");
    let lines = "{\"sub\": \"ada\"}\r\n\r\n{\"sub\": \"alan\"}";
    let line = r#"sign --batch - --header {"typ":"at+jwt"} --key-header jwk"#;
    let tokens = run(&mut shell.piping(lines, line)).ok();
    let subjects: Vec<_> = tokens
        .lines()
        .map(|it| token_part(it, 1)["sub"].clone())
        .collect();
    assert_eq!(subjects, ["ada", "alan"]);
    for token in tokens.lines() {
        let header = token_part(token, 0);
        assert_eq!(header["typ"], "at+jwt");
        assert_eq!(header["jwk"]["n"], jwks["keys"][0]["n"]);
        assert!(verifies_from(&jwks, token));
    }
    run(&mut shell.piping("{}\n{", "sign --batch -")).fails("line 2");
    let token = run(&mut shell.piping("bytes\n", "sign --payload-file -")).ok();
    assert_eq!(token.split('.').nth(1).unwrap(), base64url("bytes\n"));
    assert!(shell.json("jwks --discovery")["jwks_uri"].is_string());
}

#[tokio::test]
async fn bytes_come_back_from_encryption_and_an_exportable_key_is_printed() {
    let shell = Shell::new().await;
    shell.ok("keyset create cookies --exportable --rotate-every 90d --alg ECDH-ES");
    let token = run(&mut shell.piping(" two\r\nlines\n", "encrypt cookies")).ok();
    let decrypted = run(&mut shell.piping(&token, "decrypt cookies"));
    assert_eq!(decrypted.stdout, " two\r\nlines\n");
    let inspected = run(&mut shell.piping(&token, "inspect")).stdout;
    assert!(inspected.contains("decrypt cookies"), "{inspected}");
    assert!(shell.json("key export cookies")["d"].is_string());
}

#[tokio::test]
async fn a_certificate_is_made_requested_and_attached() {
    let shell = Shell::new().await;
    let created = shell.json("keyset create k --certificate CN=k --rotate-every 90d --alg ES256");
    assert_eq!(created["keys"][0]["certificate"]["subject"], "CN=k");
    for (line, label) in [
        ("key pem k", "PUBLIC KEY"),
        ("key pem k --certificate", "CERTIFICATE"),
        (
            "key request-certificate k --subject CN=a",
            "CERTIFICATE REQUEST",
        ),
    ] {
        assert!(shell.ok(line).starts_with(&format!("-----BEGIN {label}-")));
    }
    let own = shell.ok("key pem k --certificate");
    run(&mut shell.piping(&own, "key set-certificate k -")).ok();
    run(&mut shell.piping(&own, "key set-certificate default -")).fails("invalidKey");
    let changed = shell.json("keyset update k --certificate none --also-publish default");
    assert_eq!(changed.get("certificate"), None);
    assert_eq!(shell.json("jwks k")["keys"].items().len(), 4);
}

#[tokio::test]
async fn the_list_of_all_keys_has_those_of_every_keyset_with_their_sizes() {
    let shell = Shell::new().await;
    shell.ok("keyset create old --rotate-every 90d --alg ES384");
    shell.ok("keyset delete old");
    let list = shell.json("key list --all");
    let summary = |key: &Value| json!([key["keyset"], key["alg"], key["size"], key["state"]]);
    assert_eq!(
        Value::from_iter(list["value"].as_array().unwrap().iter().map(summary)),
        json!([
            ["default", "RS256", 2048, "Active"],
            ["default", "RS256", 2048, "Next"],
            ["old.bak", "ES384", 384, "Enabled"],
            ["old.bak", "ES384", 384, "Enabled"],
        ])
    );
    let table = shell.ok("key list --all");
    assert!(
        table.contains("AGE") && table.contains("2048  0d"),
        "{table}"
    );
}
