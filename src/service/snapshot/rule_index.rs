//! The trust rules in a snapshot, each with the source of its keys.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use crate::access::TrustRule;
use crate::identity::{IsOurs, KeySource, Location};
use crate::store::{Cause, Slot};

/// Rules change seldom and are few, so each change builds this anew.
#[derive(Default)]
pub struct RuleIndex {
    /// By folded name.
    by_name: BTreeMap<String, SourcedRule>,
    unreadable: BTreeMap<String, Cause>,
    /// By issuer, without a slash at its end. Each list is in the order of the names.
    by_issuer: HashMap<String, Vec<SourcedRule>>,
}

/// A rule and its keys.
#[derive(Clone)]
pub struct SourcedRule {
    pub rule: Arc<TrustRule>,
    pub source: Arc<KeySource>,
}

impl RuleIndex {
    /// By its name in any letter case.
    pub fn get(&self, name: &str) -> Option<&Arc<TrustRule>> {
        Some(&self.entry(name)?.rule)
    }

    /// Like `get`, with the rule's source.
    pub fn entry(&self, name: &str) -> Option<&SourcedRule> {
        self.by_name.get(&name.to_ascii_lowercase())
    }

    /// Why the record of this name cannot be used, if there is such a one.
    pub fn fault_of(&self, name: &str) -> Option<Cause> {
        self.unreadable.get(&name.to_ascii_lowercase()).copied()
    }

    /// In the order of their names.
    pub fn rules(&self) -> impl Iterator<Item = &TrustRule> {
        self.by_name.values().map(|entry| entry.rule.as_ref())
    }

    /// The folded name of each record that cannot be used.
    pub fn unreadable(&self) -> impl Iterator<Item = (&str, Cause)> {
        self.unreadable
            .iter()
            .map(|(name, cause)| (name.as_str(), *cause))
    }

    /// With those that cannot be read.
    pub fn count(&self) -> usize {
        self.by_name.len() + self.unreadable.len()
    }

    pub fn of_issuer(&self, issuer: &str) -> &[SourcedRule] {
        self.by_issuer.get(issuer).map_or(&[], Vec::as_slice)
    }

    /// In the order of their names.
    pub fn entries(&self) -> impl Iterator<Item = &SourcedRule> {
        self.by_name.values()
    }

    /// These rules with `changes` applied. A source that `earlier` has is kept with its keys, so
    /// that a rule can be changed while its issuer is down.
    pub(super) fn with_changes(
        &self,
        changes: Vec<(String, Slot<Arc<TrustRule>>)>,
        earlier: &Self,
        is_ours: &IsOurs<'_>,
    ) -> Self {
        let mut next = Self {
            by_name: self.by_name.clone(),
            unreadable: self.unreadable.clone(),
            by_issuer: HashMap::new(),
        };
        for (name, slot) in changes {
            next.by_name.remove(&name);
            next.unreadable.remove(&name);
            match slot {
                Slot::Present(rule) => {
                    let location = Location::of_rule(&rule);
                    let mut known = next.entries().chain(earlier.entries()).map(|it| &it.source);
                    let shared = known.find(|source| *source.location() == location).cloned();
                    drop(known);
                    let source =
                        shared.unwrap_or_else(|| Arc::new(KeySource::new(location, is_ours)));
                    next.by_name.insert(name, SourcedRule { rule, source });
                }
                Slot::Unreadable(row) => {
                    next.unreadable.insert(name, row.cause);
                }
                Slot::Deleted => {}
            }
        }
        for entry in next.by_name.values() {
            let issuer = entry.rule.issuer.trim_end_matches('/').to_owned();
            next.by_issuer
                .entry(issuer)
                .or_default()
                .push(entry.clone());
        }
        next
    }
}
