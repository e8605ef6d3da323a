//! The names of keysets and of their backups.

use std::fmt;
use std::sync::Arc;

use crate::error::{Error, Result};

/// Kept as typed, and equal in any letter case.
#[derive(Clone, Debug)]
pub struct KeysetId(Arc<str>);

impl KeysetId {
    pub fn parse(text: &str) -> Result<Self> {
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'-');
        if (1..=128).contains(&text.len()) && text.bytes().all(allowed) {
            Ok(Self(text.into()))
        } else {
            Err(Error::invalid(
                "a keyset 'id' is 1 to 128 of the characters A-Z a-z 0-9 _ -",
            ))
        }
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn matches(&self, text: &str) -> bool {
        self.0.eq_ignore_ascii_case(text)
    }
}

impl PartialEq for KeysetId {
    fn eq(&self, other: &Self) -> bool {
        self.matches(&other.0)
    }
}

impl fmt::Display for KeysetId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// `id`, `id.bak` for its latest backup, or `id.N.bak` for an older one.
#[derive(Clone, Debug, PartialEq)]
pub struct KeysetName {
    pub id: KeysetId,
    /// 0 for the latest backup.
    pub backup: Option<u32>,
}

impl KeysetName {
    pub fn live(id: KeysetId) -> Self {
        Self { id, backup: None }
    }

    pub fn parse(text: &str) -> Option<Self> {
        let (id, suffix) = text.split_once('.').map_or((text, None), |(id, suffix)| {
            (id, Some(suffix.to_ascii_lowercase()))
        });
        let backup = match suffix.as_deref() {
            None => None,
            Some("bak") => Some(0),
            Some(numbered) => Some(
                numbered
                    .strip_suffix(".bak")
                    .filter(|n| !n.starts_with(['0', '+']))?
                    .parse()
                    .ok()?,
            ),
        };
        Some(Self {
            id: KeysetId::parse(id).ok()?,
            backup,
        })
    }

    pub fn as_backup(&self, number: u32) -> Self {
        Self {
            id: self.id.clone(),
            backup: Some(number),
        }
    }

    pub fn is_backup(&self) -> bool {
        self.backup.is_some()
    }

    /// What the keyset is stored and looked up under.
    pub fn folded(&self) -> String {
        self.to_string().to_ascii_lowercase()
    }
}

impl fmt::Display for KeysetName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.backup {
            None => write!(f, "{}", self.id),
            Some(0) => write!(f, "{}.bak", self.id),
            Some(number) => write!(f, "{}.{number}.bak", self.id),
        }
    }
}
