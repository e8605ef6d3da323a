//! The limits of an access key or a trust rule.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::access::{ClaimPath, ClaimRule, Limits, Patterns};
use crate::store::envelope::Cause;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct StoredLimits {
    claims: Option<Vec<(String, StoredClaimRule)>>,
    other_claims: Option<bool>,
    types: Option<Vec<String>>,
    max_lifetime: Option<i64>,
    per_second: Option<i64>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "snake_case")]
enum StoredClaimRule {
    Any,
    Value(Value),
    From(String),
    OneOf {
        patterns: Vec<String>,
        optional: Option<bool>,
    },
}

impl StoredLimits {
    pub fn new(limits: &Limits) -> Self {
        let Limits {
            claims,
            other_claims,
            types,
            max_lifetime,
            per_second,
        } = limits.clone();
        let store = |(name, rule): (&str, &ClaimRule)| {
            (name.to_owned(), StoredClaimRule::new(rule.clone()))
        };
        Self {
            claims: claims.map(|rules| rules.iter().map(store).collect()),
            other_claims,
            types,
            max_lifetime,
            per_second,
        }
    }

    pub fn read(self) -> Result<Arc<Limits>, Cause> {
        let read = |(name, rule): (String, StoredClaimRule)| Ok((name, rule.read()?));
        let claims = self
            .claims
            .map(|rules| rules.into_iter().map(read).collect());
        Ok(Arc::new(Limits {
            claims: claims.transpose()?,
            other_claims: self.other_claims,
            types: self.types,
            max_lifetime: self.max_lifetime,
            per_second: self.per_second,
        }))
    }
}

impl StoredClaimRule {
    fn new(rule: ClaimRule) -> Self {
        match rule {
            ClaimRule::Any => Self::Any,
            ClaimRule::Value(value) => Self::Value(value),
            ClaimRule::From(path) => Self::From(path.as_str().to_owned()),
            ClaimRule::OneOf { patterns, optional } => Self::OneOf {
                patterns: patterns.entries().to_vec(),
                optional,
            },
        }
    }

    fn read(self) -> Result<ClaimRule, Cause> {
        Ok(match self {
            Self::Any => ClaimRule::Any,
            Self::Value(value) => ClaimRule::Value(value),
            Self::From(path) => ClaimRule::From(read_path(&path)?),
            Self::OneOf { patterns, optional } => ClaimRule::OneOf {
                patterns: Patterns::new(patterns),
                optional,
            },
        })
    }
}

pub(super) fn read_path(text: &str) -> Result<ClaimPath, Cause> {
    ClaimPath::parse(text).map_err(|_| Cause::Damaged("the name of a claim"))
}
