//! The errors and warnings that callers see. Messages name a cause and never quote a secret.

use serde::Serialize;
use utoipa::ToSchema;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub code: Code,
    pub message: String,
}

impl Error {
    pub fn invalid(message: impl Into<String>) -> Self {
        Code::InvalidRequest.because(message)
    }

    /// Says which part of a larger request was at fault.
    pub fn within(self, place: impl std::fmt::Display) -> Self {
        self.code.because(format!("{place}: {}", self.message))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    InvalidRequest,
    InvalidKey,
    WrongPassword,
    NoPrivateKey,
    SeveralKeys,
    WeakKey,
    UnsupportedKey,
    WrongUse,
    MixedUse,
    MixedKind,
    DecryptionFailed,
    LimitExceeded,
    Unauthenticated,
    Forbidden,
    NotFound,
    KeysetNotFound,
    KeyNotFound,
    AccessKeyNotFound,
    MethodNotAllowed,
    RequestTimeout,
    KeysetExists,
    KeysetIsBackup,
    KeyExists,
    KeyDisabled,
    AccessKeyExists,
    NoActiveKey,
    PreconditionFailed,
    TooLarge,
    Busy,
    Internal,
    OutcomeUnknown,
    Unavailable,
}

impl Code {
    pub fn because(self, message: impl Into<String>) -> Error {
        Error {
            code: self,
            message: message.into(),
        }
    }

    /// The code's name on the wire and its HTTP status.
    pub fn name_and_status(self) -> (&'static str, u16) {
        match self {
            Self::InvalidRequest => ("invalidRequest", 400),
            Self::InvalidKey => ("invalidKey", 400),
            Self::WrongPassword => ("wrongPassword", 400),
            Self::NoPrivateKey => ("noPrivateKey", 400),
            Self::SeveralKeys => ("severalKeys", 400),
            Self::WeakKey => ("weakKey", 400),
            Self::UnsupportedKey => ("unsupportedKey", 400),
            Self::WrongUse => ("wrongUse", 400),
            Self::MixedUse | Self::MixedKind => ("mixedKeyset", 400),
            Self::DecryptionFailed => ("decryptionFailed", 400),
            Self::LimitExceeded => ("limitExceeded", 400),
            Self::Unauthenticated => ("unauthenticated", 401),
            Self::Forbidden => ("forbidden", 403),
            Self::NotFound => ("notFound", 404),
            Self::KeysetNotFound => ("keysetNotFound", 404),
            Self::KeyNotFound => ("keyNotFound", 404),
            Self::AccessKeyNotFound => ("accessKeyNotFound", 404),
            Self::MethodNotAllowed => ("methodNotAllowed", 405),
            Self::RequestTimeout => ("requestTimeout", 408),
            Self::KeysetExists => ("keysetExists", 409),
            Self::KeysetIsBackup => ("keysetIsBackup", 409),
            Self::KeyExists => ("keyExists", 409),
            Self::KeyDisabled => ("keyDisabled", 409),
            Self::AccessKeyExists => ("accessKeyExists", 409),
            Self::NoActiveKey => ("noActiveKey", 409),
            Self::PreconditionFailed => ("preconditionFailed", 412),
            Self::TooLarge => ("tooLarge", 413),
            Self::Busy => ("busy", 429),
            Self::Internal => ("internal", 500),
            Self::OutcomeUnknown => ("outcomeUnknown", 500),
            Self::Unavailable => ("unavailable", 503),
        }
    }
}

/// Something that did not stop a call, but that its caller should know.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, ToSchema)]
pub struct Warning {
    pub code: &'static str,
    pub message: String,
}

impl Warning {
    pub fn new(code: &'static str, message: impl Into<String>) -> Self {
        Self {
            code,
            message: message.into(),
        }
    }
}

/// Quotes a caller's text for a message, unless it could be a key that was pasted in the wrong place.
pub fn quoted(text: &str) -> String {
    if may_be_a_key(text) || text.len() > 140 {
        "(not shown)".to_owned()
    } else {
        format!("'{}'", text.escape_debug())
    }
}

pub fn may_be_a_key(text: &str) -> bool {
    text.split(|c: char| !c.is_ascii_alphanumeric())
        .any(|run| run.len() >= 32)
}
