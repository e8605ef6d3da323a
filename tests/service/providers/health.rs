//! What goes on while a provider fails, and what says that it does.

use super::*;

#[tokio::test]
async fn an_outage_is_noticed_stops_only_signing_and_rotation_catches_up() {
    let (server, hsm) = Server::with_provider().await;
    server.create("k", hourly()).await;
    let token = server.sign("k").await;

    hsm.fail_all(Trouble::Down);
    server.let_pass(5).await;
    eventually("status says so", async || {
        warns(&server, "providerUnavailable").await
    })
    .await;
    let reachable = server.metric("provider_reachable{provider=\"hsm\"}").await;
    assert_eq!(reachable, Some(0.0));
    try_to_sign(&server).await.error(503, "providerUnavailable");
    assert_eq!(server.verdict("k", &token).await, "valid");
    server.sign("default").await;

    let upcoming = keys(&server).await[1]["kid"].clone();
    server.let_pass(HOUR).await;
    assert_eq!(server.active_kid("k").await, upcoming);
    assert_eq!(keys(&server).await.len(), 2);

    hsm.recover();
    server.let_pass(1).await;
    has_keys(&server, 3).await;
    server.sign("k").await;
    assert!(!warns(&server, "providerUnavailable").await);
}

#[tokio::test]
async fn every_key_can_be_disabled_in_an_outage() {
    let (server, hsm) = Server::with_provider().await;
    server.create("k", hourly()).await;
    hsm.fail_all(Trouble::Down);
    assert!(!is_reachable(&server).await);
    for key in keys(&server).await {
        server.set_status("k", key["kid"].text(), "disabled").await;
    }
    assert_eq!(server.jwks("k").await["keys"], json!([]));
}

#[tokio::test]
async fn a_signature_that_never_comes_is_given_up_within_five_seconds() {
    let (server, hsm) = Server::with_provider().await;
    server.create("k", hourly()).await;
    let before = hsm.calls(Call::Sign);
    hsm.fail(Call::Sign, Trouble::Silent, usize::MAX);
    let (refusal, ()) = tokio::join!(try_to_sign(&server), async {
        eventually("it is asked for", async || hsm.calls(Call::Sign) > before).await;
        server.let_pass(4).await;
    });
    refusal.error(503, "providerUnavailable");
}

#[tokio::test]
async fn a_throttled_signature_is_repeated() {
    let (server, hsm) = Server::with_provider().await;
    server.create("k", hourly()).await;
    hsm.fail(Call::Sign, Trouble::Throttled, 2);
    assert!(verifies_from(
        &server.jwks("k").await,
        &server.sign("k").await
    ));
}

#[tokio::test]
async fn a_key_that_was_swapped_under_its_name_yields_no_token() {
    let (server, hsm) = Server::with_provider().await;
    let created = server.create("k", hourly()).await;
    hsm.add_key(created["keys"][0]["reference"].text());
    let message = try_to_sign(&server).await.error(503, "providerUnavailable");
    assert!(message.contains("does not fit"), "{message}");
}

async fn signing_fails(api: &Api) -> bool {
    let metric = api.metric("signing_fails{keyset=\"k\"}").await;
    metric == Some(1.0) && warns(api, "signingFails").await
}

async fn is_healthy(api: &Api) -> bool {
    let metric = api.metric("signing_fails{keyset=\"k\"}").await;
    let status = api.get("k/status").await.ok();
    metric == Some(0.0) && status.warning_codes().is_empty()
}

/// Long enough that the upcoming key has no short notice.
fn weekly() -> Value {
    hourly().with(json!({ "rotation": { "everySeconds": 7 * DAY, "alg": "ES256" } }))
}

#[tokio::test]
async fn a_failed_signature_shows_as_critical_within_ten_seconds_and_ends_as_soon() {
    for trouble in [Trouble::Down, Trouble::Denied, Trouble::ServerError] {
        let (server, hsm) = Server::with_provider().await;
        server.create("k", weekly()).await;
        assert!(is_healthy(&server).await);
        hsm.fail(Call::Sign, trouble, usize::MAX);
        try_to_sign(&server).await.error(503, "providerUnavailable");
        within(10, &server, "it shows", async || {
            signing_fails(&server).await
        })
        .await;
        let critical = server.get("?severity=critical").await.ok();
        assert_eq!(critical["value"].each("id"), ["k"]);

        hsm.recover();
        within(10, &server, "it ends", async || is_healthy(&server).await).await;
    }
}

#[tokio::test]
async fn a_lost_key_is_found_without_a_caller_at_the_start_and_within_five_minutes() {
    let (server, hsm) = Server::with_provider().await;
    let [active, upcoming] = server.create("k", weekly()).await["keys"]
        .items()
        .to_vec()
        .try_into()
        .unwrap();
    hsm.lose_key(upcoming["reference"].text());
    server.let_pass(300).await;
    within(10, &server, "it shows", async || {
        warns(&server, "providerUnavailable").await
    })
    .await;
    assert!(!signing_fails(&server).await);

    hsm.lose_key(active["reference"].text());
    let clock = server.clock.clone();
    let server = Server::using(&hsm, server.stop().await, &clock).await;
    within(10, &server, "it shows", async || {
        signing_fails(&server).await
    })
    .await;
    assert!(warns(&server, "providerUnavailable").await);
}

#[tokio::test]
async fn a_failed_ping_counts_until_a_signature_works_and_throttling_never_does() {
    let (server, hsm) = Server::with_provider().await;
    server.create("k", weekly()).await;
    hsm.fail(Call::Ping, Trouble::Down, usize::MAX);
    assert!(!is_reachable(&server).await && signing_fails(&server).await);
    server.sign("k").await;
    assert!(!is_reachable(&server).await && !warns(&server, "signingFails").await);

    hsm.fail_all(Trouble::Throttled);
    server.let_pass(300).await;
    let (_, refusal) = tokio::join!(is_reachable(&server), try_to_sign(&server));
    refusal.error(503, "providerUnavailable");
    eventually("a trial is throttled", async || {
        let trials = "provider_failures_total{provider=\"hsm\",operation=\"trial\"}";
        server.metric(trials).await >= Some(1.0)
    })
    .await;
    assert!(!warns(&server, "signingFails").await);
}

#[tokio::test]
async fn a_provider_that_has_left_the_file_cannot_sign() {
    let (server, _) = Server::with_provider().await;
    server.create("k", weekly()).await;
    let server = server.restart_at(START).await;
    assert!(signing_fails(&server).await);
}

#[tokio::test]
async fn idle_keys_are_tried_one_a_second() {
    let (server, hsm) = Server::with_provider().await;
    for id in ["a", "b", "c"] {
        server.create(id, weekly()).await;
    }
    for (seconds, trials) in [(300, 1), (1, 2), (1, 3)] {
        server.let_pass(seconds).await;
        eventually("a key is tried", async || hsm.calls(Call::Sign) >= trials).await;
        assert!(is_reachable(&server).await);
        assert_eq!(hsm.calls(Call::Sign), trials);
    }
}

#[tokio::test]
async fn rotating_to_a_key_that_is_gone_warns_and_silence_does_not() {
    let (server, hsm) = Server::with_provider().await;
    let created = server.create("k", weekly()).await;
    hsm.fail(Call::Sign, Trouble::Silent, usize::MAX);
    let (planned, ()) = tokio::join!(server.post("k/rotate?dryRun=true", json!({})), async {
        eventually("it is asked", async || hsm.calls(Call::Sign) == 1).await;
        server.create("other", json!({})).await;
        server.let_pass(1).await;
    });
    assert!(!planned.ok().warning_codes().contains(&"signingStops"));

    hsm.recover();
    hsm.lose_key(created["keys"][1]["reference"].text());
    for path in ["k/rotate?dryRun=true", "k/rotate"] {
        let rotated = server.post(path, json!({})).await.ok();
        assert!(
            rotated.warning_codes().contains(&"signingStops"),
            "{rotated}"
        );
    }
    assert!(signing_fails(&server).await);
}

#[tokio::test]
async fn a_passing_fault_is_repeated_twice_and_no_more() {
    let (server, hsm) = Server::with_provider().await;
    server.create("k", weekly()).await;
    hsm.fail(Call::Sign, Trouble::ServerError, 2);
    server.sign("k").await;
    hsm.fail(Call::Sign, Trouble::ServerError, 3);
    try_to_sign(&server).await.error(503, "providerUnavailable");

    hsm.add_key("legacy");
    hsm.fail(Call::Find, Trouble::ServerError, 2);
    let adopt = json!({ "provider": "hsm", "reference": "legacy" });
    server.post("k/adoptKey", adopt).await.ok();
}
