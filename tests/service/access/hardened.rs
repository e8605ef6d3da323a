//! `--hardened`.

use crate::support::*;

const KEYS: &str = "/v1/access-keys";

async fn hardened(database: &Database) -> Process {
    Process::start(command(database).env("POLICY_KEYS_HARDENED", "true")).await
}

#[tokio::test]
async fn no_access_key_comes_unasked_and_a_value_is_shown_once() {
    let database = Database::new().await;
    let server = hardened(&database).await;
    server.create("k", json!({})).await;
    server.delete("k").await.expect(204);
    assert_eq!(
        server
            .post("k.bak/restore", json!({ "id": "other" }))
            .await
            .ok()
            .warning_codes(),
        [""; 0]
    );
    assert_eq!(
        server.get(KEYS).await.ok()["value"].each("kind"),
        ["master", "admin", "admin"]
    );

    server.new_key(json!({ "name": "everywhere" })).await;
    server
        .get("other/access-keys/everywhere")
        .await
        .error(404, "accessKeyNotFound");
    let created = server
        .post(
            KEYS,
            json!({ "kind": "keyset", "keyset": "other", "name": "a" }),
        )
        .await
        .expect(201);
    let path = format!("{KEYS}/{}", created["id"].text());
    let later = [
        server.get(KEYS).await.ok(),
        server.get(&path).await.ok(),
        server.get("other/access-keys/a").await.ok(),
        server.patch(&path, json!({})).await.ok(),
        server.patch(&path, json!({ "limits": {} })).await.ok(),
    ];
    assert!(created["key"].is_string() && !json!(later).to_string().contains(r#""key":"#));
    assert!(
        server
            .post(&format!("{path}/regenerate"), json!({}))
            .await
            .ok()["key"]
            .is_string()
    );
    assert_eq!(run(command(&database).arg("recover")).ok(), MASTER_KEY);

    server.stop().await;
    assert_eq!(
        hardened(&database)
            .await
            .wait_for_log("without limits")
            .await["count"],
        1
    );
}

#[tokio::test]
async fn a_slip_that_would_loosen_a_credential_is_refused() {
    let (database, issuer) = (Database::sqlite(), Issuer::start().await);
    let server = hardened(&database).await;
    let slips = [
        (json!({ "limit": {} }), "unknown member"),
        (json!({ "exp": "" }), "'exp'"),
        (json!({ "limits": null }), "null"),
        (json!({ "limits": { "perSecond": null } }), "null"),
    ];
    for (slip, cause) in slips {
        server
            .post(KEYS, slip.with(json!({ "kind": "host", "name": "a" })))
            .await
            .invalid(cause);
    }
    server
        .put_rule("r", issuer.rule(json!({ "limits": null })))
        .await
        .invalid("null");

    server
        .create(
            "enc",
            json!({ "rotation": { "everySeconds": DAY, "alg": "ECDH-ES" } }),
        )
        .await;
    let limited = server.with_new_key(json!({ "limits": {} })).await;
    let paths = [
        "enc/getActiveKey".to_owned(),
        format!("enc/keys/{}/publicKey.pem", server.active_kid("enc").await),
    ];
    for (is_published, status) in [(false, 403), (true, 200)] {
        server
            .patch("enc", json!({ "publishEncryptionKeys": is_published }))
            .await
            .ok();
        for path in &paths {
            assert_eq!(limited.get(path).await.status, status);
        }
    }
}

#[tokio::test]
async fn apply_makes_a_default_key_only_if_it_is_listed() {
    let database = Database::sqlite();
    let shell = Shell {
        server: hardened(&database).await,
        database,
    };
    let file =
        "[keysets.a]\n[keysets.b]\n[[accessKeys]]\nkind = 'keyset'\nkeyset = 'a'\nname = 'default'";
    let applied = run(&mut shell.piping(file, "apply - --prune"));
    assert_eq!(applied.stderr, "");
    assert!(applied.ok().ends_with("create access key keyset:a/default"));
    run(&mut shell.command("access-key show default")).fails("regenerate");
    for limits in [json!(null), json!({ "perSecond": null })] {
        let file = json!({ "accessKeys": [{ "kind": "host", "name": "a", "limits": limits }] });
        run(&mut shell.piping(&file.to_string(), "apply -")).fails("null");
    }
}
