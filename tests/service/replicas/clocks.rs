//! Replicas whose clocks differ, and clocks that were wrong.

use crate::support::*;

const PERIOD: i64 = 30 * DAY;
const YEAR: i64 = 365 * DAY;

fn rotating() -> Value {
    json!({ "rotation": { "everySeconds": PERIOD, "alg": "ES256" } })
}

/// It signs, and the next key starts at most a period and a day after `now`.
async fn assert_rotates(server: &Api, id: &str, now: i64) {
    assert_eq!(server.verdict(id, &server.sign(id).await).await, "valid");
    let period = server.get(id).await.ok()["rotation"]["everySeconds"].int();
    let timeline = &server.get(&format!("{id}/status")).await.ok()["timeline"];
    assert!(
        timeline[1]["kid"].is_string() && timeline[1]["from"].int() <= now + period + DAY,
        "{timeline}"
    );
}

#[tokio::test]
async fn a_slower_replica_signs_after_a_revocation_and_brings_no_key_forward() {
    for (lag, settings) in [(1, rotating()), (60, rotating()), (60, json!({}))] {
        let fast = Server::with_keyset(settings).await;
        fast.generate("k", json!({ "nbf": START })).await;
        fast.set_time(START + HOUR).await;
        let slow = Server::on(fast.database.clone(), START + HOUR - lag, None).await;
        let promoted = fast.post("k/rotate", json!({ "revoke": true })).await.ok();
        assert_eq!(promoted["nbf"], START + HOUR, "nothing is backdated");
        slow.set_time(slow.now()).await;
        assert_eq!(token_part(&slow.sign("k").await, 0)["kid"], promoted["kid"]);
        assert_eq!(slow.jwks("k").await, fast.jwks("k").await);

        let keys = fast.get("k/keys").await.ok();
        slow.patch("k", json!({ "issuer": "edited" })).await.ok();
        assert_eq!(slow.get("k/keys").await.ok(), keys);
        assert_eq!(slow.get("k/status").await.ok()["active"], promoted["kid"]);
    }
}

#[tokio::test]
async fn rotation_goes_on_after_a_clock_that_was_ahead_is_corrected() {
    for (ahead, rotations) in [(HOUR, 0), (10 * YEAR, 0), (10 * YEAR, 3), (2 * PERIOD, 1)] {
        let server = Server::with_keyset(rotating()).await;
        let token = server.sign("k").await;
        server.set_time(START + ahead).await;
        server.create("made-meanwhile", rotating()).await;
        for _ in 0..rotations {
            server.set_time(server.now() + PERIOD).await;
        }

        server.set_time(START + 10).await;
        assert_eq!(server.verdict("k", &token).await, "valid");
        for step in 0..8 {
            server.set_time(START + 10 + step * PERIOD / 2).await;
            for id in ["k", "made-meanwhile"] {
                assert_rotates(&server, id, server.now()).await;
            }
        }
    }
}

#[tokio::test]
async fn a_clock_that_falls_behind_and_comes_back_breaks_no_token() {
    for behind in [HOUR, 3 * PERIOD, 10 * YEAR] {
        let server =
            Server::with_keyset(rotating().with(json!({ "maxTokenLifetimeSeconds": 20 * DAY })))
                .await;
        server
            .generate("k", json!({ "kid": "legacy", "nbf": START - 20 * YEAR }))
            .await;
        let sign = async || {
            let request = json!({ "claims": {}, "expiresIn": 20 * DAY });
            server.post("k/sign", request).await.ok()["token"]
                .text()
                .to_owned()
        };
        server.set_time(START + PERIOD - 60).await;
        let by_retired_key = sign().await;
        server.set_time(START + PERIOD).await;
        let now = START + PERIOD + 600;
        server.set_time(now).await;
        let by_active_key = sign().await;

        server.set_time(now - behind).await;
        assert_rotates(&server, "k", now - behind).await;
        server.post("k/rotate", Value::Null).await.ok();
        for later in [now, now + 19 * DAY] {
            server.set_time(later).await;
            assert_rotates(&server, "k", later).await;
            for token in [&by_retired_key, &by_active_key] {
                assert_eq!(
                    server.verdict("k", token).await,
                    "valid",
                    "{behind} s behind"
                );
            }
        }
        assert_eq!(server.get("k/keys/legacy").await.ok().get("exp"), None);
    }
}

#[tokio::test]
async fn a_date_that_an_admin_set_is_not_repaired() {
    let server = Server::start().await;
    server.set_time(START + YEAR).await;
    let upcoming = server.create("k", rotating()).await["keys"][1]["kid"]
        .text()
        .to_owned();
    let path = format!("k/keys/{upcoming}");
    server
        .patch(&path, json!({ "nbf": START + 3 * YEAR }))
        .await
        .expect(204);
    server
        .generate("k", json!({ "kid": "planned", "nbf": START + 2 * YEAR }))
        .await;

    let server = server.restart_at(START).await;
    server.set_time(START).await;
    assert_eq!(server.get("k/getActiveKey").await.ok()["nbf"], START);
    assert_eq!(server.get(&path).await.ok()["nbf"], START + 3 * YEAR);
    assert_eq!(
        server.get("k/keys/planned").await.ok()["nbf"],
        START + 2 * YEAR
    );
}

#[expect(clippy::disallowed_methods)]
fn real_time() -> i64 {
    chrono::Utc::now().timestamp()
}

#[tokio::test]
#[ignore = "needs faketime"]
async fn a_real_process_recovers_from_a_fast_first_start_and_from_a_jump() {
    let database = Database::sqlite();
    let clock = FakeClock::new(HOUR);
    let server = Process::start(&mut clock.apply_to(command(&database))).await;
    for (offset, keys) in [(HOUR, 2), (10 * YEAR, 3)] {
        clock.set(offset);
        let has_rotated =
            async || server.get("default/keys").await.ok()["value"].items().len() == keys;
        eventually("rotation goes by the wrong clock", has_rotated).await;
        clock.set(0);
        server.sign("default").await;
        let is_repaired = async || {
            let keys = server.get("default/keys").await.ok();
            keys["value"]
                .items()
                .iter()
                .all(|key| key["nbf"].int() <= real_time() + 90 * DAY)
        };
        eventually("the keyset is repaired", is_repaired).await;
        assert_rotates(&server, "default", real_time()).await;
    }
    assert_eq!(
        server.wait_for_log("repairing it").await["keyset"],
        "default"
    );
}

#[tokio::test]
#[ignore = "needs PostgreSQL and faketime"]
async fn a_replica_far_from_the_databases_clock_neither_rotates_nor_repairs() {
    let database = Database::postgres().await;
    let clock = FakeClock::new(0);
    let server = Process::start(&mut clock.apply_to(command(&database))).await;
    let keys = server.get("default/keys").await.ok();
    for offset in [10 * YEAR, -YEAR] {
        clock.set(offset);
        let shows_it = async || {
            let skew = server.metric("clock_skew_seconds").await;
            skew.is_some_and(|skew| (skew - offset as f64).abs() < 30.0)
        };
        eventually("the metric shows the difference", shows_it).await;
        // This replica makes an RSA key and writes it, which is as long as a rotation would take.
        let policy = json!({ "rotation": { "everySeconds": PERIOD } });
        server.create(&format!("at{offset}"), policy).await;

        server.sign("default").await;
    }
    // Neither does an admin's change repair anything there.
    server
        .patch("default", json!({ "issuer": "edited" }))
        .await
        .ok();
    assert_eq!(server.get("default/keys").await.ok(), keys);
    assert_eq!(
        server.wait_for_log("too far from the database's").await["level"],
        "ERROR"
    );
}

#[tokio::test]
#[ignore = "needs PostgreSQL and faketime"]
async fn a_change_on_a_replica_that_is_far_off_breaks_no_token_and_brings_no_key_forward() {
    let database = Database::postgres().await;
    #[expect(
        clippy::disallowed_methods,
        reason = "it must agree with PostgreSQL's clock"
    )]
    let today = chrono::Utc::now().timestamp();
    let earlier = Server::on(database.clone(), today - 10 * DAY, None).await;
    let policy = json!({ "rotation": { "everySeconds": 90 * DAY, "alg": "ES256" } });
    let kids = earlier.create("k", policy).await["keys"].clone();
    earlier.stop().await;
    let healthy = Server::on(database.clone(), today, None).await;
    let token = healthy.sign("k").await;

    let clock = FakeClock::new(100 * DAY);
    let far_off = Process::start(&mut clock.apply_to(command(&database))).await;
    let edited = far_off
        .patch("k", json!({ "maxTokenLifetimeSeconds": HOUR }))
        .await
        .ok();
    assert_eq!(edited["keys"], kids);

    clock.set(-2 * DAY);
    let is_behind = async || far_off.metric("clock_skew_seconds").await < Some(0.0);
    eventually("the clock is behind", is_behind).await;
    far_off.post("k/rotate", Value::Null).await.ok();
    healthy.set_time(today).await;
    assert_ne!(healthy.active_kid("k").await, kids[0]["kid"]);
    assert_eq!(healthy.verdict("k", &token).await, "valid");
}
