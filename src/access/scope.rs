//! The keysets that a role is for.

use std::fmt;

use crate::error::{Error, Result};
use crate::keyset::KeysetId;

/// Ids match in any letter case, and a scope covers the `.bak`s of its keysets.
#[derive(Clone, Debug, PartialEq)]
pub enum Scope {
    /// That of a role without a scope. Only this one holds what belongs to no keyset.
    All,
    One(KeysetId),
    /// Every id that begins so.
    Prefix(KeysetId),
}

/// The scopes of those of a caller's roles that allow one thing. Roles do not lend each other scope.
#[derive(Clone, Debug, Default)]
pub struct Scopes(Vec<Scope>);

impl Scope {
    /// Reads what follows the colon in a role: an id, or the start of one and a `*`.
    pub fn parse(text: &str) -> Result<Self> {
        let scope = match text.strip_suffix('*') {
            Some("") => {
                return Err(Error::invalid(
                    "a bare '*' is no scope; for every keyset, leave the scope out",
                ));
            }
            Some(prefix) => KeysetId::parse(prefix).map(Self::Prefix),
            None => KeysetId::parse(text).map(Self::One),
        };
        scope.map_err(|_| {
            Error::invalid(
                "a scope is one keyset's id, or the start of an id and a '*', such as shop-*",
            )
        })
    }

    /// Whether it covers the keyset or `.bak` of this name, which need not exist.
    pub fn covers(&self, name: &str) -> bool {
        let id = name.split_once('.').map_or(name, |(id, _)| id);
        match self {
            Self::All => true,
            Self::One(own) => own.matches(id),
            Self::Prefix(prefix) => id
                .get(..prefix.as_str().len())
                .is_some_and(|start| prefix.matches(start)),
        }
    }

    /// Whether it covers every id that `other` does.
    pub fn holds(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::All, _) => true,
            (_, Self::All) | (Self::One(_), Self::Prefix(_)) => false,
            (_, Self::One(id) | Self::Prefix(id)) => self.covers(id.as_str()),
        }
    }

    /// Whether some id is in both.
    pub fn overlaps(&self, other: &Self) -> bool {
        self.holds(other) || other.holds(self)
    }

    /// The one keyset that it is for, if it names one.
    pub fn exact(&self) -> Option<&KeysetId> {
        match self {
            Self::One(id) => Some(id),
            Self::All | Self::Prefix(_) => None,
        }
    }
}

/// As `parse` reads it, but that `All` is a bare `*`.
impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::All => f.write_str("*"),
            Self::One(id) => write!(f, "{id}"),
            Self::Prefix(prefix) => write!(f, "{prefix}*"),
        }
    }
}

impl Scopes {
    /// Whether one of them is that of a role without a scope.
    pub fn is_all(&self) -> bool {
        self.0.contains(&Scope::All)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether one of them covers the keyset or `.bak` of this name.
    pub fn cover(&self, name: &str) -> bool {
        self.0.iter().any(|scope| scope.covers(name))
    }

    /// Whether `other` lies within one of them.
    pub fn hold(&self, other: &Scope) -> bool {
        self.0.iter().any(|scope| scope.holds(other))
    }

    pub fn iter(&self) -> impl Iterator<Item = &Scope> {
        self.0.iter()
    }
}

impl FromIterator<Scope> for Scopes {
    fn from_iter<I: IntoIterator<Item = Scope>>(scopes: I) -> Self {
        Self(scopes.into_iter().collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn scope(text: &str) -> Scope {
        Scope::parse(text).unwrap_or(Scope::All)
    }

    #[test]
    #[rustfmt::skip]
    fn a_scope_covers_its_ids_in_any_case_and_their_baks() {
        let cases = [
            ("shop", "SHOP", true), ("shop", "shop.2.bak", true), ("shop", "shop-a", false), ("shop", "", false),
            ("shop-*", "Shop-", true), ("shop-*", "shop-a.bak", true), ("shop-*", "shop", false),
            ("shop-*", "shopé", false), ("shop-*", "a.shop-b", false),
        ];
        for (text, name, covers) in cases {
            assert_eq!(scope(text).covers(name), covers, "{text} {name}");
        }
    }

    #[test]
    #[rustfmt::skip]
    fn a_scope_holds_only_those_that_are_no_wider() {
        let cases = [
            ("shop*", "shop", true), ("shop*", "Shop-*", true), ("shop*", "shop*", true), ("*", "*", true),
            ("shop", "shop*", false), ("shop-*", "shop*", false), ("shop*", "*", false), ("shop*", "bank", false),
        ];
        for (outer, inner, holds) in cases {
            assert_eq!(scope(outer).holds(&scope(inner)), holds, "{outer} {inner}");
        }
    }
}
