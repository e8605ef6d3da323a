//! Real processes on one PostgreSQL, as in docker-compose.yml.

use std::cell::Cell;

use crate::support::*;

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn replicas_started_together_make_one_first_start_and_one_key_a_period() {
    const EVERY: i64 = 2;
    let database = Database::postgres().await;
    let start = async || {
        Process::start(command(&database).args(["--public-url", "https://keys.example"])).await
    };
    let (one, two) = tokio::join!(start(), start());
    assert_eq!(
        [&one, &two]
            .iter()
            .filter(|replica| replica.logged("listening")[0]["first_start"] == true)
            .count(),
        1
    );
    assert_eq!(
        one.get("/v1/access-keys").await.ok()["value"].items().len(),
        6
    );
    assert_eq!(one.get("default").await.ok(), two.get("default").await.ok());
    let etag = async |replica: &Process| {
        replica
            .get("/.well-known/jwks.json")
            .await
            .header("etag")
            .to_owned()
    };
    assert_eq!(etag(&one).await, etag(&two).await);

    one.create(
        "k",
        json!({
            "maxTokenLifetimeSeconds": 25,
            "rotation": { "everySeconds": EVERY, "alg": "ES256" },
        }),
    )
    .await;
    eventually("the other replica has the keyset", async || {
        two.get("k").await.status == 200
    })
    .await;
    eventually("five rotations have passed", async || {
        for (signer, publisher) in [(&one, &two), (&two, &one)] {
            let token = signer.sign("k").await;
            assert!(verifies_from(&publisher.jwks("k").await, &token));
        }
        one.get("k").await.ok()["keys"].items().len() >= 7
    })
    .await;
    let keys = &two.get("k").await.ok()["keys"];
    for pair in keys.items().windows(2) {
        assert!(
            pair[1]["nbf"].int() - pair[0]["nbf"].int() >= EVERY,
            "two keys in one period: {keys}"
        );
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_notification_alone_brings_a_change_to_another_replica() {
    let database = Database::postgres().await;
    let writer = Server::on(database.clone(), START, None).await;
    let follower = Server::that_never_polls(database.clone()).await;
    let listeners = "pg_stat_activity WHERE datname = current_database() AND query LIKE 'LISTEN%'";
    eventually("both listen", async || database.count(listeners).await == 2).await;
    // The first could have been seen by the one poll at the start.
    for id in ["first", "second"] {
        writer.create(id, json!({})).await;
        eventually("the change arrives", async || {
            follower.get(id).await.status == 200
        })
        .await;
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_revocation_reaches_a_replica_that_lost_its_connections() {
    let database = Database::postgres().await;
    let (one, two) = (Process::on(&database).await, Process::on(&database).await);
    let (token, kid) = (one.sign("default").await, one.active_kid("default").await);
    let host = two.with_key(&one.access_key("kind=host").await);
    database
        .execute(
            "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = \
             current_database() AND pid <> pg_backend_pid()",
        )
        .await;
    one.set_status("default", &kid, "disabled").await;
    eventually("the key is revoked everywhere", async || {
        host.verdict("default", &token).await == "unknownKey"
    })
    .await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_replica_follows_a_database_that_was_put_back_and_written_again() {
    let database = Database::postgres().await;
    let (writer, follower) = (Process::on(&database).await, Process::on(&database).await);
    let tables = ["revisions", "records", "audit"];
    let lock = "BEGIN; SELECT pg_advisory_xact_lock(7093, 1);";
    database
        .execute(
            &tables
                .map(|table| format!("CREATE TABLE saved_{table} AS TABLE {table};"))
                .concat(),
        )
        .await;
    let put_back = format!(
        "{lock} {} COMMIT",
        tables
            .map(|table| format!("DELETE FROM {table}; INSERT INTO {table} TABLE saved_{table};"))
            .concat()
    );
    let shows = async |ids: &[&str]| {
        eventually("the replica follows", async || {
            follower.get("").await.ok()["value"].each("id") == ids
        })
        .await
    };

    writer.create("lost", json!({})).await;
    shows(&["default", "lost"]).await;
    database.execute(&put_back).await;
    shows(&["default"]).await;

    // This time the new history is longer than the old before the follower next looks.
    writer.create("lost", json!({})).await;
    shows(&["default", "lost"]).await;
    follower.signal(rustix::process::Signal::STOP);
    database.execute(&put_back).await;
    for id in ["a", "b"] {
        writer.create(id, json!({})).await;
    }
    follower.signal(rustix::process::Signal::CONT);
    shows(&["a", "b", "default"]).await;
}

/// Runs an outage under load. `set_down` takes the database away and brings it back.
async fn survives_an_outage(database: &Database, set_down: impl AsyncFn(bool)) {
    let server = Process::on(database).await;
    let impatient = Process::start(command(database).args(["--max-staleness", "2"])).await;
    server.create("k", json!({ "exportable": true })).await;
    server.generate("k", json!({})).await;
    let (running, served) = (Cell::new(true), Cell::new(0));
    let load = async {
        eventually("the outage is over", async || {
            assert!(verifies_from(
                &server.jwks("k").await,
                &server.sign("k").await
            ));
            assert_eq!(impatient.jwks("default").await["keys"].items().len(), 2);
            served.set(served.get() + 1);
            !running.get()
        })
        .await;
    };
    tokio::join!(load, async {
        eventually("the load runs", async || served.get() > 10).await;
        set_down(true).await;
        let refused = tokio::join!(
            server.post("", json!({ "id": "during" })),
            server.post("k/exportActiveKey", Value::Null),
            server.get("/v1/audit")
        );
        for answer in <[Answer; 3]>::from(refused) {
            answer.error(503, "unavailable");
        }
        server.get("/readyz").await.ok();

        eventually("the cut-off is reached", async || {
            impatient.get("/readyz").await.status == 503
        })
        .await;
        impatient
            .post("default/sign", json!({ "claims": {} }))
            .await
            .error(503, "unavailable");
        impatient
            .get("default/getActiveKey")
            .await
            .error(503, "unavailable");
        impatient.get("/healthz").await.ok();
        assert!(impatient.metric("staleness_seconds").await > Some(2.0));

        set_down(false).await;
        eventually("writes work again", async || {
            server.post("", json!({ "id": "after" })).await.status == 201
        })
        .await;
        eventually("the stale replica recovers", async || {
            impatient.get("after").await.status == 200
        })
        .await;
        server.get("during").await.error(404, "keysetNotFound");
        running.set(false);
    });
}

#[tokio::test]
#[ignore = "needs PostgreSQL's programs"]
async fn reads_go_on_while_postgres_is_stopped_and_all_recovers() {
    let cluster = Cluster::start().await;
    let set_down = async |down| cluster.control(if down { "stop" } else { "start" }).await;
    survives_an_outage(&cluster.database(), set_down).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn reads_go_on_while_the_connection_is_silent_and_all_recovers() {
    let proxy = Proxy::before(&*Database::postgres().await).await;
    survives_an_outage(&proxy.database, async |down| proxy.set_silent(down)).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_commit_that_goes_unanswered_is_not_called_unavailable() {
    let database = Database::postgres().await;
    let server = Process::on(&database).await;
    database
        .execute(
            "CREATE FUNCTION stall() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM \
             pg_sleep(6); RETURN NULL; END';
             CREATE CONSTRAINT TRIGGER stall AFTER INSERT ON records INITIALLY DEFERRED FOR EACH \
             ROW EXECUTE FUNCTION stall()",
        )
        .await;
    server
        .post("", json!({ "id": "k" }))
        .await
        .error(500, "outcomeUnknown");
    eventually("the late commit shows", async || {
        server.get("k").await.status == 200
    })
    .await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_queue_of_writes_is_not_mistaken_for_an_outage() {
    let database = Database::postgres().await;
    let server = Process::on(&database).await;
    database
        .execute(
            "CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM \
             pg_sleep(0.2); RETURN NULL; END';
             CREATE TRIGGER slow AFTER INSERT ON records FOR EACH ROW EXECUTE FUNCTION slow()",
        )
        .await;
    futures_util::future::join_all(
        (0..30).map(async |index| server.create(&format!("k{index}"), json!({})).await),
    )
    .await;
}
