//! Signing tokens.

use serde::Serialize;
use serde_json::Number;
use serde_json::value::RawValue;
use utoipa::ToSchema;

use super::loaded::Active;
use super::{Pool, Service};
use crate::clock::Timestamp;
use crate::crypto::{Algorithm, KeyType, Use, jws};
use crate::encoding::json::{ObjectWriter, RawObject};
use crate::encoding::{base64, text};
use crate::error::{Code, Error, Result};
use crate::keyset::{Key, Keyset};

const USUAL_LIFETIME: i64 = 3600;
/// Members that say which key and algorithm to use, or how to read the token, are ours to set.
const RESERVED_HEADERS: [&str; 10] = [
    "alg", "kid", "jwk", "jku", "x5u", "x5c", "crit", "b64", "enc", "zip",
];

pub struct SignRequest<'a> {
    pub content: Content<'a>,
    pub header: Option<RawObject<'a>>,
}

pub enum Content<'a> {
    Claims {
        claims: RawObject<'a>,
        expires_in: Option<i64>,
    },
    Payload(Vec<u8>),
}

#[derive(Serialize, ToSchema)]
pub struct Signed {
    token: String,
    kid: String,
    alg: Algorithm,
    /// Absent for a payload that has none.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<f64>)]
    exp: Option<Number>,
}

/// One key at one moment, so that a batch is signed by one key.
pub struct Signer<'a> {
    active: &'a Active,
    issuer: &'a str,
    max_lifetime: i64,
    now: Timestamp,
}

/// A request that has passed every check. Only the costly part is left.
pub struct Checked {
    header: Option<String>,
    payload: Vec<u8>,
    exp: Option<Number>,
}

impl Service {
    pub fn with_signer<T>(
        &self,
        name: &str,
        work: impl FnOnce(&Signer<'_>) -> Result<T>,
    ) -> Result<T> {
        let (snapshot, now) = (self.snapshot(), self.now());
        let loaded = snapshot.live(name)?;
        let keyset = &loaded.record.keyset;
        keyset.require_use(Use::Sig)?;
        loaded.with_active(now, self.public_url(), |active, prebuilt| {
            active.key.material.require_private()?;
            active.key.material.check_strength(active.key.alg)?;
            work(&Signer {
                active,
                issuer: &prebuilt.issuer,
                max_lifetime: keyset.settings.max_token_lifetime,
                now,
            })
        })
    }

    /// Where one signature should be made. `None` if handing it over would cost more than making it.
    pub fn pool_for_signing(&self, name: &str) -> Option<&Pool> {
        let is_slow = self.with_signer(name, |signer| {
            Ok(signer.active.key.alg.key_type() == KeyType::Rsa)
        });
        is_slow.unwrap_or(false).then_some(&self.pools.signing)
    }
}

impl Signer<'_> {
    pub fn check(&self, request: SignRequest<'_>) -> Result<Checked> {
        let key = &self.active.key;
        let (header, (payload, exp)) = match request.content {
            Content::Claims { claims, expires_in } => (
                request
                    .header
                    .map(|extra| jwt_header(key, &extra))
                    .transpose()?,
                self.complete_claims(&claims, expires_in)?,
            ),
            Content::Payload(payload) => {
                let exp = self.check_payload(&payload)?;
                (
                    Some(header(key, &[], &request.header.unwrap_or_default())?),
                    (payload, exp),
                )
            }
        };
        Ok(Checked {
            header,
            payload,
            exp,
        })
    }

    pub fn sign(
        &self,
        Checked {
            header,
            payload,
            exp,
        }: Checked,
    ) -> Result<Signed> {
        let Active {
            key, jwt_header, ..
        } = self.active;
        let token = jws::sign(
            &key.material,
            key.alg,
            header.as_ref().unwrap_or(jwt_header),
            &payload,
        )?;
        Ok(Signed {
            token,
            kid: key.kid.clone(),
            alg: key.alg,
            exp,
        })
    }

    pub fn alg(&self) -> Algorithm {
        self.active.key.alg
    }

    fn complete_claims(
        &self,
        claims: &RawObject<'_>,
        expires_in: Option<i64>,
    ) -> Result<(Vec<u8>, Option<Number>)> {
        let lifetime = expires_in.unwrap_or(USUAL_LIFETIME.min(self.max_lifetime));
        if !(1..=self.max_lifetime).contains(&lifetime) {
            return Err(Error::invalid(format!(
                "'expiresIn' must be from 1 to {}, the keyset's maxTokenLifetimeSeconds",
                self.max_lifetime
            )));
        }
        let mut payload = ObjectWriter::with_capacity(256);
        claims
            .iter()
            .for_each(|(name, value)| payload.member(name, value));
        if claims.get("iss").is_none() {
            payload.member("iss", self.issuer);
        }
        if claims.get("iat").is_none() {
            payload.member("iat", &self.now);
        }
        let exp = match claims.get("exp") {
            Some(exp) => self.check_exp(exp)?,
            None => {
                payload.member("exp", &(self.now + lifetime));
                (self.now + lifetime).into()
            }
        };
        Ok((payload.finish(), Some(exp)))
    }

    /// Reads the payload as loosely as a verifier might, so that no spelling of `exp` slips past the limit.
    fn check_payload(&self, payload: &[u8]) -> Result<Option<Number>> {
        let text = text::decode_ascii_parts(payload);
        let Ok(object) = RawObject::parse_with_repeats(&text) else {
            let may_hold_exp = text.trim_start().starts_with('{')
                && (text.contains(r#""exp""#) || text.contains(r"\u00"));
            let unreadable = || {
                Error::invalid(
                    "'payload' looks like a JSON object with an 'exp', but is not valid JSON",
                )
            };
            return if may_hold_exp {
                Err(unreadable())
            } else {
                Ok(None)
            };
        };
        object
            .iter()
            .filter(|(name, _)| *name == "exp")
            .try_fold(None, |_, (_, exp)| self.check_exp(exp).map(Some))
    }

    fn check_exp(&self, exp: &RawValue) -> Result<Number> {
        let exp: Number = serde_json::from_str(exp.get()).map_err(|_| {
            Error::invalid("the claim 'exp' must be a number of seconds since 1970")
        })?;
        if exp
            .as_f64()
            .is_some_and(|exp| exp <= (self.now + self.max_lifetime) as f64)
        {
            return Ok(exp);
        }
        Err(Error::invalid(format!(
            "the claim 'exp' is more than {} seconds ahead, the keyset's maxTokenLifetimeSeconds",
            self.max_lifetime
        )))
    }
}

pub(super) fn usual_jwt_header(key: &Key) -> String {
    jwt_header(key, &RawObject::default()).expect("only added members can be refused")
}

fn jwt_header(key: &Key, extra: &RawObject<'_>) -> Result<String> {
    let typ = extra
        .get("typ")
        .is_none()
        .then(|| ("typ", "JWT".to_owned()));
    let x5t = key
        .chain
        .first()
        .map(|leaf| ("x5t", base64::url(leaf.sha1())));
    header(key, &typ.into_iter().chain(x5t).collect::<Vec<_>>(), extra)
}

/// `alg`, `kid`, `ours` and `extra`, in base64url.
pub(super) fn header(key: &Key, ours: &[(&str, String)], extra: &RawObject<'_>) -> Result<String> {
    let mut header = ObjectWriter::with_capacity(128);
    header.member("alg", &key.alg);
    header.member("kid", &key.kid);
    ours.iter()
        .for_each(|(name, value)| header.member(name, value));
    for (name, value) in extra.iter() {
        if RESERVED_HEADERS.contains(&name) || ours.iter().any(|(set, _)| *set == name) {
            return Err(Error::invalid(format!(
                "'header' may not set '{name}'; leave it out"
            )));
        }
        if name == "typ" && !value.get().starts_with('"') {
            return Err(Error::invalid("'typ' in 'header' must be a string"));
        }
        header.member(name, value);
    }
    Ok(base64::url(header.finish()))
}
