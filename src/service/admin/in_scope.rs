//! The part of a snapshot on which a caller may do one thing.
//!
//! This is the only way for a use case to go through keysets, access keys or trust rules, as
//! `tests/imports.rs` checks. So no list, count or warning can forget to leave out what is another
//! team's.

use super::Admin;
use crate::access::{AccessKey, Operation, Scope, Scopes, TrustRule};
use crate::crypto::Digest;
use crate::error::{Code, Error, Result};
use crate::keyset::KeysetId;
use crate::service::snapshot::Snapshot;
use crate::store::{Cause, KeysetRecord};

pub struct InScope<'a> {
    snapshot: &'a Snapshot,
    pub scopes: Scopes,
    operation: Operation,
}

impl Admin {
    /// By the caller's roles as they are in this snapshot.
    pub(super) fn in_scope<'a>(
        &self,
        snapshot: &'a Snapshot,
        operation: Operation,
    ) -> Result<InScope<'a>> {
        let grant = self.auth.current_grant(snapshot, &self.caller)?;
        Ok(InScope {
            snapshot,
            scopes: operation.scopes(&grant.roles),
            operation,
        })
    }
}

impl<'a> InScope<'a> {
    /// The same scopes, for the warnings about a change that may have taken them from the caller.
    pub fn in_snapshot<'b>(self, snapshot: &'b Snapshot) -> InScope<'b> {
        InScope {
            snapshot,
            scopes: self.scopes,
            operation: self.operation,
        }
    }

    /// Refuses a keyset or `.bak` outside, whether or not it exists.
    pub fn check_keyset(&self, name: &str) -> Result<()> {
        if self.scopes.cover(name) {
            Ok(())
        } else {
            Err(self.refusal("the keyset"))
        }
    }

    /// Refuses a credential whose scope reaches outside.
    pub fn check_scope(&self, scope: &Scope, what: &str) -> Result<()> {
        if self.scopes.hold(scope) {
            Ok(())
        } else {
            Err(self.refusal(what))
        }
    }

    /// Refuses an id that a keyset outside publishes, since its verifiers would trust the new keys.
    pub fn check_may_take(&self, id: &KeysetId) -> Result<()> {
        self.check_keyset(id.as_str())?;
        if self
            .snapshot
            .publishers_of(id)
            .any(|record| !self.has(record))
        {
            return Err(Code::Forbidden.because(
                "a keyset outside the caller's scope names this id in 'alsoPublish'; choose another id, or ask an Owner of both",
            ));
        }
        Ok(())
    }

    /// The keysets and `.bak`s whose names start with `prefix`, in the order of their names.
    pub fn keysets(&self, prefix: &str) -> impl Iterator<Item = &'a KeysetRecord> {
        self.snapshot
            .keysets(prefix)
            .map(AsRef::as_ref)
            .filter(|record| self.has(record))
    }

    /// Like `keysets`, the names of those that cannot be read.
    pub fn unreadable_keysets(&self, prefix: &str) -> impl Iterator<Item = (&'a str, Cause)> {
        self.snapshot
            .unreadable_keysets(prefix)
            .filter(|(name, _)| self.scopes.cover(name))
    }

    /// The keysets that have this id in `alsoPublish`.
    pub fn publishers_of(&self, id: &KeysetId) -> impl Iterator<Item = &'a KeysetRecord> {
        self.snapshot
            .publishers_of(id)
            .filter(|record| self.has(record))
    }

    /// The keysets and `.bak`s that have this key material.
    pub fn holders_of(&self, digest: &Digest) -> impl Iterator<Item = &'a KeysetRecord> {
        let names = self
            .snapshot
            .held_keys
            .holders(digest)
            .filter(|name| self.scopes.cover(name));
        names.filter_map(|name| Some(self.snapshot.find(name)?.record.as_ref()))
    }

    /// The access keys that belong to no keyset.
    pub fn access_keys(&self) -> impl Iterator<Item = &'a AccessKey> {
        self.snapshot
            .access_keys()
            .filter(|key| self.scopes.hold(&key.scope()))
    }

    /// By its id. A scoped caller is not told whether there is one outside.
    pub fn access_key(&self, id: &str) -> Result<Option<&'a AccessKey>> {
        let key = self.snapshot.access_key(id);
        self.check_scope(
            &key.map_or(Scope::All, AccessKey::scope),
            "an access key of that id, if there is one,",
        )?;
        Ok(key)
    }

    /// The key of the same kind and name as `new`, which belongs to no keyset. Names are shared by all.
    pub fn namesake_of(&self, new: &AccessKey) -> Result<Option<&'a AccessKey>> {
        let is_its_namesake = |key: &&AccessKey| {
            key.kind == new.kind && new.name.as_ref().is_some_and(|name| key.is_named(name))
        };
        let key = self.snapshot.access_keys().find(is_its_namesake);
        key.map_or(Ok(()), |key| {
            self.check_scope(&key.scope(), "the access key that has this name")
        })?;
        Ok(key)
    }

    /// In the order of their names.
    pub fn rules(&self) -> impl Iterator<Item = &'a TrustRule> {
        self.snapshot
            .trust_rules
            .rules()
            .filter(|rule| self.scopes.hold(&rule.role.scope))
    }

    /// The names of the other rules that `rule` overlaps. One outside is `None`: it bears on who can sign
    /// with the caller's keysets, so they are told that there is one.
    pub fn rules_overlapping(&self, rule: &TrustRule) -> Vec<Option<&'a str>> {
        let others = self
            .snapshot
            .trust_rules
            .rules()
            .filter(|it| it.id != rule.id && it.overlaps(rule));
        others
            .map(|it| self.scopes.hold(&it.role.scope).then_some(it.name.as_str()))
            .collect()
    }

    /// Nothing is known of such a rule's scope, so it is no team's.
    pub fn unreadable_rules(&self) -> impl Iterator<Item = (&'a str, Cause)> {
        self.snapshot
            .trust_rules
            .unreadable()
            .filter(|_| self.scopes.is_all())
    }

    /// `None` if the name is free, or its record cannot be read. Names are shared by all.
    pub fn rule(&self, name: &str) -> Result<Option<&'a TrustRule>> {
        let rules = &self.snapshot.trust_rules;
        let rule = rules.get(name).map(AsRef::as_ref);
        let scope = rule
            .map(|it: &TrustRule| &it.role.scope)
            .or(rules.fault_of(name).map(|_| &Scope::All));
        scope.map_or(Ok(()), |scope| {
            self.check_scope(scope, "the trust rule that has this name")
        })?;
        Ok(rule)
    }

    fn has(&self, record: &KeysetRecord) -> bool {
        self.scopes.cover(record.name.id.as_str())
    }

    fn refusal(&self, what: &str) -> Error {
        let needed = self.operation.role_needed();
        Code::Forbidden.because(format!(
            "{what} is outside the scope in which the caller has {needed}"
        ))
    }
}
