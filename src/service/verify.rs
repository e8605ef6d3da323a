//! Verifying tokens.

use serde::Serialize;
use serde_json::value::RawValue;
use utoipa::ToSchema;

use super::Service;
use crate::clock::Timestamp;
use crate::crypto::Use;
use crate::crypto::jws::Unverified;
use crate::encoding::base64;
use crate::encoding::json::RawObject;
use crate::error::Result;
use crate::keyset::Keyset;
use crate::named::named_enum;

const LEEWAY: i64 = 60;

named_enum!(Reason {
    Malformed = "malformed",
    UnknownKey = "unknownKey",
    BadSignature = "badSignature",
    Expired = "expired",
    NotYetValid = "notYetValid",
    WrongAudience = "wrongAudience",
    WrongIssuer = "wrongIssuer",
});

#[derive(Clone, Copy)]
pub struct Expected<'a> {
    pub audience: Option<&'a str>,
    pub issuer: Option<&'a str>,
}

#[derive(Default, Serialize, ToSchema)]
pub struct Verdict {
    valid: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<Reason>,
    #[serde(skip_serializing_if = "Option::is_none")]
    kid: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Object>)]
    claims: Option<Box<RawValue>>,
    /// In base64url, in place of `claims` when the payload is no JSON object.
    #[serde(skip_serializing_if = "Option::is_none")]
    payload: Option<String>,
}

impl Service {
    pub fn verify(&self, name: &str, token: &str, expected: Expected<'_>) -> Result<Verdict> {
        let snapshot = self.snapshot();
        let keyset = &snapshot.live(name)?.record.keyset;
        keyset.require_use(Use::Sig)?;
        Ok(
            judge(keyset, token, expected, self.now()).unwrap_or_else(|reason| Verdict {
                reason: Some(reason),
                ..Verdict::default()
            }),
        )
    }
}

fn judge(
    keyset: &Keyset,
    token: &str,
    expected: Expected<'_>,
    now: Timestamp,
) -> Result<Verdict, Reason> {
    let token = Unverified::parse(token).ok_or(Reason::Malformed)?;
    let mut trusted = keyset
        .keys
        .iter()
        .rev()
        .filter(|key| {
            key.is_current_at(now) && token.kid.as_ref().is_none_or(|kid| *kid == key.kid)
        })
        .peekable();
    trusted.peek().ok_or(Reason::UnknownKey)?;
    let (key, payload) = trusted
        .find_map(|key| Some((key, token.verified_payload(&key.material, key.alg)?)))
        .ok_or(Reason::BadSignature)?;

    let valid = Verdict {
        valid: true,
        kid: Some(key.kid.clone()),
        ..Verdict::default()
    };
    match serde_json::from_slice::<Box<RawValue>>(payload)
        .ok()
        .filter(|json| json.get().starts_with('{'))
    {
        Some(claims) => {
            check_claims(
                &RawObject::parse(claims.get()).map_err(|_| Reason::Malformed)?,
                expected,
                now,
            )?;
            Ok(Verdict {
                claims: Some(claims),
                ..valid
            })
        }
        None => {
            check_claims(&RawObject::default(), expected, now)?;
            Ok(Verdict {
                payload: Some(base64::url(payload)),
                ..valid
            })
        }
    }
}

/// Checks `exp` and `nbf` where they are present, and `aud` and `iss` where they are expected.
pub fn check_claims(
    claims: &RawObject<'_>,
    expected: Expected<'_>,
    now: Timestamp,
) -> Result<(), Reason> {
    let date = |name| {
        claims
            .get(name)
            .map(|raw| serde_json::from_str::<f64>(raw.get()))
            .transpose()
            .map_err(|_| Reason::Malformed)
    };
    if date("exp")?.is_some_and(|exp| exp <= (now - LEEWAY) as f64) {
        return Err(Reason::Expired);
    }
    if date("nbf")?.is_some_and(|nbf| nbf > (now + LEEWAY) as f64) {
        return Err(Reason::NotYetValid);
    }
    if expected.audience.is_some_and(|audience| {
        !strings(claims, "aud")
            .iter()
            .any(|listed| listed == audience)
    }) {
        return Err(Reason::WrongAudience);
    }
    if expected.issuer.is_some_and(|issuer| {
        claims
            .typed::<String>("iss", "a string")
            .ok()
            .flatten()
            .as_deref()
            != Some(issuer)
    }) {
        return Err(Reason::WrongIssuer);
    }
    Ok(())
}

/// A claim that may be one string or an array of them.
pub fn strings(claims: &RawObject<'_>, name: &str) -> Vec<String> {
    let one = || {
        claims
            .typed(name, "a string")
            .map(|one: Option<String>| one.map(|one| vec![one]))
    };
    claims
        .typed(name, "strings")
        .or_else(|_| one())
        .ok()
        .flatten()
        .unwrap_or_default()
}
