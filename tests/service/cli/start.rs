//! The real binary: its configuration, first start, secrecy and stop.

use std::os::unix::fs::PermissionsExt;

use crate::support::*;

#[tokio::test]
async fn a_first_start_needs_no_configuration_and_survives_kill_9() {
    let database = Database::sqlite();
    let bare = || {
        let mut command = command(&database);
        command
            .env_remove("POLICY_KEYS_SEALING_KEY")
            .env_remove("POLICY_KEYS_MASTER_KEY");
        command
    };
    let server = Process::start(&mut bare()).await;
    let master_key = run(bare().arg("recover")).ok();
    assert!(master_key.len() == 52 && master_key.bytes().all(|byte| byte.is_ascii_alphanumeric()));
    let api = server.with_key(&master_key);
    let default = api.get("default").await.ok();
    assert_eq!(
        default["rotation"],
        json!({
            "everySeconds": 90 * DAY,
            "use": "sig",
            "kty": "RSA",
            "alg": "RS256",
            "size": 2048,
        })
    );
    assert_eq!(
        default["keys"][1]["nbf"].int() - default["keys"][0]["nbf"].int(),
        90 * DAY
    );
    let token = api.sign("default").await;

    let mode = |path: &std::path::Path| path.metadata().unwrap().permissions().mode() & 0o777;
    assert_eq!(mode(&database.data_dir()), 0o700);
    assert!(
        database
            .data_dir()
            .read_dir()
            .unwrap()
            .all(|file| mode(&file.unwrap().path()) == 0o600)
    );
    let hints = server.wait_for_log(r#""message":"ready""#).await;
    assert!(
        hints["access_key"].text().ends_with("policy-keys recover")
            && hints["console"].text().starts_with(&server.url)
    );
    let trial = run(bare().args(hints["try"].text().split(' ').skip(1))).ok();
    assert_eq!(api.verdict("default", &trial).await, "valid");
    assert!(!server.output().contains(&master_key));

    drop(server);
    let server =
        Process::start(bare().env("POLICY_KEYS_MASTER_KEY", "read on the first start only")).await;
    assert!(verifies_from(&server.jwks("default").await, &token));
    assert_eq!(
        server.with_key(&master_key).get("default").await.ok()["keys"],
        default["keys"]
    );
}

#[tokio::test]
async fn a_wrong_or_missing_sealing_key_stops_the_start_and_changes_nothing() {
    let database = Database::new().await;
    Process::on(&database).await.stop().await;
    let before = database.dump().await;
    run(command(&database).env("POLICY_KEYS_SEALING_KEY", base64([9; 32])))
        .fails("sealing key is wrong");
    run(command(&database).env_remove("POLICY_KEYS_SEALING_KEY")).fails("sealing key is missing");
    run(command(&database).env("POLICY_KEYS_SEALING_KEY", "abcd")).fails("32 bytes");
    assert!(database.dump().await == before && !database.data_dir().join("sealing.key").exists());

    // The same key in base64, as PowerShell would write it to a file.
    let text = format!("\u{feff}{}\r\n", base64(hex::decode(SEALING_KEY).unwrap()));
    std::fs::write(
        database.path("key"),
        text.encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>(),
    )
    .unwrap();
    let server = Process::start(
        command(&database)
            .env_remove("POLICY_KEYS_SEALING_KEY")
            .env("POLICY_KEYS_SEALING_KEY_FILE", "key"),
    )
    .await;
    server.sign("default").await;
}

#[tokio::test]
async fn a_bad_configuration_is_named_and_stores_nothing() {
    let database = Database::sqlite();
    for (arguments, cause) in [
        (&["--listen", "0.0.0.0:0"][..], "--public-url"),
        (&["--public-url", "keys.example"], "--public-url"),
        (&["--tls-cert", "missing.pem"], "--tls-key"),
        (
            &["--tls-cert", "missing.pem", "--tls-key", "missing.pem"],
            "--tls-cert",
        ),
        (&["--disable-api-keys"], "no way in"),
        (
            &[
                "--oidc-issuer",
                "http://login.example",
                "--oidc-audience",
                "a",
            ],
            "https",
        ),
        (
            &["--database-url", "mysql://user:hunter2@127.0.0.1:1/x"],
            "postgres://",
        ),
        (
            &["--database-url", "postgres://user:hunter2@127.0.0.1:1/x"],
            "database failed",
        ),
        (&["recover"], "no database"),
        (
            &["recover", "postgres://user:hunter2@127.0.0.1:1/x"],
            "unexpected argument",
        ),
        (&["--database-url", ""], "postgres://"),
    ] {
        assert!(
            !run(command(&database).args(arguments))
                .fails(cause)
                .contains("hunter2")
        );
        assert!(!database.data_dir().exists());
    }
    assert!(
        !run(command(&database)
            .arg("--help")
            .env("POLICY_KEYS_DATABASE_URL", "hunter2"))
        .ok()
        .contains("hunter2")
    );
    run(command(&database).env("POLICY_KEYS_MASTER_KEY", "short")).fails("32 or more");
    let unset = [
        "POLICY_KEYS_OIDC_ISSUER",
        "POLICY_KEYS_TLS_CERT",
        "POLICY_KEYS_PUBLIC_URL",
    ]
    .map(|name| (name, ""));
    Process::start(command(&database).envs(unset))
        .await
        .get("default")
        .await
        .ok();
}

#[tokio::test]
async fn processes_that_start_together_on_one_data_dir_agree_on_one_sealing_key() {
    let database = Database::sqlite();
    let start =
        async |_| Process::start(command(&database).env_remove("POLICY_KEYS_SEALING_KEY")).await;
    let servers = futures_util::future::join_all((0..4).map(start)).await;
    for server in &servers {
        assert!(verifies_from(
            &servers[0].jwks("default").await,
            &server.sign("default").await
        ));
    }
}

#[tokio::test]
async fn listening_beyond_loopback_without_tls_is_warned_of() {
    let database = Database::sqlite();
    let server = Process::start(command(&database).args([
        "serve",
        "--listen",
        "0.0.0.0:0",
        "--public-url",
        "https://keys.example/base/",
    ]))
    .await;
    assert_eq!(server.wait_for_log("without TLS").await["level"], "WARN");
    assert_eq!(
        server.get("default").await.ok()["issuer"],
        "https://keys.example/base/oidc/default"
    );
}

#[tokio::test]
async fn no_secret_can_be_found_in_the_database_a_backup_the_log_or_the_metrics() {
    let database = Database::new().await;
    let server = Process::start(command(&database).args(["--log-level", "trace"])).await;
    server.create("secret", json!({})).await;
    server
        .post("secret/uploadSecret", json!({ "use": "sig", "k": SECRET }))
        .await
        .ok();
    server.create("pair", json!({})).await;
    server
        .post("pair/uploadPkcs12", upload_of("openssl-default.p12"))
        .await
        .ok();
    server
        .post("pair/uploadPkcs12", upload_of("cut-nss.p12"))
        .await
        .expect(400);
    server.sign("pair").await;
    server.delete("secret").await.expect(204);

    let access_keys = server.get("/v1/access-keys").await.ok();
    let mut seen = Vec::new();
    for key in access_keys["value"]
        .each("key")
        .into_iter()
        .filter(|key| key.len() == 52)
    {
        for path in [
            format!("pair/getActiveKey?api-key={key}"),
            key.to_owned(),
            format!("pair/keys/{key}"),
            format!("/{key}"),
            format!("/oidc/{key}/.well-known/jwks.json"),
        ] {
            seen.extend(server.get(&path).await.text.bytes());
        }
    }
    run(command(&database).args(["backup", "backup"])).ok();
    seen.extend(std::fs::read(database.path("backup")).unwrap());
    seen.extend(
        server
            .get("/metrics")
            .await
            .text
            .bytes()
            .chain(server.get("/v1/audit").await.text.bytes())
            .chain(server.get("").await.text.bytes()),
    );
    seen.extend(database.dump().await);
    seen.extend(server.stop().await.bytes());

    let private = fixture_json("rsa.jwk");
    let mut secrets: Vec<Vec<u8>> = access_keys["value"]
        .each("key")
        .into_iter()
        .chain([SECRET, PASSWORD, SEALING_KEY, "tester:tester"])
        .map(Vec::from)
        .collect();
    secrets.extend([
        decode(private["d"].text()),
        decode(private["p"].text()),
        hex::decode(SEALING_KEY).unwrap(),
    ]);
    let seen: std::collections::HashSet<&[u8]> = seen.windows(11).collect();
    assert!(
        seen.contains(&b"keyset.dele"[..]),
        "the search can find what is there"
    );
    for secret in secrets {
        // Base64 spells the same bytes in three ways, depending on where they start.
        let encoded = (0..3)
            .flat_map(|skip| [base64(&secret[skip..]), base64url(&secret[skip..])])
            .chain([hex::encode(&secret)]);
        for form in encoded.map(Vec::from).chain([secret.clone()]) {
            assert!(
                !seen.contains(&form[..11]),
                "{}",
                String::from_utf8_lossy(&form)
            );
        }
    }
}

#[tokio::test]
async fn the_log_is_json_with_request_ids_and_a_flood_of_refusals_is_counted_not_logged() {
    let database = Database::new().await;
    let server = Process::on(&database).await;
    let id = server
        .post("", json!({ "id": "k" }))
        .await
        .header("request-id")
        .to_owned();
    let stranger = server.with_key("wrong");
    futures_util::future::join_all((0..300).map(|_| stranger.get("k"))).await;
    assert_eq!(
        server.metric(r#"refusals_total{status="403"}"#).await,
        Some(300.0)
    );
    assert_eq!(
        server
            .metric(r#"requests_total{operation="createKeyset",status="201"}"#)
            .await,
        Some(1.0)
    );
    assert_eq!(
        server
            .metric(r#"request_duration_seconds_count{operation="getKeyset"}"#)
            .await,
        Some(300.0)
    );

    let log: Vec<Value> = server
        .stop()
        .await
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    assert!(log.iter().any(|line| line["request_id"] == id
        && line["status"] == 201
        && line["actor"] == "master:_master"));
    assert!(
        log.iter()
            .any(|line| line["span"]["request_id"] == id && line["action"] == "keyset.create")
    );
    assert!(
        (1..300).contains(
            &log.iter()
                .filter(|line| line["message"] == "request refused")
                .count()
        )
    );
}

#[tokio::test]
async fn sigterm_lets_a_request_in_flight_finish() {
    let database = Database::new().await;
    let server = Process::on(&database).await;
    let address = server.url.trim_start_matches("http://").to_owned();
    let held = server.hold("/v1/keysets", r#"{"id":"late"}"#).await;

    server.signal(rustix::process::Signal::TERM);
    eventually("new connections are refused", async || {
        tokio::net::TcpStream::connect(&address).await.is_err()
    })
    .await;
    assert_eq!(held.finish().await, 201);
    server.wait_for_clean_stop().await;
    Process::on(&database).await.get("late").await.ok();
}
