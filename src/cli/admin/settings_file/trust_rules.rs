//! The steps for the files' trust rules. These have no dry run, so the service's checks run here.

use reqwest::Method;
use serde_json::{Value, json};

use super::file::{self, Object};
use super::planner::Planner;
use super::step::{Call, Step};
use crate::access::NamedRole;
use crate::api::envelope::{Empty, List};
use crate::api::trust_rule::{TrustRuleRequest, TrustRuleView, check_size};
use crate::cli::Failure;
use crate::cli::remote::client::Refusal;
use crate::error::{Code, grouped};
use crate::keyset::KeysetId;
use crate::service::{MAX_TRUST_RULES, validate_source};

/// The fields that a file has for the rule.
pub fn settings_of(rule: &TrustRuleView) -> Value {
    let names = file::members_of::<TrustRuleRequest>();
    let mut members = json!(rule).as_object().cloned().unwrap_or_default();
    members.retain(|name, _| names.contains(name));
    members.into()
}

pub async fn plan(
    planner: &Planner<'_>,
    entries: Vec<(KeysetId, Object)>,
) -> Result<Vec<Step>, Failure> {
    if entries.is_empty() && !planner.prunes {
        return Ok(Vec::new());
    }
    let listed = planner
        .client
        .get::<List<TrustRuleView>>(&["trust-rules"])
        .await;
    let mut unlisted = listed
        .map_err(|failure| format!("'trustRules': {failure}"))?
        .value
        .value;

    let mut steps = Vec::new();
    for (name, members) in &entries {
        let before = unlisted
            .extract_if(.., |rule| name.matches(&rule.name))
            .next();
        let step = plan_one(planner, name, members, before.as_ref()).await;
        steps.extend(step.map_err(|cause| format!("trust rule '{name}': {cause}"))?);
    }
    if entries.len() + unlisted.len() > MAX_TRUST_RULES {
        return Err(format!(
            "there would be more than {} trust rules",
            grouped(MAX_TRUST_RULES)
        )
        .into());
    }

    for TrustRuleView { name, role, .. } in unlisted {
        let is_to_go =
            |it: NamedRole| planner.prunes_in(&it.scope) && !planner.needs_rule(&name, &it.scope);
        if NamedRole::parse(&role).is_ok_and(is_to_go) {
            let subject = format!("trust rule {name}");
            steps.push(Step::deleting(
                subject,
                Call::Delete(vec!["trust-rules".to_owned(), name]),
            ));
        }
    }
    Ok(steps)
}

async fn plan_one(
    planner: &Planner<'_>,
    name: &KeysetId,
    members: &Object,
    before: Option<&TrustRuleView>,
) -> Result<Option<Step>, Failure> {
    let read =
        |settings: Value| file::read_struct::<TrustRuleRequest>(settings)?.into_rule(name.as_str());
    let rule = read(file::known_members(members, &file::members_of::<TrustRuleRequest>())?.into())?;
    planner.check_sees(&rule.role.scope)?;
    let stored_name = before.map(|it| &it.name);
    let (before, after) = (
        before.map(settings_of),
        settings_of(&TrustRuleView::new(&rule, None)),
    );
    let path = ["trust-rules", name.as_str()];
    let call = Call::send(Method::PUT, &path, &after);
    let Some(step) = Step::between(format!("trust rule {name}"), before.as_ref(), &after, call)
    else {
        return Ok(None);
    };

    // What an earlier release stored may stay as it is.
    let stored = before.clone().and_then(|settings| read(settings).ok());
    if stored
        .as_ref()
        .is_none_or(|it| it.keys != rule.keys || it.issuer != rule.issuer)
    {
        validate_source(&rule)?;
    }
    check_size(&rule, stored.as_ref())?;
    stored
        .iter()
        .chain([&rule])
        .try_for_each(|it| planner.check_may_change(&it.role.scope))?;

    // Names are shared by all, so another team may have this one.
    if before.is_none()
        && !planner.sees_everything()
        && let Err(failure) = planner.client.get::<Empty>(&path).await
        && !Refusal::has_code(&failure, Code::TrustRuleNotFound)
    {
        return Err(failure);
    }
    Ok(Some(Step {
        warnings: Vec::from_iter(planner.warn_of_null(members, false)?),
        may_end_own_rights: stored_name.is_some_and(|it| planner.uses_rule(it)),
        ..step
    }))
}
