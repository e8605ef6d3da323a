//! `policy-keys trust-rule …`.

use std::path::{Path, PathBuf};

use clap::Subcommand;
use reqwest::Method;
use serde_json::Value;

use super::{input, limits};
use crate::api::envelope::List;
use crate::api::explanation::{ExplainRequest, Explanation, FailedCheck};
use crate::api::trust_rule::TrustRuleView;
use crate::cli::Failure;
use crate::cli::remote::change::Caution;
use crate::cli::remote::client::Client;
use crate::cli::remote::output::{printable, warn};
use crate::cli::remote::table::{self, day, moment, table, yes_or_no};

#[derive(Subcommand)]
pub enum Command {
    /// List trust rules, in the order in which they are tried
    List,
    /// Show a trust rule; with --json, in the form that `set` takes
    Show {
        /// The rule's name
        name: String,
    },
    /// Create a trust rule, or replace it whole
    #[command(visible_alias = "put")]
    Set {
        /// The rule's name
        name: String,
        /// The rule as JSON, a file that holds it, or - for standard input
        #[arg(value_name = "JSON|FILE")]
        rule: String,
    },
    /// Delete a trust rule; its tokens stop working at once
    Delete {
        /// The rule's name
        name: String,
    },
    /// Say what each rule makes of the token on standard input; exits with 1 if it gets no role
    Test {
        /// Read the token from this file instead of a prompt or standard input
        #[arg(long, value_name = "FILE")]
        token_file: Option<PathBuf>,
    },
}

impl Command {
    /// False if it only reads.
    pub fn is_a_change(&self) -> bool {
        !matches!(self, Self::List | Self::Show { .. } | Self::Test { .. })
    }

    pub async fn run(self, client: &Client, caution: &Caution) -> Result<(), Failure> {
        let rule = match self {
            Self::List => {
                let list = client.get(&["trust-rules"]).await?;
                return client.output.show(&list, list_table);
            }
            Self::Delete { name } => {
                caution.confirm(client, "Whoever has no other rule is locked out at once.")?;
                for warning in client.delete_with_warnings(&["trust-rules", &name]).await? {
                    warn(&warning)?;
                }
                let done = format!("Deleted the trust rule {name}.");
                return client.output.done(done);
            }
            Self::Test { token_file } => return test(client, token_file.as_deref()).await,
            Self::Show { name } => client.get(&["trust-rules", &name]).await?,
            Self::Set { name, rule } => {
                let rule = input::json(&rule, "the rule")?;
                let fields = rule.as_object().into_iter().flatten();
                for (_, sent) in
                    fields.filter(|(name, _)| name.trim().eq_ignore_ascii_case("limits"))
                {
                    limits::refuse_null(sent)?;
                }
                client
                    .call(Method::PUT, &["trust-rules", &name], &rule)
                    .await?
            }
        };
        client.output.show(&rule, details)
    }
}

async fn test(client: &Client, token_file: Option<&Path>) -> Result<(), Failure> {
    let token = input::token(token_file)?;
    let response = client
        .post::<Explanation>(&["explainToken"], &ExplainRequest { token })
        .await?;
    client.output.show(&response, |explanation| {
        let of_rules = explanation.rules.iter().map(|rule| {
            let verdict = rule.failure.as_ref().map_or("fits".to_owned(), in_words);
            (format!("Rule {}", rule.name), verdict)
        });
        let roles = Some(explanation.roles.join(", ")).filter(|roles| !roles.is_empty());
        table::details(of_rules.chain([("Roles".to_owned(), roles.unwrap_or("none".to_owned()))]))
    })?;
    match &response.value.failure {
        Some(failure) => {
            Err(printable(&format!("the token gets no role: {}", in_words(failure))).into())
        }
        None => Ok(()),
    }
}

fn in_words(failure: &FailedCheck) -> String {
    format!("{} ({})", failure.message, failure.check)
}

fn list_table(list: &List<TrustRuleView>) -> String {
    let row = |rule: &TrustRuleView| {
        [
            rule.name.clone(),
            rule.issuer.clone(),
            rule.role.clone(),
            yes_or_no(rule.limits.is_some()),
            day(rule.last_used_at),
            rule.source
                .as_ref()
                .map_or("given".to_owned(), |it| it.state.to_string()),
        ]
    };
    table(
        ["NAME", "ISSUER", "ROLE", "LIMITS", "LAST USED", "KEYS"],
        list.value.iter().map(row),
    )
}

fn details(rule: &TrustRuleView) -> String {
    let mut keys = match (&rule.jwks, &rule.jwks_uri) {
        (Some(_), _) => "given in the rule".to_owned(),
        (None, Some(uri)) => format!("from {uri}"),
        (None, None) => "by discovery".to_owned(),
    };
    if rule.ca_certificate.is_some() {
        keys += ", trusting the rule's own authority";
    }
    let mut rows = Vec::new();
    let mut add = |name: &str, value: String| rows.push((name.to_owned(), value));
    add("Trust rule", rule.name.clone());
    add("Issuer", rule.issuer.clone());
    add("Keys", keys);
    if let Some(source) = &rule.source {
        add("Last fetched", moment(source.fetched_at));
        if let Some(error) = &source.error {
            add("Failing", error.clone());
        }
    }
    add("Audience", rule.audience.clone());
    for (claim, entries) in &rule.r#match {
        let entries = entries.as_array().into_iter().flatten();
        let entries: Vec<_> = entries.filter_map(Value::as_str).collect();
        add(&format!("Match {claim}"), entries.join(", "));
    }
    add("Role", rule.role.clone());
    add("Last used", moment(rule.last_used_at));
    rows.extend(limits::rows(rule.limits.as_ref()));
    table::details(rows)
}
