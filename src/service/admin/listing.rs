//! Finding keysets.

use super::Admin;
use crate::access::Operation;
use crate::api::envelope::{List, Warned};
use crate::api::keyset::ListedKeyset;
use crate::error::Result;
use crate::store::{Cause, KeysetRecord};
use crate::warning::{Severity, Warning, WarningCode};

const MAX_WARNINGS_IN_A_LIST: usize = 100;

/// A part of a list.
#[derive(Clone, Copy)]
pub struct Page {
    pub skip: usize,
    pub take: usize,
}

/// Which keysets to list, and what to say of them.
pub struct KeysetFilter {
    /// What their ids begin with.
    pub prefix: &'static str,
    /// A part of their ids, in any letter case.
    pub search: Option<String>,
    /// Leaves only live keysets with a warning at least this grave.
    pub severity: Option<Severity>,
    pub with_status: bool,
    pub with_count: bool,
}

impl Admin {
    /// By id. The warnings name those that cannot be read.
    pub async fn list_keysets(
        &self,
        filter: KeysetFilter,
        page: Page,
    ) -> Result<Warned<List<ListedKeyset>>> {
        if filter.severity.is_none() {
            return self.find_keysets(&filter, page);
        }
        // Working out the status of every keyset can take a second.
        let admin = self.clone();
        let find = move || admin.find_keysets(&filter, page);
        self.pools.bulk.run(self.caller.actor(), find).await
    }

    /// How many keysets and `.bak`s have an id that starts with `prefix`.
    pub fn count_keysets(&self, prefix: &str) -> Result<usize> {
        let snapshot = self.replica.snapshot_to_keep();
        Ok(self
            .in_scope(&snapshot, Operation::CountKeysets)?
            .keysets(prefix)
            .count())
    }

    fn find_keysets(
        &self,
        filter: &KeysetFilter,
        page: Page,
    ) -> Result<Warned<List<ListedKeyset>>> {
        let snapshot = self.replica.snapshot_to_keep();
        let in_scope = self.in_scope(&snapshot, Operation::ListKeysets)?;
        let status_of = |record: &KeysetRecord| {
            (!record.name.is_bak()).then(|| self.status_of(&snapshot, record, None))
        };
        let search = filter.search.as_deref().map(|it| it.trim().to_lowercase());
        let is_sought = |name: &str| search.as_ref().is_none_or(|part| name.contains(part));
        let is_grave_enough = |record: &KeysetRecord| {
            filter.severity.is_none_or(|least| {
                let mut warnings = status_of(record).into_iter().flat_map(|it| it.warnings);
                warnings.any(|warning| warning.severity >= least)
            })
        };
        let needed = if filter.with_count {
            usize::MAX
        } else {
            page.skip.saturating_add(page.take)
        };
        let found: Vec<_> = in_scope
            .keysets(filter.prefix)
            .filter(|record: &&KeysetRecord| search.is_none() || is_sought(&record.name.folded()))
            .filter(|record| is_grave_enough(record))
            .take(needed)
            .collect();

        let entry = |record: &&KeysetRecord| ListedKeyset {
            keyset: self.view(record),
            status: filter.with_status.then(|| status_of(record)).flatten(),
        };
        let entries = found.iter().skip(page.skip).take(page.take).map(entry);
        let unreadable = in_scope
            .unreadable_keysets(filter.prefix)
            .filter(|(name, _)| is_sought(name))
            .take(MAX_WARNINGS_IN_A_LIST);
        Ok(Warned {
            value: List {
                count: filter.with_count.then_some(found.len()),
                ..List::from(entries.collect::<Vec<_>>())
            },
            warnings: unreadable.map(left_out).collect(),
        })
    }
}

fn left_out((name, cause): (&str, Cause)) -> Warning {
    match cause {
        Cause::Damaged(_) => WarningCode::DamagedKeyset.because(format!(
            "'{name}' is left out because its stored record is damaged"
        )),
        Cause::NewerRelease => WarningCode::NewerKeyset.because(format!(
            "'{name}' is left out because it was written by a newer release"
        )),
    }
}
