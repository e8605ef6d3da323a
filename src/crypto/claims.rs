//! The registered claims of a JWT (RFC 7519, 4.1), and why a token is not valid.

use crate::clock::{MINUTE, Timestamp};
use crate::encoding::json::{self, RawObject};
use crate::named::named_enum;

/// How far the signer's clock and ours may differ.
const LEEWAY: i64 = MINUTE;

named_enum!(
    /// Why a token is not valid.
    Reason {
        Malformed = "malformed",
        UnknownKey = "unknownKey",
        BadSignature = "badSignature",
        Expired = "expired",
        NotYetValid = "notYetValid",
        WrongAudience = "wrongAudience",
        WrongIssuer = "wrongIssuer",
        WrongType = "wrongType",
        NoExpiry = "noExpiry",
    }
);

/// What a token must say. `None` accepts anything.
#[derive(Clone, Copy)]
pub struct Expected<'a> {
    pub audience: Option<&'a str>,
    pub issuer: Option<&'a str>,
}

/// Checks `exp` and `nbf` where they are present, and `aud` and `iss` where they are expected.
pub fn check(claims: &RawObject<'_>, expected: Expected<'_>, now: Timestamp) -> Result<(), Reason> {
    if date(claims, "exp")?.is_some_and(|exp| exp <= (now - LEEWAY) as f64) {
        return Err(Reason::Expired);
    }
    if date(claims, "nbf")?.is_some_and(|nbf| nbf > (now + LEEWAY) as f64) {
        return Err(Reason::NotYetValid);
    }
    if let Some(audience) = expected.audience
        && !strings(claims, "aud").iter().any(|aud| aud == audience)
    {
        return Err(Reason::WrongAudience);
    }
    if let Some(issuer) = expected.issuer
        && claims
            .get_as::<String>("iss")
            .is_none_or(|iss| iss != issuer)
    {
        return Err(Reason::WrongIssuer);
    }
    Ok(())
}

/// For a payload that is not strict JSON: whether a more forgiving reader might find an `exp` or
/// `nbf` in it. Such readers take byte-order marks, UTF-16, other code pages, `NaN` and bare names.
pub fn may_hide_dates(payload: &[u8]) -> bool {
    let as_ascii = |byte: &u8| {
        if byte.is_ascii() {
            char::from(*byte)
        } else {
            ' '
        }
    };
    let text: String = payload
        .iter()
        .filter(|byte| **byte != 0)
        .map(as_ascii)
        .collect();
    let is_a_date =
        |word: &str| word.eq_ignore_ascii_case("exp") || word.eq_ignore_ascii_case("nbf");
    let text = json::unescape_loosely(&text);
    let mut words = text.split(|c: char| !c.is_ascii_alphanumeric());
    text.trim_start().starts_with('{') && words.any(is_a_date)
}

/// A claim that may be one string or an array of them. Anything else gives none.
pub fn strings(claims: &RawObject<'_>, name: &str) -> Vec<String> {
    match claims.get_as(name) {
        Some(one) => vec![one],
        None => claims.get_as(name).unwrap_or_default(),
    }
}

fn date(claims: &RawObject<'_>, name: &str) -> Result<Option<f64>, Reason> {
    match claims.get(name) {
        Some(_) => claims.get_as(name).map(Some).ok_or(Reason::Malformed),
        None => Ok(None),
    }
}
