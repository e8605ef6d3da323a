//! How a change gets a key from a provider.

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

#[tokio::test]
async fn a_key_that_is_not_shown_is_asked_for_over_replicas_and_restarts_and_never_replaced() {
    for is_like_kms in [false, true] {
        let (one, hsm) = Server::with_provider().await;
        if is_like_kms {
            hsm.name_keys_itself();
        }
        one.create("k", hourly()).await;
        hsm.hide_new_keys_for(30 * 60);
        one.let_pass(HOUR).await;
        eventually("status says that the key is not shown", async || {
            one.let_pass(1).await;
            one.get("k/status").await.text.contains("does not show it")
        })
        .await;

        let (clock, shown_by) = (one.clock.clone(), one.now() + 30 * 60);
        let one = Server::using(&hsm, one.stop().await, &clock).await;
        let two = Server::using(&hsm, one.database.clone(), &clock).await;
        until_called(&one, &hsm, Call::Find, hsm.calls(Call::Find) + 20).await;
        assert_eq!(hsm.keys().len(), 3);

        two.set_time(shown_by).await;
        within(10, &two, "the keyset has it", async || {
            keys(&two).await.len() == 3
        })
        .await;
        assert_eq!(hsm.keys(), references(&two).await);
    }
}

#[tokio::test]
async fn a_key_that_is_not_shown_holds_up_no_other_keyset() {
    let (server, hsm) = Server::with_provider().await;
    server.create("k", hourly()).await;
    hsm.hide_new_keys_for(DAY);
    server.let_pass(HOUR).await;
    eventually("it is made", async || hsm.keys().len() == 3).await;
    hsm.hide_new_keys_for(0);
    server.create("other", hourly()).await;
}

#[tokio::test]
async fn a_call_waits_out_a_delay_of_three_seconds_and_makes_only_its_own_keys() {
    let (server, hsm) = Server::with_provider().await;
    hsm.hide_new_keys_for(3);
    tokio::join!(server.create("k", hourly()), async {
        eventually("both are asked for", async || hsm.calls(Call::Find) >= 2).await;
        server.let_pass(3).await;
    });
    assert_eq!(hsm.keys(), references(&server).await);
}

#[tokio::test]
async fn a_certificate_waits_for_a_right_to_sign_that_is_not_yet_in_force() {
    let (server, hsm) = Server::with_provider().await;
    server
        .create(
            "k",
            json!({ "provider": "hsm", "certificate": { "subject": "CN=k" } }),
        )
        .await;
    hsm.fail(Call::Sign, Trouble::Denied, 1);
    let (generated, ()) = tokio::join!(
        try_to_generate(&server),
        until_called(&server, &hsm, Call::Sign, 2)
    );
    assert!(generated.ok()["certificate"].is_object());
}

#[tokio::test]
async fn a_key_whose_making_got_no_response_is_looked_up_and_made_only_if_it_is_absent() {
    for (trouble, requests) in [(Trouble::LostResponse, 3), (Trouble::ServerError, 4)] {
        let (server, hsm) = Server::with_provider().await;
        server.create("k", hourly()).await;
        hsm.fail(Call::Generate, trouble, 1);
        server.let_pass(HOUR).await;
        eventually("it is asked for", async || hsm.calls(Call::Generate) == 3).await;
        within(10, &server, "the keyset has it", async || {
            keys(&server).await.len() == 3
        })
        .await;
        assert_eq!(hsm.keys(), references(&server).await);
        assert_eq!(hsm.calls(Call::Generate), requests);
    }
}

#[tokio::test]
async fn an_order_that_a_stop_cut_short_is_taken_up_after_the_restart() {
    let (server, hsm) = Server::with_provider().await;
    server.create("k", hourly()).await;
    hsm.fail(Call::Find, Trouble::Silent, usize::MAX);
    server.let_pass(HOUR).await;
    eventually("it is made", async || hsm.keys().len() == 3).await;
    let clock = server.clock.clone();
    let database = server.stop().await;
    hsm.recover();

    let server = Server::using(&hsm, database, &clock).await;
    within(10, &server, "the keyset has it", async || {
        keys(&server).await.len() == 3
    })
    .await;
    assert_eq!(hsm.keys(), references(&server).await);
}

#[tokio::test]
async fn a_provider_that_names_its_keys_gets_three_more_orders_a_day_and_an_admin_still_gets_one() {
    let (server, hsm) = Server::with_provider().await;
    hsm.name_keys_itself();
    let weekly = json!({ "rotation": { "everySeconds": 7 * DAY, "alg": "ES256" } });
    server.create("k", hourly().with(weekly)).await;
    hsm.fail(Call::Generate, Trouble::LostResponse, usize::MAX);
    server.let_pass(7 * DAY).await;
    let has_given_up = async || {
        server.let_pass(3).await;
        server.get("k/status").await.text.contains("up to a day")
    };
    eventually("rotation waits", has_given_up).await;
    server.let_pass(DAY - HOUR).await;
    assert_eq!(hsm.keys().len(), 2 + 1 + 3);

    server.let_pass(HOUR).await;
    eventually("rotation waits again", has_given_up).await;
    assert_eq!(hsm.keys().len(), 2 + 1 + 3 + 3);
    server.let_pass(HOUR).await;
    let unused = BTreeSet::from_iter(server.running.unused_keys(false).await.unwrap());
    assert_eq!(unused.difference(&references(&server).await).count(), 7);

    hsm.recover();
    server.let_pass(3).await;
    server.post("k/rotate", json!({})).await.ok();
}

#[tokio::test]
async fn a_key_that_waits_long_for_its_certificate_is_not_replaced() {
    let (server, hsm) = Server::with_provider().await;
    let daily = json!({ "rotation": { "everySeconds": DAY, "alg": "ES256" }, "certificate": { "subject": "CN=k" } });
    server.create("k", hourly().with(daily)).await;
    hsm.fail(Call::Sign, Trouble::Down, usize::MAX);
    server.let_pass(DAY).await;
    for round in 0..3 {
        // A key that has waited this long is looked up before it is taken.
        until_called(&server, &hsm, Call::Find, 3 + round).await;
        server.let_pass(HOUR).await;
    }
    hsm.recover();
    within(20, &server, "the keyset has it", async || {
        keys(&server).await.len() == 3
    })
    .await;
    assert_eq!(hsm.keys(), references(&server).await);
}

#[tokio::test]
async fn lost_responses_do_not_keep_an_admin_from_creating_the_keyset_afterwards() {
    let (server, hsm) = Server::with_provider().await;
    hsm.name_keys_itself();
    hsm.fail(Call::Generate, Trouble::LostResponse, usize::MAX);
    let request = hourly().with(json!({ "id": "k" }));
    for _ in 0..3 {
        let refusal = server.post("", request.clone()).await;
        refusal.error(503, "providerUnavailable");
        server.let_pass(10).await;
    }
    hsm.recover();
    server.post("", request).await.expect(201);
}

#[tokio::test]
async fn a_key_that_cannot_sign_its_certificate_holds_up_no_other_keyset() {
    let (server, hsm) = Server::with_provider().await;
    let certified = json!({ "provider": "hsm", "certificate": { "subject": "CN=k" } });
    server.create("k", certified).await;
    server.create("other", json!({ "provider": "hsm" })).await;
    hsm.fail(Call::Sign, Trouble::Down, usize::MAX);
    try_to_generate(&server)
        .await
        .error(503, "providerUnavailable");
    server.generate("other", json!({})).await;
}
