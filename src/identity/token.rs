//! A caller's bearer token, and the checks that it must pass.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use serde_json::Number;

use super::keys::{IssuerKey, Published};
use super::source::KeySource;
use crate::clock::Timestamp;
use crate::crypto::claims::{self, Expected, Reason};
use crate::crypto::jws::Unverified;
use crate::encoding::json::RawObject;

/// In characters. The rest of a claim is left out of the audit trail and the log.
const LONGEST_LOGGED: usize = 200;

/// A well-formed JWT. Nothing in it is true until `signer` and `check_claims` have passed.
///
/// Not `Debug`: it is a credential.
pub struct BearerToken {
    text: String,
    kid: Option<String>,
    payload: String,
    /// Empty if it names none.
    pub issuer: String,
    pub audiences: Vec<String>,
    /// Its `sub`, or for a token without one, the client that it was issued to.
    pub subject: String,
    /// Its `email`, or else its `preferred_username`, fit for a log.
    pub person: Option<Arc<str>>,
    exp: Option<f64>,
    /// What came of each set of keys that was tried, so that a signature is checked only once.
    tried: Mutex<Vec<(Weak<Published>, Outcome)>>,
}

type Outcome = Result<IssuerKey, Reason>;

/// Why a source does not vouch for a token.
#[derive(Clone, Copy, PartialEq)]
pub enum Invalid {
    /// The source has no keys at present, or cannot find out whether it has the token's.
    NoKeys,
    NoExpiry,
    Because(Reason),
}

/// The key that signed a token, and where it was found.
pub struct Signer {
    pub key: IssuerKey,
    published: Arc<Published>,
}

impl Signer {
    /// `None` for a key that was given.
    pub fn jwks_uri(&self) -> Option<&str> {
        self.published.jwks_uri.as_deref()
    }

    /// Marks the set of keys in which it was found.
    pub fn keys(&self) -> KeysSeen {
        KeysSeen(Arc::downgrade(&self.published))
    }
}

/// One set of keys that a source had. It does not keep them alive.
pub struct KeysSeen(Weak<Published>);

impl KeysSeen {
    /// Whether they are the ones that the source has now.
    pub fn are_current_in(&self, source: &KeySource) -> bool {
        source
            .current()
            .is_some_and(|current| Arc::as_ptr(&current) == self.0.as_ptr())
    }
}

impl BearerToken {
    /// `None` if it is not a JWT.
    pub fn parse(text: &str) -> Option<Self> {
        let token = Unverified::parse(text)?;
        let payload = str::from_utf8(token.claimed_payload()).ok()?;
        let claims = RawObject::parse(payload).ok()?;
        let subject = ["sub", "client_id", "azp"].into_iter().find_map(|name| {
            let number = || {
                claims
                    .get_as::<Number>(name)
                    .as_ref()
                    .map(Number::to_string)
            };
            claims::strings(&claims, name).pop().or_else(number)
        });
        let person = ["email", "preferred_username"]
            .into_iter()
            .find_map(|name| {
                Some(for_the_log(&claims.get_as::<String>(name)?)).filter(|text| !text.is_empty())
            });
        Some(Self {
            person: person.map(Arc::from),
            text: text.to_owned(),
            kid: token.kid.clone(),
            payload: payload.to_owned(),
            issuer: claims.get_as("iss").unwrap_or_default(),
            audiences: claims::strings(&claims, "aud"),
            subject: subject.unwrap_or_default(),
            exp: claims.get_as("exp"),
            tried: Mutex::default(),
        })
    }

    pub fn claims(&self) -> RawObject<'_> {
        RawObject::parse_with_repeats(&self.payload).unwrap_or_default()
    }

    /// Whether a fetch could help: the source has no key of the token's `kid`.
    pub fn is_unknown_to(&self, source: &KeySource) -> bool {
        let has_the_key =
            |published: Arc<Published>| published.keys_for(self.kid.as_deref()).next().is_some();
        !source.current().is_some_and(has_the_key)
    }

    /// Checks the signature with the keys that the source has now.
    pub fn signer(&self, source: &KeySource) -> Result<Signer, Invalid> {
        let published = source.current().ok_or(Invalid::NoKeys)?;
        let mut tried = self.tried.lock();
        let earlier = tried
            .iter()
            .find(|(keys, _)| keys.as_ptr() == Arc::as_ptr(&published));
        let outcome = match earlier {
            Some((_, outcome)) => outcome.clone(),
            None => {
                let outcome = self.verify_signature(&published);
                tried.retain(|(keys, _)| keys.strong_count() > 0);
                tried.push((Arc::downgrade(&published), outcome.clone()));
                outcome
            }
        };
        drop(tried);
        let key = outcome.map_err(|reason| match reason {
            // The key may be one that the fetch would have brought.
            Reason::UnknownKey if source.is_failing() => Invalid::NoKeys,
            _ => Invalid::Because(reason),
        })?;
        Ok(Signer { key, published })
    }

    /// Checks `iss` and the dates. A discovery document's spelling of the issuer wins over
    /// `issuer`. `claims` are its own, which the caller has read already.
    pub fn check_claims(
        &self,
        claims: &RawObject<'_>,
        signer: &Signer,
        issuer: &str,
        now: Timestamp,
    ) -> Result<(), Invalid> {
        let expected = Expected {
            audience: None,
            issuer: Some(signer.published.issuer.as_deref().unwrap_or(issuer)),
        };
        claims::check(claims, expected, now).map_err(Invalid::Because)?;
        self.check_not_expired(now)
    }

    /// A credential must expire, and gets no leeway.
    pub fn check_not_expired(&self, now: Timestamp) -> Result<(), Invalid> {
        match self.exp {
            Some(exp) if exp > now as f64 => Ok(()),
            Some(_) => Err(Invalid::Because(Reason::Expired)),
            None => Err(Invalid::NoExpiry),
        }
    }

    fn verify_signature(&self, published: &Published) -> Outcome {
        let token = Unverified::parse(&self.text).ok_or(Reason::Malformed)?;
        let mut reason = Reason::UnknownKey;
        for key in published.keys_for(self.kid.as_deref()) {
            reason = Reason::BadSignature;
            // Entra ID names no algorithm in its JWKS. A public key verifies only its own type's.
            let Some(alg) = key.alg.or(token.claimed_algorithm()) else {
                continue;
            };
            if token.verified_payload(&key.material, alg).is_some() {
                return Ok(key.clone());
            }
        }
        Err(reason)
    }
}

/// A claim's text, as the audit trail and the log can hold it.
pub fn for_the_log(text: &str) -> String {
    let printable = text.chars().filter(|c| !c.is_control());
    printable.take(LONGEST_LOGGED).collect()
}
