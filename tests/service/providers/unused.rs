//! `provider unused`: which keys it lists, and which it destroys.

use super::*;

async fn unused(server: &Server) -> Vec<String> {
    server.running.unused_keys(false).await.unwrap()
}

#[tokio::test]
async fn a_key_is_unused_once_no_keyset_or_bak_trusts_it() {
    let (server, hsm) = Server::with_provider().await;
    let first = server.create("k", hourly()).await["keys"][0]["reference"].clone();
    server.post("k/rotate", json!({})).await.ok();
    server.delete("k").await.expect(204);
    server.let_pass(119).await;
    assert_eq!(unused(&server).await, [""; 0]);

    server.let_pass(1).await;
    assert_eq!(unused(&server).await, [first.text()]);
    assert_eq!(hsm.keys().len(), 3);
    assert_eq!(
        server.running.unused_keys(true).await.unwrap(),
        [first.text()]
    );
    assert!(hsm.keys().len() == 2 && !hsm.keys().contains(first.text()));
    let events = server
        .get("/v1/audit?action=providerKey.destroy")
        .await
        .ok();
    assert_eq!(events["value"].each("reference"), [first.text()]);

    server.delete("k.bak").await.expect(204);
    assert_eq!(BTreeSet::from_iter(unused(&server).await), hsm.keys());
}

#[tokio::test]
async fn an_adopted_key_is_never_unused_even_if_the_service_made_it() {
    let (server, hsm) = Server::with_provider().await;
    hsm.add_key("legacy");
    server.create("k", json!({ "provider": "hsm" })).await;
    let made = try_to_generate(&server).await.ok();
    server.create("other", json!({})).await;
    for reference in ["legacy", made["reference"].text()] {
        let request = json!({ "provider": "hsm", "reference": reference });
        server.post("other/adoptKey", request).await.ok();
    }
    for name in ["k", "k.bak", "other", "other.bak"] {
        server.delete(name).await.expect(204);
    }
    server.let_pass(HOUR).await;
    assert_eq!(unused(&server).await, [""; 0]);
}

/// A keyset whose first key is no longer trusted. Gives that key.
async fn with_a_retired_key(server: &Server) -> Value {
    let first = server.create("k", hourly()).await["keys"][0].clone();
    server.post("k/rotate", json!({})).await.ok();
    server.let_pass(120).await;
    first
}

#[tokio::test]
async fn a_key_leaves_its_keyset_before_it_is_destroyed_so_nothing_can_go_back_to_it() {
    let (server, hsm) = Server::with_provider().await;
    let first = with_a_retired_key(&server).await;
    let adopt = json!({ "provider": "hsm", "reference": first["reference"] });
    hsm.fail(Call::Destroy, Trouble::Silent, usize::MAX);
    let (destroyed, ()) = tokio::join!(server.running.unused_keys(true), async {
        eventually("it is being destroyed", async || {
            hsm.calls(Call::Destroy) == 1
        })
        .await;
        let back = json!({ "to": first["kid"] });
        server
            .post("k/rotate", back)
            .await
            .error(404, "keyNotFound");
        server
            .post("k/adoptKey", adopt)
            .await
            .error(400, "invalidKey");
        hsm.recover();
    });
    assert_eq!(destroyed.unwrap(), [first["reference"].text()]);
    let events = server.get("/v1/audit?action=key.drop").await.ok();
    assert_eq!(events["value"].each("kid"), [first["kid"].text()]);
    assert_eq!(hsm.keys(), references(&server).await);
}

#[tokio::test]
async fn a_key_that_is_needed_again_after_the_listing_is_spared() {
    let (server, hsm) = Server::with_provider().await;
    with_a_retired_key(&server).await;
    server.post("k/rotate", json!({})).await.ok();
    server.let_pass(120).await;
    assert_eq!(unused(&server).await.len(), 2);

    hsm.fail(Call::Destroy, Trouble::Silent, usize::MAX);
    let (destroyed, ()) = tokio::join!(server.running.unused_keys(true), async {
        eventually("one is being destroyed", async || {
            hsm.calls(Call::Destroy) == 1
        })
        .await;
        let left = keys(&server).await[0]["kid"].clone();
        server.post("k/rotate", json!({ "to": left })).await.ok();
        hsm.recover();
    });
    assert_eq!(destroyed.unwrap().len(), 1);
    server.sign("k").await;
}

#[tokio::test]
async fn an_interrupted_run_is_finished_by_the_next() {
    let (server, hsm) = Server::with_provider().await;
    let first = with_a_retired_key(&server).await;
    server.delete("k").await.expect(204);
    hsm.fail(Call::Destroy, Trouble::Down, 1);
    server.running.unused_keys(true).await.unwrap_err();
    let path = format!("k.bak/keys/{}", first["kid"].text());
    server.get(&path).await.error(404, "keyNotFound");
    assert_eq!(hsm.keys().len(), 3);

    assert_eq!(
        server.running.unused_keys(true).await.unwrap(),
        [first["reference"].text()]
    );
    assert_eq!(hsm.keys().len(), 2);
    assert_eq!(unused(&server).await, [""; 0]);
}

#[tokio::test]
async fn a_key_whose_removal_would_bring_an_older_one_back_is_kept() {
    let (server, _) = Server::with_provider().await;
    server
        .create(
            "k",
            json!({ "provider": "hsm", "maxTokenLifetimeSeconds": 60 }),
        )
        .await;
    server.generate("k", json!({ "nbf": START - 10 })).await;
    server
        .generate("k", json!({ "nbf": START, "exp": START + 10 }))
        .await;
    server.let_pass(HOUR).await;
    assert_eq!(server.running.unused_keys(true).await.unwrap(), [""; 0]);
    server.get("k/getActiveKey").await.error(409, "noActiveKey");
}

#[tokio::test]
async fn a_key_that_is_destroyed_during_its_adoption_is_not_adopted() {
    let (server, hsm) = Server::with_provider().await;
    let first = with_a_retired_key(&server).await;
    let adopt = json!({ "provider": "hsm", "reference": first["reference"], "kid": "again" });
    hsm.fail(Call::Sign, Trouble::SlowResponse, usize::MAX);
    let (adopted, ()) = tokio::join!(server.post("k/adoptKey", adopt), async {
        eventually("it is tried out", async || hsm.calls(Call::Sign) == 2).await;
        server.running.unused_keys(true).await.unwrap();
        hsm.recover();
    });
    adopted.error(400, "invalidKey");
}

#[tokio::test]
async fn a_key_that_was_adopted_under_another_of_its_names_is_not_destroyed() {
    let (server, hsm) = Server::with_provider().await;
    let retired = with_a_retired_key(&server).await;
    hsm.add_alias("alias", retired["reference"].text());
    server.create("other", json!({})).await;
    let request = json!({ "provider": "hsm", "reference": "alias" });
    server.post("other/adoptKey", request).await.ok();
    assert_eq!(server.running.unused_keys(true).await.unwrap(), [""; 0]);
}

#[tokio::test]
async fn a_key_that_cannot_be_destroyed_is_named_and_shields_no_other() {
    let (server, hsm) = Server::with_provider().await;
    let first = with_a_retired_key(&server).await;
    server.post("k/rotate", json!({})).await.ok();
    server.let_pass(120).await;
    let both = unused(&server).await;
    assert!(both.len() == 2 && both.iter().any(|it| *it == first["reference"]));

    hsm.fail(Call::Destroy, Trouble::Denied, 1);
    let error = server.running.unused_keys(true).await.unwrap_err();
    assert!(error.contains(&both[0]), "{error}");
    assert_eq!(unused(&server).await, both[..1]);
}
