//! Switchovers, lost commits and restores, under replicas that keep running.

use std::process::Command;

use crate::support::*;

const KEYS: &str = "/v1/access-keys";
const REPLACED: &str = "history_replaced_total";

fn rotating() -> Value {
    json!({ "rotation": { "everySeconds": DAY, "alg": "ES256" } })
}

async fn signing_kid(server: &Api) -> Value {
    server.post("k/sign", json!({ "claims": {} })).await.json["kid"].clone()
}

/// Waits until the server has shown a change made after this call, and so has all before it.
async fn wait_until_current(writer: &Api, follower: &Api) {
    let lifetime = writer.get("default").await.ok()["maxTokenLifetimeSeconds"].int() + 1;
    writer
        .patch("default", json!({ "maxTokenLifetimeSeconds": lifetime }))
        .await
        .ok();
    let has_it = async || follower.get("default").await.json["maxTokenLifetimeSeconds"] == lifetime;
    eventually("the replica follows", has_it).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL's programs"]
async fn replicas_leave_a_primary_that_was_made_read_only_and_lose_nothing() {
    let primary = Cluster::start().await;
    let standby = primary.standby().await;
    let address = Proxy::before(&primary.database()).await;
    let (one, two) = (
        Process::on(&address.database).await,
        Process::on(&address.database).await,
    );
    let leaked = one.create("k", rotating()).await["keys"][0]["kid"].clone();
    primary.set("default_transaction_read_only", "on").await;
    one.post("k/rotate", json!({ "revoke": true }))
        .await
        .error(503, "unavailable");
    standby.catch_up_with(&primary).await;
    standby.control("promote").await;
    address.move_to(&standby);

    one.post("k/rotate", json!({ "revoke": true })).await.ok();
    wait_until_current(&one, &two).await;
    for replica in [&one, &two] {
        assert!(signing_kid(replica).await.is_string());
        assert_ne!(signing_kid(replica).await, leaked);
        assert_eq!(replica.metric(REPLACED).await, Some(0.0));
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL's programs"]
async fn a_replica_follows_the_server_that_it_writes_to_even_if_the_old_one_still_takes_writes() {
    let primary = Cluster::start().await;
    let standby = primary.standby().await;
    let address = Proxy::before(&primary.database()).await;
    let server = Process::on(&address.database).await;
    standby.catch_up_with(&primary).await;
    standby.control("promote").await;
    address.move_to(&standby);
    // Only the connection for writes breaks.
    let writer = "pg_stat_activity WHERE query LIKE '%COMMIT' AND pid <> pg_backend_pid()";
    server.create("before", json!({})).await;
    primary
        .database()
        .execute(&format!(
            "SELECT pg_terminate_backend(pid, 5000) FROM {writer}"
        ))
        .await;

    server.create("after", json!({})).await;
    let other = Process::on(&standby.database()).await;
    wait_until_current(&other, &server).await;
    server.get("after").await.ok();
}

#[tokio::test]
#[ignore = "needs PostgreSQL's programs"]
async fn of_several_hosts_the_writable_one_is_used_and_with_none_any_is_read() {
    let primary = Cluster::start().await;
    let standby = primary.standby().await;
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let ports = [
        silent.local_addr().unwrap().port(),
        standby.port,
        primary.port,
    ];
    let hosts = ports.map(|port| format!("127.0.0.1:{port}")).join(",");
    let database = Database::at(&format!("postgres://tester:tester@{hosts}/postgres"));
    let first = Process::on(&database).await;
    first.create("k", rotating()).await;
    standby.catch_up_with(&primary).await;

    primary.control("stop").await;
    let second = Process::on(&database).await;
    second.sign("k").await;
    second
        .post("", json!({ "id": "refused" }))
        .await
        .error(503, "unavailable");
    standby.control("promote").await;
    eventually("writes work", async || {
        second.post("k/rotate", Value::Null).await.status == 200
    })
    .await;
    wait_until_current(&second, &first).await;
    assert_eq!(first.metric(REPLACED).await, Some(0.0));
}

#[tokio::test]
#[ignore = "needs PostgreSQL's programs"]
async fn with_no_writable_host_the_most_current_one_is_read() {
    let primary = Cluster::start().await;
    let standby = primary.standby().await;
    let writer = Process::on(&primary.database()).await;
    standby.catch_up_with(&primary).await;
    standby
        .database()
        .execute("SELECT pg_wal_replay_pause()")
        .await;
    writer.create("k", rotating()).await;
    primary.set("default_transaction_read_only", "on").await;

    let hosts = format!("127.0.0.1:{},127.0.0.1:{}", standby.port, primary.port);
    let database = Database::at(&format!("postgres://tester:tester@{hosts}/postgres"));
    Process::on(&database).await.sign("k").await;
}

/// Makes one revocation of each sort, and some changes that are none.
struct Revoked {
    kid: String,
    kid_in_bak: String,
    dead_values: Vec<String>,
    live_values: Vec<String>,
}

impl Revoked {
    async fn prepare(server: &Api) {
        for id in ["k", "deleted", "enabled-again"] {
            server.create(id, rotating()).await;
        }
        server
            .post(
                KEYS,
                json!({ "kind": "keyset", "keyset": "k", "name": "gone" }),
            )
            .await
            .expect(201);
    }

    async fn make(server: &Api) -> Self {
        let kid = server.active_kid("k").await;
        server
            .post("k/rotate", json!({ "revoke": true }))
            .await
            .ok();
        let kid_in_bak = server.active_kid("deleted").await;
        server.delete("deleted").await.expect(204);
        server
            .set_status("deleted.bak", &kid_in_bak, "disabled")
            .await;
        let toggled = server.active_kid("enabled-again").await;
        for status in ["disabled", "enabled"] {
            server.set_status("enabled-again", &toggled, status).await;
        }
        server.create("lost", json!({})).await;

        let mut revoked = Self {
            kid,
            kid_in_bak,
            dead_values: Vec::new(),
            live_values: Vec::new(),
        };
        for key in server.get(KEYS).await.ok()["value"].items() {
            let path = format!("{KEYS}/{}", key["id"].text());
            if key["kind"] == "query" || key["name"] == "gone" {
                server.delete(&path).await.expect(204);
            } else if key["id"] == "primary" || key["keyset"] == "k" {
                let renewed = server
                    .post(&format!("{path}/regenerate"), Value::Null)
                    .await
                    .ok();
                revoked.live_values.push(renewed["key"].text().to_owned());
            } else {
                continue;
            }
            revoked.dead_values.push(key["key"].text().to_owned());
        }
        assert_eq!(
            (revoked.dead_values.len(), revoked.live_values.len()),
            (4, 2)
        );
        revoked
    }

    async fn assert_held(&self, server: &Api) {
        for (id, kid) in [("k", &self.kid), ("deleted", &self.kid_in_bak)] {
            assert_eq!(
                server.get(&format!("{id}/keys/{kid}")).await.ok()["status"],
                "disabled"
            );
        }
        assert_ne!(signing_kid(server).await, self.kid);
        for (values, status) in [(&self.dead_values, 403), (&self.live_values, 200)] {
            for value in values {
                server
                    .with_key(value)
                    .post("k/verify", json!({ "token": "" }))
                    .await
                    .expect(status);
            }
        }
        assert_eq!(
            server.get("enabled-again").await.ok()["keys"].each("status"),
            ["enabled"; 2]
        );
        server.get("lost").await.error(404, "keysetNotFound");
    }

    /// Also for a replica that never saw them.
    async fn assert_written_again(&self, database: &Database) {
        let rewritten = "audit WHERE actor = 'system' AND revision > 1 AND action IN
                         ('key.disable', 'accessKey.regenerate', 'accessKey.delete')";
        eventually("they are written again", async || {
            database.count(rewritten).await > 0
        })
        .await;
        let newcomer = Process::on(database).await;
        self.assert_held(&newcomer).await;
        newcomer.sign("k").await;
        assert_eq!(database.count(rewritten).await, 6, "each is written once");
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL's programs"]
async fn revocations_outlive_the_promotion_of_a_standby_that_lagged() {
    let primary = Cluster::start().await;
    let standby = primary.standby().await;
    let address = Proxy::before(&primary.database()).await;
    let (one, two) = (
        Process::on(&address.database).await,
        Process::on(&address.database).await,
    );
    Revoked::prepare(&one).await;
    standby.catch_up_with(&primary).await;
    standby.control("stop").await;
    let revoked = Revoked::make(&one).await;
    wait_until_current(&one, &two).await;

    primary.control("stop").await;
    standby.control("start").await;
    address.move_to(&standby);
    one.wait_for_log("lacks commits").await;
    one.get("lost").await.ok();
    standby.control("promote").await;
    for replica in [&one, &two] {
        assert_eq!(
            replica.wait_for_log("history was replaced").await["level"],
            "ERROR"
        );
        revoked.assert_held(replica).await;
    }
    revoked.assert_written_again(&standby.database()).await;

    // From here on, an admin has the last word again.
    one.set_status("k", &revoked.kid, "enabled").await;
    wait_until_current(&one, &two).await;
    assert_eq!(
        two.get(&format!("k/keys/{}", revoked.kid)).await.ok()["status"],
        "enabled"
    );
    assert_eq!(
        [one.metric(REPLACED).await, two.metric(REPLACED).await],
        [Some(1.0); 2]
    );
}

#[tokio::test]
#[ignore = "needs PostgreSQL's programs"]
async fn revocations_hold_while_a_dump_that_was_put_back_cannot_be_written() {
    let cluster = Cluster::start().await;
    let database = cluster.database();
    let server = Process::on(&database).await;
    Revoked::prepare(&server).await;
    finish(
        Command::new("pg_dump")
            .arg(cluster.url())
            .args(["-Fc", "-f"])
            .arg(database.path("dump")),
    )
    .await;
    let revoked = Revoked::make(&server).await;

    cluster.set("default_transaction_read_only", "on").await;
    finish(pg_restore(&database).env("PGOPTIONS", "-c default_transaction_read_only=off")).await;
    server.wait_for_log("history was replaced").await;
    revoked.assert_held(&server).await;
    cluster.set("default_transaction_read_only", "off").await;
    revoked.assert_written_again(&database).await;
    assert_eq!(server.metric(REPLACED).await, Some(1.0));
}

#[tokio::test]
async fn revocations_outlive_tables_that_were_put_back_on_either_engine() {
    let server = Server::start().await;
    Revoked::prepare(&server).await;
    server.database.save_tables().await;
    let revoked = Revoked::make(&server).await;
    put_tables_back(&server).await;
    revoked.assert_held(&server).await;
    let restarted = server.restart_at(START).await;
    revoked.assert_held(&restarted).await;
}

#[tokio::test]
async fn a_revocation_under_a_new_name_holds_when_the_old_name_comes_back() {
    let server = Server::with_keyset(rotating()).await;
    let leaked = server.active_kid("k").await;
    server.database.save_tables().await;
    server.delete("k").await.expect(204);
    server
        .post("k.bak/restore", json!({ "id": "renamed" }))
        .await
        .ok();
    server
        .post("renamed/rotate", json!({ "revoke": true }))
        .await
        .ok();
    put_tables_back(&server).await;
    assert_ne!(server.active_kid("k").await, leaked);
}

async fn put_tables_back(server: &Server) {
    server.database.put_tables_back().await;
    server.set_time(START).await;
}

fn pg_restore(database: &Database) -> Command {
    let mut command = Command::new("pg_restore");
    command.args([
        "--clean",
        "--if-exists",
        "-j2",
        "-d",
        database.url.as_ref().unwrap(),
    ]);
    command.arg(database.path("dump"));
    command
}

/// A parallel restore loads `records` last if it is the largest table. This holds that moment open.
#[tokio::test]
#[ignore = "needs PostgreSQL's programs"]
async fn a_partly_restored_database_is_never_served_or_taken_for_a_new_one() {
    let database = Database::postgres().await;
    let server = Process::on(&database).await;
    server.create("k", rotating()).await;
    let url = database.url.as_ref().unwrap();
    finish(
        Command::new("pg_dump")
            .args([url, "-Fc", "-f"])
            .arg(database.path("dump")),
    )
    .await;
    server.create("lost", json!({})).await;

    finish(
        pg_restore(&database)
            .arg("--section=post-data")
            .arg("--section=pre-data"),
    )
    .await;
    let load = |tables: &[&str]| {
        let mut command = Command::new("pg_restore");
        command
            .args(["--data-only", "-d", url])
            .arg(database.path("dump"));
        command.args(tables.iter().map(|table| format!("--table={table}")));
        command
    };
    finish(&mut load(&[
        "data_key",
        "revisions",
        "audit",
        "_sqlx_migrations",
    ]))
    .await;
    server
        .post("", json!({ "id": "during" }))
        .await
        .error(503, "unavailable");
    server.sign("k").await;
    run(&mut command(&database)).fails("only part");
    run(command(&database).args(["backup", "backup"])).fails("only part");

    finish(&mut load(&["records"])).await;
    eventually("it follows the dump", async || {
        server.get("lost").await.status == 404
    })
    .await;
    server.sign("k").await;

    // A dump of INSERT statements loads row by row, and makes its indexes last.
    database
        .execute(
            "ALTER TABLE records DROP CONSTRAINT records_pkey; DELETE FROM records WHERE name = \
             'k'",
        )
        .await;
    run(&mut command(&database)).fails("only part");
}

#[tokio::test]
#[ignore = "needs PostgreSQL's programs"]
async fn the_jwks_stays_whole_throughout_a_parallel_pg_restore() {
    let database = Database::postgres().await;
    let server = Process::on(&database).await;
    let jwks = server.jwks("default").await;
    database
        .execute(
            "INSERT INTO records SELECT 'ballast', 'ballast:' || n, 0,
                 (SELECT string_agg(sha512((n * 100 + part)::text::bytea), '')
                  FROM generate_series(1, 16) AS part)
             FROM generate_series(1, 20000) AS n",
        )
        .await;
    let url = database.url.as_ref().unwrap();
    finish(
        Command::new("pg_dump")
            .args([url, "-Fc", "-Z0", "-f"])
            .arg(database.path("dump")),
    )
    .await;
    server.create("lost", json!({})).await;

    let mut restore = pg_restore(&database);
    let follows_the_dump = async || {
        assert_eq!(server.jwks("default").await, jwks);
        // A write looks at the database at once, where a poll could miss the moment.
        server.get(KEYS).await.status == 200 && server.get("lost").await.status == 404
    };
    tokio::join!(
        finish(&mut restore),
        eventually("it follows the dump", follows_the_dump)
    );
    assert_eq!(server.jwks("default").await, jwks);
}

#[tokio::test]
async fn a_replica_that_fell_far_behind_sees_no_replaced_history() {
    let writer = Server::start().await;
    let kid = writer.active_kid("default").await;
    writer.set_status("default", &kid, "disabled").await;
    let follower = Server::that_never_polls(writer.database.clone()).await;
    follower.set_time(START).await;
    // One transaction stands for ten thousand commits, after which the follower's is forgotten.
    let skip_ahead = "BEGIN; INSERT INTO revisions VALUES (20000, 'x'); DELETE FROM revisions \
                      WHERE revision < 20000; COMMIT";
    writer.database.execute(skip_ahead).await;
    writer.set_status("default", &kid, "enabled").await;
    follower.set_time(START).await;
    assert_eq!(
        follower.get(&format!("default/keys/{kid}")).await.ok()["status"],
        "enabled"
    );
    assert_eq!(follower.metric(REPLACED).await, Some(0.0));
}
