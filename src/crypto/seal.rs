//! Sealing at rest with AES-256-GCM, bound to where the sealed value belongs.

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use zeroize::Zeroizing;

use super::random;
use crate::encoding::base64;

const VERSION: u8 = 1;

/// A 256-bit key: the operator's sealing key, or the data key that it wraps.
#[derive(Clone)]
pub struct SealKey(Zeroizing<[u8; 32]>);

impl SealKey {
    /// A new random key.
    pub fn generate() -> Self {
        Self(Zeroizing::new(random::bytes()))
    }

    /// Reads 32 bytes in hex or base64.
    pub fn parse(text: &str) -> Option<Self> {
        // Docker's env files keep the quotes that a shell would remove.
        let text = text.trim().trim_matches(['"', '\'']);
        let bytes = Zeroizing::new(
            hex::decode(text)
                .ok()
                .or_else(|| base64::decode_any(text))?,
        );
        Self::from_bytes(&bytes)
    }

    /// The key as it is written to a file.
    pub fn to_base64(&self) -> Zeroizing<String> {
        Zeroizing::new(base64::standard(self.0.as_slice()))
    }

    /// Gives `version || nonce || ciphertext || tag`, which opens only under the same `identity`.
    pub fn seal(&self, identity: &str, plaintext: &[u8]) -> Vec<u8> {
        let nonce = random::bytes::<NONCE_LEN>();
        let mut sealed =
            Vec::with_capacity(1 + NONCE_LEN + plaintext.len() + AES_256_GCM.tag_len());
        sealed.push(VERSION);
        sealed.extend_from_slice(&nonce);
        sealed.extend_from_slice(plaintext);
        let tag = self
            .cipher()
            .seal_in_place_separate_tag(
                Nonce::assume_unique_for_key(nonce),
                Aad::from(identity),
                &mut sealed[1 + NONCE_LEN..],
            )
            .expect("a record is far below the 64 GiB that GCM can seal");
        sealed.extend_from_slice(tag.as_ref());
        sealed
    }

    /// `None` if the key or `identity` is another, or `sealed` was changed.
    pub fn open(&self, identity: &str, sealed: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
        let (nonce, body) = sealed.strip_prefix(&[VERSION])?.split_first_chunk()?;
        let mut buffer = Zeroizing::new(body.to_vec());
        let nonce = Nonce::assume_unique_for_key(*nonce);
        let len = self
            .cipher()
            .open_in_place(nonce, Aad::from(identity), &mut buffer)
            .ok()?
            .len();
        buffer.truncate(len);
        Some(buffer)
    }

    /// Seals another key.
    pub fn wrap(&self, identity: &str, key: &Self) -> Vec<u8> {
        self.seal(identity, key.0.as_slice())
    }

    /// Opens what `wrap` gave.
    pub fn unwrap(&self, identity: &str, wrapped: &[u8]) -> Option<Self> {
        Self::from_bytes(&self.open(identity, wrapped)?)
    }

    /// For a provider to wrap.
    pub fn expose(&self) -> &[u8] {
        self.0.as_slice()
    }

    /// `None` unless there are 32 of them.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        bytes.try_into().ok().map(|key| Self(Zeroizing::new(key)))
    }

    fn cipher(&self) -> LessSafeKey {
        LessSafeKey::new(
            UnboundKey::new(&AES_256_GCM, self.0.as_slice()).expect("the key has 32 bytes"),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sealed_value_opens_only_unchanged_under_its_key_and_identity() {
        let key = SealKey::generate();
        let sealed = key.seal("keyset/a", b"secret");
        assert_eq!(key.open("keyset/a", &sealed).unwrap().as_slice(), b"secret");
        assert!(key.open("keyset/b", &sealed).is_none());
        assert!(SealKey::generate().open("keyset/a", &sealed).is_none());
        for index in 0..sealed.len() {
            let mut damaged = sealed.clone();
            damaged[index] ^= 1;
            assert!(key.open("keyset/a", &damaged).is_none());
            assert!(key.open("keyset/a", &sealed[..index]).is_none());
        }
    }
}
