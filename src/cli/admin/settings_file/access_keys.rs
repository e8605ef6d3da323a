//! The steps for a file's access keys. These have no dry run, so the service's checks run here.

use std::collections::{HashMap, HashSet};
use std::io::{Write, stderr};

use reqwest::Method;
use serde_json::{Value, json};

use super::file::{self, Object};
use super::keysets::Plan;
use super::step::{Call, Step};
use crate::access::AccessKeyKind;
use crate::api::access_key::{AccessKeyChange, AccessKeyView, MAX_QUERY_KEYS, NewAccessKey};
use crate::api::envelope::List;
use crate::cli::Failure;
use crate::cli::remote::client::Client;
use crate::encoding::forgiving::{date_change, trimmed};
use crate::service::DEFAULT;

/// The kind, keyset and name of a key, in lower case.
type Identity = (String, String, String);

fn identity(kind: AccessKeyKind, keyset: Option<&str>, name: Option<&str>) -> Identity {
    let folded = |text| trimmed(text).unwrap_or_default().to_lowercase();
    (kind.to_string(), folded(keyset), folded(name))
}

pub async fn plan(
    client: &Client,
    entries: Vec<Object>,
    keysets: &Plan,
) -> Result<Vec<Step>, Failure> {
    if entries.is_empty() {
        return Ok(Vec::new());
    }
    let listed = client.get::<List<AccessKeyView>>(&["access-keys"]).await;
    let listed =
        listed.map_err(|failure| format!("'accessKeys' needs the master key: {failure}"))?;
    let mut existing: HashMap<Identity, Vec<&AccessKeyView>> = HashMap::new();
    for key in &listed.value.value {
        let identity = identity(key.kind, key.keyset.as_deref(), key.name.as_deref());
        existing.entry(identity).or_default().push(key);
    }

    let mut seen = HashSet::new();
    let mut plan_entry = |members: &Object| -> Result<Option<Step>, Failure> {
        let entry = Entry::read(members)?;
        let identity = entry.identity();
        if !seen.insert(identity.clone()) {
            return Err("an earlier entry has the same kind, keyset and name".into());
        }
        match existing.get(&identity).map_or(&[][..], Vec::as_slice) {
            [] => entry.step_to_add(keysets),
            [key] => Ok(entry.step_to_change(key)),
            _ => Err(format!("several are the {}; delete all but one", entry.subject()).into()),
        }
    };
    let mut steps = Vec::new();
    for (index, members) in entries.iter().enumerate() {
        let step = plan_entry(members).map_err(|cause| format!("accessKeys[{index}]: {cause}"));
        steps.extend(step?);
    }

    warn_of_unlisted_first_keys(keysets, &seen)?;

    let is_for_queries = |kind| kind == AccessKeyKind::Query;
    let old = listed
        .value
        .value
        .iter()
        .filter(|key| is_for_queries(key.kind));
    let new = steps.iter().filter(
        |step| matches!(&step.call, Call::CreateAccessKey(key) if is_for_queries(key.kind)),
    );
    if old.count() + new.count() > MAX_QUERY_KEYS {
        return Err(format!("there would be more than {MAX_QUERY_KEYS} query keys").into());
    }
    Ok(steps)
}

/// A file that lists access keys looks complete, but a new keyset brings one that may sign anything.
fn warn_of_unlisted_first_keys(keysets: &Plan, listed: &HashSet<Identity>) -> Result<(), Failure> {
    for id in &keysets.new {
        if !listed.contains(&identity(
            AccessKeyKind::Keyset,
            Some(id.as_str()),
            Some(DEFAULT),
        )) {
            writeln!(
                stderr(),
                "warning: keyset {id} comes with an access key '{DEFAULT}' without limits, which \
                 the file does not list; list it with limits, or afterwards run `policy-keys \
                 access-key delete {DEFAULT} --keyset {id}`"
            )?;
        }
    }
    Ok(())
}

/// One entry that has passed its checks.
struct Entry {
    request: NewAccessKey,
    /// Those of `limits` and `exp` that the file has, as the service will show them.
    settings: Object,
}

impl Entry {
    fn read(members: &Object) -> Result<Self, Failure> {
        let mut settings = file::known_members(members, &file::members_of::<NewAccessKey>())?;
        let mut request: NewAccessKey = file::read_struct(settings.clone().into())?;
        let name = trimmed(request.name.as_deref());
        file::check_is_no_key(name.ok_or("'name' is required, to tell the key from others")?)?;
        date_change("exp", request.exp.map(Some))?;

        let mut shown = AccessKeyView::of_settings(&request.to_key(0)?);
        request.limits = Some(shown["limits"].clone())
            .filter(|limits| !limits.is_null())
            .map(Some);
        settings.retain(|name, _| shown.get(name).is_some());
        for (name, value) in &mut settings {
            *value = shown[name].take();
        }
        Ok(Self { request, settings })
    }

    fn identity(&self) -> Identity {
        let NewAccessKey {
            kind, keyset, name, ..
        } = &self.request;
        identity(*kind, keyset.as_deref(), name.as_deref())
    }

    fn subject(&self) -> String {
        let NewAccessKey {
            kind, keyset, name, ..
        } = &self.request;
        let name = trimmed(name.as_deref()).unwrap_or_default();
        match trimmed(keyset.as_deref()) {
            Some(keyset) => format!("access key {kind}:{keyset}/{name}"),
            None => format!("access key {kind}:{name}"),
        }
    }

    fn step_to_add(self, keysets: &Plan) -> Result<Option<Step>, Failure> {
        let (_, keyset, name) = self.identity();
        let (subject, after) = (self.subject(), self.settings.clone().into());
        if keysets.creates(&keyset) && name == DEFAULT {
            let change = self.change();
            let call = Call::ChangeFirstAccessKey { keyset, change };
            return Ok(Step::between(subject, Some(&json!({})), &after, call));
        }
        if !keyset.is_empty() && !keysets.exists(&keyset) && !keysets.creates(&keyset) {
            return Err("its 'keyset' neither exists nor is in the file".into());
        }
        Ok(Step::between(
            subject,
            None,
            &after,
            Call::CreateAccessKey(self.request),
        ))
    }

    fn step_to_change(self, key: &AccessKeyView) -> Option<Step> {
        let before = json!({ "limits": key.limits, "exp": key.exp });
        let mut after = before.clone();
        for (name, value) in &self.settings {
            after[name] = value.clone();
        }
        let call = Call::send(Method::PATCH, &["access-keys", &key.id], &self.change());
        Step::between(self.subject(), Some(&before), &after, call)
    }

    fn change(&self) -> AccessKeyChange {
        let limits = self
            .settings
            .get("limits")
            .map(|_| self.request.limits.clone().flatten());
        AccessKeyChange::new(limits, self.settings.get("exp").map(Value::as_i64))
    }
}
