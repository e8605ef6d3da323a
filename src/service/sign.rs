//! Signing tokens. Every way of signing passes through `Signer::check`.

use std::sync::Arc;

use serde_json::Number;
use serde_json::value::RawValue;

use super::cached::{ActiveKey, CachedKeyset};
use super::{Service, header};
use crate::access::Caller;
use crate::api::token::{BatchRequest, Content, MAX_BATCH, SignRequest, Signed};
use crate::clock::{HOUR, Timestamp};
use crate::crypto::{Use, jws};
use crate::encoding::json::{ObjectWriter, RawObject};
use crate::encoding::text;
use crate::error::{Code, Error, Result, grouped};

const USUAL_LIFETIME: i64 = HOUR;
const USUAL_PAYLOAD_LEN: usize = 256;

impl Service {
    /// Signs one token with the active key.
    pub async fn sign(
        self: &Arc<Self>,
        caller: &Arc<Caller>,
        name: &str,
        request: SignRequest,
    ) -> Result<Signed> {
        let pool = self.pool_for_one_signature(name);
        let work = move |service: &Self, keyset: &CachedKeyset| {
            service.with_signer(keyset, |signer| signer.sign(signer.check(&request)?))
        };
        self.use_keys(pool, caller, name, work).await
    }

    /// Signs every item with one key, or none.
    pub async fn sign_batch(
        self: &Arc<Self>,
        caller: &Arc<Caller>,
        name: &str,
        request: BatchRequest,
    ) -> Result<Vec<Signed>> {
        if request.items.len() > MAX_BATCH {
            return Err(Code::LimitExceeded.because(format!(
                "'items' has more than {} entries; send several batches",
                grouped(MAX_BATCH)
            )));
        }
        let work = move |service: &Self, keyset: &CachedKeyset| {
            service.with_signer(keyset, |signer| signer.sign_all(&request.items))
        };
        self.use_keys(Some(&self.pools.bulk), caller, name, work)
            .await
    }

    fn with_signer<T>(
        &self,
        cached: &CachedKeyset,
        work: impl FnOnce(&Signer<'_>) -> Result<T>,
    ) -> Result<T> {
        let keyset = &cached.record.keyset;
        keyset.require_use(Use::Sig)?;
        let now = self.now();
        cached.with_active(now, self.public_url(), |active, prebuilt| {
            active.key.check_can_sign()?;
            work(&Signer {
                active,
                issuer: &prebuilt.issuer,
                max_lifetime: keyset.settings.max_token_lifetime,
                now,
            })
        })
    }
}

/// One key at one moment, so that a batch is signed by one key.
struct Signer<'a> {
    active: &'a ActiveKey,
    issuer: &'a str,
    max_lifetime: i64,
    now: Timestamp,
}

/// A request that has passed every check. Only the costly part is left.
struct Checked {
    /// `None` for the key's usual header.
    header: Option<String>,
    payload: Vec<u8>,
    exp: Option<Number>,
}

impl Signer<'_> {
    fn sign_all(&self, items: &[Box<RawValue>]) -> Result<Vec<Signed>> {
        let mut all_checked = Vec::with_capacity(items.len());
        for (index, item) in items.iter().enumerate() {
            let checked = SignRequest::from_item(item).and_then(|request| self.check(&request));
            all_checked
                .push(checked.map_err(|error| error.within(format_args!("items[{index}]")))?);
        }
        all_checked
            .into_iter()
            .map(|item| self.sign(item))
            .collect()
    }

    fn check(&self, request: &SignRequest) -> Result<Checked> {
        let key = &self.active.key;
        let content = request.content()?;
        let extra_header = request.header()?;
        match content {
            Content::Claims { claims, expires_in } => {
                let header = extra_header
                    .map(|extra| header::for_jwt(key, &extra))
                    .transpose()?;
                let (payload, exp) = self.complete_claims(&claims, expires_in)?;
                Ok(Checked {
                    header,
                    payload,
                    exp: Some(exp),
                })
            }
            Content::Payload(payload) => {
                let exp = self.check_payload(&payload)?;
                let header = header::for_payload(key, &extra_header.unwrap_or_default())?;
                Ok(Checked {
                    header: Some(header),
                    payload,
                    exp,
                })
            }
        }
    }

    fn sign(&self, checked: Checked) -> Result<Signed> {
        let key = &self.active.key;
        let header = checked.header.as_ref().unwrap_or(&self.active.jwt_header);
        let token = jws::sign(&key.material, key.alg, header, &checked.payload)?;
        Ok(Signed {
            token,
            kid: key.kid.clone(),
            alg: key.alg,
            exp: checked.exp,
        })
    }

    /// The payload, with `iss`, `iat` and `exp` added where they are missing, and its `exp`.
    fn complete_claims(
        &self,
        claims: &RawObject<'_>,
        expires_in: Option<i64>,
    ) -> Result<(Vec<u8>, Number)> {
        let lifetime = expires_in.unwrap_or(USUAL_LIFETIME.min(self.max_lifetime));
        if !(1..=self.max_lifetime).contains(&lifetime) {
            return Err(Error::invalid(format!(
                "'expiresIn' must be from 1 to {}, the keyset's maxTokenLifetimeSeconds",
                self.max_lifetime
            )));
        }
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
        Ok((payload.finish(), exp))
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
        let exp: Number = serde_json::from_str(exp.get()).map_err(|_| {
            Error::invalid("the claim 'exp' must be a number of seconds since 1970")
        })?;
        let latest = (self.now + self.max_lifetime) as f64;
        if exp.as_f64().is_some_and(|exp| exp <= latest) {
            return Ok(exp);
        }
        Err(Error::invalid(format!(
            "the claim 'exp' is more than {} seconds ahead, the keyset's maxTokenLifetimeSeconds",
            self.max_lifetime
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
        .ok_or_else(|| {
            Error::invalid(format!(
                "the claim '{name}' must be a number of seconds since 1970"
            ))
        })
}
