//! The names of keysets and of the `.bak` copies that deleting them leaves.

use std::fmt;
use std::sync::Arc;

use crate::error::{Error, Result};

/// Kept as typed, and equal in any letter case.
#[derive(Clone, Debug)]
pub struct KeysetId(Arc<str>);

impl KeysetId {
    /// In characters.
    pub const LONGEST: usize = 128;

    /// Refuses what could not stand in a URL or a file name as it is.
    pub fn parse(text: &str) -> Result<Self> {
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'-');
        if (1..=Self::LONGEST).contains(&text.len()) && text.bytes().all(allowed) {
            Ok(Self(text.into()))
        } else {
            Err(Error::invalid(format!(
                "a keyset 'id' is 1 to {} of the characters A-Z a-z 0-9 _ -",
                Self::LONGEST
            )))
        }
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// In lower case.
    pub fn folded(&self) -> String {
        self.0.to_ascii_lowercase()
    }

    /// Whether `text` is this id in any letter case.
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

/// `id`, `id.bak` for the copy that its last deletion left, or `id.N.bak` for an older one.
#[derive(Clone, Debug, PartialEq)]
pub struct KeysetName {
    pub id: KeysetId,
    /// 0 for `id.bak`.
    pub bak: Option<u32>,
}

impl KeysetName {
    /// The name of the keyset itself.
    pub fn live(id: KeysetId) -> Self {
        Self { id, bak: None }
    }

    /// Takes any letter case. `None` if no keyset can have this name.
    pub fn parse(text: &str) -> Option<Self> {
        let Some((id, suffix)) = text.split_once('.') else {
            return KeysetId::parse(text).ok().map(Self::live);
        };
        let number = match suffix.to_ascii_lowercase().as_str() {
            "bak" => 0,
            // Each number has one spelling, so that each copy has one name.
            numbered if numbered.starts_with(['0', '+']) => return None,
            numbered => numbered.strip_suffix(".bak")?.parse().ok()?,
        };
        Some(Self {
            id: KeysetId::parse(id).ok()?,
            bak: Some(number),
        })
    }

    /// `id.bak` for 0, and `id.N.bak` for any other number.
    pub fn as_bak(&self, number: u32) -> Self {
        Self {
            id: self.id.clone(),
            bak: Some(number),
        }
    }

    /// Whether it names what a deletion left.
    pub fn is_bak(&self) -> bool {
        self.bak.is_some()
    }

    /// What the keyset is stored and looked up under.
    pub fn folded(&self) -> String {
        self.to_string().to_ascii_lowercase()
    }
}

impl fmt::Display for KeysetName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.bak {
            None => write!(f, "{}", self.id),
            Some(0) => write!(f, "{}.bak", self.id),
            Some(number) => write!(f, "{}.{number}.bak", self.id),
        }
    }
}
