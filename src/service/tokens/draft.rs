//! From a request to the header and payload of a token. Every way of signing passes through a
//! `Drafter`, so this is where a caller's limits are checked.

use serde_json::Number;
use serde_json::value::{RawValue, to_raw_value};

use crate::access::{Limits, Wanted};
use crate::api::token::header::{Header, OF_A_LIMITED_CALLER, check_callers_header};
use crate::api::token::signing_input::SigningInput;
use crate::api::token::{Content, SignRequest};
use crate::clock::{HOUR, Timestamp};
use crate::crypto::jws::USUAL_TYPE;
use crate::crypto::random;
use crate::encoding::json::{ObjectWriter, RawObject};
use crate::encoding::{base64, text};
use crate::error::{Code, Error, Result, grouped};
use crate::keyset::{Key, Settings};
use crate::service::auth::Caller;

const USUAL_LIFETIME: i64 = HOUR;
const USUAL_PAYLOAD_LEN: usize = 256;
const JTI_BYTES: usize = 16;
/// In bytes, for a caller with limits.
const LONGEST_JTI: usize = 1024;

/// One key and one caller at one moment.
pub struct Drafter<'a> {
    pub key: &'a Key,
    pub issuer: &'a str,
    pub settings: &'a Settings,
    pub caller: &'a Caller,
    /// As they are now, which may not be as they were when the call arrived.
    pub limits: Option<&'a Limits>,
    pub now: Timestamp,
    /// Set if `key` is not the active one.
    pub handover: Option<Handover<'a>>,
}

/// The terms on which a key that has been replaced still signs.
pub struct Handover<'a> {
    pub active_kid: &'a str,
    pub latest_exp: Timestamp,
}

/// A token that has passed every check, and lacks only its signature.
pub struct Draft {
    /// `None` for the key's usual header.
    pub header: Option<String>,
    pub payload: Vec<u8>,
    pub exp: Option<Number>,
}

impl Drafter<'_> {
    /// Checks a request, and adds what the service adds.
    pub fn draft(&self, request: &SignRequest) -> Result<Draft> {
        let mut content = request.content()?;
        if let Content::Claims { claims, .. } = &mut content
            && self.settings.add_jti
        {
            // Many libraries write an unset claim as null.
            claims.remove_if_null("jti");
        }
        let extra_header = request.header()?;
        let key_headers = request.key_headers()?;
        let header_of_type = |typ| Header::for_jwt(self.key, typ).describing_the_key(&key_headers);
        match (content, self.limits) {
            (Content::Claims { claims, expires_in }, None) => {
                let header = if extra_header.is_none() && key_headers.is_empty() {
                    None
                } else {
                    let extra = extra_header.unwrap_or_default();
                    let typ = extra.get("typ").is_none().then_some(USUAL_TYPE);
                    Some(header_of_type(typ)?.encode_with(&extra)?)
                };
                self.complete(header, &claims, expires_in)
            }
            (Content::Claims { claims, expires_in }, Some(limits)) => {
                let typ = limits.check_header(extra_header.as_ref())?;
                let header = if typ == USUAL_TYPE && key_headers.is_empty() {
                    None
                } else {
                    Some(header_of_type(Some(typ))?.encode())
                };
                self.check_jti(&claims)?;
                let fixed = limits.check_claims(&claims, self.issuer, &self.own_claims())?;
                let mut claims = claims;
                for claim in &fixed {
                    claims.set(claim.place, claim.name, &claim.value);
                }
                self.complete(header, &claims, expires_in)
            }
            (Content::Payload(payload), None) => {
                let exp = self.check_payload(&payload)?;
                let header = Header::for_payload(self.key)
                    .describing_the_key(&key_headers)?
                    .encode_with(&extra_header.unwrap_or_default())?;
                Ok(Draft {
                    header: Some(header),
                    payload,
                    exp,
                })
            }
            (Content::Payload(_), Some(_)) => Err(Code::Forbidden
                .because("a caller with limits may not sign a 'payload'; send 'claims'")),
        }
    }

    /// For the token endpoint, where the caller's limits say what the claims are.
    pub fn draft_for_client(&self, wanted: &Wanted) -> Result<Draft> {
        let claims = wanted.claims(self.limits, &self.own_claims())?;
        self.draft(&SignRequest {
            claims: to_raw_value(&claims).ok(),
            ..SignRequest::default()
        })
    }

    /// Checks what the caller has written, and adds nothing.
    pub fn check_signing_input(&self, input: &SigningInput) -> Result<Draft> {
        let (header, claims) = (input.header()?, input.claims()?);
        check_callers_header(&header, self.key)?;
        for name in ["exp", "nbf", "iat"] {
            if claims.get(name).is_some_and(|date| !is_a_number(date)) {
                return Err(not_a_date(name));
            }
        }
        if self.settings.add_jti && claims.get_as::<String>("jti").is_none() {
            return Err(Error::invalid(
                "the keyset has 'addJti', so the claims need a 'jti' that is a string",
            ));
        }
        if let Some(limits) = self.limits {
            limits.check_whole_header(&header, &OF_A_LIMITED_CALLER)?;
            self.check_jti(&claims)?;
            limits.check_finished_claims(&claims, self.issuer, &self.own_claims())?;
        }
        let exp = claims
            .get("exp")
            .map(|exp| self.check_exp(exp))
            .transpose()?;
        if let Some(Handover {
            active_kid,
            latest_exp,
        }) = self.handover
        {
            let fits = |exp: f64| exp > self.now as f64 && exp <= latest_exp as f64;
            if !exp.as_ref().and_then(Number::as_f64).is_some_and(fits) {
                return Err(Code::KeyNotActive.because(format!(
                    "the key '{}' has been replaced, and signs only tokens whose 'exp' is ahead and no later than \
                     {latest_exp}; sign with the active key, '{active_kid}'",
                    self.key.kid
                )));
            }
        }
        Ok(Draft {
            header: Some(input.encoded_header.clone()),
            payload: input.payload.clone().into_bytes(),
            exp,
        })
    }

    /// Those of the caller's token. They are read only if a rule copies one.
    fn own_claims(&self) -> RawObject<'_> {
        if self.limits.is_some_and(Limits::needs_a_token) {
            self.caller.own_claims()
        } else {
            RawObject::default()
        }
    }

    /// Adds `iss`, `iat`, `exp` and `jti` where they are missing.
    fn complete(
        &self,
        header: Option<String>,
        claims: &RawObject<'_>,
        expires_in: Option<i64>,
    ) -> Result<Draft> {
        let lifetime = self.lifetime(expires_in)?;
        let mut payload = ObjectWriter::with_capacity(USUAL_PAYLOAD_LEN);
        for (name, value) in claims.iter() {
            let is_a_date = name == "nbf" || name == "iat";
            if is_a_date && !is_a_number(value) {
                payload.member(name, &digits_as_a_number(name, value)?);
            } else {
                payload.member(name, value);
            }
        }
        if claims.get("iss").is_none() {
            payload.member("iss", self.issuer);
        }
        if claims.get("iat").is_none() {
            payload.member("iat", &self.now);
        }
        let exp = match claims.get("exp") {
            Some(exp) => self.check_exp(exp)?,
            None => {
                let exp = self.now + lifetime;
                payload.member("exp", &exp);
                exp.into()
            }
        };
        if self.settings.add_jti && claims.get("jti").is_none() {
            payload.member("jti", &base64::url(random::bytes::<JTI_BYTES>()));
        }
        Ok(Draft {
            header,
            payload: payload.finish(),
            exp: Some(exp),
        })
    }

    fn lifetime(&self, expires_in: Option<i64>) -> Result<i64> {
        let longest = self.longest_lifetime();
        let lifetime = expires_in.unwrap_or(USUAL_LIFETIME.min(longest));
        let fault = || format!("'expiresIn' must be from 1 to {longest}");
        if lifetime > longest {
            return Err(self.too_long(&fault()));
        }
        if lifetime < 1 {
            return Err(Error::invalid(fault()));
        }
        Ok(lifetime)
    }

    /// The signing log cuts a longer one short, so it could not be told to verifiers to refuse.
    fn check_jti(&self, claims: &RawObject<'_>) -> Result<()> {
        let Some(jti) = claims.get("jti").filter(|_| self.settings.add_jti) else {
            return Ok(());
        };
        let text = serde_json::from_str::<String>(jti.get());
        if text.map_or(jti.get().len(), |text| text.len()) > LONGEST_JTI {
            return Err(Code::ClaimNotAllowed.because(format!(
                "the claim 'jti' is longer than {} bytes; shorten it, or leave it out",
                grouped(LONGEST_JTI)
            )));
        }
        Ok(())
    }

    fn longest_lifetime(&self) -> i64 {
        let of_the_caller = self.limits.and_then(|limits| limits.max_lifetime);
        let of_the_keyset = self.settings.max_token_lifetime;
        of_the_caller.map_or(of_the_keyset, |seconds| seconds.min(of_the_keyset))
    }

    /// Names the limit after `fault`.
    fn too_long(&self, fault: &str) -> Error {
        let limit = if self.longest_lifetime() == self.settings.max_token_lifetime {
            "the keyset's maxTokenLifetimeSeconds"
        } else {
            "the caller's maxLifetimeSeconds"
        };
        let code = match self.limits {
            Some(_) => Code::ClaimNotAllowed,
            None => Code::InvalidRequest,
        };
        code.because(format!("{fault}, {limit}"))
    }

    /// Reads the payload as loosely as a verifier might, so that no spelling of `exp` slips past
    /// the limit. Gives its `exp`.
    fn check_payload(&self, payload: &[u8]) -> Result<Option<Number>> {
        let text = text::decode_ascii_parts(payload);
        let Ok(object) = RawObject::parse_with_repeats(&text) else {
            let may_hold_exp = text.contains(r#""exp""#) || text.contains(r"\u00");
            if may_hold_exp && text.trim_start().starts_with('{') {
                return Err(Error::invalid(
                    "'payload' looks like a JSON object with an 'exp', but is not valid JSON",
                ));
            }
            return Ok(None);
        };
        let mut last_exp = None;
        for (name, value) in object.iter() {
            if name == "exp" {
                last_exp = Some(self.check_exp(value)?);
            }
        }
        Ok(last_exp)
    }

    fn check_exp(&self, exp: &RawValue) -> Result<Number> {
        let exp: Number = serde_json::from_str(exp.get()).map_err(|_| not_a_date("exp"))?;
        let latest = (self.now + self.longest_lifetime()) as f64;
        if exp.as_f64().is_some_and(|exp| exp <= latest) {
            return Ok(exp);
        }
        Err(self.too_long(&format!(
            "the claim 'exp' is more than {} seconds ahead",
            self.longest_lifetime()
        )))
    }
}

fn is_a_number(value: &RawValue) -> bool {
    value
        .get()
        .starts_with(|c: char| c == '-' || c.is_ascii_digit())
}

/// Templates and shells write a date as a string, and verifiers refuse a token with one.
fn digits_as_a_number(name: &str, value: &RawValue) -> Result<u64> {
    let text: Option<String> = serde_json::from_str(value.get()).ok();
    let digits = text.filter(|text| text.bytes().all(|byte| byte.is_ascii_digit()));
    digits
        .and_then(|digits| digits.parse().ok())
        .ok_or_else(|| not_a_date(name))
}

fn not_a_date(name: &str) -> Error {
    Error::invalid(format!(
        "the claim '{name}' must be a number of seconds since 1970"
    ))
}
