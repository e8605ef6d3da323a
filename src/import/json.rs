//! Keys in JSON: JWKs and their sets, what Azure Key Vault and .NET write, and PEM in any member.

use serde_json::{Map, Value};

use super::bundle::Bundle;
use super::error::ImportError;
use super::password::Password;
use super::{NewKey, Purpose, Reader, Wishes, dotnet, jwk, pem};
use crate::encoding::forgiving::{Members, member};
use crate::error::Result;

type Object = Map<String, Value>;

/// The members that name the key beside them. Google's service accounts have the first.
const NAMES_OF_A_KID: [&str; 2] = ["private_key_id", "keyId"];

impl Reader<'_> {
    /// Adds whatever keys the document holds.
    pub(super) fn json(&mut self, document: Value) -> Result<()> {
        // Some sets repeat each key as PEM, but only the JWK has its `kid`.
        if !holds_jwks(&document) && !holds_numbers(&document) && holds_pem(&document) {
            return self.pem_in(&document);
        }
        let object = match document {
            Value::Object(object) => object,
            Value::Array(entries) if entries.iter().any(is_a_jwk) => return self.jwk_set(entries),
            _ => return Err(ImportError::Unrecognised.into()),
        };
        if member(&object, "ciphertext").is_some() {
            return Err(ImportError::EncryptedJwk.into());
        }
        if let Some(jwk) = dotnet::from_parameters(&object).or_else(|| key_vault_key(&object)) {
            return self.jwk_set(vec![jwk]);
        }
        if let Some(file) = key_vault_file(&object) {
            return self.base64(file);
        }
        let document = Value::Object(object);
        let entries = Members::new(document.clone())?.take("keys")?;
        self.jwk_set(entries.unwrap_or(vec![document]))
    }

    /// Each entry stands alone: its faults and its certificates are no concern of the others.
    pub(super) fn jwk_set(&mut self, entries: Vec<Value>) -> Result<()> {
        for entry in entries {
            let members = Members::new(entry);
            let kid = members
                .as_ref()
                .ok()
                .and_then(|members| members.peek_text("kid"));
            let kid = kid.filter(|kid| !kid.is_empty()).map(str::to_owned);
            let purpose = self.purpose;
            self.bundle
                .add_entry(kid, |room| jwk::read_entry(&mut members?, purpose, room))?;
        }
        Ok(())
    }

    fn pem_in(&mut self, value: &Value) -> Result<()> {
        match value {
            Value::String(text) if pem::is_present(text) => {
                pem::read(text, &mut self.password, &mut self.bundle)
            }
            Value::Array(items) => items
                .iter()
                .try_for_each(|item| match kid_beside_pem(item) {
                    Some(kid) => self.named_pem(kid, item),
                    None => self.pem_in(item),
                }),
            Value::Object(object) if is_a_map_of_certificates(object) => {
                for (kid, value) in object {
                    self.named_pem(kid, value)?;
                }
                Ok(())
            }
            Value::Object(object) => {
                let first_of_this_object = self.bundle.position();
                for member in object.values() {
                    self.pem_in(member)?;
                }
                if let Some(kid) = kid_beside_pem(value) {
                    self.bundle.suggest_kid(first_of_this_object, kid);
                }
                Ok(())
            }
            Value::Null | Value::Bool(_) | Value::Number(_) | Value::String(_) => Ok(()),
        }
    }

    fn named_pem(&mut self, kid: &str, pem: &Value) -> Result<()> {
        // With nothing to choose by, the members may still be one certificate and its issuers.
        if let Purpose::OneKey(Wishes { alias: None, .. }) = self.purpose {
            let start = self.bundle.position();
            self.pem_in(pem)?;
            self.bundle.suggest_kid(start, kid);
            return Ok(());
        }
        self.bundle.add_entry(Some(kid.to_owned()), |room: Bundle| {
            // The password's budget of iterations is for the whole file.
            let password = std::mem::replace(&mut self.password, Password::new(""));
            let mut entry = Reader {
                bundle: room,
                password,
                purpose: Purpose::OneKey(Wishes::default()),
                base64_layers: 0,
            };
            let read = entry.pem_in(pem);
            self.password = entry.password;
            read?;
            Ok(NewKey {
                suggested_kid: Some(kid.to_owned()),
                ..entry.bundle.only_key()?
            })
        })
    }
}

fn is_a_jwk(value: &Value) -> bool {
    value.as_object().is_some_and(|object| {
        let has = |name: &&str| member(object, name).is_some();
        has(&"kty") && ["n", "x", "k", "pub", "x5c"].iter().any(has)
    })
}

fn holds_jwks(document: &Value) -> bool {
    let list = document
        .as_object()
        .map_or(Some(document), |object| member(object, "keys"));
    let entries = list.and_then(Value::as_array);
    is_a_jwk(document) || entries.is_some_and(|entries| entries.iter().any(is_a_jwk))
}

/// As .NET and Key Vault write a key, whatever their tags may hold.
fn holds_numbers(document: &Value) -> bool {
    let as_jwk = |object| dotnet::from_parameters(object).or_else(|| key_vault_key(object));
    document
        .as_object()
        .and_then(as_jwk)
        .is_some_and(|jwk| is_a_jwk(&jwk))
}

fn kid_beside_pem(value: &Value) -> Option<&str> {
    let object = value.as_object()?;
    let kid = NAMES_OF_A_KID
        .iter()
        .find_map(|name| member(object, name)?.as_str());
    kid.filter(|_| object.values().any(is_pem))
}

fn is_pem(value: &Value) -> bool {
    value.as_str().is_some_and(pem::is_present)
}

fn holds_pem(value: &Value) -> bool {
    match value {
        Value::Array(items) => items.iter().any(holds_pem),
        Value::Object(object) => object.values().any(holds_pem),
        other => is_pem(other),
    }
}

/// As Google and Firebase publish their keys, by `kid`.
fn is_a_map_of_certificates(object: &Object) -> bool {
    let is_a_certificate = |value: &Value| {
        let text = value.as_str().unwrap_or_default();
        text.contains("BEGIN CERTIFICATE") && !text.contains("KEY-----")
    };
    let names_its_content = ["certificate", "cert"]
        .iter()
        .any(|name| member(object, name).is_some());
    !names_its_content && object.values().all(is_a_certificate)
}

/// The JWK of `{"key": …, "attributes": …}`, with its dates under either spelling.
fn key_vault_key(object: &Object) -> Option<Value> {
    let mut jwk = member(object, "key")?.as_object()?.clone();
    if let Some(attributes) = member(object, "attributes").and_then(Value::as_object) {
        for (name, other_name) in [("nbf", "notBefore"), ("exp", "expires")] {
            if let Some(date) = member(attributes, name).or(member(attributes, other_name)) {
                jwk.entry(name).or_insert(date.clone());
            }
        }
        if member(attributes, "enabled") == Some(&Value::Bool(false)) {
            jwk.insert("status".to_owned(), "disabled".into());
        }
    }
    Some(jwk.into())
}

/// Base64 of a certificate, or of the PFX that Key Vault keeps as a secret.
fn key_vault_file(object: &Object) -> Option<&str> {
    let is_a_pfx = member(object, "contentType").is_some_and(|kind| kind == "application/x-pkcs12");
    member(object, if is_a_pfx { "value" } else { "cer" })?.as_str()
}
