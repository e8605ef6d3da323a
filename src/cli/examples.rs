//! The examples at the end of each command's help.

use clap::Command;

/// Each is shown by every command that its first words name. A line goes on after a backslash.
const EXAMPLES: &[&str] = &[
    "serve --listen :8080 --public-url https://keys.example.com",
    "sign --claim sub=ada",
    r#"sign tokens --claims '{"sub": "ada", "roles": ["admin"]}' --expires-in 5m"#,
    "sign tokens --batch claims.jsonl",
    "verify tokens --audience orders --token-file token.txt",
    "inspect --token-file token.txt",
    "encrypt cookies --file session.json",
    "decrypt cookies --token-file token.txt",
    "jwks tokens",
    "status --fail-on warning",
    "status tokens",
    "keyset list --search billing --severity warning",
    "keyset show tokens",
    "keyset create tokens --rotate-every 90d --alg ES256",
    "keyset update tokens --max-token-lifetime 1h",
    "keyset update tokens --rotate-every none",
    "keyset delete tokens",
    "keyset restore tokens.bak",
    "key list tokens",
    "key active tokens --at 30d",
    "key generate tokens --alg ES256 --nbf 2d",
    "key add-secret partner --secret-file secret.txt",
    "key upload tokens renewal.pfx --nbf 2d",
    "key adopt tokens hsm legacy-signing-key --nbf 2d",
    "key import-jwks partner jwks.json",
    "key rotate tokens",
    "key rotate tokens --to 3F2A --dry-run",
    "key revoke tokens 3F2A",
    "key disable tokens 3F2A",
    "key enable tokens 3F2A",
    "key set-dates tokens 3F2A --exp 2027-03-01",
    "key pem tokens --certificate",
    "key request-certificate tokens --subject CN=tokens,O=Acme",
    "key set-certificate tokens issued.pem",
    "key export partner",
    "access-key list --keyset tokens",
    "access-key show default --keyset tokens",
    r#"access-key create keyset billing --keyset tokens --exp 90d \
    --limits '{"claims": {"sub": {"oneOf": ["user:*"]}, "aud": {"value": "orders"}}}'"#,
    "access-key create keyset monitor --keyset tokens --sub monitor --aud orders --scope read",
    "access-key create role shop-pipeline --role 'Owner:shop-*' --exp 90d",
    "access-key update billing --limits limits.json --exp none",
    "access-key regenerate billing",
    "access-key delete billing",
    "trust-rule list",
    "trust-rule show deploy --json",
    r#"trust-rule set deploy '{
    "issuer": "https://token.actions.githubusercontent.com", "audience": "policy-keys",
    "match": {"repository_id": "74", "ref": "refs/heads/main"}, "role": "Signer:tokens",
    "limits": {"claims": {"sub": {"from": "sub"}, "aud": {"oneOf": ["deploy"]}}}}'"#,
    "trust-rule delete deploy",
    "trust-rule test --token-file token.txt",
    "apply keys.toml --dry-run",
    "apply keysets.toml access.toml --prune --fail-on critical",
    "login --url https://keys.example.com",
    "logout --url https://keys.example.com",
    "export --json",
    "whoami",
    "audit --keyset tokens --from 7d",
    "audit --follow --json --resume audit.jsonl >>audit.jsonl",
    "recover",
    "backup keys.backup",
    "restore keys.backup --database-url-file new-database.url",
    "rekey",
    "provider list",
    "provider check --providers providers.toml",
    "provider unused hsm --providers providers.toml",
    "provider wrap-sealing-key hsm sealing --providers providers.toml",
    "health --listen 8080",
    "completions bash",
];

/// Gives each subcommand of `command` its examples, before whatever else ends its help.
pub fn add_to(command: Command) -> Command {
    add_below(command, "")
}

fn add_below(command: Command, words: &str) -> Command {
    command.mut_subcommands(|subcommand| {
        let words = format!("{words}{} ", subcommand.get_name());
        let mut help = "Examples:\n".to_owned();
        for example in examples_of(&words) {
            help += &format!("  policy-keys {example}\n");
        }
        if let Some(rest) = subcommand.get_after_help() {
            help += &format!("\n{rest}");
        }
        add_below(subcommand.after_help(help), &words)
    })
}

/// `words` ends in a space.
fn examples_of(words: &str) -> impl Iterator<Item = &&'static str> {
    let is_its = move |example: &&&str| example.starts_with(words) || **example == words.trim_end();
    EXAMPLES.iter().filter(is_its)
}
