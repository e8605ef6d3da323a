//! The `.bak` that deleting a keyset leaves, and restoring it.

use crate::support::*;

#[tokio::test]
async fn delete_leaves_a_backup_that_restores_whole() {
    let server = Server::with_keyset(json!({ "maxTokenLifetimeSeconds": 600 })).await;
    server.generate("k", json!({})).await;
    let (before, token) = (server.get("k").await.ok(), server.sign("k").await);
    let own_key = server.with_key(&server.access_key("keyset=k").await);

    server.delete("k").await.expect(204);
    server.get("k").await.error(404, "keysetNotFound");
    assert_eq!(
        server.get("K.BAK").await.ok(),
        before.with(json!({ "id": "k.bak" }))
    );
    for id in ["k", "k.bak"] {
        server
            .anonymous()
            .get(&format!("/oidc/{id}/.well-known/jwks.json"))
            .await
            .error(404, "keysetNotFound");
        own_key
            .get(&format!("{id}/getActiveKey"))
            .await
            .error(403, "forbidden");
    }

    let restored = server.post("k.bak/restore", Value::Null).await.ok();
    assert_eq!(restored.warning_codes(), ["accessKeysReturn"]);
    assert_eq!(
        restored,
        before.with(json!({ "warnings": restored["warnings"] }))
    );
    assert_eq!(own_key.verdict("k", &token).await, "valid");
    server.get("k.bak").await.error(404, "keysetNotFound");
}

#[tokio::test]
async fn an_older_backup_moves_to_the_lowest_free_number() {
    let server = Server::start().await;
    let create_and_delete = async |generation: i64| {
        server
            .create("k", json!({ "maxTokenLifetimeSeconds": generation }))
            .await;
        server.delete("k").await.expect(204);
    };
    for generation in 1..=3 {
        create_and_delete(generation).await;
    }
    server.delete("k.1.bak").await.expect(204);
    create_and_delete(4).await;
    assert_eq!(
        server.get("").await.ok()["value"].each("id"),
        ["default", "k.1.bak", "k.2.bak", "k.bak"]
    );
    for (name, generation) in [("k.1.bak", 3), ("k.2.bak", 2), ("k.bak", 4)] {
        assert_eq!(
            server.get(name).await.ok()["maxTokenLifetimeSeconds"],
            generation
        );
    }
    assert_eq!(
        server.post("k.2.bak/restore", json!({})).await.ok()["id"],
        "k"
    );
}

#[tokio::test]
async fn neither_a_namesake_nor_a_restore_under_another_id_inherits_access_keys() {
    let server = Server::with_keyset(json!({})).await;
    server.generate("k", json!({ "kid": "old" })).await;
    let old_key = server.with_key(&server.access_key("keyset=k").await);
    server.delete("k").await.expect(204);
    assert_eq!(server.create("k", json!({})).await["keys"], json!([]));

    server
        .post("k.bak/restore", json!({}))
        .await
        .error(409, "keysetExists");
    let restored = server
        .post("k.bak/restore", json!({ "id": "other" }))
        .await
        .ok();
    assert_eq!(restored["issuer"], format!("{}/oidc/other", server.url));
    for id in ["k", "other"] {
        old_key
            .get(&format!("{id}/getActiveKey"))
            .await
            .error(403, "forbidden");
    }
    assert_eq!(
        server
            .with_key(&server.access_key("keyset=other").await)
            .active_kid("other")
            .await,
        "old"
    );
}

#[tokio::test]
async fn a_backup_can_have_keys_disabled_and_nothing_else_done() {
    let server =
        Server::with_keyset(json!({ "rotation": { "everySeconds": DAY, "alg": "ES256" } })).await;
    let kid = server.active_kid("k").await;
    server.delete("k").await.expect(204);
    server.set_time(START + 10 * DAY).await;
    server.set_status("k.bak", &kid, "disabled").await;
    assert_eq!(
        server.get("k.bak/keys").await.ok()["value"].each("status"),
        ["disabled", "enabled"]
    );

    for (method, path, body) in [
        ("PATCH", "", json!({})),
        (
            "PATCH",
            &format!("/keys/{kid}"),
            json!({ "status": "enabled" }),
        ),
        (
            "PATCH",
            &format!("/keys/{kid}"),
            json!({ "exp": START + 99 * DAY }),
        ),
        ("POST", "/generateKey", json!({ "use": "sig" })),
        ("POST", "/uploadPkcs12", json!({ "key": "no file" })),
        ("PUT", "", json!({ "id": "k.bak" })),
        ("POST", "/rotate", json!({})),
        ("POST", "/sign", json!({ "claims": {} })),
        ("POST", "/verify", json!({ "token": "" })),
        ("POST", "/exportActiveKey", Value::Null),
        ("GET", "/getActiveKey", Value::Null),
        ("GET", "/status", Value::Null),
    ] {
        server
            .call(method, &format!("k.bak{path}"), body)
            .await
            .error(409, "keysetIsBackup");
    }
    server
        .post("default/restore", json!({}))
        .await
        .invalid("not a backup");
    assert_eq!(
        server.post("k.bak/restore", json!({})).await.ok()["keys"].each("status"),
        ["disabled", "enabled", "enabled"]
    );
}

#[tokio::test]
async fn deleting_a_backup_leaves_no_sealed_copy_behind() {
    let server = Server::with_keyset(json!({})).await;
    server.generate("k", json!({})).await;
    server.delete("k").await.expect(204);
    let query = sqlx::query_scalar("SELECT sealed FROM records WHERE name = 'k.bak'");
    let sealed: Vec<u8> = query
        .fetch_one(&mut server.database.connect().await)
        .await
        .unwrap();
    let is_stored = async || {
        server
            .database
            .dump()
            .await
            .windows(32)
            .any(|window| window == &sealed[20..52])
    };
    assert!(is_stored().await);
    server.delete("k.bak").await.expect(204);
    assert!(!is_stored().await);
    assert_eq!(server.get("").await.ok()["value"].each("id"), ["default"]);
}
