//! The commands that call the REST API, beside a data dir and from afar.

use crate::support::*;

#[tokio::test]
async fn the_first_token_is_one_command_and_claims_stay_exact() {
    let shell = Shell::new().await;
    let token = shell.ok(
        r#"sign --claim sub=007 --claims {"n":123456789012345678901234567890} --expires-in 5m"#,
    );
    let claims = token_part(&token, 1);
    assert_eq!(
        (
            claims["sub"].text(),
            claims["exp"].int() - claims["iat"].int()
        ),
        ("007", 300)
    );
    assert!(
        run(&mut shell.piping(&format!("{token}\n"), "verify"))
            .ok()
            .starts_with(r#"{"n":123456789012345678901234567890,"#)
    );
    run(&mut shell.piping(&token, "verify --audience other")).fails("wrongAudience");
    assert!(
        !run(&mut shell.command(&format!("verify {token}")))
            .fails("standard input")
            .contains(&token)
    );
}

#[tokio::test]
async fn a_keyset_is_managed_from_creation_to_restore() {
    let shell = Shell::new().await;
    let created =
        shell.json("keyset create k --rotate-every 90d --alg es256 --max-token-lifetime 1h");
    assert_eq!(
        (
            created["rotation"]["everySeconds"].int(),
            created["maxTokenLifetimeSeconds"].int()
        ),
        (90 * DAY, HOUR)
    );
    assert!(shell.ok("keyset list").lines().any(|line| {
        line.split_whitespace()
            .eq("k sig 2 ES256 every 90d".split(' '))
    }));
    let [first, second] = [0, 1].map(|index| created["keys"][index]["kid"].text());
    assert_eq!(shell.json("key active k --at 91d")["kid"], second);
    assert_eq!(shell.json(&format!("key revoke k {first}"))["kid"], second);
    assert_ne!(shell.json("key rotate k")["kid"], second);
    assert_eq!(
        shell
            .json("keyset update k --rotate-every none")
            .get("rotation"),
        None
    );

    let key = shell.json("key generate k --kid -a/b --nbf 2097-03-01 --exp 2098-03-01T01:00+01:00");
    assert_eq!(
        (key["alg"].text(), key["nbf"].int(), key["exp"].int()),
        ("ES256", 4_012_934_400, 4_044_470_400)
    );
    let changed = shell.json("key set-dates k -a/b --exp none");
    assert_eq!((changed.get("exp"), &changed["nbf"]), (None, &key["nbf"]));
    assert_eq!(
        ["disable", "enable"]
            .map(|verb| shell.json(&format!("key {verb} k -a/b"))["status"].clone()),
        ["disabled", "enabled"]
    );
    run(&mut shell.command("key generate k --exp 01/02/2027")).fails("ambiguous");
    for line in [
        "key generate k --exp 90",
        "keyset update k --rotate-every 90",
    ] {
        run(&mut shell.command(line)).fails("needs a unit");
    }

    shell.ok("keyset delete k");
    run(&mut shell.command("keyset delete k.bak")).fails("--yes");
    assert_eq!(
        shell.json("keyset restore k.bak --as again")["keys"]
            .items()
            .len(),
        5
    );
    assert!(
        shell
            .ok("audit --keyset again --limit 1")
            .contains("keyset.restore")
    );
}

#[tokio::test]
async fn secrets_and_passwords_come_from_standard_input_or_a_file() {
    let shell = Shell::new().await;
    shell.ok("keyset create partner --exportable");
    let added = run(&mut shell.piping(" spaced \r\n", "key add-secret partner"));
    assert!(added.stderr.contains("weakKey") && added.code == Some(0));
    assert_eq!(
        shell
            .server
            .post("partner/exportActiveKey", Value::Null)
            .await
            .ok()["secret"],
        " spaced "
    );

    shell.ok("keyset create k");
    std::fs::write(shell.database.path("key.pfx"), fixture("chain.p12")).unwrap();
    run(&mut shell.piping("wrong", "key upload k key.pfx")).fails("password is wrong");
    let table = run(&mut shell.piping(&format!("{PASSWORD}\n"), "key upload k key.pfx")).ok();
    assert_eq!(
        shell.ok("key upload k key.pfx --password-file input"),
        table
    );
    let kid = shell.server.active_kid("k").await;
    assert!(table.contains(&kid) && table.contains(" Active "));
    assert!(table.starts_with(&shell.ok("key list k")));
    run(&mut shell.command(&format!("key revoke k {kid}"))).fails("add a new key first");
    assert!(
        run(&mut shell.command(&format!("key disable k {kid}")))
            .stderr
            .contains("noActiveKey")
    );
}

#[tokio::test]
async fn status_exits_as_a_monitoring_plug_in_does() {
    let shell = Shell::new().await;
    let code = |line| run(&mut shell.command(line)).code.unwrap();
    assert_eq!(code("status"), 0);
    shell.ok("keyset create k");
    assert_eq!(
        [code("status"), code("status k"), code("status default")],
        [2, 2, 0]
    );
    shell.ok("key generate k --alg ES256 --exp 60d");
    assert_eq!(
        [
            code("status"),
            code("status --horizon 90d"),
            code("status --horizon 30d"),
            code("status --ignore gapAhead")
        ],
        [1, 1, 0, 0]
    );
    assert_eq!(code("status missing"), 3);
}

#[tokio::test]
async fn access_keys_are_shown_only_when_asked_for_and_work_from_afar() {
    let (shell, elsewhere) = (Shell::new().await, Shell::new().await);
    let key = shell.ok("access-key create keyset billing --keyset default");
    let list = shell.json("access-key list --keyset default");
    assert!(!list.to_string().contains(&key) && !shell.ok("access-key list").contains(&key));
    let id = list["value"][0]["id"].text();
    assert_eq!(shell.ok(&format!("access-key show {id}")), key);

    let remote = format!("sign --url {}/", shell.server.url);
    run(&mut elsewhere.command(&remote)).fails("POLICY_KEYS_API_KEY");
    assert_eq!(
        shell.server.metric(r#"refusals_total{status="403"}"#).await,
        None,
        "the other data dir's key stayed there"
    );
    run(elsewhere.command(&remote).env("POLICY_KEYS_API_KEY", &key)).ok();
    assert_ne!(shell.ok(&format!("access-key regenerate {id}")), key);
    run(elsewhere.command(&remote).env("POLICY_KEYS_API_KEY", &key)).fails("forbidden");
    shell.ok(&format!("access-key delete {id}"));
    assert_eq!(
        shell.json("access-key list --kind keyset")["value"].each("name"),
        ["default"]
    );
}

#[test]
fn completions_cover_the_commands_and_a_missing_server_is_named() {
    let database = Database::sqlite();
    for shell in ["bash", "zsh", "fish"] {
        assert!(
            run(command(&database).args(["completions", shell]))
                .ok()
                .contains("rotate-every")
        );
    }
    run(command(&database).arg("sign")).fails("no server runs on ./data");
}

#[tokio::test]
async fn verify_takes_a_token_as_people_paste_it_and_sign_sends_dates_as_numbers() {
    let shell = Shell::new().await;
    let token = shell.ok("sign --claim nbf=5 --claim iat=6 --claim exp=7 --claim n=8");
    let claims = token_part(&token, 1);
    assert_eq!(
        json!([claims["nbf"], claims["iat"], claims["exp"], claims["n"]]),
        json!([5, 6, 7, "8"])
    );
    let token = shell.ok("sign");
    let (start, end) = token.split_at(64);
    for pasted in [
        format!("Bearer {token}"),
        format!("\"authorization: bearer {token}\"\r\n"),
        format!("'{token}',"),
        format!("{start}\r\n  {end}"),
        format!("{start}\\\n{end}"),
    ] {
        run(&mut shell.piping(&pasted, "verify")).ok();
    }
}

#[tokio::test]
async fn a_dry_run_shows_the_warnings_and_a_script_is_never_asked() {
    let shell = Shell::new().await;
    let first = shell.json("key active default")["kid"].text().to_owned();
    let before = shell.json("keyset show default");
    for line in [
        format!("key revoke default {first}"),
        format!("key disable default {first}"),
        "keyset delete default".to_owned(),
    ] {
        let ran = run(&mut shell.command(&format!("{line} --dry-run")));
        assert!(
            ran.stderr.contains("breaksLiveTokens") && ran.stderr.contains("nothing was changed"),
            "{}",
            ran.stderr
        );
        assert!(!ran.stderr.contains("Revoked"));
        ran.ok();
    }
    run(shell
        .command("access-key delete secondary")
        .env("POLICY_KEYS_DRY_RUN", "true"))
    .fails("no dry run");
    assert_eq!(shell.json("keyset show default"), before);

    shell.ok("key rotate default");
    assert_eq!(
        shell.json(&format!("key rotate default --to {first}"))["kid"],
        first
    );
    assert!(
        shell
            .json(&format!("key disable default {first}"))
            .warning_codes()
            .contains(&"breaksLiveTokens")
    );
}

#[tokio::test]
async fn status_fails_on_the_severity_that_it_is_given() {
    let shell = Shell::new().await;
    shell.ok("keyset create far");
    shell.ok("key generate far --alg ES256 --nbf now --exp 90d");
    shell.ok("keyset create public");
    let jwks = shell.server.jwks("default").await.to_string();
    run(&mut shell.piping(&jwks, "key import-jwks public -")).ok();
    shell.ok("keyset update default --rotate-every 90d --alg ES256");
    for (arguments, code) in [
        ("far", 1),
        ("far --fail-on warning", 0),
        ("public", 0),
        ("public --fail-on info", 1),
        ("default", 1),
        ("default --fail-on critical", 0),
        ("default --ignore algorithmChange", 0),
    ] {
        assert_eq!(
            run(&mut shell.command(&format!("status {arguments}"))).code,
            Some(code),
            "{arguments}"
        );
    }
}

#[tokio::test]
async fn a_dry_run_and_the_real_command_agree() {
    let shell = Shell::new().await;
    let first = shell.json("key active default")["kid"].text().to_owned();
    let second = shell.json("key rotate default")["kid"].text().to_owned();
    for flag in [" --dry-run", ""] {
        let revoke = format!("key revoke default {first} --to {second}{flag}");
        let revoked = run(&mut shell.command(&revoke));
        assert_eq!(revoked.stderr.matches("(breaksLiveTokens)").count(), 1);
        revoked.ok();
    }
    for flag in [" --dry-run", ""] {
        let deleted = run(&mut shell.command(&format!("keyset delete default{flag}")));
        assert_eq!(deleted.stderr.matches("breaksLiveTokens").count(), 1);
    }
}

#[tokio::test]
async fn an_empty_credential_does_not_become_the_admin_key_unnoticed() {
    let shell = Shell::new().await;
    std::fs::write(shell.database.path("empty"), "\n").unwrap();
    let ran = run(shell
        .command("whoami")
        .env("POLICY_KEYS_API_KEY_FILE", "empty"));
    assert!(ran.stderr.contains("is empty"), "{}", ran.stderr);
    assert_eq!(run(&mut shell.command("whoami")).stderr, "");
}
