//! `apply` and `export`.

use crate::support::*;

const FILE: &str = r#"
[keysets.joint]
alsoPublish = ["tokens"]
issuer = "https://login.example"

[keysets.tokens]
maxTokenLifetimeSeconds = 3600
addJti = true
rotation = { everySeconds = 7776000, alg = "ES256" }
certificate = { subject = "CN=tokens" }

[keysets.default]
rotation = false

[trustRules.deploy]
issuer = "https://issuer.invalid"
audience = "keys"
match = { "/kubernetes.io/namespace" = "shop" }
role = "Signer:tokens"
limits = { claims = { sub = { from = "sub" }, admin = { value = false } } }

[[accessKeys]]
kind = "keyset"
keyset = "tokens"
name = "billing"
exp = 2090-01-01
limits = { claims = { sub = { oneOf = ["user:*"] } }, perSecond = 5 }

[[accessKeys]]
kind = "keyset"
keyset = "TOKENS"
name = "Default"
limits = {}
"#;

impl Shell {
    fn apply(&self, file: &str, flags: &str) -> Ran {
        run(&mut self.piping(file, format!("apply - {flags}").trim_end()))
    }

    /// The events that changed something.
    async fn changes(&self) -> usize {
        let audit = self.server.get("/v1/audit?$top=1000").await.ok();
        let is_a_read = |action: &&str| action.ends_with(".list") || action.ends_with(".read");
        let actions = audit["value"].each("action");
        actions.into_iter().filter(|it| !is_a_read(it)).count()
    }
}

#[tokio::test]
async fn what_is_exported_sets_up_an_empty_installation_once() {
    let first = Shell::new().await;
    assert_eq!(first.apply(FILE, "--dry-run").code, Some(2));
    assert_eq!(first.json("keyset list")["value"].each("id"), ["default"]);
    let printed = first.apply(FILE, "").ok();
    assert!(printed.contains("create keyset tokens\n") && printed.contains("-> (unset)"));
    let billing = first.ok("access-key show billing");
    assert!(!printed.contains(&billing) && !first.ok("export").contains(&billing));

    let exported = first.json("export");
    assert_eq!(exported["keysets"]["tokens"].get("issuer"), None);
    assert_eq!(
        exported["keysets"]["joint"]["alsoPublish"],
        json!(["tokens"])
    );
    let rule = &exported["trustRules"]["deploy"];
    assert_eq!(rule["limits"]["claims"]["admin"], json!({ "value": false }));
    let keys = exported["accessKeys"].items();
    assert_eq!(
        keys.iter().filter(|key| key["limits"].is_object()).count(),
        2
    );

    for file in [first.ok("export"), exported.to_string()] {
        let second = Shell::new().await;
        second.apply(&file, "").ok();
        assert_eq!(second.json("export"), exported);
        let before = second.changes().await;
        for (file, flags) in [(&*file, ""), (&*file, "--dry-run"), (FILE, "")] {
            assert_eq!(second.apply(file, flags).ok(), "");
        }
        assert_eq!(second.changes().await, before);
    }
}

#[tokio::test]
async fn a_member_that_is_left_out_stays_and_one_that_is_off_goes() {
    let shell = Shell::new().await;
    shell.apply(FILE, "").ok();
    let change = r#"{"keysets": {"TOKENS": {"addJti": null}},
        "accessKeys": [{"kind": "keyset", "keyset": "tokens", "name": "BILLING", "exp": null}]}"#;
    shell.apply(change, "").ok();
    let keyset = shell.json("keyset show tokens");
    assert_eq!(keyset.get("addJti"), None);
    assert_eq!(keyset["maxTokenLifetimeSeconds"], 3600);
    let key = shell.server.get("tokens/access-keys/billing").await.ok();
    assert_eq!(
        (key.get("exp"), key["limits"]["perSecond"].int()),
        (None, 5)
    );
    assert_eq!(shell.json("trust-rule list")["value"].items().len(), 1);
}

#[tokio::test]
async fn a_fault_anywhere_in_the_file_stops_it_before_its_first_change() {
    let shell = Shell::new().await;
    let before = shell.changes().await;
    let host = "[[accessKeys]]\nkind = 'host'\nname = 'h'";
    for (fault, cause) in [
        ("[keysets.z]\nissur = 'a'", "unknown member 'issur'"),
        ("[keysets.z]\nkeys = []", "unknown member 'keys'"),
        (
            "[keysets.z.rotation]\neverySeconds = 86400\nalgo = 1",
            "algo",
        ),
        ("[keysets.z]\nmaxTokenLifetimeSeconds = 0", "keyset 'z'"),
        ("[keysets.z]\nalsoPublish = ['missing']", "missing"),
        ("[keysets.z]\nprovider = 'hsm'", "hsm"),
        ("[keysets.Tokens]", "twice"),
        ("[keyset.z]", "keyset"),
        ("[trustRules.z]\nissuer = 'https://a.invalid'", "audience"),
        (&format!("{host}\nkey = 'a'"), "unknown member 'key'"),
        (&format!("{host}\nlimits = {{ claim = 1 }}"), "claim"),
        (&format!("{host}\n{host}"), "the same kind"),
        ("[[accessKeys]]\nkind = 'admin'\nname = 'a'", "always exist"),
        (
            "[[accessKeys]]\nkind = 'keyset'\nkeyset = 'z'\nname = 'a'",
            "neither exists",
        ),
        ("[keysets", "line"),
    ] {
        let ran = shell.apply(&format!("{FILE}\n{fault}"), "");
        assert_eq!(ran.code, Some(1), "{fault}");
        ran.fails(cause);
    }
    shell.apply("", "").fails("empty");
    shell
        .apply(r#"{"keysets": {"a": {}, "a": {}}}"#, "")
        .fails("'a'");
    shell
        .apply("[keysets.a]\n[keysets.b]\nalsoPublish = ['a', 'gone']", "")
        .fails("'gone'");
    assert_eq!(
        run(&mut shell.command("--log-level info apply -")).code,
        Some(1)
    );
    assert_eq!(shell.apply(FILE, "--dry-rum").code, Some(1));
    assert_eq!(shell.changes().await, before);
}

#[tokio::test]
async fn joining_a_new_keyset_warns_of_what_leaves_the_list_and_of_what_comes() {
    let shell = Shell::new().await;
    shell
        .apply("[keysets.joint]\nalsoPublish = ['default']", "")
        .ok();
    let file = "[keysets.joint]\nalsoPublish = ['new']\n\
                [keysets.new]\nrotation = { everySeconds = 86400, alg = 'ES256' }";
    let dry = shell.apply(file, "--dry-run").stderr;
    assert!(
        dry.contains("the keys of 'default' leave this JWKS"),
        "{dry}"
    );
    let real = shell.apply(file, "").stderr;
    assert_eq!(real.matches("leave this JWKS").count(), 1, "{real}");
    assert!(real.contains("whoever signs with 'new'"), "{real}");
    assert_eq!(
        shell.json("keyset show joint")["alsoPublish"],
        json!(["new"])
    );
}

#[tokio::test]
async fn an_unlimited_access_key_that_the_file_does_not_list_is_announced() {
    let shell = Shell::new().await;
    let warnings = shell.apply(FILE, "--dry-run").stderr;
    assert!(warnings.contains("access-key delete default --keyset joint"));
    assert!(!warnings.contains("--keyset tokens"), "{warnings}");
}

#[tokio::test]
async fn an_admin_key_is_enough_for_keysets_alone() {
    let shell = Shell::new().await;
    let admin = shell.server.access_key("kind=admin").await;
    let as_admin = |file| {
        run(shell
            .piping(file, "apply -")
            .env("POLICY_KEYS_API_KEY", &admin))
    };
    as_admin(FILE).fails("Owner");
    assert_eq!(shell.json("keyset list")["value"].each("id"), ["default"]);
    assert!(as_admin("[keysets.k]").ok().starts_with("create keyset k"));
}

const SHOP: &str = r#"
[keysets.shop-a]
maxTokenLifetimeSeconds = "1h"
rotation = { everySeconds = "90d", alg = "ES256" }

[[accessKeys]]
kind = "role"
name = "shop-signer"
role = "Signer:shop-*"
exp = 2090-01-01
limits = { maxLifetimeSeconds = "5m", claims = { sub = { value = "a" }, ttlSeconds = { value = "5m" } } }
"#;

impl Shell {
    fn apply_as(&self, key: &str, file: &str, flags: &str) -> Ran {
        run(self
            .piping(file, format!("apply - {flags}").trim_end())
            .env("POLICY_KEYS_API_KEY", key))
    }
}

#[tokio::test]
async fn an_auditor_plans_and_a_team_applies_and_prunes_within_its_scope() {
    let shell = Shell::new().await;
    let [auditor, owner] = ["Auditor", "Owner"].map(|role| {
        shell.ok(&format!(
            "access-key create role {role} --role {role}:shop-*"
        ))
    });
    shell.apply(FILE, "").ok();
    let outside = shell.json("export");

    let plan = shell.apply_as(&auditor, SHOP, "--dry-run --prune");
    assert_eq!(plan.code, Some(2), "{}", plan.stderr);
    assert!(
        plan.stdout
            .ends_with("delete access key role:Owner\ndelete access key keyset:shop-a/default\n"),
        "{}",
        plan.stdout
    );
    let before = shell.changes().await;
    shell.apply_as(&auditor, SHOP, "").fails("Owner");
    let rule = "issuer = 'https://a.invalid'\naudience = 'a'\nmatch = { sub = 'a' }";
    for beyond in [
        "[keysets.bank]".to_owned(),
        "[[accessKeys]]\nkind = 'host'\nname = 'default'".to_owned(),
        format!("[trustRules.new]\n{rule}\nrole = 'Signer'"),
        format!("[trustRules.deploy]\n{rule}\nrole = 'Signer:shop-a'"),
    ] {
        shell
            .apply_as(&owner, &format!("{SHOP}\n{beyond}"), "")
            .fails("scope");
    }
    assert_eq!(shell.changes().await, before);

    shell.apply_as(&owner, SHOP, "--prune").ok();
    let exported = run(shell
        .command("export --json")
        .env("POLICY_KEYS_API_KEY", &owner))
    .ok();
    let inside: Value = serde_json::from_str(&exported).unwrap();
    assert_eq!(
        inside["keysets"]["shop-a"]["rotation"]["everySeconds"],
        90 * DAY
    );
    assert_eq!(inside["accessKeys"].each("name"), ["Owner", "shop-signer"]);
    assert_eq!(
        inside["accessKeys"][1]["limits"]["claims"]["ttlSeconds"]["value"],
        "5m"
    );
    assert_eq!(
        shell.apply_as(&owner, &exported, "--dry-run --prune").ok(),
        ""
    );
    let all = shell.json("export");
    assert_eq!(all["trustRules"], outside["trustRules"]);
    assert_eq!(
        all["accessKeys"].items().len(),
        outside["accessKeys"].items().len()
    );

    let changed = SHOP
        .replace(r#""5m", claims"#, r#""10m", claims"#)
        .replace("2090", "2091");
    assert_eq!(
        shell.apply_as(&owner, &changed, "").ok(),
        "update access key role:shop-signer\n  exp: 2090-01-01T00:00:00Z -> 2091-01-01T00:00:00Z\n  limits.maxLifetimeSeconds: 5m -> 10m"
    );
    shell
        .apply_as(&owner, &SHOP.replace("Signer:shop-*", "Signer:shop-a"), "")
        .fails("cannot change");
}

#[tokio::test]
async fn several_files_are_one_plan_and_a_grave_warning_can_stop_it() {
    let shell = Shell::new().await;
    std::fs::write(shell.database.path("shop.toml"), SHOP).unwrap();
    shell
        .apply(SHOP, "shop.toml")
        .fails("shop.toml: keyset 'shop-a': it is listed twice");
    let ran = shell.apply(
        "[keysets.default]\nissuer = 'other'",
        "shop.toml --fail-on critical --json",
    );
    let plan: Value = serde_json::from_str(&ran.stdout).unwrap();
    assert_eq!(
        (ran.code, plan.warning_codes()),
        (Some(1), vec!["verifiersMustChange", "unlimitedKey"])
    );
    assert_eq!(shell.json("keyset list")["value"].each("id"), ["default"]);

    shell.apply(FILE, "shop.toml").ok();
    shell.ok("apply shop.toml --prune --fail-on critical");
    let exported = shell.json("export");
    assert_eq!(exported["accessKeys"].each("kind"), ["query", "role"]);
    assert_eq!(
        (
            &exported["trustRules"],
            exported["keysets"].as_object().unwrap().len()
        ),
        (&json!({}), 4)
    );
}

#[tokio::test]
async fn an_export_with_namesakes_and_a_deleted_part_is_no_difference() {
    let shell = Shell::new().await;
    shell.apply(FILE, "").ok();
    for line in [
        "access-key create query twin",
        "access-key create query Twin --exp 2090-01-01",
        "keyset delete tokens",
    ] {
        shell.ok(line);
    }
    assert_eq!(
        shell.apply(&shell.ok("export"), "--dry-run --prune").ok(),
        ""
    );
}

#[tokio::test]
async fn a_token_with_several_rules_is_checked_first_hides_none_and_hands_over_last() {
    let (shell, issuer) = (Shell::new().await, Issuer::start().await);
    let rule =
        |role: &str| issuer.rule(json!({ "role": role, "jwks": { "keys": [issuer.jwk()] } }));
    for (name, role) in [
        ("audit", "Auditor"),
        ("owner", "Owner:shop-*"),
        ("planted", "Signer:shop-a"),
    ] {
        shell.server.put_rule(name, rule(role)).await.expect(201);
    }
    let token = issuer.token(json!({}));
    for beyond in [
        "[keysets.shop-a]\n[keysets.bank]",
        "[keysets.shop-a]\n[keysets.shop-b]\nalsoPublish = ['default']",
    ] {
        shell.apply_as(&token, beyond, "").fails("Owner");
    }
    assert_eq!(shell.json("keyset list")["value"].each("id"), ["default"]);

    let successor = rule("Owner:shop-*").with(json!({ "match": { "sub": "other" } }));
    let file = json!({ "trustRules": { "owner": rule("Reader:shop-*"), "successor": successor } });
    shell.apply_as(&token, &file.to_string(), "--prune").ok();
    assert_eq!(
        shell.json("trust-rule list")["value"].each("name"),
        ["audit", "owner", "successor"]
    );
}
