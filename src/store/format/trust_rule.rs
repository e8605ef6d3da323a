//! A trust rule's record.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use zeroize::Zeroizing;

use super::access_key::read_role;
use super::limits::{StoredLimits, read_path};
use crate::access::{Condition, KeyOrigin, Patterns, TrustRule};
use crate::store::envelope::THIRD_FORMAT;
use crate::store::envelope::{self, Cause, SECOND_FORMAT};

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct StoredTrustRule {
    id: String,
    name: String,
    issuer: String,
    audience: String,
    keys: StoredKeyOrigin,
    conditions: Vec<(String, Vec<String>)>,
    role: String,
    limits: Option<StoredLimits>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "snake_case")]
enum StoredKeyOrigin {
    Fetched {
        jwks_uri: Option<String>,
        ca_certificate: Option<String>,
    },
    Given(Vec<Value>),
}

/// In the oldest format that holds all of it.
pub fn write_trust_rule(rule: &TrustRule) -> Zeroizing<Vec<u8>> {
    let TrustRule {
        id,
        name,
        issuer,
        audience,
        keys,
        conditions,
        role,
        limits,
    } = rule.clone();
    let store_condition =
        |Condition { path, patterns }| (path.as_str().to_owned(), patterns.entries().to_vec());
    let stored = StoredTrustRule {
        id,
        name,
        issuer,
        audience,
        keys: match keys {
            KeyOrigin::Given(entries) => StoredKeyOrigin::Given(entries),
            KeyOrigin::Fetched {
                jwks_uri,
                ca_certificate,
            } => StoredKeyOrigin::Fetched {
                jwks_uri,
                ca_certificate,
            },
        },
        conditions: conditions.into_iter().map(store_condition).collect(),
        role: role.to_string(),
        limits: limits.as_deref().map(StoredLimits::new),
    };
    let format = if role.predates_teams() {
        SECOND_FORMAT
    } else {
        THIRD_FORMAT
    };
    envelope::write(format, &stored)
}

/// Reads what `write_trust_rule` wrote.
pub fn read_trust_rule(content: &[u8]) -> Result<TrustRule, Cause> {
    let stored: StoredTrustRule = envelope::read(content)?;
    let mut conditions = Vec::new();
    for (path, patterns) in stored.conditions {
        conditions.push(Condition {
            path: read_path(&path)?,
            patterns: Patterns::new(patterns),
        });
    }
    Ok(TrustRule {
        id: stored.id,
        name: stored.name,
        issuer: stored.issuer,
        audience: stored.audience,
        keys: match stored.keys {
            StoredKeyOrigin::Given(entries) => KeyOrigin::Given(entries),
            StoredKeyOrigin::Fetched {
                jwks_uri,
                ca_certificate,
            } => KeyOrigin::Fetched {
                jwks_uri,
                ca_certificate,
            },
        },
        conditions,
        role: read_role(&stored.role)?,
        limits: stored.limits.map(StoredLimits::read).transpose()?,
    })
}
