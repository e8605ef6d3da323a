//! An access key, as a record of its own or as part of its keyset's.

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::limits::StoredLimits;
use crate::access::NamedRole;
use crate::access::{AccessKey, AccessKeyKind, KeyValue};
use crate::clock::Timestamp;
use crate::keyset::KeysetId;
use crate::store::envelope::THIRD_FORMAT;
use crate::store::envelope::{self, Cause, second_format_if};

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct StoredAccessKey {
    id: String,
    kind: AccessKeyKind,
    name: Option<String>,
    value: Zeroizing<String>,
    created_at: Timestamp,
    #[serde(skip_serializing_if = "Option::is_none")]
    limits: Option<StoredLimits>,
    #[serde(skip_serializing_if = "Option::is_none")]
    exp: Option<Timestamp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    role: Option<String>,
}

/// In the oldest format that holds all of it.
pub fn write_access_key(key: &AccessKey) -> Zeroizing<Vec<u8>> {
    let stored = StoredAccessKey::new(key);
    envelope::write(stored.format(), &stored)
}

/// For a key that belongs to no keyset.
pub fn read_access_key(content: &[u8]) -> Result<AccessKey, Cause> {
    envelope::read::<StoredAccessKey>(content)?.read(None)
}

impl StoredAccessKey {
    pub fn new(key: &AccessKey) -> Self {
        let AccessKey {
            id,
            kind,
            name,
            keyset: _,
            role,
            value,
            created_at,
            limits,
            exp,
        } = key.clone();
        Self {
            id,
            kind,
            name,
            value: Zeroizing::new(value.expose().to_owned()),
            created_at,
            limits: limits.as_deref().map(StoredLimits::new),
            exp,
            role: role.as_ref().map(NamedRole::to_string),
        }
    }

    pub fn format(&self) -> u32 {
        let Self {
            id: _,
            kind: _,
            name: _,
            value: _,
            created_at: _,
            limits,
            exp,
            role,
        } = self;
        if role.is_some() {
            return THIRD_FORMAT;
        }
        second_format_if(limits.is_some() || exp.is_some())
    }

    pub fn read(self, keyset: Option<KeysetId>) -> Result<AccessKey, Cause> {
        Ok(AccessKey {
            id: self.id,
            kind: self.kind,
            name: self.name,
            keyset,
            role: self.role.as_deref().map(read_role).transpose()?,
            value: KeyValue::new(self.value.to_string()),
            created_at: self.created_at,
            limits: self.limits.map(StoredLimits::read).transpose()?,
            exp: self.exp,
        })
    }
}

pub(super) fn read_role(stored: &str) -> Result<NamedRole, Cause> {
    NamedRole::parse(stored).map_err(|_| Cause::NewerRelease)
}
