//! What the command line shows a person: examples, errors and tables.

use crate::support::*;

/// The names under "Commands:" in a help text.
fn subcommands(help: &str) -> Vec<&str> {
    let (_, section) = help.split_once("Commands:\n").unwrap_or_default();
    let lines = section.lines().take_while(|line| !line.is_empty());
    let entries = lines.filter(|line| !line.starts_with("   "));
    let names = entries.filter_map(|line| line.split_whitespace().next());
    names.filter(|name| *name != "help").collect()
}

#[test]
fn every_command_has_an_example_whose_flags_it_knows() {
    let database = Database::sqlite();
    let help = |words: &str| {
        run(command(&database)
            .args(words.split_whitespace())
            .arg("--help"))
        .ok()
    };
    let mut waiting: Vec<_> = subcommands(&help(""))
        .iter()
        .map(|it| it.to_string())
        .collect();
    let mut checked = 0;
    while let Some(words) = waiting.pop() {
        let text = help(&words);
        let (reference, examples) = text.split_once("Examples:").expect(&words);
        assert!(
            examples.contains(&format!("policy-keys {words}")),
            "{words}"
        );
        assert!(reference.matches("\nOptions:").count() <= 1, "{words}");
        let below = subcommands(&text);
        waiting.extend(below.iter().map(|name| format!("{words} {name}")));
        let examples = examples.split("\n\n").next().unwrap().split_whitespace();
        for flag in examples.filter(|word| below.is_empty() && word.starts_with("--")) {
            assert!(reference.contains(flag), "{words} has no {flag}");
            checked += 1;
        }
    }
    assert!(checked > 40);
}

#[tokio::test]
async fn an_error_names_flags_and_not_members() {
    let shell = Shell::new().await;
    for (line, flag) in [
        ("key generate default --nbf 2d --exp 1d", "--exp"),
        (
            "keyset update default --max-token-lifetime 9y",
            "--max-token-lifetime",
        ),
        ("sign --expires-in 2d", "--expires-in"),
        ("keyset list --search=", "--search is empty"),
        ("key disable default ", "the kid is empty"),
        ("key pem default --kid=", "the kid is empty"),
        (
            "keyset update default --certificate nonsense",
            "error: --certificate must be a name",
        ),
        (
            "key request-certificate default --subject CN=a --dns-name a_b!",
            "--dns-name",
        ),
    ] {
        run(&mut shell.command(line)).fails(flag);
    }
    assert_eq!(run(&mut shell.command("status --horizn 1d")).code, Some(3));
    assert_eq!(run(&mut shell.command("sign --horizn 1d")).code, Some(2));
}

#[tokio::test]
async fn tables_fit_100_columns_and_the_start_of_a_kid_is_enough() {
    let shell = Shell::new().await;
    let long = "k".repeat(128);
    shell.ok(&format!("keyset create {long}"));
    for kid in ["same-1", "same-2"] {
        shell.ok(&format!(
            "key generate {long} --alg ES256 --kid {kid}{long}"
        ));
    }
    shell.ok(&format!(
        "access-key create keyset {} --keyset {long}",
        "a b".replace(' ', "-").repeat(30)
    ));
    shell.ok("key rotate default");
    for line in [
        "keyset list",
        "key list default",
        &format!("key list {long}"),
        "access-key list",
        "audit",
        "status",
    ] {
        let table = run(&mut shell.command(line)).stdout;
        assert!(table.lines().count() > 1, "{line}");
        assert!(
            table.lines().all(|row| row.chars().count() <= 100),
            "{table}"
        );
    }
    let table = shell.ok("key list default");
    let states = ["Verifies only", "Active", "Next"].map(|state| table.find(state).unwrap());
    assert!(states.is_sorted() && !table.contains('\x1b'), "{table}");

    run(&mut shell.command(&format!("key disable {long} same-"))).fails("same-1");
    let disabled = shell.json(&format!("key disable {long} same-1"));
    assert_eq!(disabled["kid"], format!("same-1{long}"));
}

#[tokio::test]
async fn health_passes_only_while_the_server_answers() {
    let shell = Shell::new().await;
    let address = shell.server.url.trim_start_matches("http://");
    let mut health = shell.command(&format!("health --listen {address}"));
    assert_eq!(run(&mut health).ok(), "ok");
    shell.server.stop().await;
    assert_eq!(run(&mut health).code, Some(1));
}

#[tokio::test]
async fn shared_flags_are_offered_where_they_apply_and_work_before_a_command() {
    let shell = Shell::new().await;
    for (words, dry_run, yes) in [
        ("key rotate", true, true),
        ("key list", false, false),
        ("trust-rule delete", false, true),
    ] {
        let help = shell.ok(&format!("{words} --help"));
        let (options, _) = help.split_once("Examples:").unwrap();
        assert_eq!(
            (options.contains("--dry-run"), options.contains("--yes")),
            (dry_run, yes),
            "{words}"
        );
    }
    let url = &shell.server.url;
    for line in [
        format!("--url {url} --json keyset list --dry-run -y"),
        format!("--json --url={url} provider list"),
    ] {
        assert!(shell.ok(&line).starts_with('{'));
    }

    let dry =
        run(&mut shell.command("key --dry-run generate default --alg ES256 --exp 2001-01-01"));
    assert!(
        dry.stderr.contains("dry run")
            && dry.stderr.contains("info: ")
            && !dry.stderr.contains("warning: info"),
        "{}",
        dry.stderr
    );
    shell.ok("keyset create other --rotate-every 1d --alg ES256");
    for line in ["verify", "verify missing"] {
        run(&mut shell.piping(&shell.ok("sign other"), line))
            .fails("another keyset's, `policy-keys inspect`");
    }
}
