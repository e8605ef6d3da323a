//! Encrypting and decrypting tokens.

use std::sync::Arc;

use super::Tokens;
use crate::access::Grant;
use crate::api::token::header::Header;
use crate::api::token::{DecryptRequest, Decrypted, EncryptRequest, Encrypted};
use crate::crypto::{Use, jwe};
use crate::encoding::base64;
use crate::error::{Code, Result};
use crate::keyset::Keyset;
use crate::service::auth::Caller;
use crate::service::snapshot::CachedKeyset;

impl Tokens {
    /// Encrypts for the active key.
    pub async fn encrypt(
        self: &Arc<Self>,
        caller: &Arc<Caller>,
        name: &str,
        request: EncryptRequest,
    ) -> Result<Encrypted> {
        let work = move |this: &Self, cached: &CachedKeyset, _: &Arc<Grant>| {
            let plaintext = request.plaintext()?;
            let extra_header = request.header()?;
            cached.record.keyset.require_use(Use::Enc)?;
            cached.with_active(
                this.replica.now(),
                this.replica.public_url(),
                |active, _| {
                    let key = &active.key;
                    let encrypter =
                        jwe::Encrypter::new(&key.material, key.alg, request.enc, &extra_header)?;
                    let header = Header::for_jwe(key, &encrypter).encode_with(&extra_header)?;
                    let token = encrypter.encrypt(&header, &plaintext)?;
                    Ok(Encrypted {
                        token,
                        kid: key.kid.clone(),
                    })
                },
            )
        };
        self.use_keys(None, caller, name, work).await
    }

    /// Uses any enabled key, expired or not. Every failure that depends on a key looks alike, so that it
    /// teaches nothing.
    pub async fn decrypt(
        self: &Arc<Self>,
        caller: &Arc<Caller>,
        name: &str,
        request: DecryptRequest,
    ) -> Result<Decrypted> {
        let work = move |_: &Self, cached: &CachedKeyset, _: &Arc<Grant>| {
            let keyset = &cached.record.keyset;
            keyset.require_use(Use::Enc)?;
            if let Some(key) = keyset.keys.first() {
                key.material.require_private()?;
            }
            decrypt_token(keyset, request.token.trim()).ok_or_else(|| {
                let cause = jwe::unsupported_in(request.token.trim());
let cause = cause.as_deref().unwrap_or("it must be a compact JWE for an enabled key of this keyset, without RSA1_5 or zip");
Code::DecryptionFailed.because(format!("the token could not be decrypted; {cause}"))
            })
        };
        let pool = self.pool_for_many_keys(name).unwrap_or(&self.pools.signing);
        self.use_keys(Some(pool), caller, name, work).await
    }
}

fn decrypt_token(keyset: &Keyset, token: &str) -> Option<Decrypted> {
    let token = jwe::Encrypted::parse(token)?;
    for key in keyset.keys.iter().rev() {
        if !key.is_enabled() || token.kid.as_ref().is_some_and(|kid| *kid != key.kid) {
            continue;
        }
        if let Some(plaintext) = token.decrypt(&key.material, key.alg) {
            return Some(Decrypted {
                plaintext: base64::url(plaintext),
                kid: key.kid.clone(),
            });
        }
    }
    None
}
