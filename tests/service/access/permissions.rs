//! Every route against every kind of caller. The expectations are written out here, apart from the
//! policy.

use std::collections::BTreeSet;

use crate::access::oidc_roles::{AUDIENCE, Login};
use crate::support::*;

const MASTERS: &str = "master Owner Contributor rule-Owner Owner-everywhere";
const ADMINS: &str = "admin secondary bearer-admin TrustFrameworkKeySet.ReadWrite.All \
                      rule-TrustFrameworkKeySet.ReadWrite.All";
const READERS: &str =
    "Reader TrustFrameworkKeySet.Read.All rule-Reader Reader-everywhere Auditor-everywhere";
const SIGNERS: &str = "host keyset expiring Signer Signer:b2c_1a_k rule-Signer rule-Signer:b2c_1a_k \
 Signer-everywhere Signer-inside";
const LIMITED: &str = "limited-host limited-keyset limited-rule";
/// Those who have a role, but none for the keyset that the calls are aimed at.
const OUTSIDERS: &str = "other-keyset Signer:default Signer:k rule-Signer:default Signer-outside";
const EVERYONE: &str = "everyone";

/// A role that is `-inside` has a scope which covers that keyset, and one that is `-outside` has another.
const TEAM_OWNER: &str = "Owner-inside";
const TEAM_READERS: &str = "Owner-inside Auditor-inside Reader-inside";
const ANY_TEAMS_OWNER: &str = "Owner-inside Owner-outside";
const ANY_AUDITOR: &str = "Auditor-everywhere Auditor-inside Auditor-outside";

const MANAGE: &[&str] = &[MASTERS, ADMINS, TEAM_OWNER];
const READ: &[&str] = &[MASTERS, ADMINS, READERS, TEAM_READERS];
const LIST: &[&str] = &[
    MASTERS,
    ADMINS,
    READERS,
    ANY_TEAMS_OWNER,
    ANY_AUDITOR,
    "Reader-inside Reader-outside",
];
const AUDIT: &[&str] = &[MASTERS, ADMINS, ANY_TEAMS_OWNER, ANY_AUDITOR];
const READ_CREDENTIALS: &[&str] = &[MASTERS, ANY_TEAMS_OWNER, ANY_AUDITOR];
const CHANGE_CREDENTIALS: &[&str] = &[MASTERS, ANY_TEAMS_OWNER];
const USE: &[&str] = &[MASTERS, ADMINS, SIGNERS, TEAM_OWNER];
const SIGN: &[&str] = &[MASTERS, ADMINS, SIGNERS, LIMITED, TEAM_OWNER];
const READ_ACTIVE: &[&str] = &[
    MASTERS,
    ADMINS,
    READERS,
    TEAM_READERS,
    SIGNERS,
    LIMITED,
    "query url-query",
];

/// The keysets in this test have `jwksAccess: key`. The access key in a path is none that exists, which for a
/// scoped caller is as good as one outside. `teams.rs` has the calls whose body says what they are aimed at.
const ROWS: &[(&str, &str, &[&str])] = &[
    ("GET", "/healthz", &[EVERYONE]),
    ("GET", "/readyz", &[EVERYONE]),
    ("GET", "/openapi.json", &[EVERYONE]),
    ("GET", "/", &[EVERYONE]),
    ("GET", "/console", &[EVERYONE]),
    ("GET", "/v1/sso", &[EVERYONE]),
    ("GET", "/console/{file}", &[EVERYONE]),
    ("GET", "/metrics", &[MASTERS, ADMINS, READERS, "metrics"]),
    (
        "GET",
        "/.well-known/jwks.json",
        &[
            MASTERS,
            ADMINS,
            READERS,
            "host expiring Signer other-keyset Signer:default query url-query",
            "limited-host rule-Signer rule-Signer:default Signer-everywhere",
        ],
    ),
    ("GET", "/oidc/{id}/.well-known/jwks.json", READ_ACTIVE),
    (
        "GET",
        "/oidc/{id}/.well-known/openid-configuration",
        READ_ACTIVE,
    ),
    (
        "GET",
        "/.well-known/oauth-authorization-server/oidc/{id}",
        READ_ACTIVE,
    ),
    ("OPTIONS", "/.well-known/jwks.json", &[EVERYONE]),
    ("OPTIONS", "/oidc/{id}/.well-known/jwks.json", &[EVERYONE]),
    (
        "OPTIONS",
        "/oidc/{id}/.well-known/openid-configuration",
        &[EVERYONE],
    ),
    (
        "OPTIONS",
        "/.well-known/oauth-authorization-server/oidc/{id}",
        &[EVERYONE],
    ),
    (
        "GET",
        "/v1/keysets/{id}/keys/{kid}/publicKey.pem",
        READ_ACTIVE,
    ),
    (
        "GET",
        "/v1/keysets/{id}/keys/{kid}/certificate.pem",
        READ_ACTIVE,
    ),
    (
        "POST",
        "/v1/keysets/{id}/keys/{kid}/certificateRequest",
        MANAGE,
    ),
    ("PUT", "/v1/keysets/{id}/keys/{kid}/certificate", MANAGE),
    ("GET", "/v1/keysets/{id}/getActiveKey", READ_ACTIVE),
    (
        "POST",
        "/v1/keysets/{id}/verify",
        &[MASTERS, ADMINS, SIGNERS, LIMITED, TEAM_OWNER, "query"],
    ),
    ("POST", "/v1/keysets/{id}/sign", SIGN),
    ("POST", "/v1/keysets/{id}/signBatch", SIGN),
    ("POST", "/v1/keysets/{id}/token", SIGN),
    ("POST", "/v1/keysets/{id}/encrypt", USE),
    ("POST", "/v1/keysets/{id}/decrypt", USE),
    ("POST", "/v1/keysets/{id}/exportActiveKey", USE),
    ("GET", "/v1/keysets", LIST),
    ("GET", "/v1/keysets/$count", LIST),
    ("GET", "/v1/keysets/{id}", READ),
    ("GET", "/v1/keysets/{id}/keys", READ),
    ("GET", "/v1/keysets/{id}/keys/$count", READ),
    ("GET", "/v1/keysets/{id}/keys/{kid}", READ),
    ("GET", "/v1/keysets/{id}/status", READ),
    ("POST", "/v1/keysets", &[MASTERS, ADMINS, ANY_TEAMS_OWNER]),
    ("PUT", "/v1/keysets/{id}", MANAGE),
    ("PATCH", "/v1/keysets/{id}", MANAGE),
    ("DELETE", "/v1/keysets/{id}", MANAGE),
    ("POST", "/v1/keysets/{id}/restore", MANAGE),
    ("POST", "/v1/keysets/{id}/generateKey", MANAGE),
    ("POST", "/v1/keysets/{id}/uploadSecret", MANAGE),
    ("POST", "/v1/keysets/{id}/uploadPkcs12", MANAGE),
    ("POST", "/v1/keysets/{id}/uploadCertificate", MANAGE),
    ("POST", "/v1/keysets/{id}/importKey", MANAGE),
    ("POST", "/v1/keysets/{id}/importJwks", MANAGE),
    ("PATCH", "/v1/keysets/{id}/keys/{kid}", MANAGE),
    ("POST", "/v1/keysets/{id}/rotate", MANAGE),
    ("GET", "/v1/audit", AUDIT),
    ("GET", "/v1/providers", AUDIT),
    ("POST", "/v1/keysets/{id}/adoptKey", &[MASTERS]),
    ("GET", "/v1/access-keys", READ_CREDENTIALS),
    (
        "GET",
        "/v1/access-keys/{accessKeyId}",
        &[MASTERS, "Auditor-everywhere"],
    ),
    ("POST", "/v1/access-keys", CHANGE_CREDENTIALS),
    (
        "POST",
        "/v1/access-keys/{accessKeyId}/regenerate",
        &[MASTERS],
    ),
    ("DELETE", "/v1/access-keys/{accessKeyId}", &[MASTERS]),
    ("PATCH", "/v1/access-keys/{accessKeyId}", &[MASTERS]),
    (
        "GET",
        "/v1/keysets/{id}/access-keys/{name}",
        &[MASTERS, TEAM_OWNER, "Auditor-everywhere Auditor-inside"],
    ),
    ("GET", "/v1/trust-rules", READ_CREDENTIALS),
    ("POST", "/v1/explainToken", READ_CREDENTIALS),
    ("GET", "/v1/trust-rules/{name}", READ_CREDENTIALS),
    ("PUT", "/v1/trust-rules/{name}", CHANGE_CREDENTIALS),
    ("DELETE", "/v1/trust-rules/{name}", CHANGE_CREDENTIALS),
    (
        "GET",
        "/v1/whoami",
        &[
            MASTERS,
            ADMINS,
            READERS,
            SIGNERS,
            LIMITED,
            OUTSIDERS,
            ANY_TEAMS_OWNER,
            ANY_AUDITOR,
            "Reader-inside Reader-outside query url-query metrics",
        ],
    ),
];

struct Caller {
    name: String,
    api: Api,
    query: String,
    /// What it gets where it may not go.
    refusal: u16,
}

async fn callers(server: &Server, login: &Login) -> Vec<Caller> {
    let mut callers = Vec::new();
    let mut add = |name: &str, api: Api, query: &str, refusal| {
        callers.push(Caller {
            name: name.to_owned(),
            api,
            query: query.to_owned(),
            refusal,
        })
    };
    add("none", server.anonymous(), "", 401);
    add("wrong", server.with_key(&"x".repeat(52)), "", 403);
    add("url-wrong", server.anonymous(), "?api-key=wrong", 403);
    for (name, filter) in [
        ("master", "kind=master"),
        ("admin", "kind=admin"),
        ("host", "kind=host"),
        ("keyset", "keyset=B2C_1A_k"),
        ("other-keyset", "keyset=default"),
        ("query", "kind=query"),
        ("metrics", "kind=metrics"),
    ] {
        let key = server.access_key(filter).await;
        add(name, server.with_key(&key), "", 403);
        add(
            &format!("url-{name}"),
            server.anonymous(),
            &format!("?api-key={key}"),
            403,
        );
    }
    let admins = server.get("/v1/access-keys?kind=admin").await.ok();
    add(
        "bearer-admin",
        server.with_bearer(admins["value"][0]["key"].text()),
        "",
        403,
    );
    add(
        "secondary",
        server.with_key(admins["value"][1]["key"].text()),
        "",
        403,
    );
    let roles = "Owner Contributor TrustFrameworkKeySet.ReadWrite.All Reader \
                 TrustFrameworkKeySet.Read.All Signer Signer:b2c_1a_k Signer:default Signer:k \
                 Janitor Auditor Owner:b2c_1a_k Signer:B2C_*";
    for role in roles.split(' ') {
        add(
            role,
            server.with_bearer(&login.token(json!({ "roles": [role] })).await),
            "",
            403,
        );
    }
    add(
        "expired-owner",
        server.with_bearer(&login.token(json!({ "exp": START })).await),
        "",
        401,
    );
    for (name, members) in [
        ("limited-host", json!({ "kind": "host", "limits": {} })),
        (
            "limited-keyset",
            json!({ "kind": "keyset", "keyset": "B2C_1A_k", "limits": {} }),
        ),
        ("expiring", json!({ "kind": "host", "exp": START + 1 })),
        ("expired-host", json!({ "kind": "host", "exp": START })),
        (
            "expired-keyset",
            json!({ "kind": "keyset", "keyset": "B2C_1A_k", "exp": START }),
        ),
        ("expired-query", json!({ "kind": "query", "exp": START })),
        (
            "expired-metrics",
            json!({ "kind": "metrics", "exp": START }),
        ),
    ] {
        let request = members.with(json!({ "name": name }));
        let created = server.post("/v1/access-keys", request).await.expect(201);
        let key = created["key"].text();
        add(name, server.with_key(key), "", 403);
        if name == "expired-query" {
            add(
                "url-expired",
                server.anonymous(),
                &format!("?api-key={key}"),
                403,
            );
        }
    }
    let issuer = Issuer::start().await;
    let roles =
        "Owner TrustFrameworkKeySet.ReadWrite.All Reader Signer Signer:b2c_1a_k Signer:default";
    let unlimited = roles
        .split(' ')
        .map(|role| (format!("rule-{role}"), json!({ "role": role })));
    let limited = json!({ "role": "Signer:b2c_1a_k", "limits": {} });
    let rules = unlimited.chain([("limited-rule".to_owned(), limited)]);
    for (number, (name, members)) in rules.enumerate() {
        let rule = issuer.rule(members.with(json!({ "match": { "sub": name } })));
        server
            .put_rule(&format!("r{number}"), rule)
            .await
            .expect(201);
        add(
            &name,
            server.with_bearer(&issuer.token(json!({ "sub": name }))),
            "",
            403,
        );
    }
    let scopes = [
        ("", "everywhere"),
        (":b2c_1a_K", "inside"),
        (":B2c_*", "inside"),
        (":k", "outside"),
        (":B2C_1A_k-*", "outside"),
    ];
    for role in ["Owner", "Auditor", "Reader", "Signer"] {
        for (number, (scope, place)) in scopes.into_iter().enumerate() {
            let (name, subject, role) = (
                format!("{role}-{place}"),
                format!("{role}{number}"),
                format!("{role}{scope}"),
            );
            // Keys and rules take turns, since each caller costs a call to every route.
            let api = if (number + role.len() - scope.len()) % 2 == 0 {
                server
                    .with_new_key(json!({ "kind": "role", "role": role }))
                    .await
            } else {
                let rule = issuer.rule(json!({ "role": role, "match": { "sub": subject } }));
                server.put_rule(&subject, rule).await.expect(201);
                server.with_bearer(&issuer.token(json!({ "sub": subject })))
            };
            add(&name, api, "", 403);
        }
    }
    for (name, claims, refusal) in [
        ("rule-unmatched", json!({ "roles": ["Owner"] }), 403),
        (
            "rule-expired",
            json!({ "sub": "rule-Owner", "exp": START }),
            401,
        ),
        (
            "rule-other-audience",
            json!({ "sub": "rule-Owner", "aud": AUDIENCE }),
            401,
        ),
    ] {
        add(name, server.with_bearer(&issuer.token(claims)), "", refusal);
    }
    callers
}

/// Every spelling of a route. All of them must get the same answer.
fn spellings(template: &str, [native, graph]: [bool; 2]) -> Vec<String> {
    let fill = |template: &str, id| {
        [
            ("{id}", id),
            ("{kid}", "a"),
            ("{name}", "default"),
            ("{file}", "index.html"),
            ("{accessKeyId}", "none"),
        ]
        .iter()
        .fold(template.to_owned(), |path, (name, value)| {
            path.replace(name, value)
        })
    };
    let mut paths: Vec<_> = native
        .then(|| fill(template, "B2C_1A_k"))
        .into_iter()
        .collect();
    if graph {
        let rest = template.strip_prefix("/v1/keysets").unwrap();
        let odata = rest
            .replace("/keys/{kid}", "/keys_v2('{kid}')")
            .replace("{id}/", "{id}/microsoft.graph.")
            .replace("/{id}", "('{id}')")
            .replace("getActiveKey", "getActiveKey()");
        paths.push(format!(
            "/beta/trustFramework/keySets{}",
            fill(rest, "B2C_1A_k")
        ));
        paths.push(format!(
            "//BETA/trustframework//KEYSETS{}/",
            fill(&rest.replace("Key", "KEY").replace('/', "//"), "k")
        ));
        paths.push(format!(
            "/beta/trustFramework/keySets{}",
            fill(&odata, "%6B")
        ));
    }
    paths
}

#[tokio::test]
async fn every_route_admits_exactly_the_callers_in_its_row() {
    let routes: BTreeSet<_> = policy_keys::testing::routes()
        .map(|(method, path, _)| (method, path))
        .collect();
    assert_eq!(
        routes,
        ROWS.iter()
            .map(|(method, path, _)| (*method, *path))
            .collect(),
        "each route needs a row"
    );

    let login = Login::start().await;
    let server = Server::on(
        Database::new().await,
        START,
        Some((&login.issuer, AUDIENCE)),
    )
    .await;
    server
        .create(
            "B2C_1A_k",
            json!({ "jwksAccess": "key", "exportable": true }),
        )
        .await;
    server.generate("B2C_1A_k", json!({ "kid": "a" })).await;
    server
        .patch("default", json!({ "jwksAccess": "key" }))
        .await
        .ok();
    server
        .post(
            "/v1/access-keys",
            json!({ "kind": "metrics", "name": "prometheus" }),
        )
        .await
        .expect(201);
    let callers = callers(&server, &login).await;

    for (method, template, dialects) in policy_keys::testing::routes() {
        let (.., groups) = ROWS
            .iter()
            .find(|row| (row.0, row.1) == (method, template))
            .unwrap();
        let admitted: Vec<_> = groups.iter().flat_map(|group| group.split(' ')).collect();
        assert!(
            admitted
                .iter()
                .all(|name| *name == EVERYONE || callers.iter().any(|caller| caller.name == *name))
        );
        // A broken body and a stale ETag let a permitted call reach its handler and change nothing.
        let is_oauth = template.ends_with("/token");
        let body = if is_oauth {
            "grant_type=client_credentials"
        } else {
            "["
        };
        let status = async |api: &Api, path: &str| {
            let request = api.request(method, path).header("if-match", "stale");
            Answer::of(if matches!(method, "GET" | "DELETE") {
                request
            } else {
                request.body(body)
            })
            .await
            .status
        };
        let paths = spellings(template, dialects);
        let when_admitted = status(&server, &paths[0]).await;
        let names_nothing = ["{accessKeyId}", "rules/{name}", "certificate.pem", "/sso"]
            .iter()
            .any(|part| template.contains(part))
            || template == "/";
        assert!(
            matches!(when_admitted, 200 | 204 | 400 | 412)
                || (names_nothing && when_admitted == 404),
            "{method} {template}: {when_admitted}"
        );
        for (caller, path) in callers
            .iter()
            .flat_map(|caller| paths.iter().map(move |path| (caller, path)))
        {
            // Its broken body is read before the key is looked for.
            let gets_further = method == "PATCH"
                && template.contains("{accessKeyId}")
                && caller.name.starts_with("Owner-");
            let expected = if gets_further
                || admitted == [EVERYONE]
                || admitted.contains(&caller.name.as_str())
            {
                when_admitted
            } else if is_oauth {
                // A secret in the URL makes the request a bad one.
                if caller.query.is_empty() { 401 } else { 400 }
            } else {
                caller.refusal
            };
            assert_eq!(
                status(&caller.api, &format!("{path}{}", caller.query)).await,
                expected,
                "{} on {method} {path}",
                caller.name
            );
        }
    }
}

#[tokio::test]
async fn a_refusal_does_not_tell_whether_the_keyset_exists() {
    let server = Server::with_keyset(json!({})).await;
    let outsider = server.with_key(&server.access_key("keyset=k").await);
    let existing = outsider
        .post("default/sign", json!({}))
        .await
        .error(403, "forbidden");
    assert_eq!(
        outsider
            .post("missing/sign", json!({}))
            .await
            .error(403, "forbidden"),
        existing
    );
}

#[tokio::test]
async fn api_key_wins_over_authorization_and_a_strong_key_in_the_url_spoils_both() {
    let server = Server::start().await;
    Answer::of(server.request("GET", "default").bearer_auth("wrong"))
        .await
        .ok();
    Answer::of(
        server
            .with_key("wrong")
            .request("GET", "default")
            .bearer_auth(MASTER_KEY),
    )
    .await
    .error(403, "forbidden");
    server
        .get(&format!("default?api-key={MASTER_KEY}"))
        .await
        .error(403, "forbidden");
    Answer::of(
        server
            .anonymous()
            .request("GET", "default")
            .basic_auth("user", Some(MASTER_KEY)),
    )
    .await
    .error(401, "unauthenticated");
    server
        .with_bearer(&server.sign("default").await)
        .get("default")
        .await
        .error(401, "unauthenticated");
}
