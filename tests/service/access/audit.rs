//! What the audit trail says of a change, finding events in it, and when credentials were last used.

use crate::support::*;

const KEYS: &str = "/v1/access-keys";

async fn last_used(server: &Api, filter: &str) -> Value {
    server.get(&format!("{KEYS}?{filter}")).await.ok()["value"][0]["lastUsedAt"].clone()
}

#[tokio::test]
async fn an_event_names_its_request_and_what_changed_also_after_a_backup() {
    let server = Server::with_keyset(json!({})).await;
    server
        .generate("k", json!({ "kid": "a", "nbf": START }))
        .await;
    let settings =
        json!({ "issuer": "me", "maxTokenLifetimeSeconds": 60, "jwksAccess": "anonymous" });
    let update = server.patch("k", settings).await;
    let dates = json!({ "nbf": null, "exp": START + DAY, "status": "disabled" });
    server.patch("k/keys/a", dates).await.expect(204);

    let events = server.get("/v1/audit?keyset=k").await.ok()["value"].clone();
    assert_eq!(events[0].get("changes"), None);
    assert_eq!(
        events[1]["changes"],
        json!({ "nbf": { "from": START, "to": null }, "exp": { "from": null, "to": START + DAY } })
    );
    assert_eq!(events[2]["requestId"], update.header("request-id"));
    assert_eq!(
        events[2]["changes"],
        json!({
            "issuer": { "from": null, "to": "me" },
            "maxTokenLifetimeSeconds": { "from": DAY, "to": 60 },
        })
    );

    server
        .with_key(&server.access_key("kind=host").await)
        .sign("default")
        .await;
    let (source, target) = (server.stop().await, Database::new().await);
    run(command(&source).arg("backup").arg(target.path("backup"))).ok();
    let backup = std::fs::read_to_string(target.path("backup")).unwrap();
    assert!(backup.starts_with("policy-keys-backup 1 "));
    run(command(&target).args(["restore", "backup"])).ok();
    let restored = Server::on(target, START + 1, None).await;
    let restored_events = restored.get("/v1/audit?keyset=k").await.ok();
    assert_eq!(restored_events["value"], events);
    assert_eq!(last_used(&restored, "kind=host").await, START);
}

#[tokio::test]
async fn events_are_found_by_actor_action_and_time_and_links_keep_the_filters() {
    let (server, issuer) = (Server::start().await, Issuer::start().await);
    let rule = issuer.rule(json!({ "role": "Owner", "match": { "sub": "a+b &c" } }));
    server.put_rule("r", rule).await.expect(201);
    let owner = server.with_bearer(&issuer.token(json!({ "sub": "a+b &c" })));
    for second in 1..=4 {
        server.set_time(START + second).await;
        owner.create(&format!("k{second}"), json!({})).await;
        owner.delete(&format!("k{second}")).await.expect(204);
        server.create(&format!("other{second}"), json!({})).await;
    }
    let (from, until) = (START + 2, "2027-01-15T09:00:04+01:00");
    let filters = format!("actor=rule:r/a%2Bb+%26c&action=keyset.create&from={from}&until={until}");
    let first = server
        .get(&format!("/v1/audit?{filters}&$top=1"))
        .await
        .ok();
    let link = first["@odata.nextLink"].text().strip_prefix(&server.url);
    let second = server.get(link.unwrap()).await.ok();
    assert_eq!(first["value"].each("keyset"), ["k3"]);
    assert_eq!(second["value"].each("keyset"), ["k2"]);
    assert_eq!(
        (second.get("@odata.nextLink"), second.get("warnings")),
        (None, None)
    );

    for part in [
        "actor=rule:r",
        "action=keyset",
        "actor=%25",
        "actor='%20OR%20''='",
    ] {
        assert_eq!(
            server.get(&format!("/v1/audit?{part}")).await.ok()["value"],
            json!([])
        );
    }
    for (query, cause) in [
        ("actor=", "'actor'"),
        ("action=%00", "'action'"),
        ("from=x", "'from'"),
    ] {
        server
            .get(&format!("/v1/audit?{query}"))
            .await
            .invalid(cause);
    }
    let misspelt = server.get("/v1/audit?actr=x").await.ok();
    assert_eq!(misspelt.warning_codes(), ["unknownMember"]);
    assert!(misspelt["warnings"][0]["message"].text().contains("'actr'"));
}

#[tokio::test]
async fn last_use_shows_here_at_once_elsewhere_later_and_after_a_stop_and_changes_nothing() {
    let (one, issuer) = (Server::start().await, Issuer::start().await);
    one.put_rule("r", issuer.rule(json!({}))).await.expect(201);
    let two = Server::on(one.database.clone(), START + 5, None).await;
    let key = one.access_key("keyset=default").await;
    assert_eq!(last_used(&one, "keyset=default").await, Value::Null);
    let revisions = one.database.count("revisions").await;
    let etag = one.get("default").await.header("etag").to_owned();

    two.with_key(&key).sign("default").await;
    two.running.share_last_use().await;
    one.with_key(&key).sign("default").await;
    one.with_bearer(&issuer.token(json!({})))
        .sign("default")
        .await;
    assert_eq!(one.get("/v1/trust-rules/r").await.ok()["lastUsedAt"], START);
    one.running.share_last_use().await;
    assert_eq!(one.database.count("revisions").await, revisions);
    assert_eq!(one.get("default").await.header("etag"), etag);
    assert_eq!(
        last_used(&one, "keyset=default").await,
        START + 5,
        "the later time stays"
    );
    let is_shared = async || two.get("/v1/trust-rules/r").await.ok()["lastUsedAt"] == START;
    eventually("the other replica has read it by itself", is_shared).await;

    one.set_time(START + 9).await;
    one.with_key(&key).sign("default").await;
    let restarted = one.restart_at(START + 20).await;
    assert_eq!(last_used(&restarted, "keyset=default").await, START + 9);
}

#[tokio::test]
async fn a_time_of_last_use_from_a_wrong_clock_gives_way_and_those_of_deleted_keys_go() {
    let server = Server::start().await;
    let key = server.access_key("kind=host").await;
    for now in [START + 100 * DAY, START] {
        server.set_time(now).await;
        server.with_key(&key).sign("default").await;
        let listed = server.get(&format!("{KEYS}?kind=host")).await.ok();
        assert_eq!(listed["value"][0]["lastUsedAt"], now);
        server.running.share_last_use().await;
    }
    let server = server.restart_at(START).await;
    let entry = server.get(&format!("{KEYS}?kind=host")).await.ok()["value"][0].clone();
    assert_eq!(entry["lastUsedAt"], START);

    let id = entry["id"].text();
    let row = format!("policy_keys_last_use WHERE credential = '{id}'");
    server.set_time(START + 31 * DAY).await;
    server.running.share_last_use().await;
    assert_eq!(server.database.count(&row).await, 1);
    server.delete(&format!("{KEYS}/{id}")).await.expect(204);
    server.running.share_last_use().await;
    assert_eq!(server.database.count(&row).await, 0);
}

#[tokio::test]
async fn the_service_works_without_its_side_tables_and_a_start_adds_them() {
    let server = Server::start().await;
    // The start adds these tables in the background, and the first answer shows that it is done.
    server.get("/v1/keysets").await.ok();
    let drop = "DROP TABLE policy_keys_audit_details; DROP TABLE policy_keys_last_use";
    server.database.execute(drop).await;
    let has_request_id = async |server: &Api, id: &str| {
        server.create(id, json!({})).await;
        let events = server.get(&format!("/v1/audit?keyset={id}")).await.ok();
        events["value"][0].get("requestId").is_some()
    };
    assert!(!has_request_id(&server, "one").await);
    server.running.share_last_use().await;
    run(command(&server.database).args(["backup", "backup"])).ok();
    assert!(has_request_id(&*server.restart_at(START).await, "two").await);
}

#[tokio::test]
async fn a_search_finds_part_of_an_actor_a_person_or_an_action() {
    let (server, issuer) = (Server::start().await, Issuer::start().await);
    server
        .put_rule("people", issuer.rule(json!({ "role": "Owner" })))
        .await
        .expect(201);
    let person = server.with_bearer(&issuer.token(json!({ "preferred_username": "Zoë O'Neil" })));
    for id in ["a", "b"] {
        person.create(id, json!({})).await;
    }
    let cases = [
        ("ZO%C3%8B+o'n", 2),
        ("PEOPLE/", 2),
        ("rule.CRE", 1),
        ("people&$skip=1", 1),
        ("%25", 0),
        ("requestId", 0),
    ];
    for (search, count) in cases {
        let found = server.get(&format!("/v1/audit?search={search}")).await.ok();
        assert_eq!(found["value"].items().len(), count, "{search}");
    }
}

async fn events(server: &Api, query: &str) -> Vec<Value> {
    let list = server.get(&format!("/v1/audit?{query}")).await.ok();
    list["value"].as_array().unwrap().clone()
}

#[tokio::test]
async fn after_lists_later_events_oldest_first_and_within_the_callers_scope() {
    let server = Server::start().await;
    for id in ["shop-a", "bank", "shop-b"] {
        let rotation = json!({ "everySeconds": DAY, "alg": "HS256" });
        server.create(id, json!({ "rotation": rotation })).await;
    }
    let auditor = json!({ "kind": "role", "name": "a", "role": "Auditor:shop-*" });
    let auditor = server.post(KEYS, auditor).await.expect(201);
    let auditor = server.with_key(auditor["key"].as_str().unwrap());

    let mut all = events(&server, "").await;
    all.reverse();
    let ids = Vec::from_iter(all.iter().map(|event| event["id"].as_u64().unwrap()));
    assert!(ids[0] > 0 && ids.is_sorted_by(|earlier, later| earlier < later));
    assert_eq!(events(&server, "after=0").await, all);
    for (index, id) in ids.iter().enumerate() {
        assert_eq!(
            events(&server, &format!("after={id}")).await,
            all[index + 1..]
        );
    }
    let first = server.get("/v1/audit?after=0&$top=2").await.ok();
    let link = first["@odata.nextLink"].as_str().unwrap();
    assert_eq!(
        events(&server, link.split_once('?').unwrap().1).await,
        all[2..4]
    );

    let inside = events(&auditor, "after=0&action=keyset.create").await;
    assert_eq!(
        Vec::from_iter(inside.iter().map(|it| &it["keyset"])),
        ["shop-a", "shop-b"]
    );
    assert!(
        events(&server, "after=99999999999999999999")
            .await
            .is_empty()
    );
    server
        .get("/v1/audit?after=-1")
        .await
        .error(400, "invalidRequest");
}

#[tokio::test]
async fn events_of_whole_keysets_name_their_settings_and_access_keys() {
    let server = Server::start().await;
    server.create("k", json!({ "exportable": true })).await;
    let another = json!({ "kind": "keyset", "keyset": "k", "name": "ci" });
    server.post(KEYS, another).await.expect(201);
    server.delete("k").await.expect(204);
    server
        .post("k.bak/restore", json!({ "id": "new" }))
        .await
        .ok();
    server.delete("new").await.expect(204);
    server.delete("new.bak").await.expect(204);

    let (both, default) = (json!(["default", "ci"]), json!(["default"]));
    for (filter, from, to) in [
        ("keyset=k&action=keyset.create", &Value::Null, &default),
        ("keyset=k&action=keyset.delete", &both, &Value::Null),
        ("action=keyset.restoreFrom", &both, &Value::Null),
        ("action=keyset.restore", &Value::Null, &default),
        ("action=keyset.purge", &default, &Value::Null),
    ] {
        let changes = &events(&server, filter).await[0]["changes"];
        assert_eq!(
            changes["accessKeys"],
            json!({ "from": from, "to": to }),
            "{filter}"
        );
    }
    let created = &events(&server, "keyset=k&action=keyset.create").await[0]["changes"];
    assert_eq!(created["exportable"], json!({ "from": null, "to": true }));
}

#[tokio::test]
async fn events_name_a_key_pairs_thumbprint_a_certificate_request_and_a_query_keys_name() {
    let server = Server::with_keyset(json!({})).await;
    // A generated key's kid is its thumbprint.
    let pair = server.generate("k", json!({ "alg": "ES256" })).await;
    let kid = pair["kid"].as_str().unwrap();
    let path = format!("k/keys/{kid}/certificateRequest");
    server.post(&path, json!({ "subject": "CN=a" })).await.ok();
    let of_the_key = events(&server, "keyset=k&search=key.").await;
    assert_eq!(of_the_key[0]["action"], "key.requestCertificate");
    assert!(of_the_key.len() == 2 && of_the_key.iter().all(|event| event["thumbprint"] == kid));

    server.create("secrets", json!({})).await;
    server.generate("secrets", json!({ "alg": "HS256" })).await;
    assert_eq!(events(&server, "$top=1").await[0].get("thumbprint"), None);

    server
        .post(KEYS, json!({ "kind": "query", "name": "shop" }))
        .await
        .expect(201);
    assert_eq!(events(&server, "$top=1").await[0]["accessKeyName"], "shop");
}
