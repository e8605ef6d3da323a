//! Enums whose variants have a fixed name on the wire and in storage.

use std::fmt;
use std::marker::PhantomData;

use serde::de::{self, Deserializer, Unexpected, Visitor};
use serde::{Deserialize, Serialize};
use utoipa::openapi::{ObjectBuilder, Type};

/// What `named_enum!` gives an enum.
pub trait Named: Copy + 'static {
    const ALL: &'static [Self];
    /// Other spellings that are accepted on input.
    const ALIASES: &'static [(&'static str, Self)];

    /// The name that is sent and stored.
    fn name(self) -> &'static str;

    /// Reads a name or an alias, in any letter case and with spaces around it.
    fn parse(text: &str) -> Option<Self> {
        let names = Self::ALL.iter().map(|value| (value.name(), *value));
        let mut spellings = names.chain(Self::ALIASES.iter().copied());
        let (_, value) = spellings.find(|(name, _)| name.eq_ignore_ascii_case(text.trim()))?;
        Some(value)
    }

    /// Reads a name as a standard spells it, and nothing else.
    fn parse_exactly(text: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|value| value.name() == text)
    }

    /// The names, for a message.
    fn choices() -> String {
        let names: Vec<_> = Self::ALL.iter().map(|value| value.name()).collect();
        names.join(", ")
    }
}

/// Declares an enum as `Variant = "name" | "alias"`, with `Named`, `Display`, serde and a schema.
/// The name is a `tt` because utoipa does not see through a `literal`.
macro_rules! named_enum {
    ($(#[$meta:meta])* $enum:ident {
        $($(#[$variant_meta:meta])* $variant:ident = $name:tt $(| $alias:literal)*),+ $(,)?
    }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(serde::Serialize, utoipa::ToSchema)]
        pub enum $enum {
            $($(#[$variant_meta])* #[serde(rename = $name)] $variant),+
        }

        impl $crate::named::Named for $enum {
            const ALL: &'static [Self] = &[$(Self::$variant),+];
            const ALIASES: &'static [(&'static str, Self)] = &[$($(($alias, Self::$variant),)*)+];

            fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name),+
                }
            }
        }

        impl<'de> serde::Deserialize<'de> for $enum {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                $crate::named::deserialize(deserializer)
            }
        }

        impl std::fmt::Display for $enum {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str($crate::named::Named::name(*self))
            }
        }
    };
}
pub(crate) use named_enum;

/// Reads whatever `Named::parse` reads. The error lists the names, and does not quote the input.
pub fn deserialize<'de, T: Named, D: Deserializer<'de>>(deserializer: D) -> Result<T, D::Error> {
    struct NameVisitor<T>(PhantomData<T>);

    impl<T: Named> Visitor<'_> for NameVisitor<T> {
        type Value = T;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            write!(f, "one of {}", T::choices())
        }

        fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
            T::parse(text).ok_or_else(|| E::invalid_value(Unexpected::Other("name"), &self))
        }
    }

    deserializer.deserialize_str(NameVisitor(PhantomData))
}

/// A name from a list that grows. One that only a newer release knows is passed on as it is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Open<T> {
    Known(T),
    Unknown(String),
}

impl<T: Named> Open<T> {
    /// `None` if only a newer release knows it.
    pub fn known(&self) -> Option<T> {
        match self {
            Self::Known(value) => Some(*value),
            Self::Unknown(_) => None,
        }
    }

    pub fn name(&self) -> &str {
        match self {
            Self::Known(value) => value.name(),
            Self::Unknown(name) => name,
        }
    }

    /// A string and not an `enum`, so that a generated client accepts the names of later releases.
    pub fn schema() -> ObjectBuilder {
        let description = format!("One of {}. Later releases may add more.", T::choices());
        ObjectBuilder::new()
            .schema_type(Type::String)
            .description(Some(description))
    }
}

impl<T: Named> From<String> for Open<T> {
    fn from(name: String) -> Self {
        T::parse_exactly(&name).map_or(Self::Unknown(name), Self::Known)
    }
}
