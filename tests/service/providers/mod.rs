//! Keys in an HSM or KMS, against a fake provider whose faults follow a script. `tests/clients`
//! runs the real ones.

mod health;
mod orders;
mod revoking;
mod turns;
mod unused;

use std::collections::BTreeSet;

use policy_keys::testing::{Call, FakeProvider, Trouble};

use crate::support::*;

/// The settings of a keyset that rotates in the provider.
fn hourly() -> Value {
    json!({
        "provider": "hsm",
        "rotation": { "everySeconds": HOUR, "alg": "ES256" },
        "maxTokenLifetimeSeconds": 60,
    })
}

/// The keys of the keyset `k`, by date.
async fn keys(api: &Api) -> Vec<Value> {
    api.get("k/keys").await.ok()["value"].items().to_vec()
}

/// The names that the keys of `k` have in the provider.
async fn references(api: &Api) -> BTreeSet<String> {
    let reference = |key: &Value| key["reference"].text().to_owned();
    keys(api).await.iter().map(reference).collect()
}

async fn has_keys(api: &Api, count: usize) {
    let what = format!("the keyset has {count} keys");
    eventually(&what, async || keys(api).await.len() == count).await;
}

async fn try_to_sign(api: &Api) -> Answer {
    api.post("k/sign", json!({ "claims": {} })).await
}

async fn try_to_generate(api: &Api) -> Answer {
    let request = json!({ "use": "sig", "alg": "ES256" });
    api.post("k/generateKey", request).await
}

async fn warns(api: &Api, code: &str) -> bool {
    let status = api.get("k/status").await.ok();
    status.warning_codes().contains(&code)
}

/// Makes the service ask the provider now.
async fn is_reachable(api: &Api) -> bool {
    api.get("/v1/providers").await.ok()["value"][0]["reachable"] == true
}

/// Waits for a condition that takes this many seconds at most by the server's clock. The background
/// gets ample real time for each of them.
async fn within(seconds: i64, server: &Server, what: &str, mut holds: impl AsyncFnMut() -> bool) {
    for _ in 0..seconds {
        server.let_pass(1).await;
        for _ in 0..10 {
            if holds().await {
                return;
            }
        }
    }
    eventually(what, holds).await;
}

/// Lets time pass until the provider has had `count` such calls.
async fn until_called(server: &Server, hsm: &FakeProvider, call: Call, count: usize) {
    eventually("the provider is called", async || {
        server.tick(1);
        hsm.calls(call) >= count
    })
    .await;
}
