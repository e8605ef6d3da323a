//! What an earlier release needs from this one, and what this one does with a newer one's records.
//! `tests/upgrade.py` tries the same rules on an earlier release's binary.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::support::*;

const NEWER: &str = "written by a newer release";
const NEWER_KEYSETS: [&str; 4] = ["future", "new-alg", "new-member", "public.bak"];

async fn with_newer_records() -> Arc<Database> {
    let database = Database::new().await;
    let backup = in_repository("tests/fixtures/newer-release.backup");
    run(command(&database).arg("restore").arg(backup)).ok();
    database
}

async fn newer_records(database: &Database) -> Vec<(String, Value)> {
    let is_newer = |name: &str| {
        NEWER_KEYSETS
            .iter()
            .chain(&["limited", "gadget:one"])
            .any(|newer| name.ends_with(&format!("/{newer}")))
    };
    let mut records = database.unsealed_records().await;
    records.retain(|(name, _)| is_newer(name));
    assert_eq!(records.len(), 6);
    records
}

/// The kind of each record, and the path to each of its members.
async fn stored_members(database: &Database) -> BTreeSet<String> {
    fn walk(value: &Value, path: String, paths: &mut BTreeSet<String>) {
        // Its members are kids.
        if !path.ends_with("replaced_at") {
            for (name, member) in value.as_object().into_iter().flatten() {
                walk(member, format!("{path}.{name}"), paths);
            }
        }
        for item in value.as_array().into_iter().flatten() {
            walk(item, path.clone(), paths);
        }
        paths.insert(path);
    }
    let mut paths = BTreeSet::new();
    for (identity, record) in database.unsealed_records().await {
        walk(
            &record,
            identity.split('/').next().unwrap().to_owned(),
            &mut paths,
        );
    }
    paths
}

#[tokio::test]
async fn until_something_new_is_used_all_is_stored_as_the_first_release_stores_it() {
    let server =
        Server::with_keyset(json!({ "rotation": { "everySeconds": DAY, "alg": "ES256" } })).await;
    server
        .post("k/uploadPkcs12", upload_of("chain.p12"))
        .await
        .ok();
    server
        .post("k/rotate", json!({ "revoke": true }))
        .await
        .ok();
    server
        .create(
            "gone",
            json!({ "keys": [{ "kty": "oct", "k": base64url(SECRET) }] }),
        )
        .await;
    server.delete("gone").await.expect(204);
    server.set_time(START + 2 * DAY).await;
    let database = server.stop().await;

    let released = Database::released("format-1");
    let mut stored = stored_members(&database).await;
    // A hint that the first release passes over, and whose loss costs a warning at most.
    assert!(stored.remove("keyset.keys.may_have_signed_until"));
    assert_eq!(stored, stored_members(&released).await);
    // The first release does not start if this table has a row that it does not know.
    let migrations = async |database: &Database| {
        let query =
            sqlx::query_as::<_, (i64, Vec<u8>)>("SELECT version, checksum FROM _sqlx_migrations");
        query
            .fetch_all(&mut database.connect().await)
            .await
            .unwrap()
    };
    assert_eq!(migrations(&database).await, migrations(&released).await);
    run(command(&database).args(["backup", "backup"])).ok();
    let backup = std::fs::read_to_string(database.path("backup")).unwrap();
    assert!(backup.starts_with("policy-keys-backup 1 "));
}

#[tokio::test]
async fn a_newer_record_is_named_as_such_and_never_written_over() {
    let database = with_newer_records().await;
    let before = newer_records(&database).await;
    let server = Process::on(&database).await;
    for (method, path, body) in [
        ("GET", "future", Value::Null),
        ("GET", "new-alg", Value::Null),
        ("PATCH", "new-member", json!({ "issuer": "x" })),
        ("POST", "future/sign", json!({ "claims": {} })),
        ("GET", "/oidc/future/.well-known/jwks.json", Value::Null),
        ("DELETE", "future", Value::Null),
        ("DELETE", "public.bak", Value::Null),
        // It would have to move `public.bak` out of the way.
        ("DELETE", "public", Value::Null),
        ("POST", "/v1/access-keys/limited/regenerate", Value::Null),
        ("DELETE", "/v1/access-keys/limited", Value::Null),
    ] {
        let message = server
            .call(method, path, body)
            .await
            .error(503, "unavailable");
        assert!(message.contains(NEWER), "{method} {path}: {message}");
    }
    server
        .post("", json!({ "id": "future" }))
        .await
        .error(409, "keysetExists");
    server
        .with_key(&"L".repeat(52))
        .get("default/getActiveKey")
        .await
        .error(403, "forbidden");
    server.sign("default").await;

    assert_eq!(
        server.get("").await.ok().warning_codes(),
        ["newerKeyset"; 4]
    );
    assert_eq!(server.metric("newer_records").await, Some(5.0));
    assert_eq!(server.metric("damaged_records").await, Some(0.0));
    let log = server.stop().await;
    assert!(log.contains(NEWER) && !log.contains("damaged"));
    assert_eq!(newer_records(&database).await, before);
}

#[tokio::test]
async fn newer_records_and_rows_of_unknown_kinds_travel_in_backups() {
    let source = with_newer_records().await;
    let target = Database::new().await;
    let backed_up = run(command(&source).arg("backup").arg(target.path("backup")));
    assert_eq!(backed_up.stderr, "");
    run(command(&target).args(["restore", "backup"])).ok();
    assert_eq!(newer_records(&target).await, newer_records(&source).await);
}

#[tokio::test]
async fn a_row_of_an_unknown_kind_hides_no_keyset_even_if_it_does_not_open() {
    let database = Server::start().await.stop().await;
    database
        .execute(
            "INSERT INTO records VALUES ('gadget', 'default', 99, 'x'), ('gadget', 'other', 99, \
             'x')",
        )
        .await;
    let server = Server::on(database.clone(), START, None).await;
    let list = server.get("").await.ok();
    assert_eq!(
        (list["value"].each("id"), list.warning_codes()),
        (vec!["default"], vec![])
    );
    server.create("other", json!({})).await;

    let target = Database::new().await;
    let backed_up = run(command(&database).arg("backup").arg(target.path("backup")));
    assert!(backed_up.stderr.contains(NEWER) && !backed_up.stderr.contains("damaged"));
    run(command(&target).args(["restore", "backup"])).ok();
    assert_eq!(target.count("records WHERE kind = 'gadget'").await, 2);
}

#[tokio::test]
async fn a_newer_record_that_the_first_release_moved_to_a_bak_is_still_whole() {
    let database = with_newer_records().await;
    database
        .execute(
            "UPDATE records SET name = 'future.1.bak' WHERE name = 'future';
             UPDATE records SET name = 'secrets.bak' WHERE name = 'secrets'",
        )
        .await;
    let server = Process::on(&database).await;
    let message = async |name| server.get(name).await.error(503, "unavailable");
    assert!(message("future.1.bak").await.contains(NEWER));
    assert!(
        message("secrets.bak").await.contains("damaged"),
        "no release moves a record that it can read in this way"
    );
}

#[tokio::test]
async fn a_newer_backup_is_named_as_such() {
    let database = Database::new().await;
    let backup = std::fs::read_to_string(in_repository("tests/fixtures/format-1/backup")).unwrap();
    std::fs::write(
        database.path("backup"),
        backup.replacen(" 1 ", " 999 and more ", 1),
    )
    .unwrap();
    run(command(&database).args(["restore", "backup"])).fails(NEWER);
}

#[tokio::test]
async fn tables_and_migrations_that_a_newer_release_added_do_not_stop_a_start() {
    let database = Server::with_keyset(json!({})).await.stop().await;
    database
        .execute(
            "CREATE TABLE gadgets (name TEXT);
             INSERT INTO _sqlx_migrations (version, description, success, checksum, execution_time)
             VALUES (2, 'gadgets', true, (SELECT checksum FROM _sqlx_migrations), 0)",
        )
        .await;
    Process::on(&database).await.get("k").await.ok();
}

/// The first release would erase what it does not know of such a keyset.
#[tokio::test]
async fn each_new_setting_and_type_of_key_makes_its_keyset_new_and_no_other() {
    let server = Server::start().await;
    let rotating = |alg| json!({ "rotation": { "everySeconds": DAY, "alg": alg } });
    let certificate = json!({ "certificate": { "subject": "CN=a" } });
    server.create("new-certificate", certificate.clone()).await;
    let joint = json!({ "alsoPublish": ["default"] });
    server.create("new-joint", joint.clone()).await;
    for (name, usage, alg) in [("ecdh", "enc", "ECDH-ES"), ("ml-dsa", "sig", "ML-DSA-44")] {
        let (by_policy, by_hand) = (format!("new-{name}-policy"), format!("new-{name}-key"));
        server.create(&by_policy, rotating(alg)).await;
        server.create(&by_hand, json!({})).await;
        let request = json!({ "use": usage, "alg": alg });
        server.generate(&by_hand, request).await;
    }
    server.create("undone", certificate.with(joint)).await;
    let off = json!({ "certificate": null, "alsoPublish": null });
    server.patch("undone", off).await.ok();

    let records = server.stop().await.unsealed_records().await;
    let keysets = records
        .iter()
        .filter(|(name, _)| name.starts_with("keyset/"));
    assert_eq!(keysets.clone().count(), 8);
    for (name, record) in keysets {
        let is_new = record.get("keys").is_none();
        assert_eq!(is_new, name.contains("/new-"), "{name}");
    }
}
