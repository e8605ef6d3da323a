//! Which key is active when, and how long a replaced key stays trusted.

use crate::support::*;

#[tokio::test]
async fn the_active_key_changes_at_the_exact_second_and_falls_back() {
    let server = Server::with_keyset(json!({})).await;
    server.generate("k", json!({ "kid": "fallback" })).await;
    server
        .generate(
            "k",
            json!({ "kid": "second", "nbf": START + 20, "exp": START + 30 }),
        )
        .await;
    server
        .generate("k", json!({ "kid": "first", "nbf": START + 10 }))
        .await;
    server
        .generate("k", json!({ "kid": "expiring", "exp": START + 5 }))
        .await;
    assert_eq!(
        server.get("k").await.ok()["keys"].each("kid"),
        ["first", "second", "fallback", "expiring"]
    );

    let expected = [
        (4, "expiring"),
        (5, "fallback"),
        (9, "fallback"),
        (10, "first"),
        (19, "first"),
        (20, "second"),
        (29, "second"),
        (30, "fallback"),
    ];
    for (second, kid) in expected {
        assert_eq!(
            server
                .get(&format!("k/getActiveKey?at={}", START + second))
                .await
                .ok()["kid"],
            kid
        );
    }
    for (second, kid) in expected {
        server.set_time(START + second).await;
        assert_eq!(server.active_kid("k").await, kid);
        assert_eq!(token_part(&server.sign("k").await, 0)["kid"], kid);
        assert_eq!(server.jwks("k").await["keys"][0]["kid"], kid);
    }
    server.set_status("k", "second", "disabled").await;
    assert_eq!(
        server.active_kid("k").await,
        "first",
        "disabling the newer key is a rollback"
    );
}

#[tokio::test]
async fn at_takes_a_date_as_typed_into_a_url() {
    let server = Server::with_keyset(json!({})).await;
    server
        .generate("k", json!({ "nbf": START + HOUR, "exp": START + HOUR + 1 }))
        .await;
    for at in [
        "2027-01-15T09:00:00Z",
        "2027-01-15T10:00:00+01:00",
        "2027-01-15T10%3A00%3A00%2B01%3A00",
        "2027-01-15+09:00",
    ] {
        server.get(&format!("k/getActiveKey?at={at}")).await.ok();
    }
    server
        .get("k/getActiveKey?at=01/02/2027")
        .await
        .invalid("ambiguous");
}

#[tokio::test]
async fn no_active_key_says_why_and_until_when() {
    let server = Server::with_keyset(json!({})).await;
    let why = async || server.get("k/getActiveKey").await.error(409, "noActiveKey");
    assert!(why().await.contains("empty"));
    server.generate("k", json!({ "exp": START })).await;
    server.generate("k", json!({ "nbf": START + DAY })).await;
    assert_eq!(
        why().await,
        "no key is active: the last key expired at 2027-01-15T08:00:00Z; the next key starts at \
         2027-01-16T08:00:00Z"
    );
    server
        .post("k/sign", json!({ "claims": {} }))
        .await
        .error(409, "noActiveKey");
}

#[tokio::test]
async fn a_token_verifies_to_its_own_end_after_its_key_expired_and_the_setting_fell() {
    let server = Server::with_keyset(json!({ "maxTokenLifetimeSeconds": HOUR })).await;
    server.generate("k", json!({ "exp": START + 1 })).await;
    let token = server.sign("k").await;
    server
        .patch("k", json!({ "maxTokenLifetimeSeconds": 1 }))
        .await
        .ok();
    server.set_time(START + HOUR).await;
    assert_eq!(server.verdict("k", &token).await, "valid");
    server.set_time(START + HOUR + 300).await;
    assert!(verifies_from(&server.jwks("k").await, &token));

    server.set_time(START + HOUR + 301).await;
    server
        .patch("k", json!({ "maxTokenLifetimeSeconds": 30 * DAY }))
        .await
        .ok();
    assert_eq!(server.jwks("k").await, json!({ "keys": [] }));
    assert_eq!(server.verdict("k", &token).await, "unknownKey");
}

#[tokio::test]
async fn status_forecasts_takeovers_gaps_and_trouble() {
    let server = Server::with_keyset(json!({})).await;
    let status = async || server.get("k/status").await.ok();
    let runway = async || {
        server
            .metric(r#"seconds_until_no_active_key{keyset="k"}"#)
            .await
    };
    assert_eq!(
        (status().await.warning_codes(), runway().await),
        (vec!["noActiveKey"], Some(0.0))
    );

    server
        .generate("k", json!({ "kid": "a", "nbf": START }))
        .await;
    assert_eq!(
        (status().await["warnings"].clone(), runway().await),
        (json!([]), Some(f64::INFINITY))
    );
    server
        .generate(
            "k",
            json!({ "kid": "b", "nbf": START + HOUR, "exp": START + DAY }),
        )
        .await;
    let forecast = status().await;
    let timeline = json!([
        { "from": START, "until": START + HOUR, "kid": "a" },
        { "from": START + HOUR, "until": START + DAY, "kid": "b" },
        { "from": START + DAY, "until": null, "kid": null },
    ]);
    assert_eq!(
        forecast,
        forecast.with(json!({ "active": "a", "timeline": timeline }))
    );
    assert_eq!(
        (forecast.warning_codes(), runway().await),
        (vec!["gapAhead", "shortNotice"], Some(86_400.0))
    );

    server.set_time(START + DAY).await;
    let with_past = server.get(&format!("k/status?from={START}")).await.ok();
    assert_eq!(
        (&with_past["timeline"], &with_past["active"]),
        (&timeline, &Value::Null)
    );
    for copy in 0..5 {
        server
            .post(
                "k/uploadPkcs12",
                upload_of("chain.p12").with(json!({ "kid": format!("copy{copy}") })),
            )
            .await
            .ok();
    }
    server.generate("k", json!({})).await;
    assert_eq!(
        status().await.warning_codes(),
        ["onFallback", "jwksTooLarge"]
    );
}
