//! What a replica writes again after the database has lost commits.

use crate::support::*;

const KEYS: &str = "/v1/access-keys";

async fn access_key(server: &Api, request: Value) -> (String, Api) {
    let key = server.post(KEYS, request).await.expect(201);
    (
        format!("{KEYS}/{}", key["id"].text()),
        server.with_key(key["key"].text()),
    )
}

async fn go_back(server: &Server) {
    server.database.put_tables_back().await;
    server.set_time(START).await;
}

#[tokio::test]
async fn deletions_are_kept_by_a_replica_that_started_after_them() {
    let (server, issuer) = (Server::start().await, Issuer::start().await);
    let of_keyset = json!({ "kind": "keyset", "keyset": "default", "name": "gone" });
    let key = server.post(KEYS, of_keyset).await.expect(201);
    let owners = issuer.rule(json!({ "role": "Owner" }));
    server.put_rule("owners", owners).await.expect(201);
    server.create("deleted", json!({})).await;
    let of_deleted = server.access_key("keyset=deleted").await;
    server.database.save_tables().await;
    let key_path = format!("{KEYS}/{}", key["id"].text());
    for path in [&key_path, "/v1/trust-rules/owners", "deleted"] {
        server.delete(path).await.expect(204);
    }

    let server = server.restart_at(START).await;
    go_back(&server).await;
    let server = server.restart_at(START).await;
    server
        .with_key(key["key"].text())
        .get("/v1/whoami")
        .await
        .expect(403);
    let owner = server.with_bearer(&issuer.token(json!({})));
    owner.get("/v1/whoami").await.expect(401);
    server.with_key(&of_deleted).get("/v1/whoami").await.ok();
}

#[tokio::test]
async fn a_regenerated_key_keeps_its_limits_and_its_expiry() {
    let server = Server::start().await;
    let (path, old) = access_key(&server, json!({ "kind": "host", "name": "a" })).await;
    server.database.save_tables().await;
    let terms = json!({ "limits": { "maxLifetimeSeconds": 60 }, "exp": START + DAY });
    server.patch(&path, terms.clone()).await.ok();
    let renewed = server
        .post(&format!("{path}/regenerate"), Value::Null)
        .await
        .ok();

    go_back(&server).await;
    old.get("/v1/whoami").await.expect(403);
    let server = server.restart_at(START).await;
    let whoami = server
        .with_key(renewed["key"].text())
        .get("/v1/whoami")
        .await
        .ok();
    assert_eq!(whoami, whoami.with(terms));
}

#[tokio::test]
async fn a_revoked_key_whose_upload_was_lost_cannot_be_uploaded_as_new() {
    let server = Server::with_keyset(json!({})).await;
    server.database.save_tables().await;
    let upload = upload_of("pkcs8.pem").with(json!({ "kid": "a" }));
    server.post("k/importKey", upload.clone()).await.ok();
    server.set_status("k", "a", "disabled").await;

    go_back(&server).await;
    let server = server.restart_at(START).await;
    assert_eq!(server.get("k/keys/a").await.ok()["status"], "disabled");
    let _repeated = server.post("k/importKey", upload).await;
    server.get("k/getActiveKey").await.error(409, "noActiveKey");
}

#[tokio::test]
async fn it_is_also_written_back_if_its_keyset_had_been_restored_under_another_id() {
    let server = Server::with_keyset(json!({})).await;
    server.generate("k", json!({})).await;
    server.delete("k").await.expect(204);
    server.database.save_tables().await;
    server
        .post("k.bak/restore", json!({ "id": "new" }))
        .await
        .ok();
    server.generate("new", json!({ "kid": "a" })).await;
    server.set_status("new", "a", "disabled").await;

    go_back(&server).await;
    assert_eq!(server.get("k.bak/keys/a").await.ok()["status"], "disabled");
}

#[tokio::test]
async fn an_older_bak_with_the_key_enabled_does_not_outvote_its_revocation() {
    let server = Server::start().await;
    let upload = upload_of("pkcs8.pem").with(json!({ "kid": "a" }));
    let create = async || {
        server.create("k", json!({})).await;
        server.post("k/importKey", upload.clone()).await.ok();
    };
    create().await;
    server.delete("k").await.expect(204);
    create().await;
    server.database.save_tables().await;
    server.set_status("k", "a", "disabled").await;
    server.delete("k").await.expect(204);

    go_back(&server).await;
    assert_eq!(server.get("k/keys/a").await.ok()["status"], "disabled");
}

#[tokio::test]
async fn the_log_names_what_differs() {
    let (database, issuer) = (Database::new().await, Issuer::start().await);
    let server = Process::on(&database).await;
    server.create("untouched", json!({})).await;
    let (path, _) = access_key(&server, json!({ "kind": "host", "name": "narrowed" })).await;
    database.save_tables().await;
    server.patch(&path, json!({ "limits": {} })).await.ok();
    server
        .patch("default", json!({ "jwksAccess": "key" }))
        .await
        .ok();
    server
        .put_rule("jobs", issuer.rule(json!({})))
        .await
        .expect(201);

    database.put_tables_back().await;
    let line = server
        .wait_for_log("history was replaced")
        .await
        .to_string();
    let named = ["narrowed", "default", "jobs", "untouched"].map(|name| line.contains(name));
    assert_eq!(named, [true, true, true, false], "{line}");
}

#[tokio::test]
async fn writes_are_refused_once_the_sqlite_file_has_been_replaced() {
    let database = Database::sqlite();
    let server = Process::on(&database).await;
    let (file, copy) = (
        database.data_dir().join("policy-keys.db"),
        database.path("copy"),
    );
    database
        .execute(&format!("VACUUM INTO '{}'", copy.display()))
        .await;
    std::fs::rename(copy, file).unwrap();

    let refused = server.post("", json!({ "id": "lost" })).await;
    assert!(refused.error(503, "unavailable").contains("restart"));
    server.sign("default").await;
}
