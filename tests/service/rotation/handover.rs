//! `rotate` to a scheduled key or a chosen one, and the keys that it leaves behind.

use crate::support::*;

fn rotating() -> Value {
    json!({
        "maxTokenLifetimeSeconds": HOUR,
        "rotation": { "everySeconds": 10 * DAY, "alg": "ES256" },
    })
}

async fn upload(server: &Server, file: &str, members: Value) -> Value {
    server
        .post("k/importKey", upload_of(file).with(members))
        .await
        .ok()
}

#[tokio::test]
async fn revoking_an_uploaded_key_promotes_its_renewal() {
    let server = Server::with_keyset(json!({})).await;
    upload(&server, "p256.p12", json!({ "kid": "first" })).await;
    let revoke = json!({ "kid": "first", "revoke": true });
    upload(
        &server,
        "p256.p12",
        json!({ "kid": "same key", "nbf": START + 7 * DAY }),
    )
    .await;
    let refusal = server.post("k/rotate", revoke.clone()).await.expect(400);
    assert!(refusal["error"]["message"].text().contains("same key"));

    upload(
        &server,
        "p521.p12",
        json!({ "kid": "later", "nbf": START + 20 * DAY }),
    )
    .await;
    upload(
        &server,
        "p384.p12",
        json!({ "kid": "renewal", "nbf": START + 14 * DAY }),
    )
    .await;
    let active = server.post("k/rotate", revoke).await.ok();
    assert_eq!(
        (active["kid"].text(), active["nbf"].int()),
        ("renewal", START)
    );
    assert_eq!(
        server.jwks("k").await["keys"].each("kid"),
        ["renewal", "later"]
    );
}

#[tokio::test]
async fn to_rolls_back_with_or_without_a_policy_even_within_the_second() {
    for (settings, pause) in [
        (rotating(), 0),
        (rotating(), DAY),
        (json!({}), 0),
        (json!({}), 3 * DAY),
    ] {
        let server = Server::with_keyset(settings.clone()).await;
        if settings["rotation"].is_null() {
            server.generate("k", json!({ "nbf": START })).await;
        }
        let old = server.active_kid("k").await;
        let new = server.post("k/rotate", Value::Null).await.ok()["kid"].clone();
        server.set_time(START + pause).await;
        let token = server.sign("k").await;

        let active = server.post("k/rotate", json!({ "to": old })).await.ok();
        assert_eq!(
            (active["kid"].text(), active["nbf"].int(), active.get("exp")),
            (&*old, START + pause, None)
        );
        assert_eq!(server.verdict("k", &token).await, "valid");
        let before = server.database.dump().await;
        server
            .post("k/rotate", json!({ "to": old, "revoke": true }))
            .await
            .ok();
        assert!(server.database.dump().await == before);

        let token = server.sign("k").await;
        server
            .post("k/rotate", json!({ "to": new, "revoke": true }))
            .await
            .ok();
        assert_eq!(server.active_kid("k").await, new);
        assert_eq!(server.verdict("k", &token).await, "unknownKey");
        server
            .post("k/rotate", json!({ "to": old }))
            .await
            .error(409, "keyDisabled");
        server
            .post("k/rotate", json!({ "to": "" }))
            .await
            .error(404, "keyNotFound");
    }
}

#[tokio::test]
async fn to_goes_no_further_than_a_keys_certificate() {
    let server = Server::with_keyset(json!({})).await;
    let certificate_ends = upload(&server, "p256.p12", json!({ "kid": "a" })).await["exp"].int();
    upload(&server, "expired.p12", json!({ "kid": "ended" })).await;
    server
        .generate("k", json!({ "kid": "came expired", "exp": START }))
        .await;
    server
        .patch("k/keys/a", json!({ "exp": START + 1 }))
        .await
        .expect(204);
    server.set_time(START + DAY).await;
    for kid in ["ended", "came expired"] {
        server
            .post("k/rotate", json!({ "to": kid }))
            .await
            .error(400, "invalidRequest");
    }
    // It also ends a gap.
    assert_eq!(
        server.post("k/rotate", json!({ "to": "a" })).await.ok()["exp"],
        certificate_ends
    );
    server.set_time(certificate_ends).await;
    server
        .post("k/rotate", json!({ "to": "a" }))
        .await
        .error(400, "invalidRequest");
}

#[tokio::test]
async fn an_undated_key_that_stays_trusted_is_named() {
    let server = Server::with_keyset(json!({})).await;
    server.generate("k", json!({})).await;
    for is_named in [true, false] {
        let rotated = server.post("k/rotate", Value::Null).await.ok();
        assert_eq!(rotated.warning_codes().contains(&"stillTrusted"), is_named);
    }
}

#[tokio::test]
async fn an_upcoming_key_that_was_disabled_across_its_nbf_leaves_the_jwks() {
    let server = Server::with_keyset(rotating()).await;
    let upcoming = server.get("k").await.ok()["keys"][1]["kid"]
        .text()
        .to_owned();
    server.set_status("k", &upcoming, "disabled").await;
    server.set_time(START + 11 * DAY).await;
    server.set_status("k", &upcoming, "enabled").await;
    server.set_time(START + 12 * DAY).await;
    assert!(
        !server.jwks("k").await["keys"]
            .each("kid")
            .contains(&&*upcoming)
    );
}

#[tokio::test]
async fn a_revoked_key_stays_refused_however_many_rotations_follow() {
    let server = Server::with_keyset(rotating().with(json!({ "exportable": true }))).await;
    let leaked = server.post("k/exportActiveKey", Value::Null).await.ok();
    server
        .post("k/rotate", json!({ "revoke": true }))
        .await
        .ok();
    for period in 1..=104 {
        server.set_time(START + period * 10 * DAY).await;
    }
    server
        .post(
            "k/importKey",
            json!({ "key": leaked, "exp": server.now() + DAY }),
        )
        .await
        .error(409, "keyDisabled");
    let kept = server.get("k").await.ok()["keys"].items().len();
    assert_eq!(
        kept, 104,
        "the revoked one, 100 retired, and the last, active and upcoming ones"
    );
}

#[tokio::test]
async fn revoking_a_named_key_works_even_if_its_successor_is_already_active() {
    let server = Server::with_keyset(json!({})).await;
    server
        .generate("k", json!({ "kid": "old", "nbf": START - 2 }))
        .await;
    server
        .generate("k", json!({ "kid": "new", "nbf": START - 1 }))
        .await;
    let revoke = async |kid, to| {
        server
            .post("k/rotate", json!({ "kid": kid, "to": to, "revoke": true }))
            .await
    };
    for same in ["old", "new"] {
        assert_eq!(revoke(same, same).await.ok()["kid"], "new");
        assert_eq!(server.jwks("k").await["keys"].each("kid"), ["new", "old"]);
    }
    assert_eq!(revoke("old", "new").await.ok()["kid"], "new");
    assert_eq!(server.jwks("k").await["keys"].each("kid"), ["new"]);

    server.create("twins", json!({})).await;
    for (kid, nbf) in [("old", START - 2), ("new", START - 1)] {
        let twin = json!({ "use": "sig", "k": SECRET, "kid": kid, "nbf": nbf });
        server.post("twins/uploadSecret", twin).await.ok();
    }
    let both = json!({ "kid": "old", "to": "new", "revoke": true });
    server
        .post("twins/rotate", both)
        .await
        .invalid("the same key");
}
