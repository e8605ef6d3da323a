//! `recover`, `backup`, `restore` and `rekey`.

use std::process::{Command, Stdio};
use std::time::Duration;

use crate::support::*;

const NEW_SEALING_KEY: &str = "ff0102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f";

fn serve(database: &Database) -> Command {
    let mut command = command(database);
    command.args(["--public-url", "https://keys.example"]);
    command
}

async fn filled(database: &Database) -> Process {
    let server = Process::start(&mut serve(database)).await;
    server.create("pair", json!({})).await;
    server
        .post("pair/uploadPkcs12", upload_of("chain.p12"))
        .await
        .ok();
    server
        .create(
            "gone",
            json!({ "keys": [{ "kty": "oct", "k": base64url(SECRET) }] }),
        )
        .await;
    server.delete("gone").await.expect(204);
    server
}

#[tokio::test]
async fn recover_prints_or_replaces_the_master_key_with_or_without_a_server() {
    let database = Database::new().await;
    let server = Process::on(&database).await;
    assert_eq!(run(command(&database).arg("recover")).ok(), MASTER_KEY);
    let new = run(command(&database).args(["recover", "--regenerate"])).ok();
    eventually("the old key stops working", async || {
        server.get("default").await.status == 403
    })
    .await;
    assert_eq!(
        server.with_key(&new).get("/v1/audit?$top=2").await.ok()["value"].each("action"),
        ["accessKey.regenerate", "accessKey.read"]
    );
    server.stop().await;
    assert_eq!(run(command(&database).arg("recover")).ok(), new);
    run(command(&database)
        .arg("recover")
        .env("POLICY_KEYS_SEALING_KEY", NEW_SEALING_KEY))
    .fails("sealing key is wrong");
}

/// With PostgreSQL under test, this moves data from SQLite into it and back.
#[tokio::test]
async fn a_backup_restores_everything_into_either_engine() {
    let mut source = Database::sqlite();
    let mut server = filled(&source).await;
    for target in [Database::new().await, Database::sqlite()] {
        let (access_keys, keysets) = (
            server.get("/v1/access-keys").await.ok(),
            server.get("").await.ok(),
        );
        let (audit, jwks) = (
            server.get("/v1/audit").await.ok(),
            server.jwks("pair").await,
        );
        run(command(&source).arg("backup").arg(target.path("backup"))).ok();
        run(command(&target).args(["restore", "backup"])).ok();
        run(command(&target).args(["restore", "backup"])).fails("already holds data");

        (server, source) = (Process::start(&mut serve(&target)).await, target);
        assert_eq!(server.get("/v1/audit?$skip=1").await.ok(), audit);
        assert_eq!(
            (
                server.get("").await.ok(),
                server.get("/v1/access-keys").await.ok()
            ),
            (keysets, access_keys)
        );
        assert!(verifies_from(&jwks, &server.sign("pair").await));
    }
}

#[tokio::test]
async fn a_cut_reordered_or_foreign_backup_restores_nothing() {
    let (source, target) = (Database::new().await, Database::new().await);
    let _server = filled(&source).await;
    std::fs::write(source.path("precious"), "not a backup").unwrap();
    run(command(&source).args(["backup", "precious"])).fails("would overwrite");
    run(command(&source).args(["backup", "backup"])).ok();
    let backup = std::fs::read_to_string(source.path("backup")).unwrap();
    let lines: Vec<_> = backup.lines().collect();
    let restore = |content: String, key| {
        std::fs::write(target.path("backup"), content).unwrap();
        run(command(&target)
            .args(["restore", "backup"])
            .env("POLICY_KEYS_SEALING_KEY", key))
    };
    restore(lines[..lines.len() - 1].join("\n"), SEALING_KEY).fails("cut short");
    restore([&lines[..3], &lines[4..]].concat().join("\n"), SEALING_KEY).fails("damaged");
    restore("hello".to_owned(), SEALING_KEY).fails("is not a file");
    restore(backup.clone(), NEW_SEALING_KEY).fails("sealing key is wrong");
    restore(lines.join("\r\n"), SEALING_KEY).ok();
}

#[tokio::test]
async fn rekey_changes_the_sealing_key_under_a_running_server() {
    let database = Database::new().await;
    let server = filled(&database).await;
    run(command(&database).arg("rekey")).fails("POLICY_KEYS_NEW_SEALING_KEY");
    run(command(&database)
        .arg("rekey")
        .env("POLICY_KEYS_NEW_SEALING_KEY", NEW_SEALING_KEY))
    .ok();
    server.create("later", json!({})).await;
    let keysets = server.get("").await.ok();
    server.stop().await;
    run(&mut serve(&database)).fails("sealing key is wrong");
    assert_eq!(
        Process::start(serve(&database).env("POLICY_KEYS_SEALING_KEY", NEW_SEALING_KEY))
            .await
            .get("")
            .await
            .ok(),
        keysets
    );
}

/// Kills the command later and later until it gets through, and calls `check` after each try.
fn interrupt(mut command: impl FnMut() -> Command, mut check: impl FnMut()) {
    let finished = (0..60).any(|round| {
        let mut child = command()
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        std::thread::sleep(Duration::from_secs_f64(0.002 * 1.2_f64.powi(round)));
        child.kill().unwrap();
        let status = child.wait().unwrap();
        check();
        status.code().is_some()
    });
    assert!(finished);
}

#[tokio::test]
async fn backup_restore_and_rekey_are_whole_or_undone_when_killed() {
    let (source, target) = (Database::new().await, Database::new().await);
    let keysets = filled(&source).await.get("").await.ok();
    let with = |database, arguments: &[&str]| {
        let mut command = command(database);
        command
            .args(arguments)
            .env("POLICY_KEYS_NEW_SEALING_KEY", NEW_SEALING_KEY);
        command
    };
    let file = source.path("backup");
    let (back_up, restore) = (
        ["backup", file.to_str().unwrap()],
        ["restore", file.to_str().unwrap()],
    );
    interrupt(
        || with(&source, &back_up),
        || {
            assert!(
                !file.exists() || run(command(&Database::sqlite()).args(restore)).code == Some(0)
            )
        },
    );
    interrupt(|| with(&target, &restore), || ());
    let opens_with = |key| {
        run(command(&target)
            .arg("recover")
            .env("POLICY_KEYS_SEALING_KEY", key))
        .code
            == Some(0)
    };
    interrupt(
        || with(&target, &["rekey"]),
        || assert!(opens_with(SEALING_KEY) || opens_with(NEW_SEALING_KEY)),
    );
    assert_eq!(
        Process::start(serve(&target).env("POLICY_KEYS_SEALING_KEY", NEW_SEALING_KEY))
            .await
            .get("")
            .await
            .ok(),
        keysets
    );
}
