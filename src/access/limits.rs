//! Limits on what a caller may sign.
//!
//! A token must obey them as *any* verifier reads it. So a claim that is set by a rule is written
//! by the service, and a name that some reader would take for a ruled one is refused.

use std::borrow::Cow;

use serde_json::Value;
use serde_json::value::RawValue;

use super::claim_rules::{ALWAYS_CHECKED, ClaimRule, ClaimRules, DATES, folded};
use super::pattern::{Patterns, is_a_scope, words};
use crate::crypto::jws::USUAL_TYPE;
use crate::encoding::exact::is_exactly;
use crate::encoding::json::RawObject;
use crate::error::{Code, Error, Result, grouped, quoted};
use crate::keyset::TOKEN_LIFETIMES;

/// What was left out stays `None`, so that limits are shown as they were sent.
#[derive(Clone, Debug, PartialEq)]
pub struct Limits {
    pub claims: Option<ClaimRules>,
    /// Whether claims without a rule are allowed.
    pub other_claims: Option<bool>,
    /// The values of the header's `typ`. The first is the default.
    pub types: Option<Vec<String>>,
    pub max_lifetime: Option<i64>,
    pub per_second: Option<i64>,
}

/// A claim that the service sets.
pub struct FixedClaim<'a> {
    pub name: &'a str,
    pub value: Cow<'a, RawValue>,
    /// Its place among the caller's claims, if they sent it too.
    pub place: Option<usize>,
    sent: Option<&'a RawValue>,
}

impl Limits {
    /// Refuses limits that make no sense, as their writer meant something else.
    pub fn validate(&self) -> Result<()> {
        self.claims.iter().try_for_each(ClaimRules::validate)?;
        if self.types.iter().flatten().any(String::is_empty) {
            return Err(Error::invalid("an entry of 'types' is empty"));
        }
        if let Some(seconds) = self.max_lifetime
            && !TOKEN_LIFETIMES.contains(&seconds)
        {
            return Err(Error::invalid(format!(
                "'maxLifetimeSeconds' must be from 1 to {}",
                grouped(TOKEN_LIFETIMES.end())
            )));
        }
        if self.per_second.is_some_and(|tokens| tokens < 1) {
            return Err(Error::invalid("'perSecond' must be 1 or more"));
        }
        Ok(())
    }

    /// Whether a rule copies a claim from the caller's token, which an access key does not have.
    pub fn needs_a_token(&self) -> bool {
        self.rules()
            .any(|(_, rule)| matches!(rule, ClaimRule::From(_)))
    }

    /// Whether both allow the same, in whatever order their rules were written. `None` allows all.
    pub fn are_the_same(one: Option<&Self>, other: Option<&Self>) -> bool {
        let Some((one, other)) = one.zip(other) else {
            return one.is_none() && other.is_none();
        };
        let rest = |it: &Self| {
            (
                it.other_claims == Some(true),
                it.max_lifetime,
                it.per_second,
            )
        };
        rest(one) == rest(other)
            && one.types().eq(other.types())
            && one.rules().count() == other.rules().count()
            && one
                .rules()
                .all(|(name, rule)| other.rule_for(name) == Some(rule))
    }

    /// The rule for exactly this name.
    pub fn rule_for(&self, name: &str) -> Option<&ClaimRule> {
        self.claims.as_ref()?.get(name)
    }

    /// Checks the members that the caller adds to the header, and gives the token's `typ`.
    pub fn check_header(&self, header: Option<&RawObject<'_>>) -> Result<&str> {
        let mut allowed = self.types();
        let Some(header) = header else {
            return Ok(allowed.next().unwrap_or(USUAL_TYPE));
        };
        if let Some((name, _)) = header.iter().find(|(name, _)| *name != "typ") {
            return Err(breach(format!(
                "'header' may hold only 'typ', and not {}",
                quoted(name)
            )));
        }
        if header.get("typ").is_none() {
            return self.check_header(None);
        }
        let wanted = header.get_as::<String>("typ");
        allowed
            .find(|typ| wanted.as_deref() == Some(typ))
            .ok_or_else(|| breach("this 'typ' in 'header' is not among the caller's 'types'"))
    }

    /// Checks a whole header that the caller has written. It may hold only the members `allowed`.
    pub fn check_whole_header(&self, header: &RawObject<'_>, allowed: &[&str]) -> Result<()> {
        if let Some((name, _)) = header.iter().find(|(name, _)| !allowed.contains(name)) {
            return Err(breach(format!(
                "a caller with limits may not put {} into a header",
                quoted(name)
            )));
        }
        let typ = header.get_as::<String>("typ");
        if self
            .types()
            .all(|it| it != typ.as_deref().unwrap_or(USUAL_TYPE))
        {
            return Err(breach(
                "the header's 'typ', or JWT if it has none, is not among the caller's 'types'",
            ));
        }
        Ok(())
    }

    /// Like `check_claims`, for claims that are signed as they are. So the caller must have written
    /// all that the service would set.
    pub fn check_finished_claims(
        &self,
        claims: &RawObject<'_>,
        keyset_issuer: &str,
        own_claims: &RawObject<'_>,
    ) -> Result<()> {
        if claims.get("exp").is_none() {
            return Err(breach_of("exp", "is required of a caller with limits"));
        }
        for fixed in self.match_rules(claims, keyset_issuer, own_claims)? {
            if !fixed
                .sent
                .is_some_and(|sent| is_exactly(sent, &fixed.value))
            {
                return Err(breach_of(
                    fixed.name,
                    "must be there, with the value that the caller's limits set",
                ));
            }
        }
        Ok(())
    }

    /// Checks everything but how far ahead `exp` is. `own_claims` are those of the caller's token.
    pub fn check_claims<'a>(
        &'a self,
        claims: &RawObject<'a>,
        keyset_issuer: &str,
        own_claims: &RawObject<'a>,
    ) -> Result<Vec<FixedClaim<'a>>> {
        let fixed = self.match_rules(claims, keyset_issuer, own_claims)?;
        let differs =
            |it: &&FixedClaim<'_>| it.sent.is_some_and(|sent| !is_the_same(sent, &it.value));
        match fixed.iter().find(differs) {
            Some(claim) => Err(breach_of(claim.name, "is set by the service; leave it out")),
            None => Ok(fixed),
        }
    }

    /// Checks the claims that the caller may choose, and gives the others.
    fn match_rules<'a>(
        &'a self,
        claims: &RawObject<'a>,
        keyset_issuer: &str,
        own_claims: &RawObject<'a>,
    ) -> Result<Vec<FixedClaim<'a>>> {
        // For each rule, the caller's claim with its place. One pass finds them all.
        let mut sent_for = vec![None; self.rules().count()];
        for (place, (name, value)) in claims.iter().enumerate() {
            let folded_name = folded(name);
            match self.claims.as_ref().and_then(|it| it.find(&folded_name)) {
                Some((rule, ruled)) if ruled == name => sent_for[rule] = Some((place, value)),
                Some((_, twin)) => return Err(read_as(name, twin)),
                None => self.check_unruled(name, &folded_name, value, keyset_issuer)?,
            }
        }
        let mut fixed = Vec::new();
        for ((name, rule), sent) in self.rules().zip(sent_for) {
            let (place, sent) = sent.unzip();
            let value = match rule {
                ClaimRule::Any => continue,
                ClaimRule::OneOf { patterns, optional } => {
                    check_one_of(name, sent, patterns, *optional == Some(true))?;
                    continue;
                }
                ClaimRule::Value(value) => Cow::Owned(to_raw(value)?),
                ClaimRule::From(path) => Cow::Borrowed(path.find(own_claims).ok_or_else(|| {
                    let cause = format!("is copied from {}", quoted(path.as_str()));
                    breach_of(name, &format!("{cause}, which the caller's token lacks"))
                })?),
            };
            fixed.push(FixedClaim {
                name,
                value,
                place,
                sent,
            });
        }
        Ok(fixed)
    }

    fn check_unruled(
        &self,
        name: &str,
        folded_name: &str,
        value: &RawValue,
        keyset_issuer: &str,
    ) -> Result<()> {
        if name == "iss" {
            if serde_json::from_str::<String>(value.get()).is_ok_and(|iss| iss == keyset_issuer) {
                return Ok(());
            }
            return Err(breach_of(name, "must be the keyset's issuer; leave it out"));
        }
        if name != folded_name && ALWAYS_CHECKED.contains(&folded_name) {
            return Err(read_as(name, folded_name));
        }
        if DATES.contains(&name) || name == "jti" || self.other_claims == Some(true) {
            return Ok(());
        }
        Err(breach_of(name, "is not among the caller's limits"))
    }

    /// In the order in which they were written.
    pub fn rules(&self) -> impl Iterator<Item = (&str, &ClaimRule)> {
        self.claims.iter().flat_map(ClaimRules::iter)
    }

    fn types(&self) -> impl Iterator<Item = &str> {
        let usual = self.types.is_none().then_some(USUAL_TYPE);
        self.types.iter().flatten().map(String::as_str).chain(usual)
    }
}

fn check_one_of(
    name: &str,
    sent: Option<&RawValue>,
    patterns: &Patterns,
    is_optional: bool,
) -> Result<()> {
    let sent = match sent {
        Some(sent) => sent.get(),
        None if is_optional => return Ok(()),
        None => return Err(breach_of(name, "is required by the caller's limits")),
    };
    let strings = match serde_json::from_str(sent) {
        Ok(one) => Some(vec![one]),
        Err(_) => serde_json::from_str::<Vec<String>>(sent).ok(),
    };
    let strings = strings.filter(|strings| is_optional || !strings.is_empty());
    let strings = strings.ok_or_else(|| breach_of(name, "must be one or more strings"))?;
    let fits = |text: &String| {
        if is_a_scope(name) {
            (is_optional || words(text).next().is_some())
                && words(text).all(|word| patterns.fits(word))
        } else {
            patterns.fits(text)
        }
    };
    if strings.iter().all(fits) {
        Ok(())
    } else {
        Err(breach_of(name, "has a value that the caller may not sign"))
    }
}

/// Whether two texts are one JSON value, however each is spelt.
fn is_the_same(one: &RawValue, other: &RawValue) -> bool {
    let read = |raw: &RawValue| serde_json::from_str::<Value>(raw.get()).ok();
    let values = read(one).zip(read(other));
    values.is_some_and(|(one, other)| is_equal(&one, &other))
}

/// Like `==`, but `1.0` is `1`.
fn is_equal(one: &Value, other: &Value) -> bool {
    match (one, other) {
        (Value::Number(one), Value::Number(other)) if one.is_f64() || other.is_f64() => {
            one.as_f64() == other.as_f64()
        }
        (Value::Array(one), Value::Array(other)) => {
            one.len() == other.len() && one.iter().zip(other).all(|(a, b)| is_equal(a, b))
        }
        (Value::Object(one), Value::Object(other)) => {
            let is_in_other = |(name, a)| other.get(name).is_some_and(|b| is_equal(a, b));
            one.len() == other.len() && one.iter().all(is_in_other)
        }
        _ => one == other,
    }
}

fn to_raw(value: &Value) -> Result<Box<RawValue>> {
    serde_json::value::to_raw_value(value)
        .map_err(|error| Code::Internal.because(format!("a claim could not be written: {error}")))
}

fn read_as(claim: &str, twin: &str) -> Error {
    breach_of(
        claim,
        &format!("would be read as {} by some verifiers", quoted(twin)),
    )
}

fn breach_of(claim: &str, cause: &str) -> Error {
    breach(format!("the claim {} {cause}", quoted(claim)))
}

fn breach(message: impl Into<String>) -> Error {
    Code::ClaimNotAllowed.because(message)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::api::limits::read;

    /// The claims that the service sets, or the message of the refusal.
    fn check(limits: Value, claims: &str) -> Result<Value, String> {
        let limits = read(Some(limits)).unwrap().unwrap();
        let own = RawObject::parse(r#"{"sub":"pod","k8s":{"ns":"shop"}}"#).unwrap();
        let claims = RawObject::parse(claims).unwrap();
        let fixed = limits.check_claims(&claims, "https://us", &own);
        let as_json = |claim: &FixedClaim<'_>| (claim.name.to_owned(), json!(claim.value));
        let fixed = fixed.map_err(|error| error.message)?;
        Ok(Value::Object(fixed.iter().map(as_json).collect()))
    }

    #[test]
    #[rustfmt::skip]
    fn claims_that_fit_pass_and_fixed_ones_are_given_back() {
        let cases = [
            (json!({}), r#"{"exp":1,"iat":1,"nbf":1,"jti":"a","iss":"https://us"}"#, json!({})),
            (json!({"otherClaims": true}), r#"{"role":"any"}"#, json!({})),
            (json!({"claims": {"sub": {}}}), r#"{"sub":[null]}"#, json!({})),
            (json!({"claims": {"sub": {"value": "a"}}}), "{}", json!({"sub": "a"})),
            (json!({"claims": {"n": {"value": 1}}}), r#"{"n":1.0}"#, json!({"n": 1})),
            (json!({"claims": {"ns": {"from": "/k8s/ns"}}}), "{}", json!({"ns": "shop"})),
            (json!({"claims": {"aud": {"oneOf": ["a", "b*"]}}}), r#"{"aud":["a","bc"]}"#, json!({})),
            (json!({"claims": {"aud": {"oneOf": ["a"], "optional": true}}}), "{}", json!({})),
            (json!({"claims": {"aud": {"oneOf": ["a"], "optional": true}}}), r#"{"aud":[]}"#, json!({})),
            (json!({"claims": {"scp": {"oneOf": ["a"], "optional": true}}}), r#"{"scp":""}"#, json!({})),
            (json!({"claims": {"scope": {"oneOf": ["r", "w"]}}}), r#"{"scope":"w  r"}"#, json!({})),
        ];
        for (limits, claims, fixed) in cases {
            assert_eq!(check(limits.clone(), claims), Ok(fixed), "{limits} {claims}");
        }
    }

    #[test]
    #[rustfmt::skip]
    fn a_breach_is_named() {
        let cases = [
            (json!({}), r#"{"sub":"a"}"#, "is not among"),
            (json!({"otherClaims": true}), r#"{"iss":"https://them"}"#, "keyset's issuer"),
            (json!({"otherClaims": true}), r#"{"EXP":9}"#, "would be read as 'exp'"),
            (json!({"otherClaims": true, "claims": {"sub": {}}}), r#"{"ſub":1}"#, "would be read as"),
            (json!({"claims": {"sub": {"value": "a"}}}), r#"{"sub":"b"}"#, "set by the service"),
            (json!({"claims": {"sub": {"from": "email"}}}), "{}", "token lacks"),
            (json!({"claims": {"aud": {"oneOf": ["a"]}}}), "{}", "is required"),
            (json!({"claims": {"aud": {"oneOf": ["a"]}}}), r#"{"aud":[]}"#, "one or more strings"),
            (json!({"claims": {"aud": {"oneOf": ["a"]}}}), r#"{"aud":["a","b"]}"#, "may not sign"),
            (json!({"claims": {"aud": {"oneOf": ["a*"]}}}), r#"{"aud":"a b"}"#, "may not sign"),
            (json!({"claims": {"aud": {"oneOf": ["a"], "optional": true}}}), r#"{"aud":7}"#, "strings"),
            (json!({"claims": {"scope": {"oneOf": ["r"]}}}), r#"{"scope":""}"#, "may not sign"),
            (json!({"claims": {"scope": {"oneOf": ["r"]}}}), r#"{"scope":"r w"}"#, "may not sign"),
        ];
        for (limits, claims, cause) in cases {
            let message = check(limits, claims).unwrap_err();
            assert!(message.contains(cause), "{claims}: {message}");
        }
    }
}
