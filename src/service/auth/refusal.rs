//! Why a bearer token gets no role, as its caller and the log are told.

use super::caller::{Denial, DenialCause};
use crate::access::KeyValue;
use crate::crypto::claims::Reason;
use crate::error::{Code, Error};
use crate::identity::Invalid;
use crate::identity::for_the_log;
use crate::named::Named;

/// Why a token gets no role. Of several faults, the one that got furthest says the most, and that
/// is their order.
#[derive(Clone, Copy, PartialEq, PartialOrd, Eq, Ord)]
pub(super) enum Fault {
    UnknownIssuer,
    WrongAudience,
    Signature(Reason),
    NoKeys,
    Claims(Reason),
    NoExpiry,
    NoRole,
    OurOwnKey,
    /// A rule with other limits comes first, and cannot be checked.
    StricterRuleUnchecked,
    EarlierRuleUnreadable,
}

impl From<Invalid> for Fault {
    fn from(invalid: Invalid) -> Self {
        match invalid {
            Invalid::NoKeys => Self::NoKeys,
            Invalid::NoExpiry => Self::NoExpiry,
            Invalid::Because(reason @ (Reason::UnknownKey | Reason::BadSignature)) => {
                Self::Signature(reason)
            }
            Invalid::Because(reason) => Self::Claims(reason),
        }
    }
}

impl Fault {
    /// For a token that had a role when its call arrived.
    pub fn while_waiting(self) -> Error {
        let (_, error) = self.check_and_error();
        match error.code {
            Code::Unavailable => error,
            _ => Code::Forbidden.because("the token lost its role while this call waited"),
        }
    }

    pub fn denial(self, issuer: Option<&str>) -> Denial {
        let (check, error) = self.check_and_error();
        let issuer = issuer.map(|issuer| {
            if KeyValue::may_be_in(issuer) {
                "(not shown)".to_owned()
            } else {
                for_the_log(issuer)
            }
        });
        Denial {
            error,
            cause: Some(DenialCause {
                check,
                issuer,
                actor: None,
            }),
        }
    }

    /// The name of the check that failed, and what the caller is told.
    pub fn check_and_error(self) -> (&'static str, Error) {
        let not_valid = |reason: Reason, remedy: &str| {
            let message = format!("the bearer token is not valid ({reason}); {remedy}");
            (reason.name(), Code::Unauthenticated.because(message))
        };
        match self {
            Self::UnknownIssuer => (
                "unknownIssuer",
                Code::Unauthenticated.because(
                    "neither a trust rule nor --oidc-issuer names the issuer of the bearer token; \
                     add a rule for its 'iss', or send an access key",
                ),
            ),
            Self::WrongAudience => not_valid(
                Reason::WrongAudience,
                "ask the issuer for one with the audience that this service expects",
            ),
            Self::Signature(reason) | Self::Claims(reason) => {
                not_valid(reason, "get a new one from the issuer")
            }
            Self::NoKeys => (
                "issuerUnavailable",
                Code::Unavailable
                    .because("the keys of the token's issuer cannot be fetched; try again later"),
            ),
            Self::StricterRuleUnchecked => (
                "issuerUnavailable",
                Code::Unavailable.because(
                    "an earlier trust rule with limits may apply to this token, and the keys of its \
                     issuer cannot be fetched just now; try again later",
                ),
            ),
            Self::EarlierRuleUnreadable => (
                "unreadableRule",
                Code::Unavailable.because(
                    "an earlier trust rule cannot be read, and may limit this token; an owner must \
                     put it again or delete it, or upgrade this replica",
                ),
            ),
            Self::NoExpiry => (
                "noExpiry",
                Code::Unauthenticated
                    .because("the bearer token has no 'exp'; get one that expires"),
            ),
            Self::NoRole => (
                "noRuleMatches",
                Code::Forbidden.because(
                    "the token is valid, but no rule matches it and it brings no role; compare its \
                     claims with the trust rule's 'match'",
                ),
            ),
            Self::OurOwnKey => (
                "ownKey",
                Code::Forbidden.because(
                    "the token is signed by a key that this service holds, or that came from its \
                     own JWKS, so it grants no role",
                ),
            ),
        }
    }
}
