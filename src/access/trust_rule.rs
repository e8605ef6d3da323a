//! Trust rules: which tokens of an outside issuer grant which role.

use std::sync::Arc;

use serde_json::Value;
use serde_json::value::RawValue;

use super::claim_path::ClaimPath;
use super::pattern::{Patterns, is_a_scope, words};
use super::{Limits, NamedRole};
use crate::encoding::json::RawObject;
use crate::error::{Error, Result, grouped, quoted};
use crate::keyset::{KeysetId, LONGEST_ISSUER};

/// Lets a workload use the token that its platform gave it.
#[derive(Clone, Debug, PartialEq)]
pub struct TrustRule {
    /// Random, so that a rule is not taken for a deleted one of the same name.
    pub id: String,
    /// As it was first typed. It is the same in any letter case.
    pub name: String,
    pub issuer: String,
    pub audience: String,
    pub keys: KeyOrigin,
    /// All must hold.
    pub conditions: Vec<Condition>,
    pub role: NamedRole,
    pub limits: Option<Arc<Limits>>,
}

/// Where an issuer's keys come from.
#[derive(Clone, Debug, PartialEq)]
pub enum KeyOrigin {
    Fetched {
        /// `None` to find it by discovery.
        jwks_uri: Option<String>,
        /// In PEM: the only authority to trust. `None` for the system's.
        ca_certificate: Option<String>,
    },
    /// The entries of a JWKS.
    Given(Vec<Value>),
}

/// One member of a rule's `match`.
#[derive(Clone, Debug, PartialEq)]
pub struct Condition {
    pub path: ClaimPath,
    pub patterns: Patterns,
}

impl TrustRule {
    /// Refuses a rule that makes no sense, or that would let in everybody.
    pub fn validate(&self) -> Result<()> {
        if KeysetId::parse(&self.name).is_err() {
            return Err(Error::invalid(format!(
                "the name of a trust rule is 1 to {} of the characters A-Z a-z 0-9 _ -",
                KeysetId::LONGEST
            )));
        }
        validate_text("issuer", &self.issuer)?;
        validate_text("audience", &self.audience)?;
        for condition in &self.conditions {
            let place = format!("'match': {}", quoted(condition.path.as_str()));
            condition.validate().map_err(|error| error.within(place))?;
        }
        if !self.conditions.iter().any(Condition::tells_callers_apart) {
            return Err(Error::invalid(
                "'match' must bind a claim other than 'iss' and 'aud', such as 'sub', and not to \
                 a bare '*': anyone who shares the issuer can ask it for this audience",
            ));
        }
        if self.limits.is_some() && !self.role.takes_limits() {
            return Err(Error::invalid(
                "'limits' go only with the role Signer, with or without a scope",
            ));
        }
        Ok(())
    }

    /// Whether the claims meet every condition. It does not say that they are true.
    pub fn matches(&self, claims: &RawObject<'_>) -> bool {
        self.first_unmet_condition(claims).is_none()
    }

    pub fn first_unmet_condition(&self, claims: &RawObject<'_>) -> Option<&Condition> {
        self.conditions
            .iter()
            .find(|condition| !condition.holds(claims))
    }

    /// Whether one token could get a role to sign with one keyset from both, and with other limits
    /// from each. The order of their names then decides which limits hold.
    pub fn overlaps(&self, other: &Self) -> bool {
        let tells_them_apart = |ours: &Condition| {
            let mut same_claim = other
                .conditions
                .iter()
                .filter(|it| it.path.is_the_same_as(&ours.path));
            same_claim.any(|theirs| !theirs.patterns.overlaps(&ours.patterns))
        };
        self.issuer.trim_end_matches('/') == other.issuer.trim_end_matches('/')
            && self.audience == other.audience
            && self.role.signs_with_a_keyset_of(&other.role)
            && !Limits::are_the_same(self.limits.as_deref(), other.limits.as_deref())
            && !self.conditions.iter().any(tells_them_apart)
    }
}

impl Condition {
    fn validate(&self) -> Result<()> {
        for entry in self.patterns.entries() {
            if entry.is_empty() {
                return Err(Error::invalid("an entry is empty"));
            }
            if is_a_scope(self.path.claim()) && entry.contains(' ') {
                return Err(Error::invalid("each entry must be one word of the scope"));
            }
            if entry.strip_suffix('*').unwrap_or(entry).contains('*') {
                return Err(Error::invalid("a '*' works only at the end of an entry"));
            }
        }
        Ok(())
    }

    fn tells_callers_apart(&self) -> bool {
        let fits_anything = self.patterns.entries().iter().any(|entry| entry == "*");
        !fits_anything && !matches!(self.path.claim(), "iss" | "aud")
    }

    fn holds(&self, claims: &RawObject<'_>) -> bool {
        let Some(value) = self.path.find(claims) else {
            return false;
        };
        if !value.get().starts_with('[') {
            return self.fits(value);
        }
        let members: Vec<&RawValue> = serde_json::from_str(value.get()).unwrap_or_default();
        members.into_iter().any(|member| self.fits(member))
    }

    fn fits(&self, value: &RawValue) -> bool {
        let json = value.get();
        if json.starts_with(['{', '[']) || json == "null" {
            return false;
        }
        if !json.starts_with('"') {
            return self.patterns.fits(json);
        }
        let Ok(text) = serde_json::from_str::<String>(json) else {
            return false;
        };
        if is_a_scope(self.path.claim()) {
            words(&text).any(|word| self.patterns.fits(word))
        } else {
            self.patterns.fits(&text)
        }
    }
}

fn validate_text(member: &str, text: &str) -> Result<()> {
    if (1..=LONGEST_ISSUER).contains(&text.len()) && !text.contains(char::is_control) {
        return Ok(());
    }
    Err(Error::invalid(format!(
        "'{member}' must be 1 to {} bytes without control characters",
        grouped(LONGEST_ISSUER)
    )))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::api::trust_rule::TrustRuleRequest;

    fn rule_matching(conditions: Value) -> Result<TrustRule> {
        let sent = json!({
            "issuer": "https://issuer",
            "audience": "us",
            "role": "Signer",
            "match": conditions,
        });
        serde_json::from_value::<TrustRuleRequest>(sent)
            .unwrap()
            .into_rule("rule")
    }

    #[test]
    #[rustfmt::skip]
    fn a_token_matches_if_every_condition_has_an_entry_that_fits() {
        let cases = [
            (json!({"sub": "a"}), r#"{"sub":"a"}"#, true),
            (json!({"sub": "a"}), r#"{"sub":"A"}"#, false),
            (json!({"sub": "a"}), "{}", false),
            (json!({"sub": ["a", "repo:*"]}), r#"{"sub":"repo:shop"}"#, true),
            (json!({"sub": "repo:*"}), r#"{"sub":"repo:shop other"}"#, false),
            (json!({"sub": "a", "ref": "main"}), r#"{"sub":"a","ref":"dev"}"#, false),
            (json!({"groups": "ops"}), r#"{"groups":["dev","ops"]}"#, true),
            (json!({"groups": "ops"}), r#"{"groups":[["ops"]]}"#, false),
            (json!({"scope": "sign"}), r#"{"scope":"read sign"}"#, true),
            (json!({"/k8s/ns": "shop"}), r#"{"k8s":{"ns":"shop"}}"#, true),
            (json!({"id": "7"}), r#"{"id":7}"#, true),
            (json!({"sub": "null"}), r#"{"sub":null}"#, false),
        ];
        for (conditions, claims, matches) in cases {
            let rule = rule_matching(conditions.clone()).unwrap();
            assert_eq!(rule.matches(&RawObject::parse(claims).unwrap()), matches, "{conditions} {claims}");
        }
    }

    #[test]
    fn a_match_that_lets_in_everybody_or_nobody_is_refused() {
        let cases = [
            (json!({}), "must bind a claim"),
            (json!({"aud": "us"}), "must bind a claim"),
            (json!({"sub": ["a", "*"]}), "must bind a claim"),
            (json!({"sub": "a*b"}), "only at the end"),
            (json!({"sub": ""}), "is empty"),
            (json!({"scope": "a b"}), "one word"),
        ];
        for (conditions, cause) in cases {
            let message = rule_matching(conditions).unwrap_err().message;
            assert!(message.contains(cause), "{message}");
        }
    }
}
