//! Callers and rotation sharing a provider that has too much to do.

use futures_util::future::join_all;

use super::*;

#[tokio::test]
async fn a_quiet_caller_goes_before_a_flood_and_the_flood_gets_429() {
    let (server, hsm) = Server::with_provider().await;
    server.create("k", hourly()).await;
    let flooder = server.with_key(&server.access_key("keyset=k").await);
    hsm.fail(Call::Sign, Trouble::Silent, usize::MAX);
    let flood = join_all((0..24).map(|_| try_to_sign(&flooder)));
    let waiting = async |count| {
        eventually("they wait", async || {
            server.running.waiting_to_sign() == count
        })
        .await;
    };
    let (flood, ()) = tokio::join!(flood, async {
        // The provider takes four at a time.
        waiting(20).await;
        tokio::join!(server.sign("k"), async {
            waiting(21).await;
            // The quiet caller's turn comes second, and so among the next four.
            hsm.release();
            waiting(17).await;
            hsm.release();
        });
        waiting(13).await;
        server.let_pass(2).await;
        let refused = "requests_total{operation=\"sign\",status=\"429\"}";
        eventually("the rest are refused", async || {
            server.metric(refused).await == Some(13.0)
        })
        .await;
        hsm.recover();
    });
    assert_eq!(
        flood
            .iter()
            .filter(|response| response.status == 200)
            .count(),
        11
    );
}

#[tokio::test]
async fn signatures_give_way_to_a_new_key_that_is_throttled_along_with_them() {
    let (server, hsm) = Server::with_provider().await;
    server.create("k", hourly()).await;
    hsm.fail(Call::Sign, Trouble::Throttled, 1);
    server.sign("k").await;

    hsm.fail(Call::Generate, Trouble::Throttled, 4);
    let (generated, requests) = tokio::join!(try_to_generate(&server), async {
        eventually("it is throttled", async || hsm.calls(Call::Generate) > 3).await;
        server.sign("k").await;
        hsm.calls(Call::Generate)
    });
    generated.ok();
    assert_eq!(requests, 2 + 4 + 1);
}
