//! What each trust rule makes of a token, for an admin whose workload is refused.
//!
//! It runs the checks that a call would, so the two cannot disagree. It counts as no use of a rule.

use futures_util::future::join_all;

use super::bearer::{Candidate, Issuers};
use super::refusal::Fault;
use crate::access::{NamedRole, Operation, TrustRule};
use crate::api::explanation::{Explanation, FailedCheck, RuleVerdict};
use crate::crypto::claims::Reason;
use crate::error::quoted;
use crate::identity::{BearerToken, KeySource};

impl Issuers {
    /// Tells only of the rules and roles that pass `may_see`, as if there were no others.
    pub async fn explain(&self, text: &str, may_see: impl Fn(&NamedRole) -> bool) -> Explanation {
        let Some(token) = BearerToken::parse(text) else {
            let fault = Fault::Signature(Reason::Malformed);
            let failure = failed(
                fault,
                "it is not a JWT: send the three parts, with their dots",
            );
            return Explanation {
                failure: Some(failure),
                ..Explanation::default()
            };
        };
        let (snapshot, claims) = (self.replica.snapshot_to_keep(), token.claims());
        let candidates = self.candidates(&snapshot, &token, &claims, Operation::WhoAmI, "");
        let mut candidates = candidates.unwrap_or_default();
        candidates.retain(|each| each.rule.is_none_or(|rule| may_see(&rule.role)));
        let behind = candidates
            .iter()
            .filter(|each| token.is_unknown_to(each.source));
        join_all(behind.map(|each| each.source.refresh_on_demand(&self.fetcher))).await;

        let issuer = token.issuer.trim_end_matches('/');
        let mut explanation = Explanation::default();
        let mut faults = Vec::new();
        let mut judge = |candidate: Option<&Candidate<'_>>, rule: Option<&TrustRule>| {
            let fault = match candidate {
                Some(candidate) => self.check(&snapshot, &token, &claims, candidate).err(),
                None => Some(Fault::WrongAudience),
            };
            let Some(fault) = fault else {
                let roles = candidate.into_iter().flat_map(|it| &it.roles);
                for role in roles.filter(|role| may_see(role)).map(ToString::to_string) {
                    if !explanation.roles.contains(&role) {
                        explanation.roles.push(role);
                    }
                }
                return None;
            };
            let failure = failed(
                fault,
                &cause(fault, &token, rule, candidate.map(|it| it.source.as_ref())),
            );
            faults.push((fault, failure.clone()));
            Some(failure)
        };
        let rules = snapshot
            .trust_rules
            .of_issuer(issuer)
            .iter()
            .map(|entry| entry.rule.as_ref());
        for rule in rules.filter(|rule| may_see(&rule.role)) {
            let is_its = |each: &&Candidate<'_>| each.rule.is_some_and(|it| it.id == rule.id);
            let failure = judge(candidates.iter().find(is_its), Some(rule));
            explanation.rules.push(RuleVerdict {
                name: rule.name.clone(),
                fits: failure.is_none(),
                failure,
            });
        }
        if self.is_of_the_flag(issuer) {
            judge(candidates.iter().find(|each| each.rule.is_none()), None);
        }

        let furthest = faults.into_iter().rev().max_by_key(|(fault, _)| *fault);
        if furthest
            .as_ref()
            .is_some_and(|(fault, _)| *fault == Fault::OurOwnKey)
        {
            explanation.roles.clear();
        }
        if explanation.roles.is_empty() {
            let unknown = || {
                failed(
                    Fault::UnknownIssuer,
                    &format!(
                        "no trust rule that you may read names its 'iss', {}",
                        quoted(&token.issuer)
                    ),
                )
            };
            explanation.failure = Some(furthest.map_or_else(unknown, |(_, failure)| failure));
        }
        explanation
    }
}

fn failed(fault: Fault, message: &str) -> FailedCheck {
    let (check, _) = fault.check_and_error();
    FailedCheck {
        check: check.to_owned(),
        message: message.to_owned(),
    }
}

/// Says more than a refusal does, since it is for those who may read the rule. `rule` is `None` for
/// `--oidc-issuer`.
fn cause(
    fault: Fault,
    token: &BearerToken,
    rule: Option<&TrustRule>,
    source: Option<&KeySource>,
) -> String {
    let claims = token.claims();
    let shown = |name: &str| {
        claims.get(name).map_or("missing".to_owned(), |it| {
            quoted(it.get().trim_matches('"'))
        })
    };
    match fault {
        Fault::WrongAudience => {
            let wanted = rule.map_or("that of --oidc-audience".to_owned(), |it| {
                quoted(&it.audience)
            });
            format!(
                "the claim 'aud' is {}, and must hold {wanted}",
                shown("aud")
            )
        }
        Fault::NoRole => match rule.and_then(|rule| rule.first_unmet_condition(&claims)) {
            Some(condition) => {
                let name = quoted(condition.path.as_str());
                match condition.path.find(&claims) {
                    Some(value) => format!(
                        "the claim {name} is {}, which fits no entry of 'match'",
                        quoted(value.get().trim_matches('"'))
                    ),
                    None => format!("the claim {name} is missing, and 'match' needs it"),
                }
            }
            None => "the claim 'roles' names no role".to_owned(),
        },
        Fault::NoKeys => {
            let error = source.and_then(|source| source.health()?.error);
            format!(
                "the issuer's keys cannot be fetched: {}",
                error.as_deref().unwrap_or("no answer yet")
            )
        }
        Fault::Signature(Reason::UnknownKey) if source.is_some_and(|it| it.health().is_none()) => {
            "the pasted 'jwks' has no key with the token's 'kid', and may be out of date".to_owned()
        }
        Fault::Signature(Reason::UnknownKey) => {
            "the issuer publishes no key with the token's 'kid'".to_owned()
        }
        Fault::Signature(_) => {
            "the signature is not from the key that the source has under the token's 'kid'"
                .to_owned()
        }
        Fault::Claims(Reason::Expired) => {
            format!("the claim 'exp' is {}, which has passed", shown("exp"))
        }
        Fault::Claims(Reason::NotYetValid) => {
            format!("the claim 'nbf' is {}, which is still ahead", shown("nbf"))
        }
        Fault::Claims(Reason::WrongIssuer) => format!(
            "the claim 'iss' is {}, and the issuer spells it otherwise",
            shown("iss")
        ),
        _ => fault.check_and_error().1.message,
    }
}
