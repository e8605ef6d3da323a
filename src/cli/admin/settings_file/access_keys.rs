//! The steps for the files' access keys. These have no dry run, so the service's checks run here.

use std::collections::{BTreeMap, HashSet};

use reqwest::Method;
use serde_json::{Value, json};

use super::file::{self, Object};
use super::keysets::Plan;
use super::planner::Planner;
use super::step::{Call, Step, list_access_keys};
use crate::access::{AccessKeyKind, NamedRole, Scope};
use crate::api::access_key::{AccessKeyChange, AccessKeyView, MAX_QUERY_KEYS, NewAccessKey};
use crate::cli::Failure;
use crate::encoding::forgiving::{date_change, trimmed};
use crate::keyset::KeysetId;
use crate::service::DEFAULT;
use crate::warning::WarningCode;

const PRUNED: [AccessKeyKind; 3] = [
    AccessKeyKind::Host,
    AccessKeyKind::Keyset,
    AccessKeyKind::Role,
];

/// How the audit trail names a key, such as `keyset:tokens/billing`. In any letter case it is the same key,
/// but that several query keys may have one name.
fn label(kind: AccessKeyKind, keyset: Option<&str>, name: Option<&str>) -> String {
    let name = trimmed(name).unwrap_or_default();
    match trimmed(keyset) {
        Some(keyset) => format!("{kind}:{keyset}/{name}"),
        None => format!("{kind}:{name}"),
    }
}

fn label_of(key: &AccessKeyView) -> String {
    label(key.kind, key.keyset.as_deref(), key.name.as_deref())
}

fn scope_of(keyset: Option<&str>, role: Option<&str>) -> Scope {
    let of_its_keyset = trimmed(keyset)
        .and_then(|id| KeysetId::parse(id).ok())
        .map(Scope::One);
    let of_its_role = role.and_then(|role| Some(NamedRole::parse(role).ok()?.scope));
    of_its_keyset.or(of_its_role).unwrap_or(Scope::All)
}

pub async fn plan(
    planner: &Planner<'_>,
    members: Vec<Object>,
    keysets: &mut Plan,
) -> Result<Vec<Step>, Failure> {
    if members.is_empty() && !planner.prunes {
        return Ok(Vec::new());
    }
    let existing = list_access_keys(planner.client, None).await;
    let existing = existing.map_err(|failure| format!("'accessKeys': {failure}"))?;
    let mut query_keys = existing
        .iter()
        .filter(|key| key.kind == AccessKeyKind::Query)
        .count();
    let mut unlisted: BTreeMap<String, Vec<AccessKeyView>> = BTreeMap::new();
    for key in existing {
        unlisted
            .entry(label_of(&key).to_lowercase())
            .or_default()
            .push(key);
    }

    let mut listed = HashSet::new();
    let mut plan_entry = |members: &Object| -> Result<Option<Step>, Failure> {
        let entry = Entry::read(members)?;
        let (kind, scope) = (entry.request.kind, entry.scope());
        planner.check_sees(&scope)?;
        if !listed.insert(entry.label.to_lowercase()) && kind != AccessKeyKind::Query {
            return Err("an earlier entry has the same kind, keyset and name".into());
        }
        let key = entry.take_its_key(unlisted.entry(entry.label.to_lowercase()).or_default());
        let can_lift_limits = key.is_some();
        let step = match key {
            Some(key) => entry.step_to_change(&key)?,
            None => {
                query_keys += usize::from(kind == AccessKeyKind::Query);
                entry.step_to_add(planner, keysets)?
            }
        };
        let Some(step) = step else {
            return Ok(None);
        };
        planner.check_may_change(&scope)?;
        Ok(Some(Step {
            warnings: Vec::from_iter(planner.warn_of_null(members, can_lift_limits)?),
            ..step
        }))
    };
    let mut steps = Vec::new();
    for (index, members) in members.iter().enumerate() {
        steps.extend(plan_entry(members).map_err(|cause| format!("accessKeys[{index}]: {cause}"))?);
    }
    if query_keys > MAX_QUERY_KEYS {
        return Err(format!("there would be more than {MAX_QUERY_KEYS} query keys").into());
    }

    steps.extend(
        unlisted
            .values()
            .flatten()
            .filter_map(|key| step_to_prune(planner, key)),
    );
    if !planner.caller.hardened {
        steps.extend(steps_for_first_keys(planner, keysets, &listed));
    }
    Ok(steps)
}

fn step_to_prune(planner: &Planner<'_>, key: &AccessKeyView) -> Option<Step> {
    let is_in_reach = PRUNED.contains(&key.kind)
        && planner.prunes_in(&scope_of(key.keyset.as_deref(), key.role.as_deref()));
    let call = Call::Delete(vec!["access-keys".to_owned(), key.id.clone()]);
    (is_in_reach && label_of(key) != planner.caller.actor)
        .then(|| Step::deleting(format!("access key {}", label_of(key)), call))
}

/// A file that lists access keys looks complete, but a new keyset brings one that may sign anything.
fn steps_for_first_keys(
    planner: &Planner<'_>,
    keysets: &mut Plan,
    listed: &HashSet<String>,
) -> Vec<Step> {
    let mut steps = Vec::new();
    for id in &keysets.new {
        let label = label(AccessKeyKind::Keyset, Some(id.as_str()), Some(DEFAULT));
        if listed.contains(&label.to_lowercase()) {
            continue;
        }
        if planner.prunes_in(&Scope::One(id.clone())) {
            let call = Call::FirstAccessKey {
                keyset: id.to_string(),
                change: None,
            };
            steps.push(Step::deleting(format!("access key {label}"), call));
        } else if let Some(step) = keysets
            .steps
            .iter_mut()
            .find(|step| step.subject == format!("keyset {id}"))
        {
            step.warnings.push(WarningCode::UnlimitedKey.because(format!(
"it comes with an access key '{DEFAULT}' without limits, which no file lists; list it with limits, \
 use --prune, or afterwards run `policy-keys access-key delete {DEFAULT} --keyset {id}`"
)));
        }
    }
    steps
}

/// One entry that has passed its checks.
struct Entry {
    request: NewAccessKey,
    label: String,
    /// Those of `role`, `limits` and `exp` that the file has, as the service will show them.
    settings: Object,
}

impl Entry {
    fn read(members: &Object) -> Result<Self, Failure> {
        let mut settings = file::known_members(members, &file::members_of::<NewAccessKey>())?;
        let mut request: NewAccessKey = file::read_struct(settings.clone().into())?;
        let name = trimmed(request.name.as_deref());
        file::check_is_no_key(name.ok_or("'name' is required, to tell the key from others")?)?;
        date_change("exp", request.exp.map(Some))?;
        if let Some(warning) = request.warn_of_a_foreign_role() {
            return Err(file::unknown(&warning).into());
        }

        let mut shown = AccessKeyView::of_settings(&request.to_key(0)?);
        request.limits = Some(shown["limits"].clone())
            .filter(|limits| !limits.is_null())
            .map(Some);
        settings.retain(|name, _| shown.get(name).is_some());
        for (name, value) in &mut settings {
            *value = shown[name].take();
        }
        let label = label(
            request.kind,
            request.keyset.as_deref(),
            request.name.as_deref(),
        );
        Ok(Self {
            request,
            label,
            settings,
        })
    }

    fn scope(&self) -> Scope {
        scope_of(self.request.keyset.as_deref(), self.request.role.as_deref())
    }

    /// Of several query keys with its name, one with the same `exp` if there is one.
    fn take_its_key(&self, namesakes: &mut Vec<AccessKeyView>) -> Option<AccessKeyView> {
        let exp = self.settings.get("exp").and_then(Value::as_i64);
        let place = namesakes.iter().position(|key| key.exp == exp).unwrap_or(0);
        (place < namesakes.len()).then(|| namesakes.remove(place))
    }

    fn step_to_add(self, planner: &Planner<'_>, keysets: &Plan) -> Result<Option<Step>, Failure> {
        let (subject, after) = (
            format!("access key {}", self.label),
            self.settings.clone().into(),
        );
        if let Some(keyset) = trimmed(self.request.keyset.as_deref()) {
            let is_the_first = trimmed(self.request.name.as_deref())
                .is_some_and(|it| it.eq_ignore_ascii_case(DEFAULT));
            if keysets.creates(keyset) && is_the_first && !planner.caller.hardened {
                let call = Call::FirstAccessKey {
                    keyset: keyset.to_owned(),
                    change: Some(self.change()),
                };
                return Ok(Step::between(subject, Some(&json!({})), &after, call));
            }
            if !keysets.exists(keyset) && !keysets.creates(keyset) {
                return Err("its 'keyset' neither exists nor is in the file".into());
            }
        }
        Ok(Step::between(
            subject,
            None,
            &after,
            Call::CreateAccessKey(self.request),
        ))
    }

    fn step_to_change(&self, key: &AccessKeyView) -> Result<Option<Step>, Failure> {
        let [role, stored] =
            [&self.request.role, &key.role].map(|it| NamedRole::parse(it.as_deref()?).ok());
        if role != stored {
            return Err(
                "its 'role' cannot change; give the key another name, or delete it first".into(),
            );
        }
        let before = json!({ "limits": key.limits, "exp": key.exp });
        let mut after = before.clone();
        for (name, value) in self.settings.iter().filter(|(name, _)| *name != "role") {
            after[name] = value.clone();
        }
        let call = Call::send(Method::PATCH, &["access-keys", &key.id], &self.change());
        Ok(Step::between(
            format!("access key {}", self.label),
            Some(&before),
            &after,
            call,
        ))
    }

    fn change(&self) -> AccessKeyChange {
        let limits = self
            .settings
            .get("limits")
            .map(|_| self.request.limits.clone().flatten());
        AccessKeyChange::new(limits, self.settings.get("exp").map(Value::as_i64))
    }
}
