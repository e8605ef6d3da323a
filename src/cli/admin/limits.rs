//! Limits on the command line.

use clap::Args;
use serde_json::{Value, json};

use super::input;
use crate::access::{ClaimRule, Limits};
use crate::api::limits;
use crate::cli::Failure;
use crate::cli::remote::table::span;
use crate::crypto::jws::USUAL_TYPE;

/// A short way to write the usual parts of `--limits`.
#[derive(Args)]
#[group(skip)]
pub struct ShortLimits {
    /// The `sub` of its tokens; repeat it, or end it in *, to allow several
    #[arg(long = "sub", value_name = "SUBJECT", group = "change", value_parser = not_blank)]
    subjects: Vec<String>,

    /// The `aud` of its tokens; repeat it, or end it in *, to allow several
    #[arg(long = "aud", value_name = "AUDIENCE", group = "change", value_parser = not_blank)]
    audiences: Vec<String>,

    /// A word that `scope` may have; repeat it for more
    #[arg(long = "scope", value_name = "SCOPE", group = "change", value_parser = not_blank)]
    scopes: Vec<String>,

    /// The longest lifetime of its tokens, such as 5m
    #[arg(long, value_name = "SPAN", group = "change", value_parser = input::lifetime)]
    max_lifetime: Option<i64>,
}

impl ShortLimits {
    pub fn is_empty(&self) -> bool {
        self.subjects.is_empty()
            && self.audiences.is_empty()
            && self.scopes.is_empty()
            && self.max_lifetime.is_none()
    }

    /// `limits` with the parts that the flags name replaced, as the service will show them.
    pub fn apply_to(&self, limits: Option<Value>) -> Result<Option<Value>, Failure> {
        if self.is_empty() {
            return Ok(limits);
        }
        let mut limits = limits.unwrap_or_default();
        let words = self
            .scopes
            .iter()
            .flat_map(|scope| scope.split_whitespace());
        let scopes = Vec::from_iter(words.map(str::to_owned));
        for (claim, entries) in [
            ("sub", &self.subjects),
            ("aud", &self.audiences),
            ("scope", &scopes),
        ] {
            limits["claims"][claim] = match entries.as_slice() {
                [] => continue,
                [one] if claim != "scope" && !one.contains('*') => json!({ "value": one }),
                _ => json!({ "oneOf": entries }),
            };
        }
        if let Some(seconds) = self.max_lifetime {
            limits["maxLifetimeSeconds"] = seconds.into();
        }
        Ok(limits::read(Some(limits))?.as_deref().map(limits::show))
    }
}

/// A script's unset variable must not become a limit.
fn not_blank(text: &str) -> Result<String, &'static str> {
    Some(text.trim().to_owned())
        .filter(|text| !text.is_empty())
        .ok_or("it is empty")
}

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
