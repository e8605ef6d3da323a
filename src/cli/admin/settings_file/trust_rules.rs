//! The steps for a file's trust rules. These have no dry run, so the service's checks run here.

use reqwest::Method;
use serde_json::{Value, json};

use super::file::{self, Object};
use super::step::{Call, Step};
use crate::api::envelope::List;
use crate::api::trust_rule::{TrustRuleRequest, TrustRuleView};
use crate::cli::Failure;
use crate::cli::remote::client::Client;
use crate::error::{Result, grouped};
use crate::keyset::KeysetId;
use crate::service::{MAX_TRUST_RULES, read_trust_rule};

/// The members that a file has for the rule.
pub fn settings_of(rule: &TrustRuleView) -> Value {
    let names = file::members_of::<TrustRuleRequest>();
    let mut members = json!(rule).as_object().cloned().unwrap_or_default();
    members.retain(|name, _| names.contains(name));
    members.into()
}

pub async fn plan(client: &Client, entries: Vec<(KeysetId, Object)>) -> Result<Vec<Step>, Failure> {
    if entries.is_empty() {
        return Ok(Vec::new());
    }
    let listed = client.get::<List<TrustRuleView>>(&["trust-rules"]).await;
    let listed =
        listed.map_err(|failure| format!("'trustRules' needs the master key: {failure}"))?;
    let existing = &listed.value.value;

    let mut count = existing.len();
    let mut steps = Vec::new();
    for (name, members) in entries {
        let after = read(&name, &members)
            .map_err(|error| error.within(format_args!("trust rule '{name}'")))?;
        let before = existing.iter().find(|rule| name.matches(&rule.name));
        count += usize::from(before.is_none());
        let call = Call::send(Method::PUT, &["trust-rules", name.as_str()], &after);
        let before = before.map(settings_of);
        steps.extend(Step::between(
            format!("trust rule {name}"),
            before.as_ref(),
            &after,
            call,
        ));
    }
    if count > MAX_TRUST_RULES {
        return Err(format!(
            "there would be more than {} trust rules",
            grouped(MAX_TRUST_RULES)
        )
        .into());
    }
    Ok(steps)
}

/// As the service will show it.
fn read(name: &KeysetId, members: &Object) -> Result<Value> {
    let members = file::known_members(members, &file::members_of::<TrustRuleRequest>())?;
    let rule = read_trust_rule(name.as_str(), file::read_struct(members.into())?)?;
    Ok(settings_of(&TrustRuleView::new(&rule, None)))
}
