//! The roles that a bearer token gets: those of every trust rule that accepts it, and of its `roles`
//! claim. A call that uses keys is decided by the first of them that may make it, since limits cannot
//! be combined.
//!
//! Several rules may name one issuer with different keys, as clusters do. So a token is never
//! simply "valid": each rule asks its own source. A rule that cannot get an answer is skipped, unless
//! that would let the token sign without the rule's limits.

use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use percent_encoding::percent_decode_str;
use url::Url;

use super::caller::{Caller, Denial, Intent, Proof};
use super::known_tokens::{Decision, KnownToken, KnownTokens};
use super::refusal::Fault;
use crate::access::{Decider, Grant, Limits, NamedRole, Operation, Scope, TrustRule};
use crate::crypto::claims::{self, Reason};
use crate::crypto::sha256;
use crate::encoding::json::RawObject;
use crate::error::Result;
use crate::identity::{
    BearerToken, Fetcher, IsOurs, JwksTokens, KeySource, Location, Signer, for_the_log,
};
use crate::service::pool::Room;
use crate::service::replica::Replica;
use crate::service::snapshot::Snapshot;

/// `--oidc-issuer` and `--oidc-audience`: whose bearer tokens act by their `roles` claim.
pub struct Oidc {
    /// Without a slash at its end.
    issuer: String,
    audience: String,
    source: Arc<KeySource>,
}

impl Oidc {
    /// Fetches nothing yet.
    pub fn new(issuer: &str, audience: &str) -> Result<Self> {
        let location = Location::of_issuer(issuer);
        location.validate("--oidc-issuer")?;
        Ok(Self {
            issuer: issuer.trim_end_matches('/').to_owned(),
            audience: audience.to_owned(),
            source: Arc::new(KeySource::new(location, &|_| false)),
        })
    }
}

/// The outside issuers that trust rules and `--oidc-issuer` name.
pub(super) struct Issuers {
    pub replica: Arc<Replica>,
    oidc: Option<Oidc>,
    pub fetcher: Arc<Fetcher>,
    tokens: KnownTokens,
}

/// A trust rule, or `--oidc-issuer`, that names the token's issuer and audience.
#[derive(Clone)]
pub(super) struct Candidate<'a> {
    /// `None` for `--oidc-issuer`.
    pub rule: Option<&'a TrustRule>,
    pub source: &'a Arc<KeySource>,
    issuer: &'a str,
    /// What it would grant, if the token is true.
    pub roles: Vec<NamedRole>,
    may_make_the_call: bool,
}

impl Issuers {
    pub fn new(replica: Arc<Replica>, oidc: Option<Oidc>, jwks_tokens: JwksTokens) -> Self {
        let fetcher = Fetcher {
            clock: replica.clock().clone(),
            is_ours: is_ours(replica.clone()),
            tokens: jwks_tokens,
        };
        Self {
            replica,
            oidc,
            fetcher: Arc::new(fetcher),
            tokens: KnownTokens::default(),
        }
    }

    pub async fn caller_with_token(
        &self,
        text: &[u8],
        intent: Intent<'_>,
    ) -> Result<Caller, Denial> {
        let cached = self.tokens.get(text);
        let is_new = cached.is_none();
        let known = cached
            .or_else(|| KnownToken::parse(text))
            .ok_or_else(|| Fault::Signature(Reason::Malformed).denial(None))?;
        let token = known.token.clone();
        let refused = |fault: Fault| fault.denial(Some(&token.issuer));

        let (grant, version) = match self.grant_of_first_candidate(&known, intent) {
            Some(found) => found,
            None => {
                // Boxed, so that the usual path does not carry its large future.
                Box::pin(self.fetch_keys_for(&token, intent))
                    .await
                    .map_err(refused)?;
                if !intent.operation.uses_keys() {
                    Box::pin(self.let_other_sources_catch_up(&token, intent)).await;
                }
                let snapshot = self.replica.snapshot();
                let grant = self.grant_of_token(&snapshot, &token, intent.operation, intent.keyset);
                (Arc::new(grant.map_err(refused)?), snapshot.version())
            }
        };
        if is_new {
            self.tokens.insert(text, &known);
        }
        Ok(Caller {
            grant,
            request_id: Some(intent.request_id),
            room: Room::default(),
            proof: Proof::Token {
                token,
                operation: intent.operation,
                keyset: intent.keyset.to_owned(),
                version,
            },
        })
    }

    /// The usual case, which needs no fetch. It also gives the version of its snapshot.
    fn grant_of_first_candidate(
        &self,
        known: &KnownToken,
        intent: Intent<'_>,
    ) -> Option<(Arc<Grant>, (u64, i64))> {
        let (snapshot, now) = (self.replica.snapshot(), self.replica.now());
        let version = snapshot.version();
        if let Some(grant) = known.recall(intent, version, now) {
            return Some((grant, version));
        }
        let (token, claims) = (known.token.as_ref(), known.token.claims());
        let candidates =
            self.candidates(&snapshot, token, &claims, intent.operation, intent.keyset);
        let mut candidates = candidates.ok()?.into_iter();
        let first = candidates.next()?;
        if !intent.operation.uses_keys() && candidates.any(|other| !other.roles.is_empty()) {
            return None;
        }
        let signer = self.check(&snapshot, token, &claims, &first).ok()?;
        first
            .check_no_earlier_rule_is_unreadable(&snapshot, intent.operation)
            .ok()?;
        let source = first.source.clone();
        let grant = Arc::new(if intent.operation.uses_keys() {
            first.into_grant(token)
        } else {
            first.joined_with(Vec::new(), token, intent.operation)
        });
        known.remember(Decision {
            grant: grant.clone(),
            version,
            at: now,
            operation: intent.operation,
            keyset: intent.keyset.to_owned(),
            source,
            keys: signer.keys(),
        });
        Some((grant, version))
    }

    /// Decides with the keys at hand. If the token has roles but none may make the call, it gives
    /// them all the same, for `authorize` to refuse.
    pub fn grant_of_token(
        &self,
        snapshot: &Snapshot,
        token: &BearerToken,
        operation: Operation,
        keyset: &str,
    ) -> Result<Grant, Fault> {
        let claims = token.claims();
        let candidates = self.candidates(snapshot, token, &claims, operation, keyset)?;
        let any_may = candidates.iter().any(|each| each.may_make_the_call);
        let mut furthest = Fault::UnknownIssuer;
        let mut unchecked = Vec::new();
        let mut candidates = candidates.into_iter();
        while let Some(candidate) = candidates.next() {
            match self.check(snapshot, token, &claims, &candidate) {
                Ok(signer) => {
                    candidate.check_no_earlier_rule_is_unreadable(snapshot, operation)?;
                    let blocks_it = |earlier: &Candidate<'_>| {
                        earlier.would_limit(&candidate, operation)
                            && !earlier.source.is_sure_to_lack(&signer.key)
                    };
                    if unchecked.iter().any(blocks_it) {
                        return Err(Fault::StricterRuleUnchecked);
                    }
                    if operation.uses_keys() {
                        return Ok(candidate.into_grant(token));
                    }
                    let accepts =
                        |other: &Candidate<'_>| self.check(snapshot, token, &claims, other).is_ok();
                    let others = Vec::from_iter(candidates.filter(accepts));
                    return Ok(candidate.joined_with(others, token, operation));
                }
                // It is final, or a later rule with a copy of the key would decide.
                Err(Fault::OurOwnKey) => return Err(Fault::OurOwnKey),
                // That this one is down made no difference.
                Err(Fault::NoKeys) if any_may && !candidate.may_make_the_call => {}
                Err(fault) => {
                    furthest = furthest.max(fault);
                    if matches!(fault, Fault::NoKeys | Fault::Signature(_)) {
                        unchecked.push(candidate);
                    }
                }
            }
        }
        Err(furthest)
    }

    /// Starts the routine fetches that are due.
    pub fn refresh(&self) {
        for (_, source) in self.sources(&self.replica.snapshot()) {
            source.refresh_if_due(&self.fetcher);
        }
    }

    /// Each with its issuer. One that rules share comes once for each.
    pub fn sources<'a>(
        &'a self,
        snapshot: &'a Snapshot,
    ) -> impl Iterator<Item = (&'a str, &'a Arc<KeySource>)> {
        let of_flag = self
            .oidc
            .iter()
            .map(|oidc| (oidc.issuer.as_str(), &oidc.source));
        let rules = snapshot.trust_rules.entries();
        of_flag.chain(rules.map(|entry| (entry.rule.issuer.as_str(), self.shared(&entry.source))))
    }

    /// A rule shares the source of `--oidc-issuer`, so that neither learns of a key before the
    /// other.
    pub fn shared<'a>(&'a self, source: &'a Arc<KeySource>) -> &'a Arc<KeySource> {
        let of_flag = self.oidc.as_ref().map(|oidc| &oidc.source);
        of_flag
            .filter(|it| it.location() == source.location())
            .unwrap_or(source)
    }

    /// Whether `--oidc-issuer` names this issuer.
    pub fn is_of_the_flag(&self, issuer: &str) -> bool {
        self.oidc.as_ref().is_some_and(|oidc| oidc.issuer == issuer)
    }

    /// Whether the service already fetches this rule's keys, for another rule or for `--oidc-issuer`.
    pub fn fetches_for(&self, snapshot: &Snapshot, rule: &TrustRule) -> bool {
        let (issuer, location) = (rule.issuer.trim_end_matches('/'), Location::of_rule(rule));
        self.sources(snapshot).any(|(known, source)| {
            known.trim_end_matches('/') == issuer && *source.location() == location
        })
    }

    /// Those that may make the call come first. Within both parts, the rules are in the order of
    /// their names, and `--oidc-issuer` is last. The first that accepts the token names the actor.
    pub fn candidates<'a>(
        &'a self,
        snapshot: &'a Snapshot,
        token: &BearerToken,
        claims: &RawObject<'_>,
        operation: Operation,
        keyset: &str,
    ) -> Result<Vec<Candidate<'a>>, Fault> {
        let issuer = token.issuer.trim_end_matches('/');
        let rules = snapshot.trust_rules.of_issuer(issuer);
        let oidc = self.oidc.as_ref();
        let oidc = oidc.filter(|oidc| oidc.issuer == issuer);
        if rules.is_empty() && oidc.is_none() {
            return Err(Fault::UnknownIssuer);
        }

        let target = snapshot.target(keyset);
        let mut candidates = Vec::new();
        let mut add = |rule, source, issuer, roles: Vec<NamedRole>| {
            candidates.push(Candidate {
                rule,
                source,
                issuer,
                may_make_the_call: operation.permits(&roles, target),
                roles,
            })
        };
        for entry in rules {
            let rule = entry.rule.as_ref();
            if token.audiences.contains(&rule.audience) {
                let role = rule.matches(claims).then(|| rule.role.clone());
                add(
                    Some(rule),
                    self.shared(&entry.source),
                    &rule.issuer,
                    Vec::from_iter(role),
                );
            }
        }
        if let Some(oidc) = oidc.filter(|oidc| token.audiences.contains(&oidc.audience)) {
            let names = claims::strings(claims, "roles");
            let roles = names.iter().filter_map(|name| NamedRole::from_claim(name));
            add(None, &oidc.source, &oidc.issuer, roles.collect());
        }
        if candidates.is_empty() {
            return Err(Fault::WrongAudience);
        }
        if operation.uses_keys() || operation == Operation::WhoAmI {
            candidates.sort_by_key(|each| !each.may_make_the_call);
        } else {
            // A team's rule must not lend its limits or its name to a call that a wider role makes.
            let is_scoped =
                |each: &Candidate<'_>| each.roles.iter().all(|named| named.scope != Scope::All);
            candidates.sort_by_key(|each| {
                (
                    !each.may_make_the_call,
                    each.limits().is_some(),
                    is_scoped(each),
                )
            });
        }
        Ok(candidates)
    }

    /// Fetches only if no source that matters can verify the token, and then only until one can.
    async fn fetch_keys_for(&self, token: &BearerToken, intent: Intent<'_>) -> Result<(), Fault> {
        let sources: Vec<Arc<KeySource>> = {
            let snapshot = self.replica.snapshot();
            let all = self.candidates(
                &snapshot,
                token,
                &token.claims(),
                intent.operation,
                intent.keyset,
            )?;
            let any_may = all.iter().any(|each| each.may_make_the_call);
            let that_matter = all.iter().filter(|each| each.may_make_the_call || !any_may);
            that_matter.map(|each| each.source.clone()).collect()
        };
        let first_to_verify = || sources.iter().position(|each| token.signer(each).is_ok());
        if first_to_verify() == Some(0) {
            return Ok(());
        }

        let mut fetches: FuturesUnordered<_> = sources
            .iter()
            .filter(|source| token.is_unknown_to(source))
            .map(|source| source.refresh_on_demand(&self.fetcher))
            .collect();
        while first_to_verify().is_none() && fetches.next().await.is_some() {}
        // An earlier rule should not lose its turn merely because its keys came a little later.
        let Some(first) = first_to_verify() else {
            return Ok(());
        };
        let signer = token.signer(&sources[first]);
        // A source may also have another key under the token's `kid`.
        let is_stale = |source: &KeySource| {
            signer
                .as_ref()
                .is_ok_and(|it| !source.is_sure_to_lack(&it.key))
        };
        let behind = sources[..first]
            .iter()
            .filter(|source| token.is_unknown_to(source) || is_stale(source));
        join_all(behind.map(|source| source.refresh_briefly(&self.fetcher))).await;
        Ok(())
    }

    /// So that a token has all its roles also right after a rule was made, or its issuer changed keys.
    async fn let_other_sources_catch_up(&self, token: &BearerToken, intent: Intent<'_>) {
        let sources: Vec<Arc<KeySource>> = {
            let snapshot = self.replica.snapshot();
            let all = self.candidates(
                &snapshot,
                token,
                &token.claims(),
                intent.operation,
                intent.keyset,
            );
            let with_roles = all
                .into_iter()
                .flatten()
                .filter(|each| !each.roles.is_empty());
            with_roles
                .map(|each| each.source.clone())
                .filter(|source| token.is_unknown_to(source))
                .collect()
        };
        join_all(
            sources
                .iter()
                .map(|source| source.refresh_briefly(&self.fetcher)),
        )
        .await;
    }

    pub fn check(
        &self,
        snapshot: &Snapshot,
        token: &BearerToken,
        claims: &RawObject<'_>,
        candidate: &Candidate<'_>,
    ) -> Result<Signer, Fault> {
        let signer = token.signer(candidate.source)?;
        token.check_claims(claims, &signer, candidate.issuer, self.replica.now())?;
        if self.controls(snapshot, &signer, candidate) {
            return Err(Fault::OurOwnKey);
        }
        if candidate.roles.is_empty() {
            return Err(Fault::NoRole);
        }
        Ok(signer)
    }

    /// If such a token counted, a signer could make themselves an owner. So could an admin, who can
    /// put any public key into a JWKS of our own. A public key that is only kept in a keyset gives
    /// nobody here a way to sign.
    fn controls(&self, snapshot: &Snapshot, signer: &Signer, candidate: &Candidate<'_>) -> bool {
        signer.key.was_ours
            || snapshot
                .held_keys
                .holds_private_half(&signer.key.thumbprint)
            || signer.jwks_uri().is_some_and(|uri| self.serves(uri))
            || (candidate.rule.is_none() && self.serves(candidate.issuer))
    }

    /// Whether this is the URL of one of our issuers, or of a JWKS of ours.
    fn serves(&self, url: &str) -> bool {
        let plain = |url: &str| {
            let url = Url::parse(url).ok()?;
            let path = percent_decode_str(url.path()).decode_utf8_lossy();
            Some((url.origin(), path.trim_end_matches('/').to_owned()))
        };
        let Some(((origin, path), (our_origin, base))) =
            plain(url).zip(plain(self.replica.public_url()))
        else {
            return false;
        };
        let is_a_route =
            |rest: &str| rest.starts_with("/oidc/") || rest == "/.well-known/jwks.json";
        origin == our_origin && path.strip_prefix(&base).is_some_and(is_a_route)
    }
}

impl Candidate<'_> {
    fn limits(&self) -> Option<&Limits> {
        self.rule?.limits.as_deref()
    }

    /// Whether this one, if it applied, would hold the call to limits that `later` lacks.
    fn would_limit(&self, later: &Self, operation: Operation) -> bool {
        operation.uses_keys()
            && self.may_make_the_call
            && self.limits().is_some()
            && !Limits::are_the_same(self.limits(), later.limits())
    }

    /// Nothing is known of such a rule but its name, so it may be the one that limits this token.
    fn check_no_earlier_rule_is_unreadable(
        &self,
        snapshot: &Snapshot,
        operation: Operation,
    ) -> Result<(), Fault> {
        let Some((first, _)) = snapshot.trust_rules.unreadable().next() else {
            return Ok(());
        };
        let is_earlier = self
            .rule
            .is_none_or(|rule| first < rule.name.to_ascii_lowercase().as_str());
        if is_earlier && operation.uses_keys() && self.may_make_the_call {
            return Err(Fault::EarlierRuleUnreadable);
        }
        Ok(())
    }

    /// For a call that uses no keys: the roles of this one and of the `others` that accept the token.
    fn joined_with(self, others: Vec<Self>, token: &BearerToken, operation: Operation) -> Grant {
        let mut grant = Grant {
            roles: Vec::new(),
            ..self.clone().into_grant(token)
        };
        let all = || [&self].into_iter().chain(&others);
        if operation == Operation::WhoAmI {
            let first_signer = all().find(|each| !Operation::Sign.scopes(&each.roles).is_empty());
            grant.limits = first_signer.and_then(|each| each.rule?.limits.clone());
        }
        for each in all() {
            grant.rules.extend(each.rule.map(|rule| rule.name.clone()));
            for role in &each.roles {
                if !grant.roles.contains(role) {
                    grant.roles.push(role.clone());
                }
            }
            if each.may_make_the_call && !others.is_empty() {
                grant
                    .deciders
                    .extend(operation.scopes(&each.roles).iter().map(|scope| Decider {
                        scope: scope.clone(),
                        actor: each.actor(token),
                        credential_id: each.rule.map(|rule| rule.id.clone()),
                    }));
            }
        }
        grant
    }

    fn into_grant(self, token: &BearerToken) -> Grant {
        Grant {
            actor: self.actor(token),
            actor_name: token.person.clone(),
            credential_id: self.rule.map(|rule| rule.id.clone()),
            limits: self.rule.and_then(|rule| rule.limits.clone()),
            roles: self.roles,
            ..Grant::default()
        }
    }

    fn actor(&self, token: &BearerToken) -> String {
        let mut subject = for_the_log(&token.subject);
        let Some(rule) = self.rule else {
            return format!("oidc:{subject}");
        };
        // Two subjects must not become one actor.
        if subject != token.subject {
            subject += &format!("…{}", hex::encode(&sha256(token.subject.as_bytes())[..8]));
        }
        format!("rule:{}/{subject}", rule.name)
    }
}

fn is_ours(replica: Arc<Replica>) -> Box<IsOurs<'static>> {
    Box::new(move |origin| {
        let snapshot = replica.snapshot();
        let is_our_name = |name| origin.installations.contains(name);
        str::from_utf8(&snapshot.installation).is_ok_and(is_our_name)
            || snapshot
                .held_keys
                .held_private_half_since(&origin.thumbprint, origin.asked_at)
    })
}
