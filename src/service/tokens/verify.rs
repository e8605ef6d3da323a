//! Verifying tokens.

use std::sync::Arc;

use serde_json::value::RawValue;

use super::Tokens;
use crate::access::Grant;
use crate::api::token::{Verdict, VerifyRequest};
use crate::clock::Timestamp;
use crate::crypto::Use;
use crate::crypto::claims::{self, Expected, Reason};
use crate::crypto::jws::Unverified;
use crate::encoding::base64;
use crate::encoding::json::RawObject;
use crate::error::Result;
use crate::keyset::{Key, Keyset};
use crate::service::auth::Caller;
use crate::service::snapshot::CachedKeyset;

impl Tokens {
    /// A token that is not valid is no error: the verdict says why.
    pub async fn verify(
        self: &Arc<Self>,
        caller: &Arc<Caller>,
        name: &str,
        request: VerifyRequest,
    ) -> Result<Verdict> {
        // Only a token without a `kid` is tried against every key.
        let lacks_a_kid =
            || Unverified::parse(request.token.trim()).is_some_and(|token| token.kid.is_none());
        let pool = self.pool_for_many_keys(name).filter(|_| lacks_a_kid());
        let work = move |this: &Self, cached: &CachedKeyset, _: &Arc<Grant>| {
            let now = this.replica.now();
            let keyset = &cached.record.keyset;
            if !cached.is_joint() {
                return verdict(keyset, &[], &request, now);
            }
            cached.with_joint(
                &this.replica.snapshot(),
                now,
                this.replica.public_url(),
                |joint| verdict(keyset, &joint.joined_keys, &request, now),
            )
        };
        self.use_keys(pool, caller, name, work).await
    }
}

/// `joined_keys` are the signing keys of the keysets that it also publishes.
fn verdict(
    keyset: &Keyset,
    joined_keys: &[Key],
    request: &VerifyRequest,
    now: Timestamp,
) -> Result<Verdict> {
    if joined_keys.is_empty() {
        keyset.require_use(Use::Sig)?;
    }
    let own_keys = keyset.keys.iter().rev();
    let keys = own_keys.chain(joined_keys);
    let trusted = keys.filter(|key| key.usage() == Use::Sig && key.is_current_at(now));
    Ok(
        verify_token(trusted, request, now).unwrap_or_else(|reason| Verdict {
            reason: Some(reason),
            ..Verdict::default()
        }),
    )
}

fn verify_token<'a>(
    trusted: impl Iterator<Item = &'a Key>,
    request: &VerifyRequest,
    now: Timestamp,
) -> Result<Verdict, Reason> {
    let token = Unverified::parse(request.token.trim()).ok_or(Reason::Malformed)?;
    let (key, payload) = verify_signature(trusted, &token)?;

    let expected = Expected {
        audience: request.audience.as_deref(),
        issuer: request.issuer.as_deref(),
    };
    if request
        .r#type
        .as_ref()
        .is_some_and(|typ| !token.has_type(typ))
    {
        return Err(Reason::WrongType);
    }
    let check = |claims: &RawObject<'_>| {
        claims::check(claims, expected, now)?;
        if request.require_exp == Some(true) && claims.get("exp").is_none() {
            return Err(Reason::NoExpiry);
        }
        Ok(())
    };
    let valid = Verdict {
        valid: true,
        kid: Some(key.kid.clone()),
        ..Verdict::default()
    };
    let json = serde_json::from_slice::<Box<RawValue>>(payload).ok();
    match json.filter(|json| json.get().starts_with('{')) {
        Some(object) => {
            let members = RawObject::parse(object.get()).map_err(|_| Reason::Malformed)?;
            check(&members)?;
            Ok(Verdict {
                claims: Some(object),
                ..valid
            })
        }
        None if claims::may_hide_dates(payload) => Err(Reason::Malformed),
        None => {
            check(&RawObject::default())?;
            Ok(Verdict {
                payload: Some(base64::url(payload)),
                ..valid
            })
        }
    }
}

/// The trusted key that signed the token, and its payload.
fn verify_signature<'a, 'b>(
    trusted: impl Iterator<Item = &'a Key>,
    token: &'b Unverified<'_>,
) -> Result<(&'a Key, &'b [u8]), Reason> {
    let mut reason = Reason::UnknownKey;
    for key in trusted {
        if token.kid.as_ref().is_some_and(|kid| *kid != key.kid) {
            continue;
        }
        match token.verified_payload(&key.material, key.alg) {
            Some(payload) => return Ok((key, payload)),
            None => reason = Reason::BadSignature,
        }
    }
    Err(reason)
}
