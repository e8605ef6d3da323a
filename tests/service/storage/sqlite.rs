//! What only SQLite's files can do to the service.

use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;

use sqlx::Connection;

use crate::support::*;

#[tokio::test]
async fn a_cell_of_the_wrong_type_or_encoding_costs_its_own_row_alone() {
    let database = Database::sqlite();
    let server = Process::on(&database).await;
    for id in ["name", "content"] {
        server.create(id, json!({})).await;
    }
    server.stop().await;
    database
        .execute(
            "UPDATE records SET name = CAST(x'ff00fe' AS TEXT) WHERE name = 'name';
             UPDATE records SET sealed = CAST(x'fffe' AS TEXT) WHERE name = 'content';
             UPDATE audit SET at = 'noon', actor = x'ff', kid = 1.5 WHERE keyset = 'name';
             UPDATE audit SET ordinal = 'first' || ordinal WHERE revision = 1",
        )
        .await;
    let events = database.count("audit").await;

    let server = Process::on(&database).await;
    server.sign("default").await;
    assert_eq!(server.metric("damaged_records").await, Some(2.0));
    assert_eq!(
        server.get("/v1/audit?keyset=name").await.ok()["value"].each("action"),
        ["keyset.create"]
    );
    let target = Database::new().await;
    run(command(&database).arg("backup").arg(target.path("backup"))).ok();
    run(command(&target).args(["restore", "backup"])).ok();
    assert_eq!(target.count("audit").await, events + 1);
}

#[tokio::test]
#[ignore = "needs a small file system in POLICY_KEYS_TEST_SMALL_DISK"]
async fn a_start_and_a_backup_work_on_a_disk_that_filled_up_after_a_clean_stop() {
    let (_turn, database) = Database::on_the_small_disk().await;
    let server = Process::on(&database).await;
    let jwks = server.jwks("default").await;
    server.stop().await;
    let mut ballast = std::fs::File::create(database.path("ballast")).unwrap();
    assert!((0..16_384).any(|_| ballast.write_all(&[1; 4096]).is_err()));

    let elsewhere = Database::sqlite();
    run(command(&database)
        .arg("backup")
        .arg(elsewhere.path("backup")))
    .ok();
    let server = Process::on(&database).await;
    assert!(verifies_from(&jwks, &server.sign("default").await));
    server
        .post("", json!({ "id": "k" }))
        .await
        .error(503, "unavailable");
    ballast.set_len(0).unwrap();
    server.create("k", json!({})).await;
    run(command(&database).args(["recover", "--regenerate"])).ok();
    eventually("it follows other writers", async || {
        server.get("k").await.status == 403
    })
    .await;
}

#[tokio::test]
async fn a_file_that_cannot_be_opened_is_named() {
    const NOBODY: u32 = 65_534;
    let database = Database::sqlite();
    Process::on(&database).await.stop().await;
    let set_mode = |path: &std::path::Path, mode| {
        std::fs::set_permissions(path, std::fs::Permissions::from_mode(mode)).unwrap()
    };
    // A copy, since another user may not be able to reach the original.
    let program = database.path("policy-keys");
    finish(std::process::Command::new("cp").arg(binary()).arg(&program)).await;
    set_mode(database.scratch.path(), 0o755);
    set_mode(&database.data_dir(), 0o777);
    set_mode(&database.data_dir().join("policy-keys.db"), 0o000);
    let mut serve = command_of(&program, &database);
    if rustix::process::geteuid().is_root() {
        serve.uid(NOBODY);
    }
    run(&mut serve).fails("data/policy-keys.db: Permission denied");
}

#[tokio::test]
async fn a_purge_beside_an_open_reader_is_erased_once_the_reader_ends() {
    let server = Server::on(Database::sqlite(), START, None).await;
    server
        .create(
            "k",
            json!({ "keys": [{ "kty": "oct", "k": base64url(SECRET) }] }),
        )
        .await;
    server.delete("k").await.expect(204);
    let mut reader = server.database.connect().await;
    sqlx::raw_sql("BEGIN").execute(&mut reader).await.unwrap();
    let query = sqlx::query_scalar("SELECT sealed FROM records WHERE name = 'k.bak'");
    let sealed: Vec<u8> = query.fetch_one(&mut reader).await.unwrap();
    // Another process reads the files, as closing one here would drop this process's locks.
    let is_on_disk = || {
        let files = ["policy-keys.db", "policy-keys.db-wal"];
        let read = std::process::Command::new("cat")
            .args(files)
            .current_dir(server.database.data_dir())
            .output();
        read.unwrap()
            .stdout
            .windows(32)
            .any(|window| window == &sealed[..32])
    };

    server.delete("k.bak").await.expect(204);
    assert!(is_on_disk(), "the reader still needs it");
    sqlx::raw_sql("ROLLBACK")
        .execute(&mut reader)
        .await
        .unwrap();
    eventually("it is erased", async || !is_on_disk()).await;
    reader.close().await.unwrap();
}
