//! Reaching PostgreSQL as operators really run it: pools, TLS, schemas, rights and bad networks.

use std::io::Write;
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use sqlx::Connection;

use crate::support::*;

fn with_query(database: &Database, query: &str) -> Arc<Database> {
    Database::at(&format!("{}?{query}", database.url.as_ref().unwrap()))
}

/// Makes a role with no rights, and gives its name and its way into the database.
async fn new_role(database: &Database) -> (String, Arc<Database>) {
    let mut url = url::Url::parse(database.url.as_ref().unwrap()).unwrap();
    let name = format!("role_of_{}", &url.path()[1..]);
    database
        .execute(&format!("CREATE ROLE {name} LOGIN PASSWORD 'first'"))
        .await;
    url.set_username(&name).unwrap();
    url.set_password(Some("first")).unwrap();
    (name, Database::at(url.as_str()))
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_schema_that_comes_to_stand_before_the_data_makes_no_second_first_start() {
    let database = Database::postgres().await;
    let running = Process::on(&database).await;
    let jwks = running.jwks("default").await;
    database
        .execute("CREATE SCHEMA tester AUTHORIZATION tester")
        .await;
    assert_eq!(Process::on(&database).await.jwks("default").await, jwks);

    // Empty tables there, as a start that failed can leave them, hide nothing either.
    let tables = std::fs::read_to_string(in_repository("migrations/0001_initial.sql")).unwrap();
    database.execute(&tables).await;
    let restarted = Process::on(&database).await;
    assert_eq!(restarted.jwks("default").await, jwks);
    running.create("k", json!({})).await;
    eventually("both use one schema", async || {
        restarted.get("k").await.status == 200
    })
    .await;
    assert_eq!(database.count("tester.records").await, 0);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn data_in_a_schema_that_the_role_may_not_use_stops_the_start() {
    let database = Database::postgres().await;
    Process::on(&database).await.stop().await;
    let (role, as_role) = new_role(&database).await;
    database
        .execute(&format!(
            "CREATE SCHEMA AUTHORIZATION {role}; REVOKE USAGE ON SCHEMA public FROM PUBLIC"
        ))
        .await;
    run(&mut command(&as_role)).fails("permission denied for schema public");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn such_a_schema_is_found_however_the_search_path_spells_it() {
    let database = Database::postgres().await;
    Process::on(&database).await.stop().await;
    let (role, as_role) = new_role(&database).await;
    database
        .execute(&format!(
            "ALTER SCHEMA public RENAME TO {role}; REVOKE USAGE ON SCHEMA {role} FROM PUBLIC;
         CREATE SCHEMA spare AUTHORIZATION {role}"
        ))
        .await;
    for spelling in [
        "%22$user%22".to_owned(),
        role.to_uppercase(),
        format!("%22{role}%22"),
    ] {
        let url = format!(
            "{}?options=-csearch_path={spelling},spare",
            as_role.url.as_ref().unwrap()
        );
        run(&mut command(&Database::at(&url))).fails("USAGE on their schema");
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn tables_that_a_restore_has_only_just_made_get_no_first_start() {
    let database = Database::postgres().await;
    Process::on(&database).await.stop().await;
    database
        .execute(
            "TRUNCATE data_key, revisions, records, audit;
         ALTER TABLE records DROP CONSTRAINT records_pkey",
        )
        .await;
    run(&mut command(&database)).fails("wait for a restore");
}

#[tokio::test]
async fn a_missing_data_key_or_table_stops_the_start_and_changes_nothing() {
    let database = Database::new().await;
    Process::on(&database).await.stop().await;
    run(command(&database).args(["backup", "backup"])).ok();
    database.execute("DELETE FROM data_key").await;
    let before = database.dump().await;
    run(&mut command(&database)).fails("the row of data_key is missing");
    run(command(&database).args(["restore", "backup"])).fails("the row of data_key is missing");
    assert!(database.dump().await == before);
    database.execute("DROP TABLE data_key").await;
    run(&mut command(&database)).fails("the table data_key is missing");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn rights_on_rows_are_enough_to_serve_and_select_is_enough_to_back_up() {
    let database = Database::postgres().await;
    let (role, as_role) = new_role(&database).await;
    let refusal = run(&mut command(&as_role)).fails("lacks a right");
    assert!(refusal.contains("schema public") && !refusal.contains("newer"));
    Process::on(&database).await.stop().await;
    run(&mut command(&as_role)).fails("permission denied for table");

    let tables = "ALL TABLES IN SCHEMA public";
    database
        .execute(&format!("GRANT SELECT ON {tables} TO {role}"))
        .await;
    run(command(&as_role).args(["backup", "backup"])).ok();
    database
        .execute(&format!(
            "GRANT INSERT, UPDATE, DELETE ON {tables} TO {role}"
        ))
        .await;
    Process::on(&as_role).await.create("k", json!({})).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL's programs"]
async fn a_standby_can_be_backed_up_but_not_started_on_for_the_first_time() {
    let primary = Cluster::start().await;
    let standby = primary.standby().await;
    run(&mut command(&standby.database())).fails("read-only or a standby");
    Process::on(&primary.database()).await.stop().await;
    standby.catch_up_with(&primary).await;
    assert!(
        run(command(&standby.database()).args(["backup", "backup"]))
            .ok()
            .contains("6 records")
    );
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn another_applications_tables_are_left_alone_or_named() {
    let database = Database::postgres().await;
    database
        .execute(
            "CREATE TABLE _sqlx_migrations (version BIGINT PRIMARY KEY, description TEXT,
                 installed_on TIMESTAMPTZ, success BOOLEAN, checksum BYTEA, execution_time BIGINT);
             INSERT INTO _sqlx_migrations VALUES (20240101, 'theirs', now(), true, 'x', 0);
             CREATE TABLE audit (ordinal INT)",
        )
        .await;
    run(&mut command(&database)).fails(r#""audit" already exists"#);
    database.execute("DROP TABLE audit").await;
    for _ in 0..2 {
        Process::on(&database).await.sign("default").await;
    }
    assert_eq!(database.count("_sqlx_migrations").await, 1);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_parameter_without_effect_is_named_and_options_still_choose_the_schema() {
    let database = Database::postgres().await;
    database.execute("CREATE SCHEMA keys").await;
    let query =
        "search_path=hunter2&currentSchema=hunter2&pool=hunter2&options=-csearch_path%3Dkeys";
    let server = Process::on(&with_query(&database, query)).await;
    let warnings = server.logged("a parameter of the database URL has no effect");
    assert_eq!(
        json!(warnings).each("parameter"),
        ["'search_path'", "'currentSchema'", "'pool'"]
    );
    assert!(!server.output().contains("hunter2"));
    assert_eq!(database.count("keys.data_key").await, 1);
    let named =
        "pg_stat_activity WHERE datname = current_database() AND application_name = 'policy-keys'";
    assert!(database.count(named).await > 0);
}

#[tokio::test]
#[ignore = "needs PostgreSQL and PgBouncer"]
async fn stock_pgbouncer_works_in_session_and_in_transaction_mode() {
    for mode in ["session", "transaction"] {
        let direct = Database::postgres().await;
        let pool = PgBouncer::before(&direct, mode).await;
        let (one, two) = tokio::join!(Process::on(&pool.database), Process::on(&pool.database));
        one.create("k", json!({})).await;
        let replicas = [&one, &two].into_iter().cycle().take(20);
        futures_util::future::join_all(replicas.map(|replica| replica.generate("k", json!({}))))
            .await;
        for replica in [&one, &two] {
            let has_all = async || replica.get("k/keys").await.ok()["value"].items().len() == 20;
            eventually("each has every key", has_all).await;
            replica.get("/v1/audit?keyset=k").await.ok();
        }
        run(command(&pool.database).args(["backup", "backup"])).ok();
        // No setting of ours is left on a connection for the pool's other clients.
        let changed = "pg_settings WHERE name LIKE '%timeout' AND source = 'session'";
        for _ in 0..8 {
            let mut client = pool.database.connect_through_pool().await;
            let found = sqlx::raw_sql(sqlx::AssertSqlSafe(format!("SELECT 1 FROM {changed}")))
                .fetch_all(&mut client)
                .await;
            assert!(found.unwrap().is_empty());
        }
    }
}

/// Gives the server a certificate for `localhost` from the authority `ours`, and makes `other` too.
async fn turn_on_tls(cluster: &Cluster) {
    let script = "new() { name=$1; shift; openssl req -x509 -newkey ec -pkeyopt \
                  ec_paramgen_curve:P-256 -nodes -keyout $name.key -out $name.pem \"$@\" \
                  2>/dev/null; }
        new ours -subj /CN=ours; new other -subj /CN=other
        new self -subj /CN=localhost -addext subjectAltName=DNS:localhost
        new server -subj /CN=localhost -addext subjectAltName=DNS:localhost -addext \
                  basicConstraints=CA:FALSE -CA ours.pem -CAkey ours.key
        chown --reference=data *.key";
    finish(
        Command::new("sh")
            .args(["-ec", script])
            .current_dir(cluster.dir.path()),
    )
    .await;
    cluster.set("ssl_cert_file", "../server.pem").await;
    cluster.set("ssl_key_file", "../server.key").await;
    cluster.set("ssl", "on").await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL's programs and openssl"]
async fn tls_parameters_mean_what_they_mean_to_libpq() {
    let cluster = Cluster::start().await;
    Process::on(&cluster.database()).await.stop().await;
    let file = |name: &str| cluster.dir.path().join(name).display().to_string();
    let recover = |host: &str, query: &str, system_roots: &str| {
        let url = format!("{}?{query}", cluster.url().replace("127.0.0.1", host));
        let mut command = command(&Database::at(&url));
        run(command
            .current_dir(cluster.dir.path())
            .arg("recover")
            .env("SSL_CERT_FILE", file(system_roots)))
    };
    for query in [
        "ssl=true",
        "sslMode=verify-full",
        "channel_binding=require",
        "sslrootcert=system",
    ] {
        recover("localhost", query, "other.pem").fails("does not support TLS");
    }

    turn_on_tls(&cluster).await;
    for (host, query, system_roots, fault) in [
        ("127.0.0.1", "ssl=true", "other.pem", None),
        (
            "127.0.0.1",
            "sslmode=require&sslrootcert=ours.pem",
            "other.pem",
            None,
        ),
        (
            "localhost",
            "sslmode=verify-full&sslrootcert=ours.pem",
            "other.pem",
            None,
        ),
        ("localhost", "sslrootcert=system", "ours.pem", None),
        (
            "localhost",
            "sslmode=require&sslrootcert=other.pem",
            "ours.pem",
            Some("UnknownIssuer"),
        ),
        (
            "localhost",
            "sslmode=verify-full&sslrootcert=other.pem",
            "ours.pem",
            Some("UnknownIssuer"),
        ),
        (
            "127.0.0.1",
            "sslmode=verify-full&sslrootcert=ours.pem",
            "ours.pem",
            Some("not valid for name"),
        ),
        (
            "127.0.0.1",
            "sslrootcert=system",
            "ours.pem",
            Some("not valid for name"),
        ),
        (
            "localhost",
            "sslrootcert=system",
            "other.pem",
            Some("UnknownIssuer"),
        ),
        (
            "localhost",
            "sslmode=require&sslrootcert=missing.pem",
            "ours.pem",
            Some("'sslrootcert'"),
        ),
    ] {
        let ran = recover(host, query, system_roots);
        match fault {
            None => assert_eq!(ran.ok(), MASTER_KEY, "{query}"),
            Some(cause) => assert!(!ran.fails(cause).is_empty()),
        }
    }

    // Every connection of a running replica is encrypted, the one that listens too.
    let verified = with_query(
        &cluster.database(),
        &format!("ssl=true&sslrootcert={}", file("ours.pem")),
    );
    let server = Process::on(&verified).await;
    server.create("k", json!({})).await;
    let ours =
        "pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE application_name = 'policy-keys'";
    let database = cluster.database();
    eventually("it listens", async || {
        database
            .count(&format!("{ours} AND ssl AND query LIKE 'LISTEN%'"))
            .await
            == 1
    })
    .await;
    assert_eq!(database.count(&format!("{ours} AND NOT ssl")).await, 0);

    cluster.set("ssl_cert_file", "../self.pem").await;
    cluster.set("ssl_key_file", "../self.key").await;
    recover(
        "localhost",
        "sslmode=verify-full&sslrootcert=self.pem",
        "other.pem",
    )
    .ok();
}

#[tokio::test]
#[ignore = "needs PostgreSQL's programs"]
async fn a_socket_and_keywords_reach_the_same_database() {
    let cluster = Cluster::start().await;
    Process::on(&cluster.database()).await.stop().await;
    let (dir, port) = (cluster.dir.path().display(), cluster.port);
    for url in [
        format!("postgresql://tester:tester@/postgres?host={dir}&port={port}"),
        format!("host=127.0.0.1 port={port} user=tester password='tester' dbname=postgres\n"),
    ] {
        assert_eq!(
            run(command(&Database::at(&url)).arg("recover")).ok(),
            MASTER_KEY
        );
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_rotated_password_is_read_from_its_file_and_a_missing_file_is_survived() {
    let database = Database::postgres().await;
    let (role, as_role) = new_role(&database).await;
    database
        .execute(&format!("GRANT CREATE ON SCHEMA public TO {role}"))
        .await;
    let (url, file) = (as_role.url.as_ref().unwrap(), as_role.path("url"));
    std::fs::write(&file, url).unwrap();
    let mut serve = command(&as_role);
    serve
        .env("POLICY_KEYS_DATABASE_URL", "")
        .env("POLICY_KEYS_DATABASE_URL_FILE", &file);
    let server = Process::start(&mut serve).await;
    let disconnect = format!(
        "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE usename = '{role}'"
    );

    std::fs::write(&file, url.replace("first", "second")).unwrap();
    database
        .execute(&format!("ALTER ROLE {role} PASSWORD 'second'"))
        .await;
    database.execute(&disconnect).await;
    server.create("after-rotation", json!({})).await;
    std::fs::remove_file(&file).unwrap();
    database.execute(&disconnect).await;
    server.create("without-the-file", json!({})).await;
    server.wait_for_log("the last database URL").await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_start_ends_if_the_database_falls_silent_after_the_connect() {
    let database = Database::postgres().await;
    Process::on(&database).await.stop().await;
    let proxy = Proxy::before(&database).await;
    // The lock holds the start at its first read of a table, until the proxy is silent.
    let mut holder = database.connect().await;
    sqlx::raw_sql("BEGIN; LOCK data_key")
        .execute(&mut holder)
        .await
        .unwrap();
    let mut start = command(&proxy.database)
        .stderr(std::process::Stdio::null())
        .spawn()
        .unwrap();
    let mut watcher = database.connect().await;
    let waiting = "SELECT 1 FROM pg_stat_activity WHERE datname = current_database() AND \
                   wait_event_type = 'Lock'";
    while sqlx::raw_sql(waiting)
        .fetch_all(&mut watcher)
        .await
        .unwrap()
        .is_empty()
        && start.try_wait().unwrap().is_none()
    {}
    proxy.set_silent(true);
    holder.close().await.unwrap();
    eventually("the start ends", async || {
        start.try_wait().unwrap().is_some()
    })
    .await;
    assert_eq!(start.wait().unwrap().code(), Some(1));
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_holder_that_stops_in_mid_read_loses_the_write_lock() {
    let database = Database::postgres().await;
    let proxy = Proxy::before(&database).await;
    proxy.fall_silent_after(1_000_000);
    let behind_proxy = Server::that_never_polls(proxy.database.clone()).await;
    behind_proxy.set_time(START).await;
    // More than the sockets can hold, for the next write to catch up on under the lock.
    database
        .execute(
            "INSERT INTO revisions VALUES (2, 'x');
             INSERT INTO records SELECT 'ballast', 'ballast:' || n, 2, repeat('x', 1000000)::bytea
             FROM generate_series(1, 30) AS n",
        )
        .await;
    let holder = "pg_locks JOIN pg_stat_activity USING (pid) WHERE locktype = 'advisory' AND \
                  datname = current_database()";
    let is_stuck = format!("{holder} AND wait_event = 'ClientWrite'");
    let (answer, ()) = tokio::join!(
        behind_proxy.post("", json!({ "id": "k" })),
        eventually("the server cannot send", async || database
            .count(&is_stuck)
            .await
            == 1),
    );
    answer.error(503, "unavailable");
    eventually("the lock is free", async || {
        database.count(holder).await == 0
    })
    .await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_slow_set_up_of_a_connection_is_no_failed_poll() {
    let database = Database::postgres().await;
    let proxy = Proxy::before(&database).await;
    let (writer, follower) = (
        Process::on(&database).await,
        Process::on(&proxy.database).await,
    );
    proxy.slow_down_set_up(Duration::from_millis(700));
    let others = "pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()";
    database
        .execute(&format!("SELECT pg_terminate_backend(pid) FROM {others}"))
        .await;
    writer.create("k", json!({})).await;
    eventually("the change arrives", async || {
        follower.get("k").await.status == 200
    })
    .await;
    assert!(!follower.stop().await.contains("cannot follow"));
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_restore_waits_for_a_pipe_that_stalls() {
    let database = Database::postgres().await;
    let backup = std::fs::read(in_repository("tests/fixtures/format-1/backup")).unwrap();
    let (first_half, second_half) = backup.split_at(backup.len() / 2);
    let mut restore = command(&database);
    restore
        .args(["restore", "/dev/stdin"])
        .stdin(std::process::Stdio::piped());
    let mut restore = restore.stdout(std::process::Stdio::null()).spawn().unwrap();
    let mut pipe = restore.stdin.take().unwrap();
    pipe.write_all(first_half).unwrap();
    let stalled = "pg_stat_activity WHERE datname = current_database()
        AND state = 'idle in transaction' AND state_change < now() - interval '6 s'";
    eventually("it has waited long", async || {
        database.count(stalled).await == 1
    })
    .await;
    pipe.write_all(second_half).unwrap();
    drop(pipe);
    assert!(restore.wait().unwrap().success());
}
