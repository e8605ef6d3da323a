//! Making, regenerating and deleting access keys, and what is audited of that.

use std::cell::Cell;

use crate::support::*;

const KEYS: &str = "/v1/access-keys";

#[tokio::test]
async fn the_first_start_makes_one_of_each_and_two_admins() {
    let server = Server::start().await;
    let keys = &server.get(KEYS).await.ok()["value"];
    assert_eq!(
        keys.each("kind"),
        ["master", "admin", "admin", "host", "keyset", "query"]
    );
    assert_eq!(keys.each("id")[..3], ["_master", "primary", "secondary"]);
    assert_eq!(
        (keys.each("name")[3], keys[4]["keyset"].text()),
        ("default", "default")
    );
    assert!(keys.each("key")[1..].iter().all(|key| key.len() == 52));
}

#[tokio::test]
async fn a_key_works_from_creation_until_it_is_regenerated_or_deleted() {
    let server = Server::start().await;
    for request in [
        json!({ "kind": "host" }),
        json!({ "kind": "keyset", "keyset": "DEFAULT" }),
        json!({ "kind": "query" }),
    ] {
        let status_with = async |entry: &Value| {
            server
                .with_key(entry["key"].text())
                .get("default/getActiveKey")
                .await
                .status
        };
        let created = server
            .post(KEYS, request.with(json!({ "name": "billing <b>ü</b>" })))
            .await
            .expect(201);
        assert_eq!(status_with(&created).await, 200);
        let path = format!("{KEYS}/{}", created["id"].text());
        let renewed = server
            .post(&format!("{path}/regenerate"), Value::Null)
            .await
            .ok();
        let new_members = json!({ "key": renewed["key"], "lastUsedAt": START });
        assert_eq!(renewed, created.with(new_members));
        assert_eq!(
            (status_with(&created).await, status_with(&renewed).await),
            (403, 200)
        );
        server.delete(&path).await.expect(204);
        assert_eq!(status_with(&renewed).await, 403);
        server.delete(&path).await.error(404, "accessKeyNotFound");
    }
}

#[tokio::test]
async fn names_are_unique_within_their_kind_and_query_keys_are_limited() {
    let server = Server::start().await;
    server
        .post(KEYS, json!({ "kind": "host", "name": "Default" }))
        .await
        .error(409, "accessKeyExists");
    server
        .post(
            KEYS,
            json!({ "kind": "keyset", "keyset": "default", "name": "default" }),
        )
        .await
        .error(409, "accessKeyExists");
    server
        .post(
            KEYS,
            json!({ "kind": "keyset", "keyset": "missing", "name": "a" }),
        )
        .await
        .error(404, "keysetNotFound");
    server
        .post(
            KEYS,
            json!({ "kind": "host", "keyset": "default", "name": "a" }),
        )
        .await
        .invalid("'keyset'");
    server
        .post(KEYS, json!({ "kind": "host" }))
        .await
        .invalid("'name'");
    server
        .post(KEYS, json!({ "kind": "admin", "name": "third" }))
        .await
        .invalid("regenerate");
    for id in ["_master", "primary", "secondary"] {
        server
            .delete(&format!("{KEYS}/{id}"))
            .await
            .invalid("regenerate");
    }
    for _ in 1..50 {
        server
            .post(KEYS, json!({ "kind": "query", "name": "default" }))
            .await
            .expect(201);
    }
    server
        .post(KEYS, json!({ "kind": "query" }))
        .await
        .error(400, "limitExceeded");
}

#[tokio::test]
async fn a_keysets_key_by_name_falls_back_to_the_host_key_with_a_warning() {
    let server = Server::start().await;
    server
        .post(KEYS, json!({ "kind": "host", "name": "shared" }))
        .await
        .expect(201);
    for (name, kind, warnings) in [
        ("default", "keyset", vec![]),
        ("shared", "host", vec!["hostKey"]),
    ] {
        let key = server
            .get(&format!("default/access-keys/{name}"))
            .await
            .ok();
        assert_eq!((key["kind"].text(), key.warning_codes()), (kind, warnings));
    }
    server
        .get("default/access-keys/other")
        .await
        .error(404, "accessKeyNotFound");
}

#[tokio::test]
async fn rolling_the_admin_keys_loses_no_request_and_no_data() {
    let server = Server::start().await;
    let before = server.get("default").await.ok();
    let admins = server.get(&format!("{KEYS}?kind=admin")).await.ok();
    let [primary, secondary] =
        [0, 1].map(|index| server.with_key(admins["value"][index]["key"].text()));
    let rolling = Cell::new(true);
    let client = async {
        while rolling.get() {
            secondary.get("default").await.ok();
        }
    };
    tokio::join!(client, async {
        for _ in 0..50 {
            server
                .post(&format!("{KEYS}/primary/regenerate"), Value::Null)
                .await
                .ok();
        }
        rolling.set(false);
    });
    server
        .post(&format!("{KEYS}/secondary/regenerate"), Value::Null)
        .await
        .ok();
    for old in [primary, secondary] {
        old.get("default").await.error(403, "forbidden");
    }
    assert_eq!(server.get("default").await.ok(), before);
}

#[tokio::test]
async fn the_audit_trail_says_who_did_what_newest_first() {
    let server = Server::start().await;
    let admin = server.with_key(&server.access_key("kind=admin").await);
    admin
        .create("K", json!({ "maxTokenLifetimeSeconds": 5 }))
        .await;
    admin.generate("k", json!({ "kid": "a'; --" })).await;
    admin
        .post("k/generateKey", json!({ "use": "enc" }))
        .await
        .expect(400);
    admin.post("k/rotate", json!({ "revoke": true })).await.ok();
    admin.patch("k", json!({ "jwksAccess": "key" })).await.ok();
    server.get("k/access-keys/default").await.ok();
    admin.delete("k").await.expect(204);

    let events = &admin.get("/v1/audit?keyset=k").await.ok()["value"];
    let actions = [
        "keyset.delete",
        "accessKey.read",
        "keyset.update",
        "keyset.rotate",
        "key.generate",
        "key.disable",
        "key.generate",
        "keyset.create",
    ];
    assert_eq!(events.each("action"), actions);
    assert_eq!(
        events[5],
        json!({
            "at": START,
            "actor": "admin:primary",
            "action": "key.disable",
            "keyset": "K",
            "kid": "a'; --",
            "requestId": events[5]["requestId"].text(),
            "id": events[5]["id"].as_u64().unwrap(),
            "thumbprint": events[5]["thumbprint"].text(),
        })
    );
    assert_eq!(
        (events[1]["actor"].text(), events[1]["accessKey"].text()),
        ("master:_master", "keyset:K/default")
    );

    let page = admin.get("/v1/audit?keyset=K&$top=2&$skip=1").await.ok();
    assert_eq!(page["value"].each("action"), actions[1..3]);
    assert_eq!(
        page["@odata.nextLink"],
        format!("{}/v1/audit?keyset=K&$top=2&$skip=3", server.url)
    );
    assert_eq!(
        admin.get("/v1/audit?$skip=8").await.ok()["value"][0]["action"],
        "accessKey.list"
    );
}

#[tokio::test]
async fn what_cannot_be_audited_does_not_happen() {
    let server = Server::with_keyset(json!({ "exportable": true })).await;
    server.generate("k", json!({})).await;
    server
        .database
        .execute("ALTER TABLE audit RENAME TO elsewhere")
        .await;
    server.delete("k").await.error(503, "unavailable");
    server
        .post("k/exportActiveKey", Value::Null)
        .await
        .error(503, "unavailable");
    server.get(KEYS).await.error(503, "unavailable");
    server
        .database
        .execute("ALTER TABLE elsewhere RENAME TO audit")
        .await;
    assert_eq!(
        server.restart_at(START).await.get("").await.ok()["value"].each("id"),
        ["default", "k"]
    );
}

#[tokio::test]
async fn a_request_that_was_begun_before_its_key_was_revoked_does_nothing() {
    let server =
        Server::with_keyset(json!({ "rotation": { "everySeconds": DAY, "alg": "ES256" } })).await;
    let takeover = server
        .hold("/v1/access-keys/_master/regenerate", "{}")
        .await;
    let signing = server.hold("/v1/keysets/k/sign", r#"{"claims":{}}"#).await;
    let renewed = server
        .post(&format!("{KEYS}/_master/regenerate"), Value::Null)
        .await
        .ok();
    assert_eq!(
        (takeover.finish().await, signing.finish().await),
        (403, 403)
    );
    server.with_key(renewed["key"].text()).get("k").await.ok();
}

#[tokio::test]
async fn work_that_waits_in_a_queue_sees_a_revocation_made_meanwhile() {
    let server = Server::start().await;
    let revoked_kid = server.active_kid("default").await;
    let admin = server.with_key(&server.access_key("kind=admin").await);
    // `default` is RSA, so one signature is queued too.
    let item = json!({ "claims": {} });
    let paused = server.running.pause_signing().await;
    let (single, batch, of_master, ()) = tokio::join!(
        admin.post("default/sign", item.clone()),
        admin.post("default/signBatch", json!({ "items": [item] })),
        server.post("default/sign", item.clone()),
        async {
            eventually("all three wait", async || {
                server.running.waiting_to_sign() == 3
            })
            .await;
            server
                .post(&format!("{KEYS}/primary/regenerate"), Value::Null)
                .await
                .ok();
            server
                .post("default/rotate", json!({ "revoke": true }))
                .await
                .ok();
            drop(paused);
        }
    );
    single.error(403, "forbidden");
    batch.error(403, "forbidden");
    assert_ne!(of_master.ok()["kid"], revoked_kid);
}

#[tokio::test]
async fn a_key_revoked_on_one_replica_writes_nothing_on_another_however_soon() {
    let one = Server::start().await;
    let two = Server::on(one.database.clone(), START, None).await;
    let old = two.with_key(&one.access_key("kind=admin").await);
    one.post(&format!("{KEYS}/primary/regenerate"), Value::Null)
        .await
        .ok();
    old.delete("default").await.error(403, "forbidden");
}

#[tokio::test]
async fn the_list_is_whole_unless_a_page_is_asked_for_and_its_links_keep_the_filters() {
    let server = Server::with_keyset(json!({})).await;
    for name in ["a", "b", "c", "d"] {
        let key = json!({ "kind": "keyset", "keyset": "k", "name": name });
        server.post("/v1/access-keys", key).await.expect(201);
    }
    let whole = server.get("/v1/access-keys?keyset=K").await.ok();
    assert_eq!(whole.as_object().unwrap().len(), 1);

    let first = server
        .get("/v1/access-keys?keyset=K&$top=3&$count=true")
        .await
        .ok();
    assert_eq!(first["@odata.count"], 5);
    let link = first["@odata.nextLink"].text();
    let second = server
        .get(link.strip_prefix(&server.url).unwrap())
        .await
        .ok();
    assert_eq!(second.get("@odata.nextLink"), None);
    let pages = [first["value"].items(), second["value"].items()];
    assert_eq!(pages.concat(), whole["value"].items());
}
