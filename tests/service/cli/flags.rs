//! Flags and variables as deployment tools really write them.

use crate::access::oidc_roles::AUDIENCE;
use crate::support::*;

#[tokio::test]
async fn an_empty_variable_beside_its_filled_twin_is_unset() {
    let database = Database::sqlite();
    std::fs::write(database.path("key"), SEALING_KEY).unwrap();
    let twins = [
        ("POLICY_KEYS_SEALING_KEY", ""),
        ("POLICY_KEYS_SEALING_KEY_FILE", "key\n"),
        ("POLICY_KEYS_MASTER_KEY_FILE", ""),
    ];
    let _server = Process::start(command(&database).envs(twins)).await;
    assert_eq!(run(command(&database).arg("recover")).ok(), MASTER_KEY);
    run(command(&database)
        .arg("sign")
        .env("POLICY_KEYS_API_KEY", " "))
    .ok();
    run(command(&database)
        .arg("sign")
        .env("POLICY_KEYS_API_KEY_FILE", ""))
    .ok();
    run(command(&database).env("POLICY_KEYS_SEALING_KEY_FILE", "key")).fails("both");

    let other = Database::sqlite();
    Process::start(command(&other).env("POLICY_KEYS_MASTER_KEY", "")).await;
    assert_eq!(run(command(&other).arg("recover")).ok().len(), 52);
}

#[test]
fn an_empty_sealing_key_or_database_url_is_refused_and_nothing_is_made() {
    let database = Database::sqlite();
    for variable in [
        "SEALING_KEY",
        "SEALING_KEY_FILE",
        "DATABASE_URL",
        "DATABASE_URL_FILE",
    ] {
        let mut serve = command(&database);
        if variable.starts_with("SEALING") {
            serve.env_remove("POLICY_KEYS_SEALING_KEY");
        }
        run(serve.env(format!("POLICY_KEYS_{variable}"), "")).fails("set but empty");
        assert!(!database.data_dir().exists());
    }
    let both = run(command(&database).args(["--database-url", "a", "--database-url-file", "b"]));
    assert_eq!(both.code, Some(2));
}

#[tokio::test]
async fn every_value_is_trimmed() {
    let issuers_data = Database::sqlite();
    let issuer = Process::on(&issuers_data).await;
    let claims = json!({ "claims": { "aud": AUDIENCE, "roles": ["Reader"] } });
    let token = issuer.post("default/sign", claims).await.ok();
    let database = Database::new().await;
    let mut serve = command(&database);
    let issuer_url = format!("{}/oidc/default", issuer.url);
    let settings = [
        ("LISTEN", "127.0.0.1:0"),
        ("DATA_DIR", "data"),
        ("PUBLIC_URL", "https://keys.example"),
        ("MAX_STALENESS", "60"),
        ("OIDC_ISSUER", &issuer_url),
        ("OIDC_AUDIENCE", AUDIENCE),
        ("DISABLE_API_KEYS", "true"),
        ("LOG_LEVEL", "info"),
        ("TLS_CERT", ""),
    ];
    let url = database.url.as_deref().map(|url| ("DATABASE_URL", url));
    for (name, value) in settings.into_iter().chain(url) {
        serve.env(format!("POLICY_KEYS_{name}"), format!(" {value}\r\n"));
    }
    let server = Process::start(&mut serve).await;
    let keyset = server
        .with_bearer(token["token"].text())
        .get("default")
        .await
        .ok();
    assert_eq!(keyset["issuer"], "https://keys.example/oidc/default");
    assert_eq!(run(command(&database).arg("recover")).ok(), MASTER_KEY);
}

#[tokio::test]
async fn an_unknown_variable_is_named_without_its_value() {
    let database = Database::sqlite();
    let variables = [
        ("POLICY_KEYS_DB_URL", "postgres://user:hunter2@db/keys"),
        ("POLICY_KEYS_URL", "for the other commands"),
        ("POLICY_KEYS_SERVICE_HOST", "10.0.0.1"),
        ("POLICY_KEYS_SERVICE_PORT_HTTP", "8080"),
        ("POLICY_KEYS_PORT", "tcp://10.0.0.1:8080"),
        ("POLICY_KEYS_PORT_8080_TCP_ADDR", "10.0.0.1"),
    ];
    let server = Process::start(command(&database).envs(variables)).await;
    let warnings = server.logged("no setting has this variable, so it has no effect");
    assert_eq!(json!(warnings).each("variable"), ["'POLICY_KEYS_DB_URL'"]);
    assert!(!server.output().contains("hunter2"));
    let signed = run(command(&database)
        .arg("sign")
        .env("POLICY_KEYS_PORT", "8080"));
    assert!(signed.stderr.contains("'POLICY_KEYS_PORT'") && signed.code == Some(0));
}

#[tokio::test]
async fn a_quoted_sealing_key_opens_the_data_and_a_cut_one_gets_no_advice_to_replace_it() {
    let database = Database::sqlite();
    Process::on(&database).await.stop().await;
    let recover = |key: String| {
        run(command(&database)
            .arg("recover")
            .env("POLICY_KEYS_SEALING_KEY", key))
    };
    assert_eq!(recover(format!("\"{SEALING_KEY}\"")).ok(), MASTER_KEY);
    assert!(
        !recover(SEALING_KEY[1..].to_owned())
            .fails("32 bytes")
            .contains("openssl")
    );
}

#[tokio::test]
async fn listen_takes_a_port_alone_or_after_a_colon() {
    let database = Database::sqlite();
    let server = Process::start(command(&database).args(["--listen", "0"])).await;
    assert!(
        server.logged("listening")[0]["url"]
            .text()
            .starts_with("http://127.0.0.1:")
    );
    server.stop().await;
    run(command(&database).args(["--listen", ":0"])).fails("--public-url");
    run(command(&database).args(["--listen", "localhost"])).fails("HOST:PORT");
    let flags = ["--listen", ":0", "--public-url", "https://keys.example"];
    let server = Process::start(command(&database).args(flags)).await;
    assert_eq!(
        server
            .verdict("default", &run(command(&database).arg("sign")).ok())
            .await,
        "valid"
    );
}

#[tokio::test]
async fn sighup_does_not_stop_the_service() {
    let database = Database::sqlite();
    let server = Process::on(&database).await;
    server.signal(rustix::process::Signal::HUP);
    server.wait_for_log("SIGHUP").await;
    server.sign("default").await;
    server.stop().await;
}
