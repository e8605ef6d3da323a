//! Encrypting and decrypting tokens.

use serde::Serialize;
use utoipa::ToSchema;

use super::Service;
use super::sign::header;
use crate::crypto::Use;
use crate::crypto::jwe::{self, Cipher};
use crate::encoding::base64;
use crate::encoding::json::RawObject;
use crate::error::{Code, Result};

#[derive(Serialize, ToSchema)]
pub struct Encrypted {
    token: String,
    kid: String,
}

#[derive(Serialize, ToSchema)]
pub struct Decrypted {
    /// In base64url.
    plaintext: String,
    kid: String,
}

impl Service {
    pub fn encrypt(
        &self,
        name: &str,
        plaintext: &[u8],
        extra_header: &RawObject<'_>,
    ) -> Result<Encrypted> {
        let snapshot = self.snapshot();
        let loaded = snapshot.live(name)?;
        loaded.record.keyset.require_use(Use::Enc)?;
        loaded.with_active(self.now(), self.public_url(), |active, _| {
            let key = &active.key;
            let header = header(
                key,
                &[("enc", Cipher::for_key(&key.material).to_string())],
                extra_header,
            )?;
            Ok(Encrypted {
                token: jwe::encrypt(&key.material, key.alg, &header, plaintext)?,
                kid: key.kid.clone(),
            })
        })
    }

    /// Uses any enabled key, expired or not. Every failure looks alike, so that it teaches nothing.
    pub fn decrypt(&self, name: &str, token: &str) -> Result<Decrypted> {
        let snapshot = self.snapshot();
        let keyset = &snapshot.live(name)?.record.keyset;
        keyset.require_use(Use::Enc)?;
        keyset
            .keys
            .first()
            .map(|key| key.material.require_private())
            .transpose()?;
        let decrypted = jwe::Encrypted::parse(token).and_then(|token| {
            let mut keys = keyset.keys.iter().rev().filter(|key| {
                key.is_enabled() && token.kid.as_ref().is_none_or(|kid| *kid == key.kid)
            });
            keys.find_map(|key| {
                Some(Decrypted {
                    plaintext: base64::url(token.decrypt(&key.material, key.alg)?),
                    kid: key.kid.clone(),
                })
            })
        });
        decrypted.ok_or_else(|| {
            Code::DecryptionFailed.because("the token could not be decrypted; it must be a compact JWE for an enabled key of this keyset, without RSA1_5 or zip")
        })
    }
}
