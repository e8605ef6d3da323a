//! The protected header of a token, in base64url.

use crate::access::USUAL_TYPE;
use crate::crypto::jwe::Cipher;
use crate::encoding::base64;
use crate::encoding::json::{ObjectWriter, RawObject};
use crate::error::{Error, Result};
use crate::keyset::Key;

/// Members that say which key and algorithm to use, or how to read the token, are ours to set.
const RESERVED: [&str; 10] = [
    "alg", "kid", "jwk", "jku", "x5u", "x5c", "crit", "b64", "enc", "zip",
];
const USUAL_LEN: usize = 128;

/// For claims, when the caller adds nothing.
pub fn usual_for_jwt(key: &Key) -> String {
    for_jwt_of_type(key, USUAL_TYPE)
}

/// For claims, when only `typ` differs.
pub fn for_jwt_of_type(key: &Key, typ: &str) -> String {
    base64::url(start(key, &jwt_members(key, Some(typ))).finish())
}

/// For claims.
pub fn for_jwt(key: &Key, extra: &RawObject<'_>) -> Result<String> {
    let typ = extra.get("typ").is_none().then_some(USUAL_TYPE);
    build(key, &jwt_members(key, typ), extra)
}

/// For bytes that are signed as they are.
pub fn for_payload(key: &Key, extra: &RawObject<'_>) -> Result<String> {
    build(key, &[], extra)
}

/// For an encrypted token.
pub fn for_jwe(key: &Key, extra: &RawObject<'_>) -> Result<String> {
    let cipher = Cipher::for_key(&key.material);
    build(key, &[("enc", cipher.to_string())], extra)
}

fn jwt_members(key: &Key, typ: Option<&str>) -> Vec<(&'static str, String)> {
    let mut members = Vec::new();
    if let Some(typ) = typ {
        members.push(("typ", typ.to_owned()));
    }
    if let Some(leaf) = key.chain.first() {
        members.push(("x5t", base64::url(leaf.sha1())));
    }
    members
}

fn start(key: &Key, ours: &[(&str, String)]) -> ObjectWriter {
    let mut header = ObjectWriter::with_capacity(USUAL_LEN);
    header.member("alg", &key.alg);
    header.member("kid", &key.kid);
    for (name, value) in ours {
        header.member(name, value);
    }
    header
}

fn build(key: &Key, ours: &[(&str, String)], extra: &RawObject<'_>) -> Result<String> {
    let mut header = start(key, ours);
    for (name, value) in extra.iter() {
        if RESERVED.contains(&name) || ours.iter().any(|(set, _)| *set == name) {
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
