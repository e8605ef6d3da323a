//! The warnings that look beyond the record which a call changes: at other keysets, other rules, and
//! the credentials that name them.

use super::in_scope::InScope;
use crate::access::NamedRole;
use crate::access::{AccessKey, Limits, TrustRule};
use crate::clock::Timestamp;
use crate::encoding::date;
use crate::error::quoted;
use crate::keyset::{Key, KeysetId};
use crate::service::snapshot::Snapshot;
use crate::store::{Change, KeysetRecord};
use crate::warning::{Warning, WarningCode, some_of};

/// For an access key that was just made or changed.
pub fn of_access_key(snapshot: &Snapshot, key: &AccessKey, now: Timestamp) -> Vec<Warning> {
    let mut warnings = of_limits(snapshot, key.limits.as_deref(), key.scope().exact());
    warnings.extend(
        key.role
            .as_ref()
            .and_then(|role| of_scope(snapshot, role, "access key")),
    );
    if let Some(exp) = key.exp.filter(|exp| *exp <= now) {
        warnings.push(WarningCode::Expired.because(format!(
            "the access key expired at {}, so it is refused; to use it, give it a later 'exp'",
            date::display(exp)
        )));
    }
    warnings
}

/// For a rule that was just put.
pub fn of_trust_rule(
    snapshot: &Snapshot,
    in_scope: &InScope<'_>,
    rule: &TrustRule,
) -> Vec<Warning> {
    let scope = rule.role.exact_scope();
    let mut warnings = of_limits(snapshot, rule.limits.as_deref(), scope);
    warnings.extend(of_scope(snapshot, &rule.role, "rule"));
    warnings.extend(overlapping(in_scope, rule).map(|others| {
        WarningCode::OverlappingRules.because(format!(
            "a token can match both this rule and {others}, with other limits, and the first by name \
             decides; bind one claim to different values in their 'match'"
        ))
    }));
    warnings
}

/// For a rule that was just deleted.
pub fn of_deleted_rule(in_scope: &InScope<'_>, rule: &TrustRule) -> Option<Warning> {
    let others = overlapping(in_scope, rule)?;
    Some(WarningCode::OverlappingRules.because(format!(
        "tokens that this rule matched may still sign by {others}, with other limits; narrow or \
         delete those too"
    )))
}

/// For a keyset that takes an id which is free: what already names that id applies to it at once.
pub fn of_new_id(in_scope: &InScope<'_>, id: &KeysetId) -> Option<Warning> {
    let publishers: Vec<_> = in_scope
        .publishers_of(id)
        .map(|it| it.name.to_string())
        .collect();
    let rules = in_scope
        .rules()
        .filter(|rule| rule.role.exact_scope() == Some(id));
    let rules: Vec<_> = rules.map(|rule| &rule.name).collect();
    let mut parts = Vec::new();
    if !publishers.is_empty() {
        parts.push(format!(
            "its keys are trusted through the 'alsoPublish' of {}",
            some_of(&publishers)
        ));
    }
    if !rules.is_empty() {
        parts.push(format!("it is open to the trust rules {}", some_of(&rules)));
    }
    let keys = in_scope
        .access_keys()
        .filter(|key| key.scope().exact() == Some(id));
    let keys: Vec<_> = keys.map(AccessKey::label).collect();
    if !keys.is_empty() {
        parts.push(format!("it is open to the access keys {}", some_of(&keys)));
    }
    let inherited = parts.join(", and ");
    (!parts.is_empty()).then(|| {
        WarningCode::InheritsAccess.because(format!(
            "the id '{id}' is already named, so {inherited}; change those, or choose another id"
        ))
    })
}

/// For the access keys of a `.bak` that has been restored.
pub fn of_restoring(
    bak: &KeysetRecord,
    restored: &KeysetRecord,
    now: Timestamp,
) -> Option<Warning> {
    let name = |key: &AccessKey| key.name.clone().unwrap_or_default();
    if restored.name.id != bak.name.id {
        let names: Vec<_> = bak.access_keys.iter().map(name).collect();
        let mut effects = Vec::new();
        if !names.is_empty() {
            effects.push(format!("the access keys {} are dropped", some_of(&names)));
        }
        if !restored.access_keys.is_empty() {
            effects.push("the keyset gets a new access key 'default' without limits".to_owned());
        }
        let message = format!("under another id, {}", effects.join(", and "));
        return (!effects.is_empty()).then(|| WarningCode::AccessKeysDropped.because(message));
    }
    let working = bak
        .access_keys
        .iter()
        .filter(|key| key.exp.is_none_or(|exp| now < exp));
    let names: Vec<_> = working.map(name).collect();
    (!names.is_empty()).then(|| {
        WarningCode::AccessKeysReturn.because(format!(
            "the access keys {} work again; regenerate or delete any that has leaked",
            some_of(&names)
        ))
    })
}

/// For the keys whose status a change sets. Revoking a key covers one keyset, and its material may be
/// in others. `changes` are all of that transaction's.
pub fn of_statuses(
    snapshot: &Snapshot,
    managed: &InScope<'_>,
    after: &KeysetRecord,
    changes: &[Change],
) -> Vec<Warning> {
    let before = snapshot
        .find(&after.name.folded())
        .map(|it| &it.record.keyset);
    let is_changed = |name: &str| {
        changes
            .iter()
            .any(|it| matches!(it, Change::Keyset(other, _) if other == name))
    };
    let mut warnings = Vec::new();
    for key in &after.keyset.keys {
        let was_enabled = before
            .and_then(|it| it.key(&key.kid).ok())
            .map(Key::is_enabled);
        if was_enabled.unwrap_or(false) == key.is_enabled() {
            continue;
        }
        let digest = key.material.digest();
        let is_the_opposite =
            |it: &Key| it.is_enabled() != key.is_enabled() && it.material.digest() == digest;
        let holders = managed
            .holders_of(&digest)
            .filter(|it| !is_changed(&it.name.folded()));
        let others: Vec<_> = holders
            .filter(|it| it.keyset.keys.iter().any(is_the_opposite))
            .map(|it| it.name.to_string())
            .collect();
        if others.is_empty() {
            continue;
        }
        let (kid, others) = (&key.kid, some_of(&others));
        warnings.push(if key.is_enabled() {
            WarningCode::RevokedElsewhere.because(format!(
                "the same key as '{kid}' is disabled in {others}; if it has leaked, disable it here too"
            ))
        } else {
            WarningCode::StillEnabledElsewhere.because(format!(
                "the same key as '{kid}' is still enabled in {others}; if it has leaked, disable it there too"
            ))
        });
    }
    warnings
}

fn of_scope(snapshot: &Snapshot, role: &NamedRole, credential: &str) -> Option<Warning> {
    let id = role
        .exact_scope()
        .filter(|id| !snapshot.is_taken(id.as_str()))?;
    Some(WarningCode::NoSuchKeyset.because(format!(
"there is no keyset '{id}'; the {credential} will open whichever keyset is created under that id"
)))
}

fn of_limits(
    snapshot: &Snapshot,
    limits: Option<&Limits>,
    keyset: Option<&KeysetId>,
) -> Vec<Warning> {
    let Some(limits) = limits else {
        return Vec::new();
    };
    let mut warnings = Vec::new();
    if let Some((claim, _)) = limits.rules().find(|(_, rule)| rule.has_a_literal_star()) {
        warnings.push(WarningCode::LiteralStar.because(format!(
            "a '*' in the rule for {} stands for itself; it is a wildcard only at the end of an entry of 'oneOf'",
            quoted(claim)
        )));
    }
    let keyset = keyset.and_then(|id| snapshot.find(id.as_str()));
    let longest = keyset.map(|it| it.record.keyset.settings.max_token_lifetime);
    if let Some(longest) = longest.filter(|longest| limits.max_lifetime > Some(*longest)) {
        warnings.push(WarningCode::LifetimeTooLong.because(format!(
            "'maxLifetimeSeconds' is above the keyset's 'maxTokenLifetimeSeconds', so {longest} is what holds"
        )));
    }
    warnings
}

/// The other rules that `rule` overlaps, if any, in words.
fn overlapping(in_scope: &InScope<'_>, rule: &TrustRule) -> Option<String> {
    let others = in_scope.rules_overlapping(rule);
    let names = Vec::from_iter(others.iter().flatten());
    let mut parts = Vec::from_iter((!names.is_empty()).then(|| some_of(&names)));
    parts.extend(
        others
            .contains(&None)
            .then(|| "a rule outside your scope".to_owned()),
    );
    (!parts.is_empty()).then(|| parts.join(" and "))
}
