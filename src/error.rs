//! The errors that callers see. Messages name a cause and never quote a secret.

use crate::warning::Warning;

/// In characters. No access key is shorter.
pub const SHORTEST_KEY: usize = 32;
/// In bytes: room for the longest name of a keyset.
const LONGEST_QUOTE: usize = 140;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed, as its caller is told.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub code: Code,
    pub message: String,
    /// Of a revocation, which is made even if it ends in an error.
    pub warnings: Vec<Warning>,
}

impl Error {
    /// The request itself is at fault.
    pub fn invalid(message: impl Into<String>) -> Self {
        Code::InvalidRequest.because(message)
    }

    /// For a message that was written for a member of another name.
    pub fn in_member(self, written_for: &str, name: &str) -> Self {
        let message = self
            .message
            .replace(&format!("'{written_for}'"), &format!("'{name}'"));
        Self { message, ..self }
    }

    /// Says which part of a larger request was at fault.
    pub fn within(self, place: impl std::fmt::Display) -> Self {
        self.code.because(format!("{place}: {}", self.message))
    }
}

/// The kinds of error, which programs tell apart.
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
    UnsupportedGrantType,
    InvalidScope,
    InvalidTarget,
    Unauthenticated,
    Forbidden,
    ClaimNotAllowed,
    NotFound,
    KeysetNotFound,
    KeyNotFound,
    AccessKeyNotFound,
    TrustRuleNotFound,
    MethodNotAllowed,
    RequestTimeout,
    KeysetExists,
    KeysetIsBackup,
    KeyExists,
    KeyDisabled,
    KeyNotActive,
    AccessKeyExists,
    NoActiveKey,
    PreconditionFailed,
    TooLarge,
    Busy,
    RateLimited,
    Internal,
    OutcomeUnknown,
    Unavailable,
    ProviderUnavailable,
}

impl Code {
    /// An error of this kind. The message names the cause and, where there is one, the remedy.
    pub fn because(self, message: impl Into<String>) -> Error {
        Error {
            code: self,
            message: message.into(),
            warnings: Vec::new(),
        }
    }

    /// The code's name on the wire.
    pub fn name(self) -> &'static str {
        self.name_and_status().0
    }

    /// Whether its HTTP status is 400.
    pub fn is_bad_request(self) -> bool {
        self.name_and_status().1 == 400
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
            // Only the token endpoint has these three, so they go by OAuth's names.
            Self::UnsupportedGrantType => ("unsupported_grant_type", 400),
            Self::InvalidScope => ("invalid_scope", 400),
            Self::InvalidTarget => ("invalid_target", 400),
            Self::Unauthenticated => ("unauthenticated", 401),
            Self::Forbidden => ("forbidden", 403),
            Self::ClaimNotAllowed => ("claimNotAllowed", 403),
            Self::NotFound => ("notFound", 404),
            Self::KeysetNotFound => ("keysetNotFound", 404),
            Self::KeyNotFound => ("keyNotFound", 404),
            Self::AccessKeyNotFound => ("accessKeyNotFound", 404),
            Self::TrustRuleNotFound => ("trustRuleNotFound", 404),
            Self::MethodNotAllowed => ("methodNotAllowed", 405),
            Self::RequestTimeout => ("requestTimeout", 408),
            Self::KeysetExists => ("keysetExists", 409),
            Self::KeysetIsBackup => ("keysetIsBackup", 409),
            Self::KeyExists => ("keyExists", 409),
            Self::KeyDisabled => ("keyDisabled", 409),
            Self::KeyNotActive => ("keyNotActive", 409),
            Self::AccessKeyExists => ("accessKeyExists", 409),
            Self::NoActiveKey => ("noActiveKey", 409),
            Self::PreconditionFailed => ("preconditionFailed", 412),
            Self::TooLarge => ("tooLarge", 413),
            Self::Busy => ("busy", 429),
            Self::RateLimited => ("rateLimited", 429),
            Self::Internal => ("internal", 500),
            Self::OutcomeUnknown => ("outcomeUnknown", 500),
            Self::Unavailable => ("unavailable", 503),
            Self::ProviderUnavailable => ("providerUnavailable", 503),
        }
    }
}

/// Quotes a caller's text for a message, unless it could be a key that was pasted in the wrong
/// place.
pub fn quoted(text: &str) -> String {
    if may_be_a_key(text) || text.len() > LONGEST_QUOTE {
        "(not shown)".to_owned()
    } else {
        format!("'{}'", text.escape_debug())
    }
}

/// Whether `text` holds a run of letters and digits as long as the shortest access key.
pub fn may_be_a_key(text: &str) -> bool {
    text.split(|c: char| !c.is_ascii_alphanumeric())
        .any(|run| run.len() >= SHORTEST_KEY)
}

/// A limit as messages give it: `100,000`.
pub fn grouped(number: impl ToString) -> String {
    let digits = number.to_string();
    let mut text = String::new();
    for (index, digit) in digits.chars().enumerate() {
        if index > 0 && (digits.len() - index).is_multiple_of(3) {
            text.push(',');
        }
        text.push(digit);
    }
    text
}
