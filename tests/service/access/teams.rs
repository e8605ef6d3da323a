//! Roles with a scope: what a team can reach, and what it learns of the others.

use crate::support::*;

const KEYS: &str = "/v1/access-keys";
const RULES: &str = "/v1/trust-rules";

/// With the keysets `shop-a` and `bank-a`, and a client that owns `shop-*`.
async fn two_teams() -> (Server, Api) {
    let server = Server::start().await;
    for id in ["shop-a", "bank-a"] {
        server
            .create(
                id,
                json!({ "rotation": { "everySeconds": DAY, "alg": "ES256" } }),
            )
            .await;
    }
    let shop = server.with_role("Owner:SHOP-*").await;
    (server, shop)
}

fn pasted(issuer: &Issuer, role: &str) -> Value {
    issuer.rule(json!({ "role": role, "jwks": { "keys": [issuer.jwk()] } }))
}

#[track_caller]
fn forbidden(answer: Answer) -> String {
    answer.error(403, "forbidden")
}

#[tokio::test]
async fn lists_counts_and_the_audit_trail_hold_only_what_is_inside() {
    let ((server, shop), issuer) = (two_teams().await, Issuer::start().await);
    for team in ["shop", "bank"] {
        server.create(&format!("{team}-old"), json!({})).await;
        server.delete(&format!("{team}-old")).await.expect(204);
        server
            .put_rule(team, pasted(&issuer, &format!("Signer:{team}-a")))
            .await
            .expect(201);
        let key = json!({ "kind": "role", "name": format!("{team}-ci"), "role": format!("Reader:{team}-*") });
        server.post(KEYS, key).await.expect(201);
    }
    // A rule that moves between teams has an event that neither may read.
    server
        .put_rule("moved", pasted(&issuer, "Signer:bank-a"))
        .await
        .expect(201);
    server
        .put_rule("moved", pasted(&issuer, "Signer:shop-a"))
        .await
        .ok();
    server
        .put_rule(
            "moved",
            pasted(&issuer, "Signer:shop-a").with(json!({ "audience": "new" })),
        )
        .await
        .ok();

    for caller in [&shop, &server.with_role("Auditor:shop-*").await] {
        let list = async |path: &str| {
            let answer = caller.get(path).await;
            assert!(
                !answer.text.contains("bank") && !answer.text.contains("primary"),
                "{}",
                answer.text
            );
            answer.ok()
        };
        let keysets = list("?$count=true&$expand=status&search=-").await;
        assert_eq!(
            (keysets["value"].each("id"), keysets["@odata.count"].int()),
            (vec!["shop-a", "shop-old.bak"], 2)
        );
        assert_eq!(list(RULES).await["value"].each("name"), ["moved", "shop"]);
        assert_eq!(
            list(&format!("{KEYS}?deleted=true")).await["value"].each("keyset"),
            ["shop-old.bak"]
        );
        assert_eq!(
            list(KEYS).await["value"].each("kind"),
            ["keyset", "role", "role", "role"]
        );
        assert_eq!(
            list("/v1/audit?action=trustRule.create").await["value"].each("trustRule"),
            ["shop"]
        );
        assert_eq!(
            list("/v1/audit?action=trustRule.update").await["value"]
                .items()
                .len(),
            1
        );
        let events = list("/v1/audit").await["value"].clone();
        assert_eq!(
            list("/v1/audit?$skip=3&$top=4").await["value"],
            json!(events.items()[3..7])
        );
        assert!(events.to_string().contains("role:shop-ci"));
        for path in [
            "/v1/audit?keyset=bank-a",
            "/v1/audit?keyset=missing",
            "/v1/access-keys?keyset=bank-old.bak",
            "/metrics",
        ] {
            forbidden(caller.get(path).await);
        }
    }
    let graph = "/beta/trustFramework/keySets";
    forbidden(shop.post(graph, json!({ "id": "shop-b" })).await);
    server
        .post(graph, json!({ "id": "bank" }))
        .await
        .expect(201);
    assert_eq!(shop.get(&format!("{graph}/$count")).await.text, "0");
    server
        .with_role("Owner:b2c_1a_shop*")
        .await
        .post(graph, json!({ "id": "shop-b" }))
        .await
        .expect(201);
}

#[tokio::test]
async fn a_team_makes_no_credential_that_reaches_further_than_it_does() {
    let ((server, shop), issuer) = (two_teams().await, Issuer::start().await);
    let role = |name: &str, role: &str| json!({ "kind": "role", "name": name, "role": role });
    let theirs = server
        .post(KEYS, role("taken", "Owner:bank-*"))
        .await
        .expect(201);
    let refused = [
        role("a", "Owner"),
        role("a", "Reader:shop*"),
        role("a", "Signer:bank-a"),
        role("TAKEN", "Reader:shop-a"),
        json!({ "kind": "host", "name": "a" }),
        json!({ "kind": "query" }),
        json!({ "kind": "metrics", "name": "a" }),
        json!({ "kind": "keyset", "name": "a", "keyset": "bank-a" }),
        json!({ "kind": "keyset", "name": "a", "keyset": "missing" }),
    ];
    for request in refused {
        forbidden(shop.post(KEYS, request).await);
    }
    for id in [theirs["id"].text(), "_master", "missing"] {
        let path = format!("{KEYS}/{id}");
        let answers = [
            shop.get(&path).await,
            shop.patch(&path, json!({})).await,
            shop.delete(&path).await,
            shop.post(&format!("{path}/regenerate"), json!({})).await,
        ];
        for answer in answers {
            forbidden(answer);
        }
    }

    let own = shop
        .post(
            KEYS,
            role("a", "signer:shop-*").with(json!({ "limits": {} })),
        )
        .await
        .expect(201);
    let (path, signer) = (
        format!("{KEYS}/{}", own["id"].text()),
        server.with_key(own["key"].text()),
    );
    assert_eq!(
        signer.get("/v1/whoami").await.ok(),
        json!({ "actor": "role:a", "roles": ["Signer:shop-*"], "limits": {} })
    );
    signer
        .post("shop-a/sign", json!({ "claims": { "sub": "a" } }))
        .await
        .error(403, "claimNotAllowed");
    assert_eq!(
        shop.patch(&path, own.clone()).await.ok()["role"],
        "Signer:shop-*"
    );
    shop.patch(&path, json!({ "role": "Owner:shop-*" }))
        .await
        .invalid("cannot change");
    shop.post(KEYS, role("A", "Reader:shop-a"))
        .await
        .error(409, "accessKeyExists");
    shop.post(KEYS, role("b", "Owner:*"))
        .await
        .invalid("bare '*'");
    shop.post(
        KEYS,
        role("b", "Owner:shop-a").with(json!({ "limits": {} })),
    )
    .await
    .invalid("limits");
    server
        .post(
            KEYS,
            json!({ "kind": "host", "name": "b", "role": "Signer:shop-a" }),
        )
        .await
        .invalid("role");
    let as_before = server
        .post(
            KEYS,
            json!({ "kind": "host", "name": "b", "role": "billing" }),
        )
        .await;
    assert_eq!(as_before.expect(201).warning_codes(), ["unknownMember"]);

    server
        .put_rule("taken", pasted(&issuer, "Signer:bank-a"))
        .await
        .expect(201);
    forbidden(shop.put_rule("new", pasted(&issuer, "Signer")).await);
    forbidden(
        shop.put_rule("TAKEN", pasted(&issuer, "Signer:shop-a"))
            .await,
    );
    forbidden(shop.get(&format!("{RULES}/taken")).await);
    forbidden(shop.delete(&format!("{RULES}/taken")).await);
    shop.put_rule("new", pasted(&issuer, "Owner:shop-a"))
        .await
        .expect(201);
    forbidden(shop.put_rule("new", pasted(&issuer, "Owner:bank-a")).await);
    let explained = shop
        .post(
            "/v1/explainToken",
            json!({ "token": issuer.token(json!({})) }),
        )
        .await
        .ok();
    assert_eq!(
        explained,
        json!({ "roles": ["Owner:shop-a"], "rules": [{ "name": "new", "fits": true }] })
    );
}

#[tokio::test]
async fn a_teams_rule_fetches_only_from_a_source_that_is_in_use() {
    let ((server, shop), issuer) = (two_teams().await, Issuer::start().await);
    let rule = issuer.rule(json!({ "role": "Signer:shop-a" }));
    forbidden(shop.put_rule("shop", rule.clone()).await);
    server
        .put_rule("bank", pasted(&issuer, "Signer:bank-a"))
        .await
        .expect(201);
    forbidden(shop.put_rule("shop", rule.clone()).await);
    assert!(issuer.requests.lock().unwrap().is_empty());

    server
        .put_rule("bank", rule.with(json!({ "role": "Signer:bank-a" })))
        .await
        .ok();
    shop.put_rule("shop", rule.clone()).await.expect(201);
    forbidden(
        shop.put_rule(
            "shop",
            rule.with(json!({ "jwksUri": format!("{}/other", issuer.url) })),
        )
        .await,
    );
}

#[tokio::test]
async fn a_team_cannot_join_restore_or_be_warned_across_the_border() {
    let ((server, shop), issuer) = (two_teams().await, Issuer::start().await);
    for id in ["bank-a", "missing"] {
        forbidden(shop.patch("shop-a", json!({ "alsoPublish": [id] })).await);
        forbidden(shop.post("", json!({ "id": id })).await);
    }
    server
        .patch("shop-a", json!({ "alsoPublish": ["default"] }))
        .await
        .ok();
    shop.call("PUT", "shop-a", shop.get("shop-a").await.ok())
        .await
        .ok();

    server
        .patch("bank-a", json!({ "alsoPublish": ["shop-a"] }))
        .await
        .ok();
    let closing = shop
        .patch("shop-a?dryRun=true", json!({ "jwksAccess": "key" }))
        .await;
    assert!(closing.text.contains("another keyset publishes") && !closing.text.contains("bank"));
    shop.delete("shop-a").await.expect(204);
    forbidden(shop.post("", json!({ "id": "shop-a" })).await);
    for id in [None, Some("bank-b")] {
        forbidden(shop.post("shop-a.bak/restore", json!({ "id": id })).await);
    }
    shop.post("shop-a.bak/restore", json!({ "id": "shop-b" }))
        .await
        .ok();

    for id in ["bank-a", "shop-b"] {
        server
            .post(
                &format!("{id}/importKey"),
                upload_of("pkcs8.pem").with(json!({ "kid": "same" })),
            )
            .await
            .ok();
    }
    let disabled = shop
        .patch(
            "shop-b/keys/same?dryRun=true",
            json!({ "status": "disabled" }),
        )
        .await;
    assert!(
        !disabled
            .ok()
            .warning_codes()
            .contains(&"stillEnabledElsewhere")
    );

    server
        .put_rule("bank", pasted(&issuer, "Signer"))
        .await
        .expect(201);
    let put = shop
        .put_rule(
            "shop",
            pasted(&issuer, "Signer:shop-b").with(json!({ "limits": {} })),
        )
        .await;
    assert!(!put.text.contains("bank"));
    assert_eq!(put.expect(201).warning_codes(), ["overlappingRules"]);
}

#[tokio::test]
async fn a_token_has_the_roles_of_all_its_rules_and_they_lend_each_other_no_scope() {
    let ((server, _), issuer) = (two_teams().await, Issuer::start().await);
    let limited = json!({ "role": "Signer:bank-a", "limits": {} });
    for (name, members) in [
        ("a", limited),
        ("b", json!({ "role": "Owner:shop-*" })),
        ("c", json!({ "role": "Auditor" })),
    ] {
        server
            .put_rule(name, issuer.rule(members))
            .await
            .expect(201);
    }
    server
        .put_rule(
            "d",
            pasted(&Issuer::start().await, "Owner").with(json!({ "issuer": issuer.url })),
        )
        .await
        .expect(201);
    let ada = server.with_bearer(
        &issuer.token(json!({ "email": "ada@example.com", "preferred_username": "ada" })),
    );
    let whoami = ada.get("/v1/whoami").await.ok();
    assert_eq!(
        whoami["roles"],
        json!(["Signer:bank-a", "Owner:shop-*", "Auditor"])
    );
    assert_eq!(
        (&whoami["rules"], whoami["actorName"].text()),
        (&json!(["a", "b", "c"]), "ada@example.com")
    );

    ada.get("bank-a").await.ok();
    assert!(forbidden(ada.post("bank-a/rotate", json!({})).await).contains("Owner"));
    forbidden(ada.post("", json!({ "id": "bank-b" })).await);
    forbidden(
        ada.patch("shop-a", json!({ "alsoPublish": ["bank-a"] }))
            .await,
    );
    forbidden(ada.post("shop-a/adoptKey", json!({})).await);
    ada.post("bank-a/sign", json!({ "claims": { "sub": "a" } }))
        .await
        .error(403, "claimNotAllowed");
    for key in ada.get(KEYS).await.ok()["value"].items() {
        let is_owned = key["keyset"] == "shop-a" || key["role"] == "Owner:SHOP-*";
        assert_eq!(key.get("key").is_some(), is_owned, "{}", key["name"]);
    }
    ada.get("shop-a/access-keys/default").await.ok();
    server.new_key(json!({ "name": "everywhere" })).await;
    ada.get("shop-a/access-keys/everywhere")
        .await
        .error(404, "accessKeyNotFound");

    ada.post("shop-a/rotate", json!({})).await.ok();
    let event = &ada.get("/v1/audit?action=keyset.rotate").await.ok()["value"][0];
    assert_eq!(
        (event["actor"].text(), event["actorName"].text()),
        ("rule:b/job:1", "ada@example.com")
    );
    assert!(forbidden(server.with_key("wrong").get("").await).contains("wrong, or has expired"));
}

#[tokio::test]
async fn an_auditor_plans_settings_and_sees_no_value() {
    let (server, _) = two_teams().await;
    let auditor = server.with_role("Auditor:shop-*").await;
    let settings = json!({ "maxTokenLifetimeSeconds": 60, "rotation": { "everySeconds": DAY, "alg": "ES256" } });
    let events = server.get("/v1/audit").await.ok();
    auditor
        .patch("shop-a?dryRun=true", settings.clone())
        .await
        .ok();
    auditor
        .post("?dryRun=true", settings.with(json!({ "id": "shop-b" })))
        .await
        .expect(201);

    let with_a_key = json!({ "id": "shop-a", "keys": [{ "kid": "a", "status": "disabled" }] });
    let refused = [
        auditor.patch("shop-a", settings.clone()).await,
        auditor
            .patch("shop-a?dryRun=true&dryRun=false", settings.clone())
            .await,
        auditor
            .patch("shop-a?dryRun=true", with_a_key.clone())
            .await,
        auditor.patch("bank-a?dryRun=true", settings.clone()).await,
        auditor.post("?dryRun=true", with_a_key).await,
        auditor
            .post("?dryRun=true", json!({ "id": "bank-a" }))
            .await,
        auditor.call("PUT", "shop-a?dryRun=true", settings).await,
        auditor.delete("shop-a?dryRun=true").await,
    ];
    for answer in refused {
        forbidden(answer);
    }

    let listed = auditor.get(&format!("{KEYS}?values=true")).await.ok();
    let one = format!("{KEYS}/{}", listed["value"][0]["id"].text());
    let without_values = [
        listed,
        auditor.get(&one).await.ok(),
        auditor.get("shop-a/access-keys/default").await.ok(),
        server.get(&format!("{KEYS}?values=false")).await.ok(),
    ];
    assert!(!json!(without_values).to_string().contains(r#""key":"#));
    assert_eq!(server.get("/v1/audit").await.ok(), events);

    assert!(server.get(&one).await.ok()["key"].is_string());
    let event = &auditor.get("/v1/audit").await.ok()["value"][0];
    assert_eq!(
        (event["action"].text(), event["accessKey"].text()),
        ("accessKey.read", "keyset:shop-a/default")
    );
}

#[tokio::test]
async fn a_rule_is_changed_only_on_the_terms_that_were_sent() {
    let (server, issuer) = (Server::start().await, Issuer::start().await);
    let send = async |method, header, tag: &str, rule: &Value| {
        Answer::of(
            server
                .request(method, &format!("{RULES}/r"))
                .header(header, tag)
                .json(rule),
        )
        .await
    };
    let (rule, other) = (
        issuer.rule(json!({})),
        issuer.rule(json!({ "role": "Reader" })),
    );
    send("PUT", "if-match", "*", &rule)
        .await
        .error(412, "preconditionFailed");
    let first = send("PUT", "if-none-match", "*", &rule).await.expect(201)["etag"].clone();
    send("PUT", "if-none-match", "*", &other)
        .await
        .error(412, "preconditionFailed");

    server
        .with_bearer(&issuer.token(json!({})))
        .get("/v1/whoami")
        .await
        .ok();
    let read = server.get(&format!("{RULES}/r")).await;
    assert_eq!(
        (read.header("etag"), &read.json["etag"]),
        (first.text(), &first)
    );
    let second = send("PUT", "if-match", first.text(), &other).await.ok()["etag"].clone();
    for method in ["PUT", "DELETE"] {
        send(method, "if-match", first.text(), &rule)
            .await
            .error(412, "preconditionFailed");
    }
    send("DELETE", "if-match", second.text(), &rule)
        .await
        .expect(204);
    send("PUT", "if-match", second.text(), &rule)
        .await
        .error(412, "preconditionFailed");
}

#[tokio::test]
async fn a_scope_that_is_narrowed_holds_for_a_call_that_is_waiting() {
    let ((server, _), issuer) = (two_teams().await, Issuer::start().await);
    server
        .put_rule("r", pasted(&issuer, "Owner:shop-*"))
        .await
        .expect(201);
    let held = server
        .with_bearer(&issuer.token(json!({})))
        .hold("/v1/keysets", r#"{"id": "shop-b"}"#)
        .await;
    server
        .put_rule("r", pasted(&issuer, "Owner:shop-a"))
        .await
        .ok();
    assert_eq!(held.finish().await, 403);
}

#[tokio::test]
async fn only_a_new_role_raises_the_format_of_a_backup_and_it_survives_a_restore() {
    let (shell, issuer) = (Shell::new().await, Issuer::start().await);
    let format = || {
        shell.ok("backup file");
        std::fs::read_to_string(shell.database.path("file"))
            .unwrap()
            .split(' ')
            .nth(1)
            .unwrap()
            .to_owned()
    };
    for (role, expected) in [
        ("Auditor", "3"),
        ("Signer:a*", "3"),
        ("Reader:a", "3"),
        ("Signer:a", "2"),
        ("Owner", "2"),
    ] {
        assert!(
            shell
                .server
                .put_rule("r", pasted(&issuer, role))
                .await
                .status
                < 300
        );
        assert_eq!(format(), expected, "{role}");
    }
    let key = shell.ok("access-key create role ci --role Reader");
    assert_eq!(format(), "3");

    let restored = Database::sqlite();
    run(command(&restored)
        .arg("restore")
        .arg(shell.database.path("file")))
    .ok();
    let whoami = Process::on(&restored)
        .await
        .with_key(&key)
        .get("/v1/whoami")
        .await
        .ok();
    assert_eq!(whoami, json!({ "actor": "role:ci", "roles": ["Reader"] }));
}

#[tokio::test]
async fn another_teams_rule_takes_neither_the_credit_nor_the_limits() {
    let ((server, shop), issuer) = (two_teams().await, Issuer::start().await);
    server
        .put_rule("bank", pasted(&issuer, "Owner:bank-*"))
        .await
        .expect(201);
    shop.put_rule("a", pasted(&issuer, "Owner:shop-z"))
        .await
        .expect(201);
    let banker = server.with_bearer(&issuer.token(json!({})));
    banker.post("", json!({ "id": "bank-b" })).await.expect(201);
    banker.with_role("Reader:bank-b").await;
    assert_eq!(
        server.get("/v1/audit?$top=2").await.ok()["value"].each("actor"),
        ["rule:bank/job:1"; 2]
    );
    assert_eq!(
        server.get(&format!("{RULES}/bank")).await.ok()["lastUsedAt"],
        START
    );

    server
        .put_rule(
            "bank",
            pasted(&issuer, "Signer:bank-a").with(json!({ "limits": {} })),
        )
        .await
        .ok();
    shop.put_rule("a", pasted(&issuer, "Reader:shop-z"))
        .await
        .ok();
    assert_eq!(banker.get("/v1/whoami").await.ok()["limits"], json!({}));
}
