//! Slips in limits, and the sizes that keep one caller from holding up the others.

use futures_util::future::join_all;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use crate::support::*;

const KEYS: &str = "/v1/access-keys";

async fn create_key(server: &Api, name: &str, members: Value) -> Answer {
    let request = json!({ "kind": "keyset", "keyset": "k", "name": name });
    server.post(KEYS, request.with(members)).await
}

async fn signer(server: &Api, name: &str, limits: Value) -> Api {
    let key = create_key(server, name, json!({ "limits": limits })).await;
    server.with_key(key.expect(201)["key"].text())
}

async fn with_key(settings: Value) -> Server {
    let server = Server::with_keyset(settings).await;
    server.generate("k", json!({ "kid": "a" })).await;
    server
}

#[tokio::test]
async fn limits_that_do_less_than_they_seem_to_are_warned_of() {
    let server = with_key(json!({ "maxTokenLifetimeSeconds": 600 })).await;
    let sub = |rule: Value| json!({ "limits": { "claims": { "sub": rule } } });
    let cases = [
        (json!({ "limits": null }), Some("nullLimit")),
        (json!({ "limits": { "claims": null } }), Some("nullLimit")),
        (
            json!({ "limits": { "maxLifetimeSeconds": null } }),
            Some("nullLimit"),
        ),
        (
            sub(json!({ "oneOf": ["a", "*@example.com"] })),
            Some("literalStar"),
        ),
        (sub(json!({ "value": "user:*" })), Some("literalStar")),
        (sub(json!({ "oneOf": "user:*" })), None),
        (
            json!({ "limits": { "maxLifetimeSeconds": 601 } }),
            Some("lifetimeTooLong"),
        ),
        (json!({ "limits": { "maxLifetimeSeconds": 600 } }), None),
        (json!({ "exp": START - 1 }), Some("expired")),
    ];
    for (index, (members, expected)) in cases.into_iter().enumerate() {
        let key = create_key(&server, &format!("k{index}"), members.clone())
            .await
            .expect(201);
        assert_eq!(key.warning_codes(), Vec::from_iter(expected), "{members}");
        let path = format!("{KEYS}/{}", key["id"].text());
        let cleared = server
            .patch(&path, json!({ "limits": null, "exp": null }))
            .await
            .ok();
        assert!(cleared.warning_codes().is_empty() && cleared.get("limits").is_none());
    }
}

#[tokio::test]
async fn a_rule_with_null_limits_is_warned_of_and_the_command_refuses_it() {
    let database = Database::sqlite();
    let server = Process::on(&database).await;
    let file = in_repository("tests/fixtures/inputs/rule-null-limits.json");
    run(command(&database)
        .args(["trust-rule", "set", "jobs"])
        .arg(&file))
    .fails("'limits'");
    let null_field = r#"{"maxLifetimeSeconds": null}"#;
    let create = ["access-key", "create", "host", "a", "--limits", null_field];
    run(command(&database).args(create)).fails("maxLifetimeSeconds");

    let rule = serde_json::from_slice(&std::fs::read(file).unwrap()).unwrap();
    let put = server.put_rule("jobs", rule).await.expect(201);
    assert_eq!(put.warning_codes(), ["nullLimit"]);
}

#[tokio::test]
async fn limits_and_match_have_a_largest_size() {
    let (server, issuer) = (with_key(json!({})).await, Issuer::start().await);
    let claims = |count: usize, rule: Value| {
        Value::from_iter((0..count).map(|index| (format!("c{index}"), rule.clone())))
    };
    let long = "x".repeat(2000);
    for (count, entry, fits) in [(200, "x", true), (201, "x", false), (140, &long, false)] {
        let limits = json!({ "claims": claims(count, json!({ "oneOf": entry })) });
        let name = format!("n{count}");
        let key = create_key(&server, &name, json!({ "limits": limits })).await;
        let rule = issuer.rule(json!({ "match": claims(count, json!(entry)) }));
        for answer in [key, server.put_rule(&name, rule).await] {
            if fits {
                answer.expect(201);
            } else {
                answer.error(400, "limitExceeded");
            }
        }
    }
}

#[tokio::test]
async fn an_optional_claim_may_be_empty() {
    let server = with_key(json!({})).await;
    for (name, optional, status) in [("optional", true, 200), ("required", false, 403)] {
        let rule = json!({ "oneOf": "a", "optional": optional });
        let limits = json!({ "claims": { "aud": rule, "scope": rule } });
        let caller = signer(&server, name, limits).await;
        for claims in [
            json!({ "aud": [], "scope": "a" }),
            json!({ "aud": "a", "scope": "" }),
        ] {
            caller
                .post("k/sign", json!({ "claims": claims }))
                .await
                .expect(status);
        }
    }
}

#[tokio::test]
async fn a_null_jti_is_filled_in_and_a_limited_callers_jti_fits_the_signing_log() {
    let server = with_key(json!({ "addJti": true })).await;
    let caller = signer(&server, "limited", json!({})).await;
    let sign = async |api: &Api, jti: Value| {
        api.post("k/sign", json!({ "claims": { "jti": jti } }))
            .await
    };
    let signed = sign(&caller, Value::Null).await.ok();
    assert!(token_part(signed["token"].text(), 1)["jti"].is_string());
    sign(&caller, json!("x".repeat(1024))).await.ok();
    sign(&caller, json!("x".repeat(1025)))
        .await
        .error(403, "claimNotAllowed");
    sign(&server, json!("x".repeat(1025))).await.ok();
}

#[tokio::test]
async fn a_signer_may_fetch_the_pem_of_the_active_key_and_of_no_other() {
    let server = with_key(json!({})).await;
    server
        .generate("k", json!({ "kid": "next", "nbf": START + DAY }))
        .await;
    let caller = signer(&server, "limited", json!({})).await;
    for (kid, status) in [("a", 200), ("next", 403), ("missing", 403)] {
        let path = format!("k/keys/{kid}/publicKey.pem");
        assert_eq!(caller.get(&path).await.status, status, "{kid}");
    }
}

#[tokio::test]
async fn a_small_batch_with_a_huge_response_is_refused_before_anything_is_signed() {
    let server = with_key(json!({})).await;
    let limits = json!({ "claims": { "pad": { "value": "x".repeat(200_000) } } });
    let caller = signer(&server, "padded", limits).await;
    let batch = |count| json!({ "items": vec![json!({ "claims": {} }); count] });
    let refusal = caller.post("k/signBatch", batch(130)).await;
    assert!(refusal.error(400, "limitExceeded").contains("32 MiB"));
    assert!(
        !server
            .get("/metrics")
            .await
            .text
            .contains("signatures_total{")
    );
    caller.post("k/signBatch", batch(2)).await.ok();
    assert!(
        server
            .get("/metrics")
            .await
            .text
            .contains("signatures_total{")
    );
}

#[tokio::test]
async fn a_caller_whose_bodies_fill_its_share_of_memory_is_refused_and_others_go_on() {
    let server = with_key(json!({})).await;
    let key = server.access_key("keyset=k").await;
    let large = json!({ "claims": { "pad": "x".repeat(1_000_000) } });
    let start_a_body = async || {
        let address = server.url.trim_start_matches("http://");
        let mut connection = TcpStream::connect(address).await.unwrap();
        let start = format!(
            "POST /v1/keysets/k/sign HTTP/1.1\r\nhost: x\r\napi-key: {key}\r\n\
             content-length: 1000000\r\n\r\n{{"
        );
        connection.write_all(start.as_bytes()).await.unwrap();
        connection
    };
    let unfinished = join_all((0..40).map(|_| start_a_body())).await;

    let flooder = server.with_key(&key);
    let gets = async |status| flooder.post("k/sign", large.clone()).await.status == status;
    eventually("its share is full", async || gets(429).await).await;
    server.post("k/sign", large.clone()).await.ok();
    drop(unfinished);
    eventually("its share is free", async || gets(200).await).await;
}
