//! What goes on while a provider fails, and what says that it does.

use policy_keys::testing::{Call, Trouble};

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
