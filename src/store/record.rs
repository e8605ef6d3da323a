//! The rows of `records`, and how one is sealed and opened.

use std::sync::Arc;

use zeroize::Zeroizing;

use super::data_key::DataKey;
use super::database::{self, Connection, Param};
use super::envelope::{self, Cause, FIRST_FORMAT};
use super::error::Result;
use super::format::{self, KeysetRecord};
use crate::access::{AccessKey, TrustRule};
use crate::keyset::{KeyOrder, KeysetName};

// The first release takes a row of any other kind for a keyset of that name. So the rows of a new
// kind need names that no keyset can have, such as one with a colon.
const KEYSET: &str = "keyset";
const ACCESS_KEY: &str = "access_key";
const TRUST_RULE: &str = "trust_rule";
const TRUST_RULE_PREFIX: &str = "rule:";
const KEY_ORDER: &str = "key_order";
const KEY_ORDER_PREFIX: &str = "order:";

/// The new state of one record. Keysets and trust rules go by their folded names, others by ids.
#[derive(Clone)]
pub enum Change {
    Keyset(String, Slot<Arc<KeysetRecord>>),
    AccessKey(String, Slot<Arc<AccessKey>>),
    TrustRule(String, Slot<Arc<TrustRule>>),
    KeyOrder(String, Slot<Arc<KeyOrder>>),
}

impl Change {
    /// The kind and name of its record.
    pub fn identity(&self) -> String {
        match self {
            Self::Keyset(name, _) => identity(KEYSET, name),
            Self::AccessKey(id, _) => identity(ACCESS_KEY, id),
            Self::TrustRule(name, _) => identity(TRUST_RULE, name),
            Self::KeyOrder(id, _) => identity(KEY_ORDER, id),
        }
    }
}

/// What is stored under a name.
#[derive(Clone)]
pub enum Slot<T> {
    Present(T),
    Deleted,
    Unreadable(Unreadable),
}

/// A row that this release cannot use. Its bytes are kept, in case they can be repaired.
#[derive(Clone)]
pub struct Unreadable {
    pub cause: Cause,
    sealed: Arc<[u8]>,
}

/// A row of `records`.
pub(super) struct Row {
    pub kind: String,
    pub name: String,
    pub sealed: Vec<u8>,
}

/// From `SELECT kind, name, sealed`.
impl From<database::Row> for Row {
    fn from(row: database::Row) -> Self {
        Self {
            kind: row.text(0),
            name: row.text(1),
            sealed: row.into_bytes(2),
        }
    }
}

impl Row {
    /// Inserts or replaces it.
    pub async fn write(&self, connection: &mut Connection, revision: i64) -> Result<()> {
        let sql = "INSERT INTO records (kind, name, revision, sealed) VALUES ($1, $2, $3, $4)
                   ON CONFLICT (kind, name)
                   DO UPDATE SET revision = excluded.revision, sealed = excluded.sealed";
        let params = [
            Param::Text(&self.kind),
            Param::Text(&self.name),
            Param::Integer(revision),
            Param::Bytes(&self.sealed),
        ];
        connection.query(sql, &params).await?;
        Ok(())
    }

    /// A row that holds `content`. A deleted record has none.
    pub fn holding(kind: &str, name: &str, content: &[u8], data_key: &DataKey) -> Self {
        Self {
            kind: kind.to_owned(),
            name: name.to_owned(),
            sealed: data_key.key.seal(&identity(kind, name), content),
        }
    }

    /// The row that stores a change.
    pub fn seal(change: &Change, data_key: &DataKey) -> Self {
        match change {
            Change::Keyset(name, slot) => {
                Self::seal_slot(KEYSET, name, slot, data_key, format::write_keyset)
            }
            Change::AccessKey(id, slot) => {
                Self::seal_slot(ACCESS_KEY, id, slot, data_key, format::write_access_key)
            }
            Change::TrustRule(name, slot) => {
                let name = format!("{TRUST_RULE_PREFIX}{name}");
                Self::seal_slot(TRUST_RULE, &name, slot, data_key, format::write_trust_rule)
            }
            Change::KeyOrder(id, slot) => {
                let name = format!("{KEY_ORDER_PREFIX}{id}");
                Self::seal_slot(KEY_ORDER, &name, slot, data_key, format::write_order)
            }
        }
    }

    /// `None` for a kind that only a newer release knows.
    pub fn open(self, data_key: &DataKey) -> Option<Change> {
        if !is_known_kind(&self.kind) {
            return None;
        }
        let name = self.name.clone();
        Some(match self.kind.as_str() {
            ACCESS_KEY => {
                Change::AccessKey(name, self.open_slot(data_key, format::read_access_key))
            }
            TRUST_RULE => Change::TrustRule(
                name.strip_prefix(TRUST_RULE_PREFIX)?.to_owned(),
                self.open_slot(data_key, format::read_trust_rule),
            ),
            KEY_ORDER => Change::KeyOrder(
                name.strip_prefix(KEY_ORDER_PREFIX)?.to_owned(),
                self.open_slot(data_key, format::read_order),
            ),
            _ => {
                let slot = self.open_slot(data_key, |content| format::read_keyset(content, &name));
                Change::Keyset(name, slot)
            }
        })
    }

    /// What the row holds, if its seal is whole.
    pub fn unseal(&self, data_key: &DataKey) -> Option<Zeroizing<Vec<u8>>> {
        let content = data_key.key.open(&self.identity(), &self.sealed);
        content.or_else(|| self.unseal_under_former_name(data_key))
    }

    /// What its seal is bound to.
    pub fn identity(&self) -> String {
        identity(&self.kind, &self.name)
    }

    /// The first release moves a keyset that it cannot read to its `.bak` without sealing it anew.
    fn unseal_under_former_name(&self, data_key: &DataKey) -> Option<Zeroizing<Vec<u8>>> {
        let name =
            KeysetName::parse(&self.name).filter(|name| self.kind == KEYSET && name.is_bak())?;
        let former_names = [name.as_bak(0), KeysetName::live(name.id)];
        let content = former_names.iter().find_map(|former| {
            data_key
                .key
                .open(&identity(KEYSET, &former.folded()), &self.sealed)
        })?;
        // A record of the first format would have been sealed anew, so no release moved this one.
        (envelope::format_of(&content) != FIRST_FORMAT).then_some(content)
    }

    fn seal_slot<T>(
        kind: &str,
        name: &str,
        slot: &Slot<Arc<T>>,
        data_key: &DataKey,
        write: fn(&T) -> Zeroizing<Vec<u8>>,
    ) -> Self {
        match slot {
            Slot::Present(value) => Self::holding(kind, name, &write(value), data_key),
            Slot::Deleted => Self::holding(kind, name, &[], data_key),
            Slot::Unreadable(unreadable) => Self {
                kind: kind.to_owned(),
                name: name.to_owned(),
                sealed: unreadable.sealed.to_vec(),
            },
        }
    }

    fn open_slot<T>(
        self,
        data_key: &DataKey,
        read: impl Fn(&[u8]) -> Result<T, Cause>,
    ) -> Slot<Arc<T>> {
        let cause = match self.unseal(data_key) {
            Some(content) if content.is_empty() => return Slot::Deleted,
            Some(content) => match read(&content) {
                Ok(value) => return Slot::Present(Arc::new(value)),
                Err(cause) => cause,
            },
            None => Cause::Damaged("its seal"),
        };
        let record = self.identity();
        match cause {
            Cause::Damaged(part) => tracing::error!(
                record,
                part,
                "a stored record is damaged and cannot be used; bring it back from a backup"
            ),
            Cause::NewerRelease => tracing::error!(
                record,
                "a stored record was written by a newer release; upgrade this replica to use it"
            ),
        }
        Slot::Unreadable(Unreadable {
            cause,
            sealed: self.sealed.into(),
        })
    }
}

/// A row whose kind cannot be read at all counts as a damaged keyset, so that it is noticed.
pub(super) fn is_known_kind(kind: &str) -> bool {
    let is_a_word = kind.starts_with(|c: char| c.is_ascii_alphabetic()) && kind.is_ascii();
    [KEYSET, ACCESS_KEY, TRUST_RULE, KEY_ORDER].contains(&kind) || !is_a_word
}

/// Orders stay behind. A restored database may share a provider with the original, and must not
/// take that one's keys for its own to destroy.
pub(super) fn travels_in_backups(kind: &str) -> bool {
    kind != KEY_ORDER
}

fn identity(kind: &str, name: &str) -> String {
    format!("{kind}/{name}")
}
