//! The sealing key, encrypted under a key in a provider, as one word:
//!
//! ```text
//! wrapped:PROVIDER:VERSION:CIPHERTEXT:REFERENCE
//! ```
//!
//! The reference comes last, as an ARN has colons of its own. Operators store this text, so it is a
//! format that every later release must read.

use std::fmt;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use super::Providers;
use crate::crypto::Handle;
use crate::crypto::seal::SealKey;
use crate::encoding::{base64, text};
use crate::error::{Code, Error, Result};

const PREFIX: &str = "wrapped:";
/// What a shell or an env file could take for something else.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b':')
    .remove(b'/')
    .remove(b'.')
    .remove(b'_')
    .remove(b'-');

/// It is no secret without the right to use its key.
pub struct WrappedSealingKey {
    provider: String,
    key: Handle,
    ciphertext: Vec<u8>,
}

impl WrappedSealingKey {
    /// Wraps `sealing_key`, and unwraps it once, so that what is handed out is known to open.
    pub async fn new(
        providers: &Providers,
        provider: &str,
        reference: &str,
        sealing_key: &SealKey,
    ) -> Result<Self> {
        let wrap = providers
            .named(provider)?
            .wrap(reference, sealing_key.expose());
        let (key, ciphertext) = wrap.await?;
        let wrapped = Self {
            provider: provider.to_owned(),
            key,
            ciphertext,
        };
        if wrapped.unwrap(providers).await?.expose() != sealing_key.expose() {
            return Err(not_a_key(provider));
        }
        Ok(wrapped)
    }

    /// `None` if the text is meant as a plain key.
    pub fn parse(text: &str) -> Option<Result<Self>> {
        let rest = text::trim_pasted(text).strip_prefix(PREFIX)?;
        let read = || {
            let parts: Vec<_> = rest.splitn(4, ':').collect();
            let [provider, version, ciphertext, reference] = parts[..] else {
                return None;
            };
            Some(Self {
                provider: provider.to_owned(),
                key: Handle {
                    reference: percent_decode_str(reference).decode_utf8().ok()?.into(),
                    version: version.to_owned(),
                },
                ciphertext: base64::decode_url(ciphertext)?,
            })
        };
        let damaged = "the wrapped sealing key is damaged; check that it was copied whole";
        Some(read().ok_or_else(|| Error::invalid(damaged)))
    }

    /// Asks its provider.
    pub async fn unwrap(&self, providers: &Providers) -> Result<SealKey> {
        let unwrap = async {
            let provider = providers.get(&self.provider)?;
            let plain = provider.unwrap(&self.key, &self.ciphertext).await?;
            SealKey::from_bytes(&plain).ok_or_else(|| not_a_key(&self.provider))
        };
        let key = unwrap.await;
        key.map_err(|error| error.within("cannot unwrap the sealing key"))
    }
}

impl fmt::Display for WrappedSealingKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{PREFIX}{}:{}:{}:{}",
            self.provider,
            self.key.version,
            base64::url(&self.ciphertext),
            utf8_percent_encode(&self.key.reference, ESCAPED)
        )
    }
}

fn not_a_key(provider: &str) -> Error {
    Code::ProviderUnavailable.because(format!(
        "provider '{provider}': what it unwrapped is not the sealing key"
    ))
}
