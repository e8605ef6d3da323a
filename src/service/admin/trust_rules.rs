//! Managing trust rules.

use std::sync::Arc;

use super::{Admin, cautions};
use crate::access::TrustRule;
use crate::api::envelope::Warned;
use crate::api::explanation::Explanation;
use crate::api::token::bare_token;
use crate::api::trust_rule::{SourceView, TrustRuleRequest, TrustRuleView, check_size};
use crate::error::{Code, Error, Result, grouped, quoted};
use crate::identity::Location;
use crate::service::snapshot::{Snapshot, written_by_a_newer_release};
use crate::store::Cause;
use crate::warning::{Warning, WarningCode};

/// With those that cannot be read.
pub const MAX_TRUST_RULES: usize = 1000;

impl Admin {
    /// In the order in which they are tried.
    pub fn list_trust_rules(&self) -> Warned<Vec<TrustRuleView>> {
        let snapshot = self.replica.snapshot();
        let rules = snapshot.trust_rules.rules();
        let warn = |(name, cause)| {
            WarningCode::UnreadableTrustRule.because(unreadable(name, cause).message)
        };
        Warned {
            value: rules.map(|rule| self.view_of_rule(rule)).collect(),
            warnings: snapshot.trust_rules.unreadable().map(warn).collect(),
        }
    }

    /// By its name in any letter case.
    pub fn trust_rule(&self, name: &str) -> Result<TrustRuleView> {
        let snapshot = self.replica.snapshot();
        let rules = &snapshot.trust_rules;
        match (rules.get(name), rules.fault_of(name)) {
            (Some(rule), _) => Ok(self.view_of_rule(rule)),
            (None, Some(cause)) => Err(unreadable(name, cause)),
            (None, None) => Err(not_found(name)),
        }
    }

    /// Creates a rule or replaces it whole. Also says whether it is new.
    pub async fn put_trust_rule(
        &self,
        name: &str,
        request: TrustRuleRequest,
    ) -> Result<(Warned<TrustRuleView>, bool)> {
        let mut warnings = Vec::from_iter(request.warn_of_null());
        let sent = request.into_rule(name)?;
        let stored = self.replica.snapshot().trust_rules.get(name).cloned();
        // An earlier release may have taken keys that this one would not.
        if stored.is_none_or(|it| Location::of_rule(&it) != Location::of_rule(&sent)) {
            validate_source(&sent)?;
        }
        let put = self.writer.write(&self.caller, |snapshot, transaction| {
            let before = snapshot.trust_rules.get(name).map(Arc::as_ref);
            let mut rule = sent.clone();
            match before {
                Some(before) => {
                    rule.id = before.id.clone();
                    rule.name = before.name.clone();
                }
                None => check_may_add(snapshot, name)?,
            }
            check_size(&rule, before)?;
            transaction.set_trust_rule(&rule.name, before, Some(&rule));
            Ok((rule, before.is_none()))
        });
        let (rule, is_new) = put.await?;
        // Comparing it with every other rule can take long, so the lock is not held for it.
        warnings.extend(cautions::of_trust_rule(
            &self.replica.snapshot_to_keep(),
            &rule,
        ));
        let value = self.view_of_rule(&rule);
        Ok((Warned { value, warnings }, is_new))
    }

    /// It works on a damaged one too.
    pub async fn delete_trust_rule(&self, name: &str) -> Result<Vec<Warning>> {
        let delete = self.writer.write(&self.caller, |snapshot, transaction| {
            let rules = &snapshot.trust_rules;
            match rules.get(name) {
                Some(rule) => transaction.set_trust_rule(&rule.name, Some(rule), None),
                None if rules.fault_of(name).is_some() => {
                    transaction.set_trust_rule(name, None, None)
                }
                None => return Err(not_found(name).into()),
            }
            Ok(rules.get(name).cloned())
        });
        let deleted = delete.await?;
        let snapshot = self.replica.snapshot_to_keep();
        Ok(Vec::from_iter(deleted.and_then(|rule| {
            cautions::of_deleted_rule(&snapshot, &rule)
        })))
    }

    /// Why a token gets the roles that it does.
    pub async fn explain_token(&self, token: &str) -> Explanation {
        self.auth.explain(&bare_token(token), |_| true).await
    }

    fn view_of_rule(&self, rule: &TrustRule) -> TrustRuleView {
        let health = self.auth.health_of_rule(&rule.name);
        TrustRuleView {
            source: health.map(|it| SourceView::new(it.fetched_at, it.error)),
            ..TrustRuleView::new(rule, self.auth.last_use.of(&rule.id))
        }
    }
}

/// Makes every check that does not depend on what is stored.
pub fn read_trust_rule(name: &str, request: TrustRuleRequest) -> Result<TrustRule> {
    let rule = request.into_rule(name)?;
    validate_source(&rule)?;
    Ok(rule)
}

fn validate_source(rule: &TrustRule) -> Result<()> {
    Location::of_rule(rule).validate("without 'jwks' or 'jwksUri', 'issuer'")
}

fn check_may_add(snapshot: &Snapshot, name: &str) -> Result<()> {
    snapshot.check_name_is_no_key(name)?;
    let rules = &snapshot.trust_rules;
    if rules.count() >= MAX_TRUST_RULES && rules.fault_of(name).is_none() {
        return Err(Code::LimitExceeded.because(format!(
            "there are already {} trust rules; delete one, or let one rule match more callers",
            grouped(MAX_TRUST_RULES)
        )));
    }
    Ok(())
}

fn unreadable(name: &str, cause: Cause) -> Error {
    match cause {
        Cause::NewerRelease => written_by_a_newer_release("trust rule", name),
        Cause::Damaged(_) => Code::Unavailable.because(format!(
            "the stored record of the trust rule {} is damaged, so it grants nothing; put it \
             again, or delete it",
            quoted(name)
        )),
    }
}

fn not_found(name: &str) -> Error {
    Code::TrustRuleNotFound.because(format!(
        "there is no trust rule {}; list the trust rules to see their names",
        quoted(name)
    ))
}
