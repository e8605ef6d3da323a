//! `--oidc-issuer`: bearer tokens that act by their `roles` claim.

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

use crate::support::*;

pub const AUDIENCE: &str = "api://policy-keys";

/// A real issuer: a second instance of the service, with data of its own.
pub struct Login {
    pub server: Server,
    pub issuer: String,
}

impl Login {
    pub async fn start() -> Self {
        let server = Server::with_keyset(json!({ "exportable": true })).await;
        server.generate("k", json!({ "nbf": START })).await;
        Self {
            issuer: format!("{}/oidc/k", server.url),
            server,
        }
    }

    /// An owner's token, unless `claims` say otherwise.
    pub async fn token(&self, claims: Value) -> String {
        let claims = json!({ "sub": "ada", "aud": AUDIENCE, "roles": ["Owner"] }).with(claims);
        self.server
            .post("k/sign", json!({ "claims": claims }))
            .await
            .ok()["token"]
            .text()
            .to_owned()
    }

    async fn relying_server(&self) -> Server {
        Server::on(Database::new().await, START, Some((&self.issuer, AUDIENCE))).await
    }
}

#[tokio::test]
async fn a_token_must_be_the_issuers_meant_for_us_and_current() {
    let login = Login::start().await;
    let server = login.relying_server().await;
    let owner = login
        .token(json!({ "sub": "ada\u{0}\nlovelace", "aud": ["other", AUDIENCE], "roles": "Owner" }))
        .await;
    server.with_bearer(&owner).create("k", json!({})).await;
    assert_eq!(
        server.get("/v1/audit").await.ok()["value"][0]["actor"],
        "oidc:adalovelace"
    );

    let claims = owner.split('.').nth(1).unwrap();
    let endless = json!({ "payload": base64url(json!({
        "iss": login.issuer,
        "aud": AUDIENCE,
        "roles": ["Owner"],
    }).to_string()) });
    let another_keys = login
        .server
        .post("default/sign", json!({ "payload": claims }))
        .await
        .ok();
    for token in [
        login.token(json!({ "aud": "other" })).await,
        login.token(json!({ "iss": "https://other.example" })).await,
        login.token(json!({ "exp": START })).await,
        login.token(json!({ "nbf": START + HOUR })).await,
        login.server.post("k/sign", endless).await.ok()["token"]
            .text()
            .to_owned(),
        another_keys["token"].text().to_owned(),
        format!("{}.{claims}.", base64url(r#"{"alg":"none"}"#)),
        "a.b.c".to_owned(),
    ] {
        server
            .with_bearer(&token)
            .get("k")
            .await
            .error(401, "unauthenticated");
    }
}

#[tokio::test]
async fn a_token_is_known_by_its_shape_however_its_header_is_spaced() {
    let login = Login::start().await;
    let server = login.relying_server().await;
    let claims = login.token(json!({})).await;
    let message = format!(
        "{}.{}",
        base64url(r#"{ "alg": "ES256" }"#),
        claims.split('.').nth(1).unwrap()
    );
    let private = login
        .server
        .post("k/exportActiveKey", Value::Null)
        .await
        .ok();
    let [d, x, y] = ["d", "x", "y"].map(|name| decode(private[name].text()));
    let ecdsa = &aws_lc_rs::signature::ECDSA_P256_SHA256_FIXED_SIGNING;
    let key = aws_lc_rs::signature::EcdsaKeyPair::from_private_key_and_public_key(
        ecdsa,
        &d,
        &[vec![4], x, y].concat(),
    );
    let signature = key
        .unwrap()
        .sign(&aws_lc_rs::rand::SystemRandom::new(), message.as_bytes());
    let token = format!("{message}.{}", base64url(signature.unwrap()));

    let mut list = command(&server.database);
    list.args(["keyset", "list", "--url", &server.url])
        .env("POLICY_KEYS_API_KEY", token);
    let listed = tokio::task::spawn_blocking(move || run(&mut list)).await;
    assert!(listed.unwrap().ok().contains("default"));
}

#[tokio::test]
async fn a_master_key_that_looks_like_a_token_is_still_a_key() {
    let key = "correct-horse.battery-staple.and-some-more";
    let database = Database::sqlite();
    let server = Process::start(command(&database).env("POLICY_KEYS_MASTER_KEY", key)).await;
    server.with_bearer(key).get("default").await.ok();
    run(command(&database).args(["access-key", "list"])).ok();
}

#[tokio::test]
async fn roles_follow_the_issuers_rotation_and_unknown_kids_cannot_flood_it() {
    let login = Login::start().await;
    let server = login.relying_server().await;
    let status = async |token: &str| server.with_bearer(token).get("default").await.status;
    let old = login.token(json!({})).await;
    assert_eq!(status(&old).await, 200);

    server.set_time(START + 10).await;
    login
        .server
        .post("k/rotate", json!({ "revoke": true }))
        .await
        .ok();
    assert_eq!(status(&login.token(json!({})).await).await, 200);

    let fetches = async || {
        login
            .server
            .metric(r#"requests_total{operation="jwks",status="200"}"#)
            .await
            .unwrap()
    };
    let before = fetches().await;
    for _ in 0..30 {
        assert_eq!(status(&old).await, 401);
    }
    assert_eq!(fetches().await, before);
    server.set_time(START + 20).await;
    assert_eq!((status(&old).await, fetches().await), (401, before + 1.0));

    let token = login.token(json!({})).await;
    login.server.stop().await;
    assert_eq!(status(&token).await, 200, "cached keys outlast the issuer");
}

#[tokio::test]
async fn a_token_signed_by_a_key_that_we_hold_in_any_state_grants_nothing() {
    let login = Login::start().await;
    let server = login.relying_server().await;
    let owner = server.with_bearer(&login.token(json!({})).await);
    server.create("public", login.server.jwks("k").await).await;
    owner.get("default").await.ok();

    let private = login
        .server
        .post("k/exportActiveKey", Value::Null)
        .await
        .ok();
    for id in ["one", "two"] {
        server
            .create(
                id,
                json!({ "keys": [private.with(json!({ "status": "disabled", "kid": id }))] }),
            )
            .await;
    }
    for name in ["one", "one.bak", "two", "two.bak"] {
        owner.get("default").await.error(403, "forbidden");
        server.delete(name).await.expect(204);
    }
    owner.get("default").await.ok();
}

/// The URL of an issuer that gives every request this answer, and then keeps the connection open.
async fn issuer_answering(answer: Vec<u8>) -> String {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((connection, _)) = listener.accept().await {
            let answer = answer.clone();
            tokio::spawn(async move {
                // A client drops a connection that speaks before it was asked.
                let mut request = BufReader::new(connection).lines();
                while request
                    .next_line()
                    .await
                    .is_ok_and(|line| line.is_some_and(|line| !line.is_empty()))
                {}
                request.get_mut().write_all(&answer).await.ok();
                std::future::pending::<()>().await;
            });
        }
    });
    url
}

#[tokio::test]
async fn an_issuer_that_hangs_or_never_stops_talking_holds_up_no_access_key() {
    let flood = [&b"HTTP/1.1 200 OK\r\n\r\n"[..], &vec![b' '; 3 << 20]].concat();
    for (answer, cause) in [
        (Vec::new(), "no answer in time"),
        (flood, "more than 1 MiB"),
    ] {
        let issuer = issuer_answering(answer).await;
        let database = Database::new().await;
        let server = Process::start(command(&database).args([
            "--oidc-issuer",
            &issuer,
            "--oidc-audience",
            AUDIENCE,
        ]))
        .await;
        let claims = json!({ "claims": { "iss": issuer, "aud": AUDIENCE } });
        let signed = server.post("default/sign", claims).await.ok();
        server
            .with_bearer(signed["token"].text())
            .get("default")
            .await
            .error(503, "unavailable");
        server.wait_for_log(cause).await;
    }
}

#[tokio::test]
async fn disabling_api_keys_leaves_roles_as_the_only_way_in_until_the_next_start() {
    let (login_data, database) = (Database::new().await, Database::new().await);
    let login = Process::on(&login_data).await;
    let token = login
        .post(
            "default/sign",
            json!({ "claims": { "aud": AUDIENCE, "roles": ["Reader"] } }),
        )
        .await
        .ok();
    let issuer = format!("{}/oidc/default", login.url);
    let variables = [
        ("POLICY_KEYS_OIDC_ISSUER", issuer.as_str()),
        ("POLICY_KEYS_OIDC_AUDIENCE", AUDIENCE),
        ("POLICY_KEYS_DISABLE_API_KEYS", "1"),
    ];
    let server = Process::start(command(&database).envs(variables)).await;
    server.get("default").await.error(403, "forbidden");
    server
        .with_bearer(token["token"].text())
        .get("default")
        .await
        .ok();
    server.stop().await;
    Process::on(&database).await.get("default").await.ok();
}

#[tokio::test]
async fn an_admin_cannot_become_an_owner_through_a_jwks_that_this_service_publishes() {
    let (login, database) = (Login::start().await, Database::new().await);
    // The service is told that the other instance's address is its own, as behind one load
    // balancer.
    let flags = [
        "--public-url",
        &login.server.url,
        "--oidc-issuer",
        &login.issuer,
        "--oidc-audience",
        AUDIENCE,
    ];
    let server = Process::start(command(&database).args(flags)).await;
    let lasting = json!({
        "iss": login.issuer,
        "aud": AUDIENCE,
        "roles": ["Owner"],
        "exp": START + 9000 * DAY,
    });
    login.server.set_time(START + 9000 * DAY).await;
    server
        .with_bearer(&login.token(lasting).await)
        .get("default")
        .await
        .error(403, "forbidden");
}
