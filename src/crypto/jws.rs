//! The compact serialisation of signed tokens (RFC 7515).

use super::{Algorithm, Material};
use crate::encoding::base64;
use crate::encoding::json::RawObject;
use crate::named::Named;

/// The `typ` of a token, unless the caller or its limits name another.
pub const USUAL_TYPE: &str = "JWT";

/// The part of a token that is signed, with room for the rest. `header` is already in base64url, so
/// that a keyset's usual one is encoded once.
pub fn signing_input(header: &str, payload: &[u8]) -> String {
    let mut input = String::with_capacity(header.len() + payload.len() * 4 / 3 + 360);
    input.push_str(header);
    input.push('.');
    base64::push_url(&mut input, payload);
    input
}

/// Makes it the whole token.
pub fn add_signature(signing_input: &mut String, signature: &[u8]) {
    signing_input.push('.');
    base64::push_url(signing_input, signature);
}

/// Whether `text` has the three base64url parts of a JWT, and so is no generated access key.
/// It says nothing of what is in them.
pub fn looks_like_a_jwt(text: &[u8]) -> bool {
    let dots = text.iter().filter(|byte| **byte == b'.').count();
    dots == 2
        && text
            .iter()
            // Unlike `all`, this is checked many bytes at a time, and a workload's token is long.
            .fold(true, |all, byte| all & matches!(byte, b'0'..=b'9' | b'A'..=b'Z' | b'a'..=b'z' | b'.' | b'-' | b'_' | b'='))
}

/// A well-formed token that nobody has vouched for yet.
///
/// Of the header only `alg`, `kid` and `typ` are read. Keys that it carries or points to are never used.
pub struct Unverified<'a> {
    pub kid: Option<String>,
    alg: String,
    /// `None` if it is there, and is no string.
    typ: Option<String>,
    signed_part: &'a str,
    payload: Vec<u8>,
    signature: Vec<u8>,
}

impl<'a> Unverified<'a> {
    /// `None` if it is not a compact JWS, or has a critical extension.
    pub fn parse(token: &'a str) -> Option<Self> {
        let (signed_part, signature) = token.rsplit_once('.')?;
        let (header, payload) = signed_part.split_once('.')?;
        let header = String::from_utf8(base64::decode_url(header)?).ok()?;
        let header = RawObject::parse(&header).ok()?;
        // No extension is understood, so none may be critical.
        if header.get("crit").is_some() {
            return None;
        }
        Some(Self {
            kid: header.optional_string("kid")?,
            alg: header.get_as("alg")?,
            typ: match header.get("typ") {
                Some(_) => header.get_as("typ"),
                None => Some(USUAL_TYPE.to_owned()),
            },
            signed_part,
            payload: base64::decode_url(payload)?,
            signature: base64::decode_url(signature)?,
        })
    }

    /// What the token says of itself. Only for a key whose JWK names no algorithm.
    pub fn claimed_algorithm(&self) -> Option<Algorithm> {
        Algorithm::parse(&self.alg)
    }

    /// A `typ` is a media type: in any letter case, and with `application/` implied (RFC 7515, 4.1.9).
    pub fn has_type(&self, wanted: &str) -> bool {
        let in_full = |typ: &str| {
            let prefix = if typ.contains('/') {
                ""
            } else {
                "application/"
            };
            format!("{prefix}{typ}").to_ascii_lowercase()
        };
        self.typ.as_deref().map(in_full) == Some(in_full(wanted))
    }

    /// What the token says, true or not. Only for choosing the keys to verify it with.
    pub fn claimed_payload(&self) -> &[u8] {
        &self.payload
    }

    /// The payload, if this key signed it with the algorithm that the key has for life.
    pub fn verified_payload(&self, material: &Material, alg: Algorithm) -> Option<&[u8]> {
        // RFC 9864 renames EdDSA on this curve.
        let is_its_name =
            self.alg == alg.name() || (alg == Algorithm::EdDsa && self.alg == "Ed25519");
        let signed =
            is_its_name && material.verify(alg, self.signed_part.as_bytes(), &self.signature);
        signed.then_some(&self.payload)
    }
}
