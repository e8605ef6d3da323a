//! Keys in XML: .NET's `<RSAKeyValue>`, and the certificates of SAML metadata.
//!
//! Each becomes the JWK that says the same. No entity is expanded, and nothing is fetched.

use quick_xml::events::{BytesStart, Event};
use serde_json::{Map, Value, json};
use zeroize::Zeroizing;

use super::dotnet;
use super::error::ImportError;
use crate::crypto::Use;

const MALFORMED: ImportError = ImportError::Damaged("its XML");

/// What has been found, and what is being gathered for the element that is open.
#[derive(Default)]
struct Walk {
    jwks: Vec<Value>,
    /// How many elements are open.
    depth: usize,
    /// The text since the last tag.
    text: Zeroizing<String>,
    /// Of the `<KeyDescriptor>` that is open.
    usage: Option<Use>,
    certificates: Vec<String>,
    numbers: Map<String, Value>,
}

/// Whether the text has an element that `read` takes a key from.
pub fn has_key_elements(text: &str) -> bool {
    ["X509Certificate>", "Modulus>"]
        .iter()
        .any(|end| text.contains(end))
}

/// A JWK for each key in the document.
pub fn read(text: &str) -> Result<Vec<Value>, ImportError> {
    let mut reader = quick_xml::Reader::from_str(text);
    let mut walk = Walk::default();
    loop {
        match reader.read_event().map_err(|_| MALFORMED)? {
            // Its certificate signed the document, and is not what the document is about.
            Event::Start(tag) if tag.local_name().into_inner() == "Signature" => {
                reader.read_to_end(tag.name()).map_err(|_| MALFORMED)?;
            }
            Event::Start(tag) => walk.open(&tag),
            Event::End(tag) => walk.close(tag.local_name().into_inner()),
            Event::Text(text) => walk.text.push_str(&text),
            Event::CData(text) => walk.text.push_str(&text),
            Event::GeneralRef(reference) => {
                // A named entity has no place in base64, and must spoil it rather than vanish.
                let character = reference.resolve_char_ref().map_err(|_| MALFORMED)?;
                walk.text.push(character.unwrap_or('&'));
            }
            Event::Eof if walk.depth > 0 => return Err(ImportError::Truncated),
            Event::Eof => break,
            _ => {}
        }
    }
    walk.end_key();
    Ok(walk.jwks)
}

impl Walk {
    fn open(&mut self, tag: &BytesStart<'_>) {
        self.depth += 1;
        self.text.clear();
        if tag.local_name().into_inner() == "KeyDescriptor" {
            let usage = tag.try_get_attribute("use").ok().flatten();
            self.usage = usage.and_then(|usage| match usage.value.as_ref() {
                "signing" => Some(Use::Sig),
                "encryption" => Some(Use::Enc),
                _ => None,
            });
        }
    }

    fn close(&mut self, name: &str) {
        self.depth = self.depth.saturating_sub(1);
        match name {
            "X509Certificate" => {
                // People paste a whole PEM file here.
                let text = self.text.replace("-----BEGIN CERTIFICATE-----", "");
                let each = text.split("-----END CERTIFICATE-----");
                let filled = each.filter(|base64| !base64.trim().is_empty());
                self.certificates.extend(filled.map(str::to_owned));
            }
            "Modulus" | "Exponent" | "D" | "P" | "Q" => {
                if self.numbers.contains_key(name) {
                    self.end_key();
                }
                self.numbers
                    .insert(name.to_owned(), self.text.as_str().into());
            }
            "KeyInfo" => self.end_key(),
            "KeyDescriptor" => self.usage = None,
            _ => {}
        }
        self.text.clear();
    }

    /// A `<KeyInfo>` is about one key, which it may give both ways.
    fn end_key(&mut self) {
        let certificates = std::mem::take(&mut self.certificates);
        let from_numbers = dotnet::as_jwk(&std::mem::take(&mut self.numbers));
        if from_numbers.is_some() || !certificates.is_empty() {
            let mut jwk = from_numbers.unwrap_or(json!({}));
            jwk["x5c"] = certificates.into();
            jwk["use"] = json!(self.usage);
            self.jwks.push(jwk);
        }
    }
}
