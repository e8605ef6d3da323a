//! Access that outlives a keyset, and key material that is in more than one.

use crate::support::*;

const KEYS: &str = "/v1/access-keys";

async fn may_sign(server: &Api, key: &Value) -> bool {
    let caller = server.with_key(key["key"].text());
    caller.post("k/sign", json!({ "claims": {} })).await.status == 200
}

async fn restore(server: &Api, request: Value) -> Value {
    server.post("k.bak/restore", request).await.ok()
}

#[tokio::test]
async fn the_access_keys_of_a_bak_are_listed_revoked_and_named_when_they_return() {
    let server = Server::with_keyset(json!({})).await;
    server.generate("k", json!({})).await;
    let mut keys = Vec::new();
    for name in ["leaked", "renewed", "limited"] {
        let request = json!({ "kind": "keyset", "keyset": "k", "name": name });
        keys.push(server.post(KEYS, request).await.expect(201));
    }
    server.delete("k").await.expect(204);
    for query in ["keyset=K.bak", "deleted=true"] {
        let listed = server.get(&format!("{KEYS}?{query}")).await.ok();
        assert_eq!(listed["value"].each("keyset"), ["k.bak"; 4]);
    }
    assert!(!server.get(KEYS).await.text.contains("leaked"));

    let path = |index: usize| format!("{KEYS}/{}", keys[index]["id"].text());
    server.delete(&path(0)).await.expect(204);
    let renewed = server
        .post(&format!("{}/regenerate", path(1)), Value::Null)
        .await
        .ok();
    assert!(!may_sign(&server, &renewed).await);
    let limits = json!({ "limits": { "claims": { "sub": { "oneOf": "a" } } } });
    server.patch(&path(2), limits).await.ok();

    let restored = restore(&server, json!({})).await;
    assert_eq!(restored.warning_codes(), ["accessKeysReturn"]);
    let message = restored["warnings"][0]["message"].text();
    assert!(message.contains("renewed") && !message.contains("'leaked'"));
    for key in &keys {
        assert!(!may_sign(&server, key).await, "{}", key["name"]);
    }
    assert!(may_sign(&server, &renewed).await);
}

#[tokio::test]
async fn an_id_that_a_join_or_a_rule_names_is_warned_of_however_it_is_taken() {
    let (server, issuer) = (Server::with_keyset(json!({})).await, Issuer::start().await);
    server.create("joined", json!({})).await;
    server
        .patch("default", json!({ "alsoPublish": ["joined"] }))
        .await
        .ok();
    server.delete("joined").await.expect(204);
    let rule = issuer.rule(json!({ "role": "Signer:Ruled" }));
    server.put_rule("jobs", rule).await.expect(201);

    for (id, heir_of) in [("JOINED", "default"), ("ruled", "jobs")] {
        let created = server.create(id, json!({})).await;
        assert_eq!(created.warning_codes(), ["inheritsAccess"]);
        assert!(created["warnings"][0]["message"].text().contains(heir_of));
    }
    assert!(
        server
            .create("fresh", json!({}))
            .await
            .warning_codes()
            .is_empty()
    );

    for id in ["ruled", "k"] {
        server.delete(id).await.expect(204);
    }
    let restored = restore(&server, json!({ "id": "ruled" })).await;
    for code in ["inheritsAccess", "accessKeysDropped"] {
        assert!(restored.warning_codes().contains(&code), "{restored}");
    }
}

#[tokio::test]
async fn a_key_that_is_revoked_in_one_keyset_and_enabled_in_another_is_warned_of() {
    let server = Server::with_keyset(json!({})).await;
    let upload = upload_of("pkcs8.pem").with(json!({ "kid": "a" }));
    let warns = |answer: Value, code: &str| answer.warning_codes().contains(&code);
    let set_status = async |id: &str, status: &str| {
        let request = server.request("PATCH", &format!("{id}/keys/a"));
        let request = request.header("prefer", "return=representation");
        Answer::of(request.json(&json!({ "status": status })))
            .await
            .ok()
    };
    for id in ["other", "third"] {
        server.create(id, json!({})).await;
    }
    for id in ["k", "other"] {
        let added = server
            .post(&format!("{id}/importKey"), upload.clone())
            .await;
        assert!(!warns(added.ok(), "revokedElsewhere"));
    }
    server.delete("k").await.expect(204);

    let disabled = set_status("other", "disabled").await;
    assert!(
        disabled.to_string().contains("still enabled in 'k.bak'"),
        "{disabled}"
    );
    assert!(warns(disabled, "stillEnabledElsewhere"));
    assert!(warns(restore(&server, json!({})).await, "revokedElsewhere"));
    let added = server.post("third/importKey", upload).await.ok();
    assert!(warns(added, "revokedElsewhere"));
    set_status("third", "disabled").await;
    assert!(warns(
        set_status("third", "enabled").await,
        "revokedElsewhere"
    ));
}
