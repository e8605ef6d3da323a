//! Limits as the template of a token, for a client that can ask only for a scope and an audience.
//!
//! This only chooses the claims. They are then checked and signed like any others, so nothing here can
//! get past a limit.

use std::collections::BTreeSet;

use serde_json::{Map, Value};

use super::claim_rules::ClaimRule;
use super::limits::Limits;
use super::pattern::words;
use crate::encoding::json::RawObject;
use crate::error::{Code, Error, Result, quoted};

/// What a client asks for. An empty list asks for nothing.
pub struct Wanted {
    scope: Vec<String>,
    audiences: Vec<String>,
}

impl Wanted {
    /// An audience that is repeated counts once.
    pub fn new(scope: &str, audiences: &[String]) -> Self {
        let mut seen = BTreeSet::new();
        Self {
            scope: words(scope).map(str::to_owned).collect(),
            audiences: audiences
                .iter()
                .filter(|it| seen.insert(*it))
                .cloned()
                .collect(),
        }
    }

    /// The claims to sign, but for those that the limits set. `own_claims` are those of the caller's
    /// token.
    pub fn claims(
        &self,
        limits: Option<&Limits>,
        own_claims: &RawObject<'_>,
    ) -> Result<Map<String, Value>> {
        let sets_the_subject = |it: &&Limits| {
            matches!(
                it.rule_for("sub"),
                Some(ClaimRule::Value(_) | ClaimRule::From(_))
            )
        };
        let limits = limits.filter(sets_the_subject).ok_or_else(|| {
            Code::ClaimNotAllowed.because(
                "the credential needs limits that set 'sub': add --sub NAME to the access key, or a \
                 'value' or 'from' rule for 'sub' to the trust rule's limits",
            )
        })?;
        let mut claims = Map::new();
        let requested = [("scope", &self.scope), ("aud", &self.audiences)];
        for (name, values) in requested.iter().filter(|(_, values)| !values.is_empty()) {
            let claim = choose(name, values, limits, own_claims)?;
            claims.extend(claim.map(|value| ((*name).to_owned(), value)));
        }
        for (name, rule) in limits.rules() {
            if let ClaimRule::OneOf { patterns, optional } = rule
                && *optional != Some(true)
                && !claims.contains_key(name)
            {
                claims.insert(name.to_owned(), default_of(name, patterns.entries())?);
            }
        }
        Ok(claims)
    }
}

/// The claim for the values that were asked for. `None` if the limits set it to the same.
fn choose(
    name: &str,
    values: &[String],
    limits: &Limits,
    own_claims: &RawObject<'_>,
) -> Result<Option<Value>> {
    let fixed = match limits.rule_for(name) {
        Some(ClaimRule::Value(value)) => value.clone(),
        Some(ClaimRule::From(path)) => {
            let copied = path
                .find(own_claims)
                .map(|raw| serde_json::from_str(raw.get()));
            copied.and_then(Result::ok).unwrap_or_default()
        }
        Some(ClaimRule::OneOf { patterns, .. }) => {
            return match values.iter().find(|value| !patterns.fits(value)) {
                Some(value) => Err(refusal(
                    name,
                    &format!(
                        "may not hold {}; ask for what the limits allow",
                        quoted(value)
                    ),
                )),
                None => Ok(Some(as_a_claim(name, values))),
            };
        }
        None if limits.other_claims != Some(true) => {
            return Err(refusal(
                name,
                "has no rule in the limits; do not ask for it, or have one added",
            ));
        }
        Some(ClaimRule::Any) | None => return Ok(Some(as_a_claim(name, values))),
    };
    if members(name, &fixed) != values.iter().map(String::as_str).collect() {
        return Err(refusal(
            name,
            "is set by the limits; ask for exactly that, or for none",
        ));
    }
    Ok(None)
}

/// For a claim that the limits require, and that was not asked for.
fn default_of(name: &str, entries: &[String]) -> Result<Value> {
    let mut seen = BTreeSet::new();
    let entries = Vec::from_iter(entries.iter().filter(|entry| seen.insert(*entry)).cloned());
    let exact = Vec::from_iter(entries.iter().filter(|entry| !entry.contains('*')).cloned());
    match name {
        "scope" if !exact.is_empty() => Ok(as_a_claim(name, &exact)),
        _ if entries.len() == 1 && exact.len() == 1 => Ok(as_a_claim(name, &exact)),
        "scope" => Err(refusal(name, "is required by the limits; send 'scope'")),
        "aud" => Err(refusal(
            name,
            "is required by the limits; send 'audience' or 'resource'",
        )),
        _ => Err(refusal(
            name,
            "cannot be chosen here; give it a 'value' in the limits, or make it optional",
        )),
    }
}

fn as_a_claim(name: &str, values: &[String]) -> Value {
    if name == "scope" || values.len() == 1 {
        values.join(" ").into()
    } else {
        values.into()
    }
}

fn members<'a>(name: &str, claim: &'a Value) -> BTreeSet<&'a str> {
    let values = claim
        .as_array()
        .map_or(std::slice::from_ref(claim), Vec::as_slice);
    let texts = values.iter().filter_map(Value::as_str);
    if name == "scope" {
        texts.flat_map(words).collect()
    } else {
        texts.collect()
    }
}

fn refusal(name: &str, cause: &str) -> Error {
    let code = match name {
        "scope" => Code::InvalidScope,
        "aud" => Code::InvalidTarget,
        _ => Code::ClaimNotAllowed,
    };
    code.because(format!("the claim {} {cause}", quoted(name)))
}
