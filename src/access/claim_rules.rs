//! The rules that limits have for claims, and finding the rule for a claim's name.

use std::borrow::Cow;
use std::collections::HashMap;

use serde_json::Value;

use super::claim_path::ClaimPath;
use super::pattern::{Patterns, is_a_scope};
use crate::error::{Error, Result, quoted};

/// The claims that are checked even without a rule.
pub(super) const ALWAYS_CHECKED: [&str; 2] = ["iss", "exp"];
pub(super) const DATES: [&str; 3] = ["exp", "iat", "nbf"];

/// In the order in which they were written.
#[derive(Clone, Debug, PartialEq)]
pub struct ClaimRules {
    rules: Vec<(String, ClaimRule)>,
    /// The place of the first rule for each folded name.
    places: HashMap<String, usize>,
}

/// What one claim may be.
#[derive(Clone, Debug, PartialEq)]
pub enum ClaimRule {
    /// Any value, or none.
    Any,
    /// The service sets it to this.
    Value(Value),
    /// The service copies it from the caller's own token.
    From(ClaimPath),
    OneOf {
        patterns: Patterns,
        optional: Option<bool>,
    },
}

impl FromIterator<(String, ClaimRule)> for ClaimRules {
    fn from_iter<T: IntoIterator<Item = (String, ClaimRule)>>(rules: T) -> Self {
        let rules = Vec::from_iter(rules);
        let last_first = rules.iter().enumerate().rev();
        let places = last_first
            .map(|(place, (name, _))| (folded(name).into_owned(), place))
            .collect();
        Self { rules, places }
    }
}

impl ClaimRules {
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&str, &ClaimRule)> {
        self.rules.iter().map(|(name, rule)| (name.as_str(), rule))
    }

    /// The rule for exactly this name.
    pub fn get(&self, name: &str) -> Option<&ClaimRule> {
        let (place, ruled) = self.find(&folded(name))?;
        (ruled == name).then(|| &self.rules[place].1)
    }

    /// The place and the name of the rule that some verifier would apply to a claim of this folded
    /// name.
    pub(super) fn find(&self, folded_name: &str) -> Option<(usize, &str)> {
        let place = *self.places.get(folded_name)?;
        Some((place, &self.rules[place].0))
    }

    /// Refuses a rule that makes no sense.
    pub(super) fn validate(&self) -> Result<()> {
        for (name, rule) in self.iter() {
            let checked = self.validate_name(name).and_then(|()| rule.validate(name));
            checked.map_err(|error| error.within(format_args!("claim {}", quoted(name))))?;
        }
        Ok(())
    }

    fn validate_name(&self, name: &str) -> Result<()> {
        if name.is_empty() || name.starts_with('/') {
            return Err(Error::invalid(
                "a rule is for a whole top-level claim, so its name cannot be empty or start with '/'",
            ));
        }
        let folded_name = folded(name);
        let always_checked = ALWAYS_CHECKED.into_iter().find(|it| *it == folded_name);
        let first_of_its_name = self.find(&folded_name).map(|(_, ruled)| ruled);
        match always_checked
            .or(first_of_its_name)
            .filter(|twin| *twin != name)
        {
            Some(twin) => Err(Error::invalid(format!(
                "some verifiers would read it as {}",
                quoted(twin)
            ))),
            None => Ok(()),
        }
    }
}

impl ClaimRule {
    /// Whether it has a `*` that stands for itself, where its writer may have meant a wildcard.
    pub fn has_a_literal_star(&self) -> bool {
        match self {
            Self::Value(value) => value.as_str().is_some_and(|text| text.contains('*')),
            Self::OneOf { patterns, .. } => {
                let mut entries = patterns.entries().iter();
                entries.any(|entry| entry.strip_suffix('*').unwrap_or(entry).contains('*'))
            }
            Self::Any | Self::From(_) => false,
        }
    }

    fn validate(&self, name: &str) -> Result<()> {
        let is_a_date = DATES.contains(&name);
        let has_a_space =
            |patterns: &Patterns| patterns.entries().iter().any(|it| it.contains(' '));
        let fault = match self {
            Self::Value(value) if is_a_date && !value.is_number() => "a date must be a number",
            Self::OneOf { .. } if is_a_date => "'oneOf' is for strings, and a date is a number",
            Self::OneOf { patterns, .. } if is_a_scope(name) && has_a_space(patterns) => {
                "each word of a scope is checked by itself, so give each an entry of its own"
            }
            Self::Any | Self::Value(_) | Self::From(_) | Self::OneOf { .. } => return Ok(()),
        };
        Err(Error::invalid(fault))
    }
}

/// What two names have in common if a reader that ignores letter case takes them for one. Go's JSON
/// reader, for one, matches names by Unicode case folding.
pub fn folded(name: &str) -> Cow<'_, str> {
    if name
        .bytes()
        .all(|byte| byte.is_ascii() && !byte.is_ascii_uppercase())
    {
        return name.into();
    }
    name.chars()
        // Rust gives it a combining dot in lower case. Go and Java give a plain `i`.
        .map(|c| if c == 'İ' { 'i' } else { c })
        // Through both cases, since `ſ` is in lower case already, and the Kelvin sign in upper case.
        .flat_map(char::to_lowercase)
        .flat_map(char::to_uppercase)
        .flat_map(char::to_lowercase)
        .collect()
}
