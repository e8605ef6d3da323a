//! How a change gets a key from a provider.

use policy_keys::testing::{Call, Trouble};

use super::*;

#[tokio::test]
async fn each_rotation_makes_one_key_however_many_replicas_see_it_due() {
    let (one, hsm) = Server::with_provider().await;
    let two = Server::using(&hsm, one.database.clone(), &one.clock).await;
    one.create("k", hourly()).await;
    two.running.run_background_now().await;
    for count in 3..8 {
        one.let_pass(HOUR).await;
        has_keys(&one, count).await;
        has_keys(&two, count).await;
        assert!(verifies_from(&one.jwks("k").await, &two.sign("k").await));
    }
    assert_eq!(hsm.keys(), references(&one).await);
    assert_eq!(hsm.calls(Call::Generate), 7);
}

#[tokio::test]
async fn a_dry_run_and_a_refused_call_make_no_key() {
    let (server, hsm) = Server::with_provider().await;
    let certified = hourly().with(json!({ "id": "k", "certificate": { "subject": "CN=k" } }));
    let planned = server.post("?dryRun=true", certified).await.expect(201);
    assert_eq!(planned["keys"].each("provider"), ["hsm", "hsm"]);

    let joint = hourly().with(json!({ "id": "k", "alsoPublish": ["absent"] }));
    server.post("", joint).await.invalid("alsoPublish");
    server.create("k", json!({ "provider": "hsm" })).await;
    let backwards = json!({ "use": "sig", "nbf": START + 2, "exp": START + 1 });
    server.post("k/generateKey", backwards).await.invalid("exp");
    assert_eq!(hsm.calls(Call::Generate), 0);
}

#[tokio::test]
async fn both_keys_of_a_new_keyset_are_ordered_at_once_and_no_write_waits_for_them() {
    let (server, hsm) = Server::with_provider().await;
    hsm.fail(Call::Generate, Trouble::Silent, usize::MAX);
    let (created, ()) = tokio::join!(server.create("k", hourly()), async {
        eventually("both are asked for", async || {
            hsm.calls(Call::Generate) == 2
        })
        .await;
        server.create("other", json!({})).await;
        hsm.recover();
    });
    assert_eq!(created["keys"].items().len(), 2);
    assert_eq!(hsm.keys(), references(&server).await);
}

#[tokio::test]
async fn a_key_that_comes_too_late_for_its_call_is_taken_by_the_next() {
    let (server, hsm) = Server::with_provider().await;
    server.create("k", json!({ "provider": "hsm" })).await;
    hsm.fail(Call::Generate, Trouble::Silent, usize::MAX);
    let (late, ()) = tokio::join!(try_to_generate(&server), async {
        eventually("it is asked for", async || hsm.calls(Call::Generate) == 1).await;
        server.let_pass(4).await;
    });
    assert!(late.error(503, "providerUnavailable").contains("in time"));

    hsm.recover();
    try_to_generate(&server).await.ok();
    assert_eq!(hsm.keys(), references(&server).await);
    assert_eq!(hsm.calls(Call::Generate), 1);
}

#[tokio::test]
async fn a_provider_that_refuses_is_named_and_is_left_alone_for_a_while() {
    let (server, hsm) = Server::with_provider().await;
    server.create("k", json!({ "provider": "hsm" })).await;
    hsm.fail(Call::Generate, Trouble::Denied, 1);
    for _ in 0..3 {
        let refusal = try_to_generate(&server).await;
        assert!(refusal.error(503, "providerUnavailable").contains("Denied"));
    }
    assert_eq!(hsm.calls(Call::Generate), 1);

    server.let_pass(3).await;
    try_to_generate(&server).await.ok();
}

#[tokio::test]
async fn the_provider_signs_the_certificate_of_each_key_that_it_makes() {
    let (server, hsm) = Server::with_provider().await;
    let settings = hourly().with(json!({ "certificate": { "subject": "CN=k" } }));
    server.create("k", settings).await;
    server.let_pass(HOUR).await;
    has_keys(&server, 3).await;
    for key in server.jwks("k").await["keys"].items() {
        let der = decode(key["x5c"][0].text());
        let (_, certificate) = x509_parser::parse_x509_certificate(&der).unwrap();
        certificate.verify_signature(None).unwrap();
    }
    assert_eq!(hsm.keys(), references(&server).await);
}
