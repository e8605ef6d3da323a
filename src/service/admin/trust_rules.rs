//! Managing trust rules.

use super::{Admin, cautions};
use crate::access::{KeyOrigin, Operation, TrustRule};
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

/// The entity tags of `If-Match` and `If-None-Match`, without quotes.
pub struct Preconditions<'a> {
    pub if_match: Option<Vec<&'a str>>,
    pub if_none_match: Option<Vec<&'a str>>,
}

impl Preconditions<'_> {
    /// A rule that cannot be read has a name and no tag.
    fn check(&self, snapshot: &Snapshot, name: &str, rule: Option<&TrustRule>) -> Result<()> {
        let exists = rule.is_some() || snapshot.trust_rules.fault_of(name).is_some();
        let current = rule.map(TrustRuleView::etag);
        let is_current =
            |tag: &&str| Some(*tag) == current.as_deref().map(|it| it.trim_matches('"'));
        let fits =
            |tags: &Vec<&str>| exists && (tags.contains(&"*") || tags.iter().any(is_current));
        let cause = match (&self.if_match, &self.if_none_match) {
            (Some(_), _) if !exists => {
                "the trust rule has been deleted since the etag in If-Match was read"
            }
            (Some(tags), _) if !fits(tags) => {
                "the trust rule has changed since the etag in If-Match was read; read it again"
            }
            (_, Some(tags)) if fits(tags) => {
                "a trust rule of that name exists; choose another name, or change that one"
            }
            _ => return Ok(()),
        };
        Err(Code::PreconditionFailed.because(cause))
    }
}

impl Admin {
    /// In the order in which they are tried.
    pub fn list_trust_rules(&self) -> Result<Warned<Vec<TrustRuleView>>> {
        let snapshot = self.replica.snapshot_to_keep();
        let in_scope = self.in_scope(&snapshot, Operation::ListTrustRules)?;
        let warn = |(name, cause)| {
            WarningCode::UnreadableTrustRule.because(unreadable(name, cause).message)
        };
        Ok(Warned {
            value: in_scope
                .rules()
                .map(|rule| self.view_of_rule(rule))
                .collect(),
            warnings: in_scope.unreadable_rules().map(warn).collect(),
        })
    }

    /// By its name in any letter case.
    pub fn trust_rule(&self, name: &str) -> Result<TrustRuleView> {
        let snapshot = self.replica.snapshot();
        let rule = self
            .in_scope(&snapshot, Operation::GetTrustRule)?
            .rule(name)?;
        match (rule, snapshot.trust_rules.fault_of(name)) {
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
        preconditions: &Preconditions<'_>,
    ) -> Result<(Warned<TrustRuleView>, bool)> {
        let mut warnings = Vec::from_iter(self.refuse_if_hardened(request.warn_of_null())?);
        let sent = request.into_rule(name)?;

        // Reading keys and comparing with every other rule can take long, so the lock is held for neither.
        let earlier = self.replica.snapshot_to_keep();
        let in_scope = self.in_scope(&earlier, Operation::PutTrustRule)?;
        let stored = in_scope.rule(name).unwrap_or_default();
        // An earlier release may have taken keys that this one would not.
        if stored.is_none_or(|it| Location::of_rule(it) != Location::of_rule(&sent)) {
            validate_source(&sent)?;
        }

        let put = self.writer.write(&self.caller, |snapshot, transaction| {
            let before = self.check_may_put(snapshot, &sent)?;
            preconditions.check(snapshot, name, before)?;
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
            Ok((rule, before.is_none(), snapshot.clone()))
        });
        let (rule, is_new, snapshot) = put.await?;
        warnings.extend(cautions::of_trust_rule(
            &snapshot,
            &in_scope.in_snapshot(&snapshot),
            &rule,
        ));
        let value = self.view_of_rule(&rule);
        Ok((Warned { value, warnings }, is_new))
    }

    /// It works on a damaged one too.
    pub async fn delete_trust_rule(
        &self,
        name: &str,
        preconditions: &Preconditions<'_>,
    ) -> Result<Vec<Warning>> {
        let delete = self.writer.write(&self.caller, |snapshot, transaction| {
            let in_scope = self.in_scope(snapshot, Operation::DeleteTrustRule)?;
            let rule = in_scope.rule(name)?;
            if rule.is_none() && snapshot.trust_rules.fault_of(name).is_none() {
                return Err(not_found(name).into());
            }
            preconditions.check(snapshot, name, rule)?;
            transaction.set_trust_rule(rule.map_or(name, |it| &it.name), rule, None);
            Ok((rule.cloned(), snapshot.clone()))
        });
        let (deleted, snapshot) = delete.await?;
        let in_scope = self.in_scope(&snapshot, Operation::DeleteTrustRule).ok();
        let deleted = in_scope.zip(deleted);
        Ok(Vec::from_iter(deleted.and_then(|(in_scope, rule)| {
            cautions::of_deleted_rule(&in_scope, &rule)
        })))
    }

    /// Why a token gets the roles that it does.
    pub async fn explain_token(&self, token: &str) -> Result<Explanation> {
        let scopes = self
            .in_scope(&self.replica.snapshot(), Operation::ExplainToken)?
            .scopes;
        Ok(self
            .auth
            .explain(&bare_token(token), |named| scopes.hold(&named.scope))
            .await)
    }

    /// Gives the rule that `new` would replace.
    fn check_may_put<'a>(
        &self,
        snapshot: &'a Snapshot,
        new: &TrustRule,
    ) -> Result<Option<&'a TrustRule>> {
        let in_scope = self.in_scope(snapshot, Operation::PutTrustRule)?;
        in_scope.check_scope(&new.role.scope, "the rule's 'role'")?;
        let before = in_scope.rule(&new.name)?;
        // Or a team could have the service call any host that it can reach.
        let is_fetched = matches!(new.keys, KeyOrigin::Fetched { .. });
        if is_fetched && !in_scope.scopes.is_all() && !self.auth.fetches_for(snapshot, new) {
            return Err(Code::Forbidden.because(
                "only an Owner without a scope may add a source of keys; paste 'jwks', or use the same 'issuer', \
                 'jwksUri' and 'caCertificate' as a rule that exists",
            ));
        }
        Ok(before)
    }

    fn view_of_rule(&self, rule: &TrustRule) -> TrustRuleView {
        let health = self.auth.health_of_rule(&rule.name);
        TrustRuleView {
            source: health.map(|it| SourceView::new(it.fetched_at, it.error)),
            etag: Some(TrustRuleView::etag(rule)),
            ..TrustRuleView::new(rule, self.auth.last_use.of(&rule.id))
        }
    }
}

/// Refuses a source of keys that is unsafe, or could never give a key.
pub fn validate_source(rule: &TrustRule) -> Result<()> {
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
