//! Request bodies as people really send them, and requests that reach no route.

use std::io::Write;

use crate::support::*;

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[tokio::test]
async fn every_usual_form_of_a_body_stores_the_same_secret() {
    let server = Server::start().await;
    let secret = " pässword, with 'quotes' // and a space at each end ";
    let clean = json!({ "use": "sig", "k": secret, "nbf": START }).to_string();
    let marked = format!("\u{feff}{clean}");
    type Headers = &'static [(&'static str, &'static str)];
    let forms: [(Vec<u8>, Headers); _] = [
        (clean.clone().into(), &[]),
        (
            clean.clone().into(),
            &[("content-type", "application/x-www-form-urlencoded")],
        ),
        (marked.clone().into(), &[("content-type", "text/plain")]),
        (
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            &[],
        ),
        (
            marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            &[("content-type", "application/json; charset=utf-8")],
        ),
        (
            clean.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            &[("content-type", "application/json; charset=utf-16")],
        ),
        (
            encoding_rs::WINDOWS_1252.encode(&clean).0.into(),
            &[("content-type", "application/json; Charset=\"ISO-8859-1\"")],
        ),
        (gzip(clean.as_bytes()), &[("content-encoding", "gzip")]),
        (
            format!(
                "{{\r\n 'use': 'sig', // it's a comment\r\n k: \"{secret}\", 'nbf': \
                 {START}.0,\r\n}}"
            )
            .into(),
            &[],
        ),
        (
            json!({
                " USE ": " Signature ",
                "K": secret,
                "Nbf": "2027-01-15T08:00",
                "exp": "",
                "kid": null,
                "@odata.type": "#x",
            })
            .to_string()
            .into(),
            &[],
        ),
        (
            json!({
                "use": "sig",
                "k": secret,
                "nbf": START.to_string(),
                "exp": 0,
                "x5c": null,
            })
            .to_string()
            .into(),
            &[],
        ),
    ];
    for (index, (body, headers)) in forms.into_iter().enumerate() {
        server
            .create(&format!("k{index}"), json!({ "exportable": true }))
            .await;
        let request = server
            .request("POST", &format!("k{index}/uploadSecret"))
            .body(body);
        let key = Answer::of(headers.iter().fold(request, |request, (name, value)| {
            request.header(*name, *value)
        }))
        .await
        .ok();
        assert_eq!(
            (key["nbf"].int(), key.get("exp"), key.warning_codes()),
            (START, None, vec!["secretHasBlanks"]),
            "form {index}"
        );
        assert_eq!(
            server
                .post(&format!("k{index}/exportActiveKey"), Value::Null)
                .await
                .ok()["secret"],
            secret,
            "form {index}"
        );
    }
}

#[tokio::test]
async fn a_guess_or_an_ignored_member_is_reported() {
    let server = Server::with_keyset(json!({})).await;
    let key = server
        .post(
            "k/generateKey",
            json!({ "use": "sig", "kty": "Secret", "nbf": START * 1000, "Expiry": 5 }),
        )
        .await
        .ok();
    assert_eq!(
        (key["kty"].text(), key["nbf"].int(), key.warning_codes()),
        ("oct", START, vec!["milliseconds", "unknownMember"])
    );
    assert!(key["warnings"][1]["message"].text().contains("'Expiry'"));
}

#[tokio::test]
async fn what_cannot_be_read_surely_is_refused_without_quoting_it() {
    let server = Server::with_keyset(json!({})).await;
    for (body, cause) in [
        (&b"{\"use\":\"sig\",\"k\":\"hunter2\xe4\"}"[..], "UTF-8"),
        (br#"{"use":"sig","k":"hunter2\secret"}"#, "backslash"),
        (br#"{"use":"sig","k":"hunter2","K":"other"}"#, "twice"),
        (br#"{"use":"sig","k":"hunter2","k":"other"}"#, "twice"),
        (
            br#"{"use":"sig","k":"hunter2","exp":"01/02/2027"}"#,
            "ambiguous",
        ),
        (br#"{"use":"sig","k":"hunter2","exp":NaN}"#, "JSON"),
        (br#"{"use":"sig","k":"hunter2\ud800"}"#, "JSON"),
        (b"{\"use\":\"sig\",\n\"k\" \"hunter2\"}", "line 2"),
        (br#"{"use":"sig","k":"hunter2"#, "JSON"),
        (br#"{"use":"hunter2","k":"x"}"#, "'use'"),
        (br#""hunter2""#, "object"),
        (b"\x1f\x8bhunter2", "gzip"),
    ] {
        let answer = server.post_raw("k/uploadSecret", body).await;
        assert!(!answer.text.contains("hunter2"));
        answer.invalid(cause);
    }
    assert_eq!(server.get("k").await.ok()["keys"], json!([]));
}

#[tokio::test]
async fn size_and_nesting_are_bounded() {
    let server = Server::start().await;
    let padded = |len: usize| format!("{{\"id\":\"k\"}}{}", " ".repeat(len - 10));
    server
        .post_raw("", padded((1 << 20) + 1))
        .await
        .error(413, "tooLarge");
    server
        .post_raw("", gzip(padded(50 << 20).as_bytes()))
        .await
        .error(413, "tooLarge");
    server.post_raw("", padded(1 << 20)).await.expect(201);

    let nested = |depth: usize| {
        format!(
            "{{\"claims\":{{\"a\":{}{}}}}}",
            "[".repeat(depth - 2),
            "]".repeat(depth - 2)
        )
    };
    server.post_raw("default/sign", nested(64)).await.ok();
    for (path, depth) in [
        ("default/sign", 65),
        ("default/sign", 400_000),
        ("", 65),
        ("", 400_000),
    ] {
        server
            .post_raw(path, nested(depth))
            .await
            .error(400, "limitExceeded");
    }
    // A quote inside a comment must not hide the brackets after it, however the comment ends.
    for comment in ["/* ' */", "// '\n", "//\u{2028}"] {
        assert_eq!(
            server
                .post_raw("", format!("{comment}{}", "[".repeat(400_000)))
                .await
                .status,
            400
        );
    }
}

#[tokio::test]
async fn unknown_routes_and_methods_get_the_envelope() {
    let server = Server::start().await;
    for path in [
        "/",
        "/v1/nothing",
        "default/nothing",
        "/v1/keysets//keys",
        "/console/nothing.js",
    ] {
        server.get(path).await.error(404, "notFound");
    }
    server.get("%ff%00").await.error(404, "keysetNotFound");
    let answer = server.delete("default/keys/any").await;
    assert_eq!(answer.header("allow"), "GET, PATCH");
    answer.error(405, "methodNotAllowed");
}
