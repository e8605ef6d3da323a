//! The error of both request readers. Serde's own errors quote the input, which may be a key.

use std::fmt::Display;

use serde::de::{self, Expected, Unexpected};

use crate::error::Error;

/// What is wrong with a value, before it is known which member holds it.
#[derive(Debug, thiserror::Error)]
pub enum MemberError {
    #[error("must be {0}")]
    MustBe(String),
    #[error("is required")]
    Required,
    /// The struct has `deny_unknown_fields`, and was offered a member that it lacks.
    #[error("is not known")]
    Unknown,
    #[error(transparent)]
    Other(#[from] Error),
}

impl MemberError {
    pub fn must_be(expected: impl Display) -> Self {
        Self::MustBe(expected.to_string())
    }

    /// Names the member at fault.
    pub fn in_member(self, name: &str) -> Self {
        Self::Other(match self {
            Self::Other(error) => error.within(format_args!("'{name}'")),
            fault => Error::invalid(format!("'{name}' {fault}")),
        })
    }
}

impl From<MemberError> for Error {
    fn from(error: MemberError) -> Self {
        match error {
            MemberError::Other(error) => error,
            fault => Self::invalid(fault.to_string()),
        }
    }
}

impl de::Error for MemberError {
    fn custom<T: Display>(message: T) -> Self {
        Self::Other(Error::invalid(message.to_string()))
    }

    fn invalid_type(_: Unexpected<'_>, expected: &dyn Expected) -> Self {
        Self::must_be(expected)
    }

    fn invalid_value(_: Unexpected<'_>, expected: &dyn Expected) -> Self {
        Self::must_be(expected)
    }

    fn unknown_variant(_: &str, names: &'static [&'static str]) -> Self {
        Self::must_be(format_args!("one of {}", names.join(", ")))
    }

    fn unknown_field(_: &str, _: &'static [&'static str]) -> Self {
        Self::Unknown
    }

    fn missing_field(name: &'static str) -> Self {
        Self::Required.in_member(name)
    }
}

/// The refusal of `unknown`, which is already quoted, by a call that takes only `known`.
pub fn unknown_member(unknown: &str, known: &[&str]) -> Error {
    let known = if known.is_empty() {
        "none".to_owned()
    } else {
        known.join(", ")
    };
    Error::invalid(format!("unknown member {unknown}; this call takes {known}"))
}
