//! Limits on what a caller may sign, and the expiry of access keys.

use crate::support::*;

const KEYS: &str = "/v1/access-keys";

fn example() -> Value {
    json!({
        "claims": {
            "aud": { "oneOf": ["orders", "https://api.example/*"] },
            "sub": { "oneOf": ["user:*"] },
            "scope": { "oneOf": ["orders.*"], "optional": true },
            "tenant": { "value": { "id": 1, "name": "acme" } },
            "name": {},
        },
        "otherClaims": false,
        "types": ["JWT"],
        "maxLifetimeSeconds": 300,
        "perSecond": 1000,
    })
}

async fn signing_server() -> Server {
    let server = Server::with_keyset(json!({ "exportable": true })).await;
    server.generate("k", json!({})).await;
    server
}

/// A new host key: a client with it, and the path of its entry.
async fn host_key(server: &Api, members: Value) -> (Api, String) {
    let count = server.get(KEYS).await.ok()["value"].items().len();
    let request = json!({ "kind": "host", "name": format!("n{count}") }).with(members);
    let key = server.post(KEYS, request).await.expect(201);
    let path = format!("{KEYS}/{}", key["id"].text());
    (server.with_key(key["key"].text()), path)
}

async fn limited(server: &Api, limits: Value) -> Api {
    host_key(server, json!({ "limits": limits })).await.0
}

async fn signed(caller: &Api, body: Value) -> Value {
    token_part(caller.post("k/sign", body).await.ok()["token"].text(), 1)
}

async fn breach(caller: &Api, body: Value) -> String {
    let answer = caller.post("k/sign", body).await;
    answer.error(403, "claimNotAllowed")
}

#[tokio::test]
async fn a_limited_key_signs_what_its_rules_allow_and_a_breach_names_the_claim() {
    let server = signing_server().await;
    let caller = limited(&server, example()).await;
    let good = json!({ "sub": "user:ada", "aud": "orders" });
    let issuer = format!("{}/oidc/k", server.url);
    assert_eq!(
        signed(&caller, json!({ "claims": good })).await,
        good.with(json!({
            "tenant": { "id": 1, "name": "acme" },
            "iss": issuer,
            "iat": START,
            "exp": START + 300,
        }))
    );
    for more in [
        json!({ "aud": ["orders", "https://api.example/v2"], "sub": "user:" }),
        json!({ "scope": "orders.read  orders.write" }),
        json!({ "scope": ["orders.read", "orders.a orders.b"] }),
        json!({ "name": [null, { "a": 1 }], "jti": "x", "nbf": START, "iss": issuer }),
        json!({ "exp": START + 300 }),
    ] {
        let claims = signed(&caller, json!({ "claims": good.with(more.clone()) })).await;
        assert_eq!(claims.with(more), claims);
    }
    for (name, value) in [
        ("aud", json!("Orders")),
        ("aud", json!([])),
        ("aud", json!(["orders", "billing"])),
        ("aud", json!([["orders"]])),
        ("aud", json!(null)),
        ("sub", json!(7)),
        ("sub", json!("admin")),
        ("sub", json!("user:a admin")),
        ("sub", json!("user:a\u{a0}b")),
        ("sub", json!("user:a\u{0}")),
        ("sub", json!("user:\u{2028}")),
        ("scope", json!("orders.read admin")),
        ("scope", json!("orders.read\tadmin")),
        ("tenant", json!({ "id": 2, "name": "acme" })),
        ("role", json!("admin")),
        ("iss", json!("https://other.example")),
        ("exp", json!(START + 301)),
    ] {
        let claims = good.with(json!({ name: value }));
        let message = breach(&caller, json!({ "claims": claims })).await;
        assert!(message.contains(&format!("'{name}'")), "{message}");
    }
    for (member, body) in [
        ("'aud'", json!({ "claims": { "sub": "user:a" } })),
        ("'expiresIn'", json!({ "claims": good, "expiresIn": 301 })),
        (
            "'typ'",
            json!({ "claims": good, "header": { "typ": "at+jwt" } }),
        ),
        (
            "'cty'",
            json!({ "claims": good, "header": { "cty": "JWT" } }),
        ),
        (
            "'alg'",
            json!({ "claims": good, "header": { "alg": "none" } }),
        ),
    ] {
        assert!(breach(&caller, body).await.contains(member), "{member}");
    }
}

#[tokio::test]
async fn a_token_carries_the_rules_own_value_and_no_twin_of_a_ruled_name() {
    let server = signing_server().await;
    let rules = json!({ "task": { "value": { "id": 1, "name": "a" } }, "sub": {} });
    let caller = limited(&server, json!({ "claims": rules, "otherClaims": true })).await;
    let respelt =
        r#"{"claims": {"t\u0061sk": {"name": "b", "id": 1.0, "name": "\u0061"}, "x": 1}}"#;
    let answer = caller.post_raw("k/sign", respelt).await.ok();
    let payload = decode(answer["token"].text().split('.').nth(1).unwrap());
    assert!(payload.starts_with(br#"{"task":{"id":1,"name":"a"},"x":1,"#));

    for twin in [
        "TASK",
        "ta\u{17f}k",
        "tas\u{212a}",
        "Sub",
        "i\u{17f}s",
        "\u{130}ss",
        "EXP",
    ] {
        breach(&caller, json!({ "claims": { twin: "x" } })).await;
    }
}

#[tokio::test]
async fn empty_limits_allow_no_claim_and_exp_obeys_both_lifetimes_whatever_its_rule() {
    let server = signing_server().await;
    let caller = limited(&server, json!({})).await;
    assert_eq!(
        signed(&caller, json!({ "claims": {} })).await["exp"],
        START + HOUR
    );
    breach(&caller, json!({ "claims": { "sub": "a" } })).await;
    breach(&caller, json!({ "claims": {}, "expiresIn": DAY + 1 })).await;

    for rule in [json!({}), json!({ "value": START + 61 })] {
        let limits = json!({ "claims": { "exp": rule }, "maxLifetimeSeconds": 60 });
        let caller = limited(&server, limits).await;
        breach(&caller, json!({ "claims": { "exp": START + 61 } })).await;
    }
}

#[tokio::test]
async fn the_first_of_types_is_the_default() {
    let server = signing_server().await;
    let caller = limited(&server, json!({ "types": ["at+jwt", "logout+jwt"] })).await;
    for (header, typ) in [
        (json!(null), "at+jwt"),
        (json!({}), "at+jwt"),
        (json!({ "typ": "logout+jwt" }), "logout+jwt"),
    ] {
        let body = json!({ "claims": {}, "header": header });
        let answer = caller.post("k/sign", body).await.ok();
        assert_eq!(token_part(answer["token"].text(), 0)["typ"], typ);
    }
    breach(&caller, json!({ "claims": {}, "header": { "typ": "JWT" } })).await;
}

#[tokio::test]
async fn a_payload_is_forbidden_and_one_breach_fails_a_whole_batch() {
    let server = signing_server().await;
    let caller = limited(&server, json!({})).await;
    let (good, payload) = (json!({ "claims": {} }), json!({ "payload": "e30" }));
    caller
        .post("k/sign", payload.clone())
        .await
        .error(403, "forbidden");
    for (item, code) in [
        (json!({ "claims": { "sub": "a" } }), "claimNotAllowed"),
        (payload, "forbidden"),
    ] {
        let answer = caller.post("k/signBatch", json!({ "items": [good, item] }));
        assert!(answer.await.error(403, code).starts_with("items[1]"));
    }
    assert_eq!(
        server.metric(r#"signatures_total{alg="ES256"}"#).await,
        None
    );
}

#[tokio::test]
async fn a_slip_in_limits_is_refused_and_changes_nothing() {
    let server = signing_server().await;
    let (_, path) = host_key(&server, json!({ "limits": example() })).await;
    let rules = [
        json!(null),
        json!("orders"),
        json!(["orders"]),
        json!({ "oneOff": ["a"] }),
        json!({ "oneOf@odata.type": ["a"] }),
        json!({ "oneOf": null }),
        json!({ "value": null }),
        json!({ "oneOf": [] }),
        json!({ "oneOf": [null] }),
        json!({ "oneOf": [1] }),
        json!({ "oneOf": ["a"], "value": "a" }),
        json!({ "optional": true }),
        json!({ "value": "a", "optional": true }),
        json!({ "value": [1e30] }),
        json!({ "from": "sub" }),
    ];
    let others = [
        json!("none"),
        json!([]),
        json!({ "claim": {} }),
        json!({ "maxLifetime": null }),
        json!({ "claims@odata.type": { "aud": { "value": "a" } }, "otherClaims": true }),
        json!({ "claims": [] }),
        json!({ "claims": { "/a/b": {} } }),
        json!({ "claims": { "ISS": {} } }),
        json!({ "claims": { "aud": { "value": "a" }, "AUD": {} } }),
        json!({ "claims": { "exp": { "oneOf": ["1"] } } }),
        json!({ "claims": { "nbf": { "value": "soon" } } }),
        json!({ "claims": { "scope": { "oneOf": ["read write"] } } }),
        json!({ "types": [] }),
        json!({ "maxLifetimeSeconds": 0 }),
        json!({ "perSecond": 0 }),
        json!({ "perSecond": "" }),
        json!({ "otherClaims": "no" }),
    ];
    let with_rules = rules.map(|rule| json!({ "claims": { "aud": rule } }));
    for limits in with_rules.into_iter().chain(others) {
        let request = json!({ "kind": "host", "name": "slip", "limits": limits });
        server.post(KEYS, request).await.invalid("'limits'");
        let change = json!({ "limits": limits });
        server.patch(&path, change).await.invalid("'limits'");
    }
    for (change, cause) in [
        (json!({ "limit": {} }), "'limit'"),
        (json!({ "exp": "" }), "'exp'"),
        (json!({ "exp": 0 }), "'exp'"),
        (json!({ "name": "other" }), "'name'"),
        (json!({ "kind": "query" }), "'kind'"),
    ] {
        server.patch(&path, change).await.invalid(cause);
    }
    assert_eq!(
        server.patch(&path, json!({})).await.ok()["limits"],
        example()
    );

    for kind in ["query", "metrics"] {
        let request = json!({ "kind": kind, "name": "n", "limits": {} });
        server.post(KEYS, request).await.invalid("'limits'");
    }
    for id in ["_master", "primary"] {
        for (member, value) in [("limits", json!({})), ("exp", json!(START + DAY))] {
            let path = format!("{KEYS}/{id}");
            server
                .patch(&path, json!({ member: value }))
                .await
                .invalid(member);
        }
    }
}

#[tokio::test]
async fn members_of_limits_are_read_as_people_write_them_and_claims_exactly() {
    let server = signing_server().await;
    let typed = "{kind: 'host', name: 'n', Limits: {Claims: {' Aud@odata.x': {OneOf: ' a'}}, \
                 Types: 'JWT', perSecond: '5', maxLifetimeSeconds: null,}}";
    assert_eq!(
        server.post_raw(KEYS, typed).await.expect(201)["limits"],
        json!({
            "claims": { " Aud@odata.x": { "oneOf": [" a"] } },
            "types": ["JWT"],
            "perSecond": 5,
        })
    );
}

#[tokio::test]
async fn limits_and_exp_outlive_a_new_value_a_restart_and_a_bak_and_are_replaced_whole() {
    let server = signing_server().await;
    let set = json!({ "limits": example(), "exp": START + DAY });
    let request = json!({ "kind": "keyset", "keyset": "k", "name": "n" }).with(set.clone());
    let id = server.post(KEYS, request).await.expect(201)["id"].clone();
    let path = format!("{KEYS}/{}", id.text());
    server
        .post(&format!("{path}/regenerate"), Value::Null)
        .await
        .ok();
    server.delete("k").await.expect(204);
    let server = server.restart_at(START).await;
    server.post("k.bak/restore", Value::Null).await.ok();
    let entry = server.get("k/access-keys/n").await.ok();
    assert_eq!(entry.with(set), entry);

    assert_eq!(server.patch(&path, entry.clone()).await.ok(), entry);
    let updates = async || server.get("/v1/audit?action=accessKey.update").await.ok();
    assert_eq!(updates().await["value"], json!([]));
    let caller = server.with_key(entry["key"].text());
    let limits = json!({ "otherClaims": true });
    server.patch(&path, json!({ "limits": limits })).await.ok();
    assert_eq!(
        caller.get("/v1/whoami").await.ok(),
        json!({ "actor": "keyset:k/n", "roles": ["keyset"], "limits": limits, "exp": START + DAY })
    );
    assert_eq!(
        updates().await["value"][0]["changes"],
        json!({ "limits": { "from": example(), "to": limits } })
    );

    server
        .patch(&path, json!({ "limits": null, "exp": null }))
        .await
        .ok();
    caller.post("k/exportActiveKey", Value::Null).await.ok();
}

#[tokio::test]
async fn a_key_is_refused_from_its_exp_on() {
    let server = signing_server().await;
    let (caller, path) = host_key(&server, json!({ "exp": "2027-01-15T09:00:00Z" })).await;
    server.set_time(START + HOUR - 1).await;
    caller.sign("k").await;
    let held = caller.hold("/v1/keysets/k/sign", r#"{"claims":{}}"#).await;
    server.set_time(START + HOUR).await;
    assert_eq!(held.finish().await, 403);
    let message = caller.get("/v1/whoami").await.error(403, "forbidden");
    assert!(
        message.contains("expired at 2027-01-15T09:00:00Z"),
        "{message}"
    );
    server
        .patch(&path, json!({ "exp": START + DAY }))
        .await
        .ok();
    caller.sign("k").await;
}

#[tokio::test]
async fn per_second_is_one_budget_of_tokens_and_refused_calls_do_not_count() {
    let server = signing_server().await;
    let limits = json!({ "limits": { "perSecond": 5, "claims": { "sub": {} } } });
    let (caller, path) = host_key(&server, limits.clone()).await;
    let batch = async |caller: &Api, count| {
        let items = vec![json!({ "claims": {} }); count];
        caller.post("k/signBatch", json!({ "items": items })).await
    };
    batch(&caller, 6).await.error(400, "limitExceeded");
    breach(&caller, json!({ "claims": { "a": 1 } })).await;
    batch(&caller, 3).await.ok();
    let refused = batch(&caller, 3).await;
    assert_eq!(refused.header("retry-after"), "1");
    refused.error(429, "rateLimited");
    let token = caller.sign("k").await;
    caller.sign("default").await;
    assert_eq!(caller.verdict("k", &token).await, "valid");

    let renewed = server
        .post(&format!("{path}/regenerate"), Value::Null)
        .await;
    let caller = server.with_key(renewed.ok()["key"].text());
    batch(&caller, 1).await.error(429, "rateLimited");
    batch(&host_key(&server, limits).await.0, 5).await.ok();
    server.set_time(START + 60).await;
    batch(&caller, 5).await.ok();
    batch(&caller, 1).await.error(429, "rateLimited");
}

#[tokio::test]
async fn new_limits_hold_for_calls_that_are_waiting() {
    let server = signing_server().await;
    let (caller, path) = host_key(&server, json!({})).await;
    let export = caller.hold("/v1/keysets/k/exportActiveKey", "{}").await;
    let item = json!({ "claims": { "sub": "admin" } });
    let paused = server.running.pause_signing().await;
    let (single, batch, ()) = tokio::join!(
        caller.post("default/sign", item.clone()),
        caller.post("k/signBatch", json!({ "items": [item] })),
        async {
            eventually("both wait", async || server.running.waiting_to_sign() == 2).await;
            server.patch(&path, json!({ "limits": {} })).await.ok();
            drop(paused);
        }
    );
    single.error(403, "claimNotAllowed");
    batch.error(403, "claimNotAllowed");
    assert_eq!(export.finish().await, 403);
}

#[tokio::test]
async fn what_looks_like_an_access_key_is_no_name() {
    let server = signing_server().await;
    let rule = Issuer::start().await.rule(json!({}));
    let generated = server.access_key("kind=admin").await;
    for name in [
        generated.as_str(),
        MASTER_KEY,
        &format!("old-{}", "a1B2".repeat(13)),
    ] {
        let answers = [
            server
                .post(KEYS, json!({ "kind": "host", "name": name }))
                .await,
            server.post("", json!({ "id": name })).await,
            server.put_rule(name, rule.clone()).await,
        ];
        for answer in answers {
            assert!(!answer.text.contains(name));
            answer.invalid("looks like an access key");
        }
    }
    host_key(&server, json!({ "name": "0123456789abcdef".repeat(2) })).await;
}

#[tokio::test]
async fn a_record_needs_the_second_format_only_while_it_uses_something_new() {
    let server = signing_server().await;
    let second_format = async || {
        let records = server.database.unsealed_records().await;
        // The first release finds none of the members that it requires in these.
        let wrapped = records.into_iter().filter(|(_, json)| json["format"] == 2);
        wrapped.map(|(identity, _)| identity).collect::<Vec<_>>()
    };
    let (_, host) = host_key(&server, json!({})).await;
    let own = server.get("k/access-keys/default").await.ok();
    let own = format!("{KEYS}/{}", own["id"].text());
    let host_record = host.replace("/v1/access-keys", "access_key");
    for (path, member, value, record) in [
        (host.as_str(), "limits", json!({}), host_record.as_str()),
        (&host, "exp", json!(START + DAY), &host_record),
        (&own, "limits", json!({}), "keyset/k"),
        (&own, "exp", json!(START + DAY), "keyset/k"),
        ("k", "addJti", json!(true), "keyset/k"),
    ] {
        server.patch(path, json!({ member: value })).await.ok();
        assert_eq!(second_format().await, [record]);
        server.patch(path, json!({ member: null })).await.ok();
        assert_eq!(second_format().await, [""; 0]);
    }
}
