//! Revoking a key, whatever the provider does.

use super::*;

/// Lets one second pass once the provider hangs in `call`, and no more.
async fn after_a_second_of_silence(
    server: &Server,
    hsm: &FakeProvider,
    call: Call,
    request: impl Future<Output = Answer>,
) -> Answer {
    let before = hsm.calls(call);
    hsm.fail(call, Trouble::Silent, usize::MAX);
    let (response, ()) = tokio::join!(request, async {
        eventually("it hangs", async || hsm.calls(call) > before).await;
        server.tick(1);
    });
    response
}

#[tokio::test]
async fn disabling_a_key_waits_less_than_a_second_for_the_next_key_or_its_certificate() {
    for (call, index) in [
        (Call::Generate, 0),
        (Call::Generate, 1),
        (Call::Find, 0),
        (Call::Sign, 0),
    ] {
        let (server, hsm) = Server::with_provider().await;
        let settings = hourly().with(json!({ "certificate": { "subject": "CN=k" } }));
        let kid = server.create("k", settings).await["keys"][index]["kid"].clone();
        let path = format!("k/keys/{}", kid.text());
        let disable = server.patch(&path, json!({ "status": "disabled" }));
        after_a_second_of_silence(&server, &hsm, call, disable)
            .await
            .expect(204);
        assert!(
            !server.jwks("k").await["keys"]
                .each("kid")
                .contains(&kid.text())
        );

        hsm.recover();
        within(10, &server, "rotation catches up", async || {
            keys(&server).await.len() == 3
        })
        .await;
        assert_eq!(hsm.keys(), references(&server).await);
    }
}

#[tokio::test]
async fn revoking_in_favour_of_the_upcoming_key_waits_less_than_a_second() {
    let (server, hsm) = Server::with_provider().await;
    let upcoming = server.create("k", hourly()).await["keys"][1]["kid"].clone();
    let revoke = server.post("k/rotate", json!({ "revoke": true }));
    let rotated = after_a_second_of_silence(&server, &hsm, Call::Generate, revoke)
        .await
        .ok();
    assert_eq!(rotated["kid"], upcoming);
    assert!(rotated.warning_codes().contains(&"providerUnavailable"));
    assert_eq!(hsm.calls(Call::Sign), 0);
}
