//! The protected header of a token, in base64url.

use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::KeyHeader;
use crate::access::folded;
use crate::crypto::jwe::Encrypter;
use crate::crypto::jws::USUAL_TYPE;
use crate::encoding::base64;
use crate::encoding::json::{ObjectWriter, RawObject};
use crate::error::{Error, Result, quoted};
use crate::keyset::Key;
use crate::named::Named;

/// Members that say which key and algorithm to use, or how to read the token, are ours to set.
const RESERVED: [&str; 10] = [
    "alg", "kid", "jwk", "jku", "x5u", "x5c", "crit", "b64", "enc", "zip",
];
/// All that a caller with limits may write into a header.
pub const OF_A_LIMITED_CALLER: [&str; 7] = ["alg", "kid", "typ", "x5t", "x5t#S256", "x5c", "jwk"];
const USUAL_LEN: usize = 128;

/// The fields that the service sets, besides `alg` and `kid`.
pub struct Header<'a> {
    key: &'a Key,
    members: Vec<(&'static str, Value)>,
}

impl<'a> Header<'a> {
    /// For bytes that are signed as they are.
    pub fn for_payload(key: &'a Key) -> Self {
        Self {
            key,
            members: Vec::new(),
        }
    }

    /// For claims. Without a `typ`, the caller's own fields must have one.
    pub fn for_jwt(key: &'a Key, typ: Option<&str>) -> Self {
        let mut members = Vec::new();
        if let Some(typ) = typ {
            members.push(("typ", typ.into()));
        }
        if let Some(leaf) = key.chain.first() {
            members.push(("x5t", base64::url(leaf.sha1()).into()));
        }
        Self { key, members }
    }

    /// For claims, when the caller adds nothing.
    pub fn usual(key: &'a Key) -> Self {
        Self::for_jwt(key, Some(USUAL_TYPE))
    }

    /// For an encrypted token.
    pub fn for_jwe(key: &'a Key, encrypter: &Encrypter) -> Self {
        let mut members = vec![("enc", encrypter.cipher.name().into())];
        if let Some(ephemeral_key) = &encrypter.ephemeral_key {
            members.push(("epk", json!(ephemeral_key.to_jwk())));
        }
        Self { key, members }
    }

    /// Adds the fields of `keyHeaders`.
    pub fn describing_the_key(mut self, wanted: &[KeyHeader]) -> Result<Self> {
        for header in wanted {
            let value = value_of(*header, self.key).ok_or_else(|| {
                let lack = match header {
                    KeyHeader::Chain | KeyHeader::Thumbprint => "has no certificate",
                    KeyHeader::Jwk => "is a secret",
                };
                Error::invalid(format!(
                    "'keyHeaders' asks for '{header}', but the active key {lack}"
                ))
            })?;
            self.members.push((header.name(), value));
        }
        Ok(self)
    }

    /// With no field of the caller's.
    pub fn encode(&self) -> String {
        base64::url(self.start().finish())
    }

    /// With the caller's fields after ours.
    pub fn encode_with(&self, extra: &RawObject<'_>) -> Result<String> {
        let mut header = self.start();
        for (name, value) in extra.iter() {
            if RESERVED.contains(&name) || self.members.iter().any(|(set, _)| *set == name) {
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

    fn start(&self) -> ObjectWriter {
        let mut header = ObjectWriter::with_capacity(USUAL_LEN);
        header.member("alg", &self.key.alg);
        header.member("kid", &self.key.kid);
        for (name, value) in &self.members {
            header.member(name, value);
        }
        header
    }
}

/// Refuses a header that the caller has written, unless all that it says of the key is true.
pub fn check_callers_header(header: &RawObject<'_>, key: &Key) -> Result<()> {
    if header.get_as::<String>("alg").as_deref() != Some(key.alg.name()) {
        return Err(Error::invalid(format!(
            "the header's 'alg' must be {}, which is the key's",
            key.alg
        )));
    }
    for (name, sent) in header.iter() {
        let folded_name = folded(name);
        let twin = RESERVED
            .iter()
            .chain(&OF_A_LIMITED_CALLER)
            .find(|it| folded(it) == folded_name);
        let fault = match (name, twin) {
            (_, None) | ("alg" | "kid", _) => continue,
            (_, Some(twin)) if *twin != name => {
                format!("would be read as '{twin}' by some verifiers")
            }
            ("typ", _) if sent.get().starts_with('"') => continue,
            ("typ", _) => "must be a string".to_owned(),
            _ if !OF_A_LIMITED_CALLER.contains(&name) => "is not allowed; leave it out".to_owned(),
            _ if describes(name, sent, key) => continue,
            _ => format!("does not describe the key '{}'; leave it out", key.kid),
        };
        return Err(Error::invalid(format!(
            "the header's {} {fault}",
            quoted(name)
        )));
    }
    Ok(())
}

/// Whether the service would write the same under this name.
fn describes(name: &str, sent: &RawValue, key: &Key) -> bool {
    let Ok(mut sent) = serde_json::from_str::<Value>(sent.get()) else {
        return false;
    };
    if let Some(jwk) = sent.as_object_mut() {
        let may_be_added = [
            ("kid", key.kid.as_str()),
            ("use", key.usage().name()),
            ("alg", key.alg.name()),
        ];
        jwk.retain(|name, value| !may_be_added.iter().any(|it| it.0 == name && *value == it.1));
    }
    let ours = match KeyHeader::parse_exactly(name) {
        Some(header) => value_of(header, key),
        None => key
            .chain
            .first()
            .map(|leaf| base64::url(leaf.sha1()).into()),
    };
    ours == Some(sent)
}

/// `None` if the key lacks it.
fn value_of(header: KeyHeader, key: &Key) -> Option<Value> {
    match header {
        KeyHeader::Chain => {
            let chain = key.chain.iter().map(|each| base64::standard(each.der()));
            (!key.chain.is_empty()).then(|| chain.collect())
        }
        KeyHeader::Thumbprint => Some(base64::url(key.chain.first()?.sha256()).into()),
        KeyHeader::Jwk => Some(json!(key.material.public()?.to_jwk())),
    }
}
