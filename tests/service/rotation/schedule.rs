//! Rotation by a policy, and `rotate` under one.

use crate::support::*;

const PERIOD: i64 = 30 * DAY;

fn policy(every: i64) -> Value {
    json!({ "rotation": { "everySeconds": every, "alg": "ES256" } })
}

/// Each key's `nbf` and `exp`, counted from the start of the test.
async fn dates(server: &Server) -> Vec<(Option<i64>, Option<i64>)> {
    let relative = |date: &Value| date.as_i64().map(|date| date - START);
    server.get("k").await.ok()["keys"]
        .items()
        .iter()
        .map(|key| (relative(&key["nbf"]), relative(&key["exp"])))
        .collect()
}

#[tokio::test]
async fn each_period_adds_one_key_and_the_old_one_gets_its_exp_afterwards() {
    let server = Server::with_keyset(policy(PERIOD)).await;
    assert_eq!(server.jwks("k").await["keys"].items().len(), 2);
    server.set_time(START + PERIOD - 1).await;
    assert_eq!(
        dates(&server).await,
        [(Some(0), None), (Some(PERIOD), None)]
    );
    server.set_time(START + PERIOD).await;
    assert_eq!(
        dates(&server).await,
        [
            (Some(0), Some(PERIOD)),
            (Some(PERIOD), None),
            (Some(2 * PERIOD), None)
        ]
    );
    assert_eq!(
        server.get("/v1/audit?$top=2").await.ok()["value"].each("actor"),
        ["rotation", "rotation"]
    );
    assert_eq!(server.get("k/status").await.ok()["warnings"], json!([]));
}

#[tokio::test]
async fn downtime_leaves_no_gap_and_the_next_key_still_gets_a_days_notice() {
    let server = Server::with_keyset(policy(PERIOD)).await;
    let upcoming = server.get("k").await.ok()["keys"][1]["kid"].clone();
    let server = server.restart_at(START + 10 * PERIOD).await;
    assert_eq!(server.active_kid("k").await, upcoming);
    eventually("the background makes the next key", async || {
        dates(&server).await.len() == 3
    })
    .await;
    assert_eq!(
        dates(&server).await,
        [
            (Some(0), Some(PERIOD)),
            (Some(PERIOD), None),
            (Some(10 * PERIOD + DAY), None)
        ]
    );
}

#[tokio::test]
async fn a_key_that_took_over_and_expired_during_downtime_is_replaced_before_the_first_request() {
    let server =
        Server::with_keyset(json!({ "rotation": { "everySeconds": PERIOD, "alg": "RS256" } }))
            .await;
    server
        .generate(
            "k",
            json!({ "nbf": START + 2 * PERIOD, "exp": START + 3 * PERIOD }),
        )
        .await;
    let server = server.restart_at(START + 4 * PERIOD).await;
    assert_eq!(
        server.get("k/getActiveKey").await.ok()["nbf"],
        START + 4 * PERIOD
    );
}

#[tokio::test]
async fn the_upcoming_key_follows_the_policy_and_the_active_keys_dates() {
    let server = Server::with_keyset(json!({})).await;
    server
        .generate(
            "k",
            json!({ "kid": "a", "alg": "EdDSA", "nbf": START - DAY }),
        )
        .await;
    let keyset = server
        .patch("k", json!({ "rotation": { "everySeconds": PERIOD } }))
        .await
        .ok();
    assert_eq!(
        keyset["rotation"],
        json!({
            "everySeconds": PERIOD,
            "use": "sig",
            "kty": "OKP",
            "alg": "EdDSA",
            "crv": "Ed25519",
        })
    );
    assert_eq!(dates(&server).await[1].0, Some(PERIOD - DAY));
    assert_eq!(
        server
            .patch("k", policy(5 * DAY))
            .await
            .ok()
            .warning_codes(),
        ["upcomingKeyKept", "algorithmChange"]
    );
    assert_eq!(dates(&server).await[1].0, Some(4 * DAY));
    server
        .patch("k/keys/a", json!({ "exp": START + HOUR }))
        .await
        .expect(204);
    assert_eq!(
        dates(&server).await,
        [(Some(-DAY), Some(HOUR)), (Some(HOUR), None)]
    );

    assert_eq!(
        server
            .patch("k", json!({ "rotation": null }))
            .await
            .ok()
            .get("rotation"),
        None
    );
    server.set_time(START + 10 * PERIOD).await;
    assert_eq!(dates(&server).await.len(), 2);
}

#[tokio::test]
async fn rotate_promotes_the_published_key_and_is_safe_to_repeat() {
    let server = Server::with_keyset(policy(PERIOD)).await;
    let (cached, old_token, old) = (
        server.jwks("k").await,
        server.sign("k").await,
        server.active_kid("k").await,
    );
    server.set_time(START + 2 * DAY).await;
    let promoted = server.post("k/rotate", json!({ "kid": old })).await.ok();
    assert_eq!(
        (promoted["createdAt"].int(), promoted.get("warnings")),
        (START, None)
    );
    assert!(
        verifies_from(&cached, &server.sign("k").await)
            && verifies_from(&server.jwks("k").await, &old_token)
    );

    for warnings in [&["breaksLiveTokens"][..], &[]] {
        let mut active = server
            .post("k/rotate", json!({ "kid": old, "revoke": true }))
            .await
            .ok();
        assert_eq!(active.warning_codes(), warnings);
        active.as_object_mut().unwrap().remove("warnings");
        assert_eq!(active, promoted);
    }
    assert_eq!(
        dates(&server).await,
        [
            (Some(0), Some(2 * DAY)),
            (Some(2 * DAY), None),
            (Some(2 * DAY + PERIOD), None)
        ]
    );
    assert_eq!(server.verdict("k", &old_token).await, "unknownKey");
    server
        .post("k/rotate", json!({ "kid": "other" }))
        .await
        .error(404, "keyNotFound");
    server
        .post("k/rotate", json!({ "kid": "" }))
        .await
        .error(404, "keyNotFound");
    server
        .post("k/rotate?revoke=true", Value::Null)
        .await
        .invalid("body");
    server
        .post("k/rotate", json!({ "revok": true }))
        .await
        .invalid("'revok'");
}

#[tokio::test]
async fn every_emergency_within_one_second_gets_a_new_active_key() {
    let server = Server::with_keyset(policy(PERIOD)).await;
    let mut seen = std::collections::BTreeSet::new();
    for round in 0..6 {
        let active = server.active_kid("k").await;
        if round % 2 == 0 {
            server.set_status("k", &active, "disabled").await;
        } else {
            assert_eq!(
                server
                    .post("k/rotate", json!({ "revoke": true }))
                    .await
                    .ok()
                    .warning_codes(),
                ["breaksLiveTokens", "shortNotice"]
            );
        }
        assert!(seen.insert(active));
        assert_eq!(server.jwks("k").await["keys"].items().len(), 2);
    }
}

#[tokio::test]
async fn without_a_policy_rotate_copies_a_generated_key_and_refuses_any_other() {
    let server = Server::with_keyset(json!({})).await;
    server
        .post("k/rotate", Value::Null)
        .await
        .error(409, "noActiveKey");
    server.generate("k", json!({ "alg": "ES384" })).await;
    let key = server.post("k/rotate", Value::Null).await.ok();
    assert_eq!(
        (key["alg"].text(), key.warning_codes()),
        ("ES384", vec!["shortNotice", "stillTrusted"])
    );
    assert_eq!(
        dates(&server).await,
        [(Some(0), None), (None, None)],
        "a fallback key is never touched"
    );

    server
        .post(
            "k/uploadPkcs12",
            upload_of("p256.p12").with(json!({ "nbf": START })),
        )
        .await
        .ok();
    server
        .post("k/rotate", json!({ "revoke": true }))
        .await
        .invalid("uploaded");
    assert_eq!(
        server.get("k").await.ok()["keys"].each("status"),
        ["enabled"; 3]
    );
}

#[tokio::test]
async fn a_backdated_successor_cuts_no_token_short() {
    let server = Server::with_keyset(policy(PERIOD)).await;
    server.set_time(START + 20 * DAY).await;
    let token = server.sign("k").await;
    server
        .post(
            "k/uploadPkcs12",
            upload_of("p256.p12").with(json!({ "nbf": START + DAY })),
        )
        .await
        .ok();
    assert_eq!(dates(&server).await[0], (Some(0), Some(20 * DAY)));
    assert_eq!(server.verdict("k", &token).await, "valid");
}

#[tokio::test]
async fn rotation_leaves_alone_what_an_admin_dated_or_brought_for_verifying() {
    let server = Server::with_keyset(policy(PERIOD)).await;
    let first = server.active_kid("k").await;
    server
        .generate("k", json!({ "kid": "legacy", "nbf": START - DAY }))
        .await;
    server.post("k/rotate", Value::Null).await.ok();
    server
        .patch(
            &format!("k/keys/{first}"),
            json!({ "exp": START + 9 * PERIOD }),
        )
        .await
        .expect(204);
    server.set_time(START + PERIOD).await;
    assert_eq!(
        dates(&server).await[..2],
        [(Some(-DAY), None), (Some(0), Some(9 * PERIOD))]
    );
}

#[tokio::test]
async fn at_most_thirty_keys_are_published_and_a_hundred_retired_ones_kept() {
    let settings = |lifetime| policy(2).with(json!({ "maxTokenLifetimeSeconds": lifetime }));
    let server = Server::with_keyset(settings(28)).await;
    server
        .patch("k", json!({ "maxTokenLifetimeSeconds": 29 }))
        .await
        .error(400, "limitExceeded");
    server
        .post("", settings(29).with(json!({ "id": "other" })))
        .await
        .error(400, "limitExceeded");
    server
        .generate("k", json!({ "kid": "not by rotation", "exp": 1000 }))
        .await;
    for period in 1..140 {
        server.set_time(START + 2 * period).await;
    }
    assert_eq!(server.jwks("k").await["keys"].items().len(), 30);
    assert_eq!(dates(&server).await.len(), 30 + 100 + 1);
    server.get("k/keys/not by rotation").await.ok();
}

#[tokio::test]
async fn public_keys_alone_cannot_rotate() {
    let server =
        Server::with_keyset(json!({ "keys": [fixture_json("rsa-leading-zero.jwk")] })).await;
    assert!(
        server
            .patch("k", policy(PERIOD))
            .await
            .error(400, "mixedKeyset")
            .contains("cannot rotate")
    );
}

#[tokio::test]
async fn a_successor_that_an_admin_scheduled_keeps_its_turn() {
    let server = Server::with_keyset(json!({})).await;
    server
        .generate("k", json!({ "nbf": START, "exp": START + DAY }))
        .await;
    server
        .generate("k", json!({ "kid": "planned", "nbf": START + DAY }))
        .await;
    server.patch("k", policy(PERIOD)).await.ok();
    server.set_time(START + DAY).await;
    assert_eq!(server.active_kid("k").await, "planned");
    assert_eq!(
        dates(&server).await[1..],
        [
            (Some(DAY), Some(DAY)),
            (Some(DAY), None),
            (Some(DAY + PERIOD), None)
        ]
    );
}

#[tokio::test]
async fn an_upcoming_key_that_loses_its_turn_is_retired_and_does_not_linger() {
    let server = Server::with_keyset(policy(PERIOD)).await;
    let upcoming = async || {
        server.get("k/status").await.ok()["timeline"][1]["kid"]
            .text()
            .to_owned()
    };
    server
        .patch(
            &format!("k/keys/{}", upcoming().await),
            json!({ "nbf": START - DAY }),
        )
        .await
        .expect(204);
    let toggled = upcoming().await;
    for status in ["disabled", "enabled"] {
        server.set_status("k", &toggled, status).await;
    }
    server.patch("k", policy(2 * PERIOD)).await.ok();
    assert_eq!(
        server.get("k/status").await.ok()["timeline"][0]["until"],
        START + 2 * PERIOD
    );
    server.set_time(START + 3 * PERIOD).await;
    assert_eq!(server.jwks("k").await["keys"].items().len(), 2);
}
