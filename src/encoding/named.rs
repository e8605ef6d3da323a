//! Enums whose variants have a fixed name on the wire and in storage.

pub trait Named: Copy + 'static {
    const ALL: &'static [Self];
    /// Other spellings that are accepted on input.
    const ALIASES: &'static [(&'static str, Self)];

    fn name(self) -> &'static str;

    /// Reads a name or an alias, in any letter case and with spaces around it.
    fn parse(text: &str) -> Option<Self> {
        let names = Self::ALL.iter().map(|value| (value.name(), *value));
        let mut spellings = names.chain(Self::ALIASES.iter().copied());
        spellings
            .find(|(name, _)| name.eq_ignore_ascii_case(text.trim()))
            .map(|(_, value)| value)
    }

    fn choices() -> String {
        Self::ALL
            .iter()
            .map(|value| value.name())
            .collect::<Vec<_>>()
            .join(", ")
    }
}

/// Declares an enum as `Variant = "name" | "alias"`, with `Named`, `Display`, serde and a schema.
/// The name is a `tt` because utoipa does not see through a `literal`.
macro_rules! named_enum {
    ($(#[$meta:meta])* $enum:ident {
        $($(#[$variant_meta:meta])* $variant:ident = $name:tt $(| $alias:literal)*),+ $(,)?
    }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        #[derive(serde::Serialize, serde::Deserialize, utoipa::ToSchema)]
        pub enum $enum {
            $($(#[$variant_meta])* #[serde(rename = $name)] $variant),+
        }

        impl $crate::encoding::named::Named for $enum {
            const ALL: &'static [Self] = &[$(Self::$variant),+];
            const ALIASES: &'static [(&'static str, Self)] = &[$($(($alias, Self::$variant),)*)+];

            fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name),+
                }
            }
        }

        impl std::fmt::Display for $enum {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str($crate::encoding::named::Named::name(*self))
            }
        }
    };
}
pub(crate) use named_enum;
