//! OAuth's `client_credentials` grant, at `/v1/keysets/{id}/token`.

use crate::support::*;

const ASSERTION: &str =
    "client_assertion_type=urn:ietf:params:oauth:client-assertion-type:jwt-bearer&client_assertion";

async fn signing_server() -> Server {
    let server = Server::with_keyset(json!({})).await;
    server.generate("k", json!({ "kid": "a" })).await;
    server
}

/// Limits that set `sub`, and have these rules too.
fn limits(claims: Value) -> Value {
    json!({ "claims": json!({ "sub": { "value": "billing" } }).with(claims) })
}

fn claims_of(answer: Answer) -> Value {
    token_part(answer.ok()["access_token"].text(), 1)
}

#[track_caller]
fn refused(answer: Answer, status: u16, error: &str, cause: &str) {
    assert_eq!(
        (answer.status, answer.json["error"].as_str()),
        (status, Some(error)),
        "{}",
        answer.text
    );
    assert_eq!(
        answer.headers.contains_key("www-authenticate"),
        status == 401
    );
    let description = answer.json["error_description"].text();
    assert!(
        description.contains(cause),
        "{description:?} does not name {cause:?}"
    );
    assert!(
        description
            .chars()
            .all(|c| matches!(c, ' '..='~') && !"\"\\".contains(c)),
        "{description}"
    );
}

#[tokio::test]
async fn the_limits_are_the_template_of_the_token() {
    let server = signing_server().await;
    let rules = json!({
        "aud": { "oneOf": ["orders"] },
        "scope": { "oneOf": ["read", "write", "admin.*"] },
        "tenant": { "value": 7 },
        "name": {},
    });
    let limits =
        limits(rules).with(json!({ "types": ["at+jwt", "JWT"], "maxLifetimeSeconds": 300 }));
    let client = server.with_new_key(json!({ "limits": limits })).await;
    let answer = client
        .token("k", "client_id=admin&name=x&name=y&scope=")
        .await;
    assert_eq!(answer.header("cache-control"), "no-store");
    let response = answer.ok();
    let token = response["access_token"].text();
    assert_eq!(
        response,
        json!({ "access_token": token, "token_type": "Bearer", "expires_in": 300, "scope": "read write" })
    );
    assert!(verifies_from(&server.jwks("k").await, token));
    assert_eq!(token_part(token, 0)["typ"], "at+jwt");
    assert_eq!(
        token_part(token, 1),
        json!({
            "sub": "billing", "aud": "orders", "scope": "read write", "tenant": 7,
            "iss": format!("{}/oidc/k", server.url), "iat": START, "exp": START + 300,
        })
    );
}

#[tokio::test]
#[rustfmt::skip]
async fn scope_and_audience_are_chosen_within_the_limits() {
    let server = signing_server().await;
    let cases = [
        ("aud", json!({"oneOf": ["a", "b*"]}), "audience=a&resource=a", Ok(json!("a"))),
        ("aud", json!({"oneOf": ["a", "b*"]}), "audience=b1&resource=a&audience=", Ok(json!(["b1", "a"]))),
        ("aud", json!({"oneOf": ["a", "b*"]}), "resource=c%22%C3%A9", Err("invalid_target")),
        ("aud", json!({"oneOf": ["a", "b*"]}), "", Err("invalid_target")),
        ("aud", json!({"oneOf": ["b*"]}), "", Err("invalid_target")),
        ("aud", json!({"oneOf": ["a"], "optional": true}), "", Ok(Value::Null)),
        ("aud", json!({"value": ["a", "b"]}), "audience=b&audience=a", Ok(json!(["a", "b"]))),
        ("aud", json!({"value": ["a", "b"]}), "audience=a", Err("invalid_target")),
        ("aud", json!({}), "audience=https%3A%2F%2Fx%2F", Ok(json!("https://x/"))),
        ("name", json!({}), "audience=a", Err("invalid_target")),
        ("scope", json!({"oneOf": ["r", "w.*"]}), "scope=w.1+r", Ok(json!("w.1 r"))),
        ("scope", json!({"oneOf": ["r", "w.*"]}), "scope=w.1%09x", Err("invalid_scope")),
        ("scope", json!({"oneOf": ["w.*"]}), "", Err("invalid_scope")),
        ("scope", json!({"value": "r w"}), "scope=w%20r", Ok(json!("r w"))),
        ("scope", json!({"value": "r w"}), "scope=r", Err("invalid_scope")),
        ("name", json!({}), "scope=r", Err("invalid_scope")),
        ("tenant", json!({"oneOf": ["a", "a"]}), "tenant=b&client_id=%E9", Ok(json!("a"))),
        ("tenant", json!({"oneOf": ["a", "b"]}), "tenant=b", Err("unauthorized_client")),
        ("sub", json!({"oneOf": ["a"]}), "", Err("unauthorized_client")),
    ];
    for (name, rule, form, expected) in cases {
        let client = server.with_new_key(json!({ "limits": limits(json!({ name: rule })) })).await;
        let answer = client.token("k", form).await;
        match expected {
            Ok(claim) => assert_eq!(claims_of(answer)[name], claim, "{rule} {form}"),
            Err(error) => refused(answer, 400, error, "limits"),
        }
    }
    refused(server.token("k", "").await, 400, "unauthorized_client", "--sub");
}

#[tokio::test]
async fn the_credential_is_taken_wherever_a_client_puts_it() {
    let (server, issuer) = (signing_server().await, Issuer::start().await);
    let key = server.new_key(json!({ "limits": limits(json!({})) })).await;
    let rule = issuer.rule(json!({ "limits": { "claims": { "sub": { "from": "sub" } } } }));
    server.put_rule("jobs", rule).await.expect(201);
    let (nobody, token) = (server.anonymous(), issuer.token(json!({})));
    let basic = async |password: &str, more: &str| {
        let request = nobody
            .request("POST", "k/token")
            .basic_auth("urn:any", Some(password));
        Answer::of(request.body(format!("grant_type=client_credentials&{more}"))).await
    };
    for (secret, subject) in [(&key, "billing"), (&token, "job:1")] {
        let answers = [
            basic(secret, "").await,
            basic(&format!("{secret}%0A"), &format!("client_secret={secret}")).await,
            basic("", &format!("client_secret=+{secret}%0D%0A")).await,
            server
                .with_bearer(secret)
                .token("k", "client_secret=")
                .await,
        ];
        for answer in answers {
            assert_eq!(claims_of(answer)["sub"], subject);
        }
    }
    assert_eq!(
        claims_of(nobody.token("k", &format!("{ASSERTION}={token}")).await)["sub"],
        "job:1"
    );

    refused(
        basic(&key, &format!("client_secret={token}")).await,
        400,
        "invalid_request",
        "differ",
    );
    refused(
        nobody.token("k", &format!("{ASSERTION}={key}")).await,
        401,
        "invalid_client",
        "client_secret",
    );
    refused(
        nobody
            .token("k", &format!("client_assertion={token}"))
            .await,
        400,
        "invalid_request",
        "client_assertion_type",
    );
    refused(
        nobody.token("k", "").await,
        401,
        "invalid_client",
        "no credential",
    );
    refused(basic("wrong", "").await, 401, "invalid_client", "wrong");
    refused(
        server.with_key(&key).token("missing", "").await,
        401,
        "invalid_client",
        "",
    );
    let of_another = server.with_key(&server.access_key("keyset=default").await);
    refused(of_another.token("k", "").await, 401, "invalid_client", "");
}

#[tokio::test]
async fn a_bad_request_says_what_to_change_and_no_secret_is_logged() {
    let database = Database::sqlite();
    let server = Process::start(command(&database).env("POLICY_KEYS_SIGNING_LOG", "-")).await;
    let key = server.new_key(json!({ "limits": limits(json!({})) })).await;
    let client = server.with_key(&key);
    let grant = "grant_type=client_credentials";
    let cases = [
        (
            "",
            String::new(),
            "invalid_request",
            "'grant_type' is missing",
        ),
        (
            &format!("?{grant}")[..],
            String::new(),
            "invalid_request",
            "in the body",
        ),
        (
            &format!("?client_secret={key}"),
            grant.to_owned(),
            "invalid_request",
            "in the URL",
        ),
        (
            "",
            format!("grant_type={key}"),
            "unsupported_grant_type",
            grant,
        ),
        (
            "",
            format!("{grant}&{grant}"),
            "invalid_request",
            "repeated",
        ),
        ("", format!("{grant}&scope=%FF"), "invalid_request", "UTF-8"),
        (
            "",
            json!({ "client_secret": key }).to_string(),
            "invalid_request",
            "form",
        ),
    ];
    for (query, body, error, cause) in cases {
        let answer = client
            .post_raw(&format!("default/token{query}"), body)
            .await;
        assert!(!answer.text.contains(&key));
        refused(answer, 400, error, cause);
    }
    refused(
        client.get("default/token").await,
        405,
        "invalid_request",
        "POST",
    );
    for as_saved in [format!("\u{feff}{grant}\r\n"), format!("&{grant}&&x")] {
        client.post_raw("default/token", as_saved).await.ok();
    }

    let output = server.stop().await;
    assert!(!output.contains(&key));
    assert_eq!(output.matches(r#""sub":"billing""#).count(), 2);
}

#[tokio::test]
async fn it_shares_the_budget_of_sign_and_reports_a_keyset_that_cannot_sign() {
    let server = signing_server().await;
    let client = server
        .with_new_key(json!({ "limits": limits(json!({})).with(json!({ "perSecond": 1 })) }))
        .await;
    client.post("k/sign", json!({ "claims": {} })).await.ok();
    let answer = client.token("k", "").await;
    assert_eq!(answer.header("retry-after"), "1");
    refused(answer, 429, "temporarily_unavailable", "");

    server.tick(5);
    server
        .create(
            "enc",
            json!({ "rotation": { "everySeconds": DAY, "alg": "dir" } }),
        )
        .await;
    refused(
        client.token("enc", "").await,
        400,
        "unauthorized_client",
        "enc",
    );
    server.set_status("k", "a", "disabled").await;
    refused(
        client.token("k", "").await,
        503,
        "temporarily_unavailable",
        "",
    );
    server.delete("k").await.expect(204);
    refused(client.token("k.bak", "").await, 401, "invalid_client", "");

    let discovery = async |id| {
        server
            .get(&format!("/oidc/{id}/.well-known/openid-configuration"))
            .await
            .ok()
    };
    let signing = discovery("default").await;
    assert_eq!(
        signing["token_endpoint"],
        format!("{}/v1/keysets/default/token", server.url)
    );
    assert_eq!(
        signing["grant_types_supported"],
        json!(["client_credentials"])
    );
    assert_eq!(
        signing["token_endpoint_auth_methods_supported"],
        json!(["client_secret_basic", "client_secret_post"])
    );
    assert_eq!(discovery("enc").await.get("token_endpoint"), None);
}
