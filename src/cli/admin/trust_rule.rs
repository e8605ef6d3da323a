//! `policy-keys trust-rule …`.

use clap::Subcommand;
use reqwest::Method;
use serde_json::Value;

use super::{input, limits};
use crate::api::envelope::List;
use crate::api::trust_rule::TrustRuleView;
use crate::cli::Failure;
use crate::cli::remote::client::Client;
use crate::cli::remote::output::warn;
use crate::cli::remote::table::{self, day, moment, table, yes_or_no};

#[derive(Subcommand)]
pub enum Command {
    /// List trust rules, in the order in which they are tried
    List,
    /// Show a trust rule; with --json, in the form that `set` takes
    Show { name: String },
    /// Create a trust rule, or replace it whole
    #[command(visible_alias = "put")]
    Set {
        name: String,
        /// The rule as JSON, a file that holds it, or - for standard input
        #[arg(value_name = "JSON|FILE")]
        rule: String,
    },
    /// Delete a trust rule; its tokens stop working at once
    Delete { name: String },
}

impl Command {
    /// False if it only reads.
    pub fn is_a_change(&self) -> bool {
        !matches!(self, Self::List | Self::Show { .. })
    }

    pub async fn run(self, client: &Client) -> Result<(), Failure> {
        let rule = match self {
            Self::List => {
                let list = client.get(&["trust-rules"]).await?;
                return client.output.show(&list, list_table);
            }
            Self::Delete { name } => {
                for warning in client.delete_with_warnings(&["trust-rules", &name]).await? {
                    warn(&warning)?;
                }
                let done = format!("Deleted the trust rule {name}.");
                return client.output.done(done);
            }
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

fn list_table(list: &List<TrustRuleView>) -> String {
    let row = |rule: &TrustRuleView| {
        [
            rule.name.clone(),
            rule.issuer.clone(),
            rule.role.clone(),
            yes_or_no(rule.limits.is_some()),
            day(rule.last_used_at),
        ]
    };
    table(
        ["NAME", "ISSUER", "ROLE", "LIMITS", "LAST USED"],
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
