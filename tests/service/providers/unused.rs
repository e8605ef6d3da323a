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
