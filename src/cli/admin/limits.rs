//! Limits on the command line.

use serde_json::Value;

use crate::access::{ClaimRule, Limits};
use crate::api::limits;
use crate::cli::Failure;
use crate::cli::remote::table::span;
use crate::crypto::jws::USUAL_TYPE;

/// The service takes a null for no limit, as released programs expect. Here it is a script's slip.
pub fn refuse_null(limits: &Value) -> Result<(), Failure> {
    match limits::find_null(limits) {
        Some(place) => Err(format!(
            "{place} is null, which would set no limit; give it a value, or leave it out"
        )
        .into()),
        None => Ok(()),
    }
}

/// Rows for a table of names and values.
pub fn rows(limits: Option<&Value>) -> Vec<(String, String)> {
    let row = |text: String| vec![("Limits".to_owned(), text)];
    match limits::read(limits.cloned()) {
        Ok(Some(limits)) => in_words(&limits),
        Ok(None) => row("none".to_owned()),
        // They are a newer release's.
        Err(_) => row(limits.map(Value::to_string).unwrap_or_default()),
    }
}

fn in_words(limits: &Limits) -> Vec<(String, String)> {
    let mut rows = Vec::new();
    let mut add = |name: &str, value: String| rows.push((name.to_owned(), value));
    for (name, rule) in limits.rules() {
        add(&format!("Claim {name}"), rule_in_words(rule));
    }
    let others = match limits.other_claims {
        Some(true) => "any",
        Some(false) | None => "none but exp, iat, nbf, jti and the keyset's iss",
    };
    add("Other claims", others.to_owned());
    let types = limits.types.as_ref().map(|types| types.join(", "));
    add(
        "Token types",
        types.unwrap_or_else(|| USUAL_TYPE.to_owned()),
    );
    if let Some(seconds) = limits.max_lifetime {
        add("Longest lifetime", span(seconds));
    }
    if let Some(tokens) = limits.per_second {
        add("Tokens a second", tokens.to_string());
    }
    rows
}

fn rule_in_words(rule: &ClaimRule) -> String {
    match rule {
        ClaimRule::Any => "any value, or none".to_owned(),
        ClaimRule::Value(value) => format!("set to {value}"),
        ClaimRule::From(path) => format!("copied from {} of the caller's token", path.as_str()),
        ClaimRule::OneOf { patterns, optional } => {
            let or_absent = if *optional == Some(true) {
                ", or none"
            } else {
                ""
            };
            format!("one of {}{or_absent}", patterns.entries().join(", "))
        }
    }
}
