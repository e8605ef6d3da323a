//! `recover`, `backup`, `restore` and `rekey`.

use std::process::{Command, Stdio};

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

#[tokio::test]
async fn the_dry_run_variable_stops_each_command_that_would_change_something() {
    let database = Database::new().await;
    Process::on(&database).await.stop().await;
    let with_the_variable = |line: &str, value| {
        run(command(&database)
            .args(line.split(' '))
            .env("POLICY_KEYS_NEW_SEALING_KEY", NEW_SEALING_KEY)
            .env("POLICY_KEYS_DRY_RUN", value))
    };
    for line in [
        "recover --regenerate",
        "rekey",
        "restore file",
        "provider unused hsm --destroy",
    ] {
        with_the_variable(line, "true\n").fails("has no dry run");
    }
    assert_eq!(with_the_variable("recover", "true").ok(), MASTER_KEY);
    assert_ne!(
        with_the_variable("recover --regenerate", "false").ok(),
        MASTER_KEY
    );
}

async fn access_keys_of(server: &Api) -> Value {
    let mut list = server.get("/v1/access-keys").await.ok();
    // That of the master key, which this very call moves.
    list["value"][0]["lastUsedAt"].take();
    list
}

/// With PostgreSQL under test, this moves data from SQLite into it and back.
#[tokio::test]
async fn a_backup_restores_everything_into_either_engine() {
    let mut source = Database::sqlite();
    let mut server = filled(&source).await;
    for target in [Database::new().await, Database::sqlite()] {
        let (access_keys, keysets) = (access_keys_of(&server).await, server.get("").await.ok());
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
            (server.get("").await.ok(), access_keys_of(&server).await),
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

/// Starts the command, and kills it once it is seen to be in the middle of its write.
async fn kill_in_mid_write(command: &mut Command, mut is_writing: impl AsyncFnMut() -> bool) {
    let mut child = command.stdout(Stdio::null()).spawn().unwrap();
    eventually("the command writes", async || {
        assert_eq!(child.try_wait().unwrap(), None, "it ended by itself");
        is_writing().await
    })
    .await;
    child.kill().unwrap();
    assert_eq!(child.wait().unwrap().code(), None, "it ended by itself");
}

#[tokio::test]
async fn a_backup_that_is_killed_in_mid_write_leaves_the_earlier_one() {
    let database = Database::new().await;
    filled(&database).await.stop().await;
    run(command(&database).args(["backup", "backup"])).ok();
    let earlier = std::fs::read(database.path("backup")).unwrap();
    database
        .execute(
            "WITH RECURSIVE c (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM c WHERE n < 200000)
             INSERT INTO audit (revision, ordinal, at, actor, action) SELECT 0, n, 1, 'a', 'a' \
             FROM c",
        )
        .await;
    let has_written_more = async || {
        let mut files = database.scratch.path().read_dir().unwrap().flatten();
        files.any(|file| file.metadata().unwrap().len() > 2 * earlier.len() as u64)
    };
    kill_in_mid_write(
        command(&database).args(["backup", "backup"]),
        has_written_more,
    )
    .await;
    assert!(std::fs::read(database.path("backup")).unwrap() == earlier);
}

#[tokio::test]
async fn a_restore_that_is_killed_in_mid_write_leaves_the_database_empty() {
    let (source, target) = (Database::new().await, Database::new().await);
    let keysets = filled(&source).await.get("").await.ok();
    run(command(&source).arg("backup").arg(target.path("backup"))).ok();
    // This makes the tables.
    run(command(&target).args(["restore", "missing"])).fails("missing");

    target.stall_writes().await;
    kill_in_mid_write(command(&target).args(["restore", "backup"]), async || {
        target.has_a_stalled_write().await
    })
    .await;
    target.stop_stalling().await;
    assert_eq!(
        [
            target.count("records").await,
            target.count("data_key").await
        ],
        [0, 0]
    );
    run(command(&target).args(["restore", "backup"])).ok();
    assert_eq!(
        Process::start(&mut serve(&target)).await.get("").await.ok(),
        keysets
    );
}

#[tokio::test]
async fn a_rekey_that_is_killed_in_mid_write_leaves_the_old_key() {
    let database = Database::new().await;
    let keysets = filled(&database).await.get("").await.ok();
    database.stall_writes().await;
    let mut rekey = command(&database);
    rekey
        .arg("rekey")
        .env("POLICY_KEYS_NEW_SEALING_KEY", NEW_SEALING_KEY);
    kill_in_mid_write(&mut rekey, async || database.has_a_stalled_write().await).await;
    database.stop_stalling().await;
    assert_eq!(
        Process::start(&mut serve(&database))
            .await
            .get("")
            .await
            .ok(),
        keysets
    );
}
