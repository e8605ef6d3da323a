//! The warnings that say what a change breaks.

use crate::support::*;

/// The warnings of a change, which is then made.
async fn warned(server: &Server, method: &str, path: &str, body: Value) -> Vec<String> {
    let dry = server
        .call(method, &format!("{path}?dryRun=true"), body.clone())
        .await
        .ok();
    assert!(server.call(method, path, body).await.status < 300);
    dry.warning_codes().into_iter().map(str::to_owned).collect()
}

async fn patched(server: &Server, kid: &str, change: Value) -> Vec<String> {
    warned(server, "PATCH", &format!("k/keys/{kid}"), change).await
}

/// Tokens live an hour. `old` signed until ten minutes ago, `new` signs, and `next` is to come.
async fn three_keys() -> Server {
    let server = Server::with_keyset(json!({ "maxTokenLifetimeSeconds": HOUR })).await;
    for (kid, nbf) in [
        ("old", START),
        ("new", START + 2 * DAY),
        ("next", START + 9 * DAY),
    ] {
        server
            .generate("k", json!({ "kid": kid, "nbf": nbf }))
            .await;
    }
    server.set_time(START + 2 * DAY + 600).await;
    server
}

const NONE: [&str; 0] = [];

#[tokio::test]
async fn disabling_warns_of_the_tokens_that_may_still_be_live_and_no_others() {
    let disable = json!({ "status": "disabled" });
    let server = three_keys().await;
    assert_eq!(patched(&server, "next", disable.clone()).await, NONE);
    assert_eq!(
        patched(&server, "old", disable.clone()).await,
        ["breaksLiveTokens"]
    );
    assert_eq!(patched(&server, "old", disable.clone()).await, NONE);

    let server = three_keys().await;
    server.set_time(START + 2 * DAY + HOUR).await;
    assert_eq!(patched(&server, "old", disable.clone()).await, NONE);

    let server = three_keys().await;
    assert_eq!(
        patched(&server, "new", disable).await,
        ["breaksLiveTokens", "activeKeyChanges"]
    );
}

#[tokio::test]
async fn an_exp_breaks_tokens_only_if_they_outlast_its_trust() {
    let server = three_keys().await;
    let now = server.now();
    assert_eq!(
        patched(&server, "new", json!({ "exp": now + 1 })).await,
        NONE
    );
    assert_eq!(
        patched(&server, "old", json!({ "exp": now - 900 })).await,
        NONE
    );
    assert_eq!(
        patched(&server, "old", json!({ "exp": now - 901 })).await,
        ["breaksLiveTokens"]
    );
    assert_eq!(
        patched(&server, "new", json!({ "exp": now - 500 })).await,
        ["signingStops", "breaksLiveTokens"]
    );
}

#[tokio::test]
async fn a_key_whose_dates_were_moved_ahead_is_still_known_to_have_signed() {
    let server = three_keys().await;
    for days in [20, 21] {
        patched(&server, "new", json!({ "nbf": START + days * DAY })).await;
    }
    let now = server.now();
    let server = server.restart_at(now).await;
    assert_eq!(
        patched(&server, "new", json!({ "status": "disabled" })).await,
        ["breaksLiveTokens"]
    );
}

#[tokio::test]
async fn a_put_of_an_old_copy_and_a_delete_say_what_they_break() {
    let server = three_keys().await;
    let old_copy = json!({ "keys": [{ "kid": "old" }] });
    assert_eq!(
        warned(&server, "PUT", "k", old_copy).await,
        ["breaksLiveTokens", "activeKeyChanges"]
    );
    assert_eq!(
        warned(&server, "DELETE", "k", Value::Null).await,
        ["signingStops", "breaksLiveTokens"]
    );
    assert_eq!(warned(&server, "DELETE", "k.bak", Value::Null).await, NONE);
}

#[tokio::test]
async fn verifiers_must_change_only_for_a_keyset_that_could_have_signed() {
    let server = three_keys().await;
    server.create("unused", json!({})).await;
    server
        .generate("unused", json!({ "nbf": START + 30 * DAY }))
        .await;
    for change in [json!({ "issuer": "other" }), json!({ "jwksAccess": "key" })] {
        assert_eq!(
            warned(&server, "PATCH", "unused", change.clone()).await,
            NONE
        );
        assert_eq!(
            warned(&server, "PATCH", "k", change.clone()).await,
            ["verifiersMustChange"]
        );
        assert_eq!(warned(&server, "PATCH", "k", change).await, NONE);
    }
    assert_eq!(
        warned(&server, "PATCH", "k", json!({ "jwksAccess": "anonymous" })).await,
        NONE
    );
}

#[tokio::test]
async fn another_algorithm_is_announced_when_planned_when_published_and_when_it_takes_over() {
    let policy = |alg| json!({ "rotation": { "everySeconds": 30 * DAY, "alg": alg } });
    let server = Server::with_keyset(policy("ES256")).await;
    assert_eq!(
        warned(&server, "PATCH", "k", policy("EdDSA")).await,
        ["upcomingKeyKept", "algorithmChange"]
    );
    assert_eq!(
        warned(
            &server,
            "PATCH",
            "k",
            json!({ "maxTokenLifetimeSeconds": 60 })
        )
        .await,
        NONE
    );
    for days in [2, 4] {
        assert_eq!(
            server.get("k/status").await.ok().warning_codes(),
            ["algorithmChange"]
        );
        server.set_time(START + days * DAY).await;
        assert_eq!(
            warned(&server, "POST", "k/rotate", Value::Null).await,
            ["algorithmChange"]
        );
    }
    assert_eq!(server.get("k/status").await.ok().warning_codes(), NONE);
}

#[tokio::test]
async fn a_key_that_is_brought_forward_soon_after_its_adding_is_on_short_notice() {
    let server = three_keys().await;
    let now = server.now();
    server
        .generate("k", json!({ "kid": "young", "nbf": now + 5 * DAY }))
        .await;
    assert_eq!(
        patched(&server, "young", json!({ "nbf": now + HOUR })).await,
        ["shortNotice"]
    );
    assert_eq!(
        patched(&server, "next", json!({ "nbf": now })).await,
        ["activeKeyChanges"]
    );
}

#[tokio::test]
async fn a_gap_needs_action_only_within_thirty_days() {
    let server = Server::with_keyset(json!({})).await;
    server
        .generate("k", json!({ "exp": START + 31 * DAY }))
        .await;
    for (now, severity) in [(START, "info"), (START + DAY, "warning")] {
        server.set_time(now).await;
        assert_eq!(
            server.get("k/status").await.ok()["warnings"].each("severity"),
            [severity]
        );
    }
}

#[tokio::test]
async fn a_copy_of_an_answer_cannot_sign_and_says_so() {
    let server = three_keys().await;
    let original = server.get("k").await.ok();
    assert_eq!(original["kind"], "keyPairs");
    assert_eq!(
        server.call("PUT", "k", original.clone()).await.ok(),
        original
    );

    let severity_in = |answer: &Value| {
        let warnings = answer["warnings"].items();
        warnings
            .iter()
            .find(|warning| warning["code"] == "cannotSign")
            .unwrap()["severity"]
            .clone()
    };
    let copy = server.create("copy", original).await;
    assert_eq!(
        (copy["kind"].text(), severity_in(&copy).text()),
        ("publicKeys", "critical")
    );
    assert_eq!(severity_in(&server.get("copy/status").await.ok()), "info");
    let on_purpose = server
        .create("public", json!({ "keys": server.jwks("k").await["keys"] }))
        .await;
    assert!(!on_purpose.warning_codes().contains(&"cannotSign"));
}

#[tokio::test]
async fn a_secret_with_blanks_or_quotes_is_kept_and_named() {
    let server = Server::with_keyset(json!({ "exportable": true })).await;
    for (secret, warnings) in [
        (SECRET.to_owned(), &NONE[..]),
        (format!("{SECRET}\n"), &["secretHasBlanks"]),
        (format!("\"{SECRET}\""), &["secretHasBlanks"]),
        (format!("\u{feff}{SECRET}"), &["secretHasBlanks"]),
    ] {
        let added = server
            .post("k/uploadSecret", json!({ "use": "sig", "k": secret }))
            .await
            .ok();
        assert_eq!(added.warning_codes(), warnings);
        assert_eq!(
            server.post("k/exportActiveKey", Value::Null).await.ok()["secret"],
            secret
        );
    }
}

#[tokio::test]
async fn a_partner_may_sign_with_any_public_key_that_is_trusted_whatever_its_dates() {
    let server = Server::with_keyset(json!({})).await;
    let jwks = server.jwks("default").await;
    for (index, dates) in [
        json!({ "kid": "ended", "nbf": START - DAY, "exp": START - 600 }),
        json!({ "kid": "early", "nbf": START + HOUR }),
    ]
    .into_iter()
    .enumerate()
    {
        let body = dates
            .with(json!({ "key": { "kty": "RSA", "e": "AQAB", "n": jwks["keys"][index]["n"] } }));
        server.post("k/importKey", body).await.ok();
        let disable = json!({ "status": "disabled" });
        assert_eq!(
            patched(&server, dates["kid"].text(), disable).await,
            ["stillEnabledElsewhere", "breaksLiveTokens"]
        );
    }
}

#[tokio::test]
async fn a_key_that_is_to_take_over_and_cannot_sign_is_announced() {
    let server = Server::with_keyset(json!({})).await;
    server
        .post("k/uploadSecret", json!({ "use": "sig", "k": SECRET }))
        .await
        .ok();
    let short = json!({ "use": "sig", "k": "short", "nbf": START + DAY });
    assert_eq!(
        warned(&server, "POST", "k/uploadSecret", short).await,
        ["weakKey", "signingStops"]
    );
    assert!(
        server
            .get("k/status")
            .await
            .ok()
            .warning_codes()
            .contains(&"cannotSign")
    );
    assert_eq!(
        warned(&server, "PATCH", "k", json!({ "addJti": true })).await,
        NONE
    );

    server.create("pairs", json!({})).await;
    server
        .generate("pairs", json!({ "nbf": START + DAY }))
        .await;
    let copy = server.get("pairs").await.ok();
    let copy = copy.with(json!({ "id": "copy" }));
    assert_eq!(warned_of_copy(&server, "POST", "", &copy).await, "critical");
    server.create("copy", json!({})).await;
    assert_eq!(
        warned_of_copy(&server, "PUT", "copy", &copy).await,
        "critical"
    );
}

/// The severity of `cannotSign`.
async fn warned_of_copy(server: &Server, method: &str, path: &str, copy: &Value) -> String {
    let answer = server
        .call(method, &format!("{path}?dryRun=true"), copy.clone())
        .await
        .json;
    let mut warnings = answer["warnings"].items().iter();
    let warning = warnings.find(|warning| warning["code"] == "cannotSign");
    warning.unwrap()["severity"].text().to_owned()
}

#[tokio::test]
async fn a_revocation_that_ends_in_an_error_still_says_what_it_broke() {
    let server = Server::with_keyset(json!({})).await;
    for (kid, nbf) in [("a", START - 999), ("b", START - 5)] {
        let body = upload_of("ed25519.pem").with(json!({ "kid": kid, "nbf": nbf }));
        server.post("k/importKey", body).await.ok();
    }
    let disable = server
        .patch("k/keys/a?dryRun=true", json!({ "status": "disabled" }))
        .await;
    assert!(disable.ok().warning_codes().contains(&"alsoDisabled"));
    for path in ["k/rotate?dryRun=true", "k/rotate"] {
        let answer = server
            .post(path, json!({ "revoke": true, "kid": "a" }))
            .await;
        assert_eq!(
            answer.json.warning_codes(),
            ["signingStops", "breaksLiveTokens"]
        );
        answer.error(409, "noActiveKey");
    }
}

#[tokio::test]
async fn restoring_under_another_spelling_changes_the_issuer_and_says_so() {
    let server = three_keys().await;
    server.delete("k").await.expect(204);
    let same = server
        .post("k.bak/restore?dryRun=true", json!({ "id": "k" }))
        .await;
    assert_eq!(same.ok().warning_codes(), ["accessKeysReturn"]);
    let respelt = warned(&server, "POST", "k.bak/restore", json!({ "id": "K" })).await;
    assert_eq!(respelt, ["accessKeysReturn", "verifiersMustChange"]);
}
