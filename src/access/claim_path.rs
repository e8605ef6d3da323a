//! Naming a claim of a caller's own token.

use serde_json::value::RawValue;

use crate::encoding::json::RawObject;
use crate::error::{Error, Result};

/// A claim's name as it is, or a JSON pointer (RFC 6901) if it starts with `/`.
#[derive(Clone, Debug, PartialEq)]
pub struct ClaimPath {
    text: String,
    claim: String,
    /// The names and indexes that lead on from `claim`.
    steps: Vec<String>,
}

impl ClaimPath {
    /// Refuses an empty name, and a `~` that is no escape.
    pub fn parse(text: &str) -> Result<Self> {
        let mut steps = match text.strip_prefix('/') {
            Some(pointer) => pointer.split('/').map(unescape).collect::<Result<_>>()?,
            None => vec![text.to_owned()],
        };
        let claim = steps.remove(0);
        if claim.is_empty() {
            return Err(Error::invalid("the name of a claim is empty"));
        }
        Ok(Self {
            text: text.to_owned(),
            claim,
            steps,
        })
    }

    /// As it was written.
    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// The top-level claim that it names, or points into.
    pub fn claim(&self) -> &str {
        &self.claim
    }

    /// Whether both name one claim, however each is written.
    pub fn is_the_same_as(&self, other: &Self) -> bool {
        self.claim == other.claim && self.steps == other.steps
    }

    /// The value exactly as the token has it, so that no long number is rounded. Null is the same
    /// as absent.
    pub fn find<'a>(&self, claims: &RawObject<'a>) -> Option<&'a RawValue> {
        let mut value = claims.get(&self.claim)?;
        for step in &self.steps {
            value = if value.get().starts_with('[') {
                let items: Vec<&RawValue> = serde_json::from_str(value.get()).ok()?;
                items.get(step.parse::<usize>().ok()?)?
            } else {
                RawObject::parse(value.get()).ok()?.get(step)?
            };
        }
        (value.get() != "null").then_some(value)
    }
}

fn unescape(step: &str) -> Result<String> {
    let mut after_tildes = step.split('~').skip(1);
    if after_tildes.all(|rest| rest.starts_with(['0', '1'])) {
        Ok(step.replace("~1", "/").replace("~0", "~"))
    } else {
        Err(Error::invalid(
            "in a JSON pointer, '~' is written as ~0 and '/' as ~1",
        ))
    }
}
