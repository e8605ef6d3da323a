//! The commands for access keys, trust rules, `whoami` and the audit trail.

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::*;

const LIMITS: &str = r#"{"claims": {"sub": {"oneOf": "user:*"}}, "maxLifetimeSeconds": 300}"#;

fn words(database: &Database, line: &str) -> std::process::Command {
    let mut command = command(database);
    command.args(line.split(' '));
    command
}

#[tokio::test]
async fn an_access_key_is_limited_explained_changed_and_deleted_by_its_name() {
    let database = Database::sqlite();
    let server = Process::on(&database).await;
    let pk = |line: &str| run(&mut words(&database, line));
    std::fs::write(database.path("limits.json"), format!("\u{feff}{LIMITS}")).unwrap();
    let key = pk("access-key create host Billing --limits limits.json --exp 2090-01-01").ok();
    let whoami = || run(words(&database, "whoami").env("POLICY_KEYS_API_KEY", &key));
    let explained = whoami().ok();
    for part in [
        "host:Billing",
        "within its limits",
        "one of user:*",
        "5m",
        "2090-01-01",
    ] {
        assert!(explained.contains(part), "{explained}");
    }

    std::fs::write(database.path("null.json"), "null").unwrap();
    pk("access-key update billing --limits null.json").fails("must be a JSON object");
    pk(r#"access-key update billing --limits {"claim":{}}"#).fails("'claim'");
    pk("access-key update billing").fails("--limits");
    let updated = pk("access-key update billing --limits none --json").ok();
    assert!(!updated.contains(&key) && !updated.contains("limits") && updated.contains("exp"));
    assert!(whoami().ok().contains("signs anything"));
    assert_eq!(pk("access-key show billing").ok(), key);

    pk("access-key regenerate default").fails("3 access keys are named 'default'");
    let renewed = pk("access-key regenerate default --keyset default").ok();
    assert_eq!(server.access_key("keyset=default").await, renewed);
    assert!(
        !pk(&format!("access-key delete {key}"))
            .fails("no access key")
            .contains(&key)
    );
    pk("access-key delete billing").ok();
    whoami().fails("forbidden");

    let changes = pk("audit --action accessKey.update --actor master:_master --from 1h").ok();
    assert_eq!(changes.lines().count(), 2, "{changes}");
    assert!(changes.ends_with("(limits)"));
    assert_eq!(pk("audit --until 1h").ok().lines().count(), 1);
    assert_eq!(pk("audit --actor local").ok().lines().count(), 1);
    pk("recover").ok();
    assert_eq!(pk("audit --actor local").ok().lines().count(), 2);
}

#[tokio::test]
async fn a_trust_rule_is_set_shown_in_a_form_that_can_be_set_again_and_deleted() {
    let (database, issuer) = (Database::sqlite(), Issuer::start().await);
    let server = Process::on(&database).await;
    let pk = |line: &str| run(&mut words(&database, line));
    let rule = issuer.rule(json!({ "limits": { "claims": { "sub": { "from": "sub" } } } }));
    pk(&format!("trust-rule set jobs {rule} --dry-run")).fails("no dry run");
    let shown = pk(&format!("trust-rule set jobs {rule}")).ok();
    assert!(
        shown.contains("job:*") && shown.contains("copied from sub"),
        "{shown}"
    );
    server
        .with_bearer(&issuer.token(json!({})))
        .get("/v1/whoami")
        .await
        .ok();

    std::fs::write(
        database.path("rule.json"),
        pk("trust-rule show jobs --json").ok(),
    )
    .unwrap();
    pk("trust-rule set jobs rule.json").ok();
    assert_eq!(
        pk("audit --action trustRule.update").ok().lines().count(),
        1
    );
    assert!(pk("trust-rule list").ok().contains(&issuer.url));
    pk("trust-rule delete jobs").ok();
    pk("trust-rule show jobs").fails("trustRuleNotFound");

    pk("keyset update default --add-jti").ok();
    assert!(token_part(&pk("sign").ok(), 1)["jti"].is_string());
}

#[tokio::test]
async fn a_key_that_an_older_release_made_without_its_limits_is_deleted_again() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let database = Database::sqlite();
    let mut create = words(
        &database,
        &format!("access-key create host n --url {url} --limits"),
    );
    create.arg(LIMITS).env("POLICY_KEYS_API_KEY", MASTER_KEY);
    let ran = tokio::task::spawn_blocking(move || run(&mut create));

    let unlimited = json!({ "id": "7", "kind": "host", "key": "unlimited", "createdAt": 1 });
    for expected in ["POST /v1/access-keys ", "DELETE /v1/access-keys/7 "] {
        let accept = tokio::time::timeout(HUNG, listener.accept());
        let (mut connection, _) = accept.await.unwrap().unwrap();
        let mut request = [0; 4096];
        assert!(connection.read(&mut request).await.unwrap() > 0);
        assert!(request.starts_with(expected.as_bytes()));
        let answer = format!("HTTP/1.1 200 OK\r\nconnection: close\r\n\r\n{unlimited}");
        connection.write_all(answer.as_bytes()).await.unwrap();
        connection.shutdown().await.unwrap();
        connection.read_to_end(&mut Vec::new()).await.ok();
    }
    let ran = ran.await.unwrap();
    assert_eq!(ran.stdout, "");
    ran.fails("deleted again");
}

#[tokio::test]
async fn flags_write_the_usual_limits_and_an_update_replaces_only_those_parts() {
    let shell = Shell::new().await;
    let created = shell.json(
        "access-key create host app --sub app --aud a --aud b --scope read --max-lifetime 5m",
    );
    let mut limits = json!({
        "claims": { "sub": { "value": "app" }, "aud": { "oneOf": ["a", "b"] }, "scope": { "oneOf": ["read"] } },
        "maxLifetimeSeconds": 300,
    });
    assert_eq!(created["limits"], limits);
    limits["claims"]["sub"] = json!({ "oneOf": ["user:*"] });
    assert_eq!(
        shell.json("access-key update app --sub user:*")["limits"],
        limits
    );
    run(&mut shell.command("access-key update app --sub=")).fails("empty");
}

#[tokio::test]
async fn trust_rule_test_exits_with_1_unless_the_token_gets_a_role() {
    let (shell, issuer) = (Shell::new().await, Issuer::start().await);
    let rule = issuer.rule(json!({ "jwks": { "keys": [issuer.jwk()] } }));
    shell.server.put_rule("jobs", rule).await.expect(201);
    let test = |claims| {
        run(&mut shell.piping(&format!("{}\r\n", issuer.token(claims)), "trust-rule test"))
    };
    assert!(test(json!({})).ok().contains("Signer"));
    let refused = test(json!({ "sub": "other" }));
    assert_eq!(refused.code, Some(1));
    refused.fails("the claim 'sub' is 'other'");
}
