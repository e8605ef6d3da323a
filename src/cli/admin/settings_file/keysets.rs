//! The steps for a file's keysets. The service's dry run checks each, and says what comes of it.

use std::collections::HashMap;

use serde_json::{Value, json};

use super::file::{self, Object};
use super::planner::Planner;
use super::step::{Call, Step};
use crate::api::keyset::{KeysetRequest, KeysetView};
use crate::cli::Failure;
use crate::cli::remote::client::{Change, Client};
use crate::cli::remote::output::Received;
use crate::keyset::{KeysetId, KeysetName, MAX_PARTS, Settings};

const ALSO_PUBLISH: &str = "alsoPublish";

/// What `apply` will do to keysets, and which there are.
pub struct Plan {
    pub steps: Vec<Step>,
    /// By folded id.
    existing: HashMap<String, KeysetView>,
    pub new: Vec<KeysetId>,
}

impl Plan {
    /// Whether the keyset is there before `apply`.
    pub fn exists(&self, id: &str) -> bool {
        self.existing.contains_key(&id.to_ascii_lowercase())
    }

    /// Whether `apply` makes the keyset.
    pub fn creates(&self, id: &str) -> bool {
        self.new.iter().any(|new| new.matches(id))
    }
}

/// The names of a keyset's settings.
fn setting_names() -> Vec<String> {
    let mut names = file::members_of::<KeysetRequest>();
    names.retain(|name| name != "id" && name != "keys");
    names
}

/// The settings that are set, in the order of the response.
pub fn settings_of(keyset: &KeysetView) -> Object {
    let names = setting_names();
    let mut members = json!(keyset).as_object().cloned().unwrap_or_default();
    members.retain(|name, _| names.contains(name));
    members
}

pub async fn plan(planner: &Planner<'_>, entries: &[(KeysetId, Object)]) -> Result<Plan, Failure> {
    let list = planner
        .client
        .list::<KeysetView>(&["keysets"], &[], usize::MAX)
        .await?;
    let live = list
        .value
        .value
        .into_iter()
        .filter(|it| !it.id.ends_with(".bak"));
    let existing: HashMap<_, _> = live.map(|it| (it.id.to_ascii_lowercase(), it)).collect();
    let ids = entries.iter().map(|(id, _)| id.clone());
    let mut plan = Plan {
        steps: Vec::new(),
        new: ids
            .filter(|id| !existing.contains_key(&id.folded()))
            .collect(),
        existing,
    };
    let mut last_steps = Vec::new();
    for (id, members) in entries {
        let planned = plan_one(planner, &plan, id, members).await;
        let (step, last_step) = planned.map_err(|failure| format!("keyset '{id}': {failure}"))?;
        plan.steps.extend(step);
        last_steps.extend(last_step);
    }
    plan.steps.extend(last_steps);
    Ok(plan)
}

/// The second step joins keysets that are new, and so comes after all others.
async fn plan_one(
    planner: &Planner<'_>,
    plan: &Plan,
    id: &KeysetId,
    members: &Object,
) -> Result<(Option<Step>, Option<Step>), Failure> {
    let (client, before) = (planner.client, plan.existing.get(&id.folded()));
    let mut body = request_for(client, members, before).await?;
    let parts = take_new_parts(&mut body, plan, id)?;
    let path = ["keysets", id.as_str()];
    let change = match before {
        Some(_) => Change::patch(&path, &body),
        None => {
            body.insert("id".to_owned(), id.as_str().into());
            Change::post(&path[..1], &body)
        }
    };
    let outcome: Received<KeysetView> = client.send_change(&change, true).await?;
    if let Some(warning) = outcome
        .warnings
        .iter()
        .find(|it| file::is_about_an_unknown_member(it))
    {
        return Err(file::unknown(warning).into());
    }

    let mut after = settings_of(&outcome.value);
    let subject = format!("keyset {id}");
    let last_step = parts.map(|parts| {
        after.insert(ALSO_PUBLISH.to_owned(), json!(parts));
        let body = json!({ ALSO_PUBLISH: parts });
        Step {
            subject: subject.clone(),
            call: Call::send(reqwest::Method::PATCH, &path, &body),
            difference: None,
            warnings: Vec::new(),
            may_end_own_rights: false,
        }
    });
    let is_new_part = |name: &&String| {
        before.is_none_or(|it| {
            !it.also_publish
                .iter()
                .any(|old| old.eq_ignore_ascii_case(name))
        })
    };
    let new_parts = Vec::from_iter(outcome.value.also_publish.iter().filter(is_new_part));
    let before = before.map(|keyset| settings_of(keyset).into());
    let call = Call::send(change.method.clone(), change.path, &body);
    let step = Step::between(subject, before.as_ref(), &after.into(), call);
    if step.is_some() {
        planner.check_may_manage(id.as_str())?;
        new_parts
            .into_iter()
            .try_for_each(|part| planner.check_may_manage(part))?;
    }
    let warnings = outcome.warnings;
    Ok((step.map(|step| Step { warnings, ..step }), last_step))
}

/// To the API, null leaves most settings as they are. So one that is off gets its default.
async fn request_for(
    client: &Client,
    members: &Object,
    before: Option<&KeysetView>,
) -> Result<Object, Failure> {
    let mut body = file::known_members(members, &setting_names())?;
    let any_name = KeysetName::live(KeysetId::parse("any")?);
    let mut defaults = KeysetView::of_settings(&any_name, &Settings::default());
    if let Some(keyset) = before.filter(|_| body.get("issuer") == Some(&Value::Null)) {
        defaults["issuer"] =
            format!("{}{}", client.issuer_prefix(&keyset.id).await?, keyset.id).into();
    }
    for (name, value) in body.iter_mut().filter(|(_, value)| value.is_null()) {
        *value = defaults[name].take();
    }
    Ok(body)
}

/// The service refuses to publish a keyset that is not there yet. So a list that names one is
/// checked here and returned. `body` keeps the rest of it, so that its dry run still warns of what
/// leaves the list.
fn take_new_parts(
    body: &mut Object,
    plan: &Plan,
    id: &KeysetId,
) -> Result<Option<Vec<String>>, Failure> {
    let names = body.get(ALSO_PUBLISH).cloned().map(serde_json::from_value);
    let names: Vec<String> = names.and_then(Result::ok).unwrap_or_default();
    let before = plan.existing.get(&id.folded());
    let is_on_the_list = |name: &str| {
        let mut listed = before.iter().flat_map(|keyset| &keyset.also_publish);
        listed.any(|listed| listed.eq_ignore_ascii_case(name))
    };
    let mut parts: Vec<String> = Vec::new();
    for name in names.iter().map(|name| name.trim()) {
        if !parts.iter().any(|part| part.eq_ignore_ascii_case(name)) {
            parts.push(name.to_owned());
        }
    }
    let is_yet_to_come = |name: &String| plan.creates(name) && !is_on_the_list(name);
    if !parts.iter().any(is_yet_to_come) {
        return Ok(None);
    }
    if parts.len() > MAX_PARTS || parts.iter().any(|name| id.matches(name)) {
        return Err(format!("'{ALSO_PUBLISH}' must name at most {MAX_PARTS} other keysets").into());
    }
    let the_rest = parts.iter().filter(|name| !is_yet_to_come(name)).cloned();
    body.insert(ALSO_PUBLISH.to_owned(), the_rest.collect());
    Ok(Some(parts))
}
