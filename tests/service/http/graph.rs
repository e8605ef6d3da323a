//! Microsoft Graph's spelling of the API.

use crate::support::*;

const SETS: &str = "/beta/trustFramework/keySets";

#[tokio::test]
async fn graph_adds_its_prefix_and_sees_no_other_keysets() {
    let server = Server::with_keyset(json!({})).await;
    let created = server
        .post(
            SETS,
            json!({ "id": "Signing", "keys": [], "keys_v2": [fixture_json("p256.jwk")] }),
        )
        .await;
    assert_eq!(
        created.header("location"),
        format!("{}{SETS}/B2C_1A_Signing", server.url)
    );
    let created = created.expect(201);
    assert_eq!(
        (created["keys"].items().len(), &created["keys_v2"]),
        (1, &created["keys"])
    );
    assert_eq!(
        server.get("B2C_1A_Signing").await.ok()["keys"],
        created["keys"]
    );
    assert_eq!(
        server
            .post(SETS, json!({ "id": "b2c_1a_other" }))
            .await
            .expect(201)["id"],
        "b2c_1a_other"
    );

    let page = server
        .get(&format!(
            "{SETS}?%24top=1&$count=true&$select=id&$expand=keys_v2"
        ))
        .await
        .ok();
    assert_eq!(
        (page["value"].each("id"), page["@odata.count"].int()),
        (vec!["b2c_1a_other"], 2)
    );
    assert_eq!(
        page["@odata.nextLink"],
        format!("{}{SETS}?$top=1&$skip=1", server.url)
    );
    for (path, count) in [("/$count", "2"), ("/Signing/keys_v2/$count", "1")] {
        let answer = server.get(&format!("{SETS}{path}")).await;
        assert_eq!(
            (answer.text.as_str(), answer.header("content-type")),
            (count, "text/plain; charset=utf-8")
        );
    }
    server
        .get(&format!("{SETS}/k"))
        .await
        .error(400, "AADB2C90073");
    server
        .get(&format!("{SETS}?$filter=id eq 'x'"))
        .await
        .invalid("$filter");
    server
        .post(&format!("{SETS}/Signing/sign"), json!({ "claims": {} }))
        .await
        .error(404, "notFound");

    server.delete(&format!("{SETS}/Signing")).await.expect(204);
    assert_eq!(
        server
            .post(
                &format!("{SETS}/Signing.bak/restore"),
                json!({ "id": "Again" })
            )
            .await
            .ok()["id"],
        "B2C_1A_Again"
    );
}

#[tokio::test]
async fn a_key_is_found_under_every_spelling_of_its_path() {
    let server = Server::start().await;
    server.create("B2C_1A_keys_v2", json!({})).await;
    let key = server
        .generate("B2C_1A_keys_v2", json!({ "kid": "microsoft.graph.it's()" }))
        .await;
    for path in [
        "/BETA//trustframework/KEYSETS/keys_v2/GETACTIVEKEY/",
        "//beta/trustFramework/keySets('keys_v2')/microsoft.graph.getActiveKey()",
        "/beta/trustFramework/keySets%28%27B2C_1A_keys_v2%27%29/getActiveKey%28%29",
        "/beta/trustFramework/keySets/keys_v2/keys_v2/microsoft.graph.it's()",
        "/beta/trustFramework/keySets/keys_v2/keys('microsoft.graph.it''s()')",
    ] {
        assert_eq!(server.get(path).await.ok(), key, "{path}");
    }
}

#[tokio::test]
async fn errors_carry_graphs_code_with_ours_inside() {
    let server = Server::start().await;
    server.create("B2C_1A_k", json!({})).await;
    server.generate("B2C_1A_k", json!({ "kid": "a" })).await;
    for (path, body, status, theirs, ours) in [
        ("", json!({ "id": "k" }), 409, "AADB2C95028", "keysetExists"),
        (
            "/missing/generateKey",
            json!({ "use": "sig" }),
            400,
            "AADB2C90073",
            "keysetNotFound",
        ),
        (
            "/k/uploadPkcs12",
            upload_of("p256.p12").with(json!({ "password": "no" })),
            400,
            "AADB2C95025",
            "wrongPassword",
        ),
        (
            "/k/generateKey",
            json!({ "use": "enc", "kty": "RSA" }),
            400,
            "AADB2C95042",
            "mixedKeyset",
        ),
        (
            "/k/uploadSecret",
            json!({ "use": "sig", "k": SECRET }),
            400,
            "AADB2C95032",
            "mixedKeyset",
        ),
        (
            "/k/generateKey",
            json!({ "use": "sig", "kid": "a" }),
            409,
            "AADB2C90180",
            "keyExists",
        ),
    ] {
        let answer = server.post(&format!("{SETS}{path}"), body).await;
        assert_eq!(answer.json["error"]["innerError"]["code"], ours);
        answer.error(status, theirs);
    }
}

#[tokio::test]
async fn a_key_taken_out_of_either_list_is_disabled() {
    let server = Server::start().await;
    server.create("B2C_1A_k", json!({})).await;
    let first = server.generate("B2C_1A_k", json!({})).await;
    server.generate("B2C_1A_k", json!({})).await;
    let path = format!("{SETS}/k");
    let read = server.get(&path).await.ok();
    assert_eq!(server.call("PUT", &path, read.clone()).await.ok(), read);
    let written = server
        .call("PUT", &path, read.with(json!({ "keys": [first] })))
        .await
        .ok();
    assert_eq!(written["keys"].each("status"), ["enabled", "disabled"]);
}
