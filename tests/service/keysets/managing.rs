//! Creating, reading, listing and changing keysets.

use crate::support::*;

#[tokio::test]
async fn a_keyset_is_created_with_defaults_and_found_in_any_case() {
    let server = Server::start().await;
    let created = server.post("", json!({ "id": "Tokens" })).await;
    assert_eq!(
        created.header("location"),
        format!("{}/v1/keysets/Tokens", server.url)
    );
    let expected = json!({
        "id": "Tokens", "issuer": format!(
            "{}/oidc/Tokens",
            server.url
        ), "maxTokenLifetimeSeconds": 86400,
        "jwksAccess": "anonymous", "publishEncryptionKeys": false, "exportable": false, "keys": [],
    });
    assert_eq!(created.expect(201), expected);
    assert_eq!(server.get("tOKENS").await.ok(), expected);
    assert!(
        server
            .post("", json!({ "id": "TOKENS" }))
            .await
            .error(409, "keysetExists")
            .contains("already exists")
    );
    server.get("other").await.error(404, "keysetNotFound");
}

#[tokio::test]
async fn a_bad_id_or_setting_is_named_and_creates_nothing() {
    let server = Server::start().await;
    for id in [
        json!(""),
        json!("a b"),
        json!("a.bak"),
        json!("ä"),
        json!("a".repeat(129)),
        json!(5),
        json!(null),
    ] {
        server.post("", json!({ "id": id })).await.invalid("'id'");
    }
    for (name, value) in [
        ("maxTokenLifetimeSeconds", json!(0)),
        ("maxTokenLifetimeSeconds", json!(31_536_001)),
        ("maxTokenLifetimeSeconds", json!(1.5)),
        ("jwksAccess", json!("open")),
        ("exportable", json!("maybe")),
        ("issuer", json!("a\nb")),
        ("rotation", json!({ "everySeconds": 0 })),
        ("rotation", json!({ "everySeconds": u64::MAX })),
        ("rotation", json!(90)),
        ("keys", json!({})),
    ] {
        server
            .post("", json!({ "id": "k", name: value }))
            .await
            .invalid(name);
    }
    let keys = json!([fixture_json("p256.jwk"), { "kty": "RSA" }]);
    assert!(
        server
            .post("", json!({ "id": "k", "keys": keys }))
            .await
            .error(400, "invalidKey")
            .contains("keys[1]")
    );
    assert_eq!(server.get("").await.ok()["value"].each("id"), ["default"]);
}

#[tokio::test]
async fn the_list_is_ordered_by_id_and_paged_with_absolute_links() {
    let server = Server::start().await;
    for id in ["c", "a", "B", "e"] {
        server.create(id, json!({})).await;
    }
    server.delete("c").await.expect(204);
    let (mut pages, mut next) = (Vec::new(), Some("/v1/keysets?$top=2".to_owned()));
    while let Some(path) = next {
        let page = server.get(&path).await.ok();
        pages.push(page["value"].each("id").join(" "));
        next = page["@odata.nextLink"]
            .as_str()
            .map(|link| link.strip_prefix(&server.url).unwrap().to_owned());
    }
    assert_eq!(pages, ["a B", "c.bak default", "e"]);
    assert_eq!(
        server.get("?$skip=99999999999999999999999").await.ok(),
        json!({ "value": [] })
    );
    server.get("?$top=-1").await.invalid("$top");
}

#[tokio::test]
async fn sending_back_what_get_gave_changes_nothing() {
    let server =
        Server::with_keyset(json!({ "rotation": { "everySeconds": 30 * DAY, "alg": "HS256" } }))
            .await;
    server
        .post("k/uploadSecret", json!({ "use": "sig", "k": SECRET }))
        .await
        .ok();
    server
        .post("k/rotate", json!({ "revoke": true }))
        .await
        .ok();
    server.create("pairs", json!({})).await;
    server
        .post("pairs/uploadPkcs12", upload_of("chain.p12"))
        .await
        .ok();
    server.set_time(START + HOUR).await;
    let audit = server.get("/v1/audit").await.ok();
    for id in ["k", "pairs", "default"] {
        let read = server.get(id).await;
        for method in ["PUT", "PATCH"] {
            let written = server.call(method, id, read.json.clone()).await;
            assert_eq!(written.header("etag"), read.header("etag"));
            assert_eq!(written.ok(), read.json);
        }
    }
    assert_eq!(server.get("/v1/audit").await.ok(), audit);

    let server = server.restart_at(START).await;
    assert_eq!(
        server.get("k").await.ok()["issuer"],
        format!("{}/oidc/k", server.url),
        "it still follows the public URL"
    );
}

#[tokio::test]
async fn a_setting_that_is_left_out_is_unchanged_and_exportable_is_fixed() {
    let server = Server::with_keyset(
        json!({ "issuer": "https://login.example", "maxTokenLifetimeSeconds": 60 }),
    )
    .await;
    let changed = server
        .call("PUT", "k", json!({ "jwksAccess": "key", "issuer": null }))
        .await
        .ok();
    assert_eq!(
        changed,
        changed.with(json!({
            "issuer": "https://login.example",
            "maxTokenLifetimeSeconds": 60,
            "jwksAccess": "key",
        }))
    );
    server
        .patch("k", json!({ "exportable": true }))
        .await
        .invalid("exportable");
    server
        .patch("k", json!({ "id": "other" }))
        .await
        .invalid("'id'");
    server
        .patch("missing", json!({}))
        .await
        .error(404, "keysetNotFound");
    server
        .post("missing/uploadSecret", json!({}))
        .await
        .error(404, "keysetNotFound");
}

#[tokio::test]
async fn if_match_stops_a_write_from_a_stale_copy() {
    let server = Server::with_keyset(json!({})).await;
    let etag = server.get("k").await.header("etag").to_owned();
    let write = |method, etag: &str| {
        Answer::of(
            server
                .request(method, "k")
                .header("if-match", etag)
                .json(&json!({ "maxTokenLifetimeSeconds": 5 })),
        )
    };
    write("PATCH", &etag).await.ok();
    for method in ["PUT", "PATCH", "DELETE"] {
        write(method, &etag).await.error(412, "preconditionFailed");
    }
    write("PUT", "*").await.ok();
}

#[tokio::test]
async fn put_disables_the_keys_it_leaves_out_and_a_stale_copy_enables_none() {
    let server =
        Server::with_keyset(json!({ "rotation": { "everySeconds": 30 * DAY, "alg": "ES256" } }))
            .await;
    let kept = server
        .generate("k", json!({ "kid": "kept", "exp": START + DAY }))
        .await;
    server.generate("k", json!({ "kid": "dropped" })).await;
    let stale = server.get("k").await.ok();
    let statuses = |keyset: Value| keyset["keys"].each("status").join(" ");

    assert_eq!(
        statuses(server.patch("k", json!({ "keys": [kept] })).await.ok()),
        "enabled enabled enabled enabled"
    );
    let moved = kept.with(json!({ "exp": START + 9 * DAY }));
    assert_eq!(
        statuses(
            server
                .call("PUT", "k", json!({ "keys": [moved] }))
                .await
                .ok()
        ),
        "enabled enabled enabled disabled"
    );
    assert_eq!(server.get("k/keys/kept").await.ok()["exp"], START + DAY);
    assert_eq!(
        statuses(server.call("PUT", "k", stale).await.ok()),
        "enabled enabled enabled disabled"
    );
    let revoked = json!({ "keys": [{ "kid": "kept", "status": "disabled" }] });
    assert_eq!(
        statuses(server.patch("k", revoked).await.ok()),
        "enabled enabled disabled disabled"
    );
}

#[tokio::test]
async fn concurrent_writers_lose_nothing_and_only_one_creates_a_name() {
    let first = Server::start().await;
    let second = Server::on(first.database.clone(), START, None).await;
    let replicas = || [&first, &second].into_iter().cycle().take(20);
    let created = futures_util::future::join_all(
        replicas().map(|server| server.post("", json!({ "id": "k" }))),
    )
    .await;
    assert_eq!(
        [201, 409].map(|status| created
            .iter()
            .filter(|answer| answer.status == status)
            .count()),
        [1, 19]
    );
    futures_util::future::join_all(replicas().map(|server| server.generate("k", json!({})))).await;
    first.set_time(START).await;
    assert_eq!(first.get("k/keys").await.ok()["value"].items().len(), 20);
}

#[tokio::test]
async fn repeating_a_put_of_secrets_without_kids_changes_nothing() {
    let server = Server::with_keyset(json!({})).await;
    let keys = json!({ "keys": ([1, 2].map(|n| json!({
        "kty": "oct",
        "k": base64url([n; 32]),
        "nbf": START + i64::from(n),
    }))) });
    let first = server.call("PUT", "k", keys.clone()).await.ok();
    assert_eq!(server.call("PUT", "k", keys).await.ok(), first);
}

#[tokio::test]
async fn an_entry_that_does_more_or_less_than_it_seems_to_is_warned_of() {
    let [old, renewed] =
        ["old", "renewed"].map(|kid| fixture_json("p256.jwk").with(json!({ "kid": kid })));
    let server = Server::with_keyset(json!({ "keys": [old, renewed] })).await;
    let other_material = fixture_json("ed25519.jwk").with(json!({ "kid": "old" }));
    assert_eq!(
        server
            .patch("k", json!({ "keys": [other_material] }))
            .await
            .ok()
            .warning_codes(),
        ["unchanged"]
    );
    let mistyped = json!({ "keys": [{ "kid": "odl", "status": "disabled" }] });
    assert!(
        server
            .patch("k", mistyped)
            .await
            .error(400, "invalidKey")
            .contains("no stored key has this 'kid'")
    );
    let tidied = server
        .call("PUT", "k", json!({ "keys": [renewed] }))
        .await
        .ok();
    assert_eq!(
        (tidied["keys"].each("status"), tidied.warning_codes()),
        (
            vec!["disabled"; 2],
            vec!["alsoDisabled", "signingStops", "breaksLiveTokens"]
        )
    );
}

#[tokio::test]
async fn the_hundred_thousand_and_first_keyset_is_refused() {
    let database = Server::start().await.stop().await;
    // Rows that do not open still hold their names, and are far quicker to make than keysets.
    database
        .execute(
            "WITH RECURSIVE counter (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM counter WHERE n \
             < 99998)
             INSERT INTO records SELECT 'keyset', 'filler' || n, 0, '' FROM counter",
        )
        .await;
    let server = Server::on(database, START, None).await;
    server.create("last", json!({})).await;
    server
        .post("", json!({ "id": "one-too-many" }))
        .await
        .error(400, "limitExceeded");
}
