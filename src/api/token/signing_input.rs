//! `signingInput`: a header and claims that the caller has written, to be signed byte for byte.
//!
//! The service cannot rewrite them, so it takes only text that every reader understands alike.

use crate::encoding::base64;
use crate::encoding::json::{self, RawObject};
use crate::error::{Error, Result};

/// Two JSON objects, each with exactly one meaning.
pub struct SigningInput {
    /// In base64url, as it was sent.
    pub encoded_header: String,
    header: String,
    pub payload: String,
}

impl SigningInput {
    /// Reads `header.payload`.
    pub fn parse(text: &str) -> Result<Self> {
        let [header, payload] = text.splitn(3, '.').collect::<Vec<_>>()[..] else {
            return Err(Error::invalid(
                "'signingInput' must be a header and a payload with one dot between them",
            ));
        };
        let read = |part, name| {
            read_part(part)
                .map_err(|error| error.within(format_args!("the {name} in 'signingInput'")))
        };
        Ok(Self {
            encoded_header: header.to_owned(),
            header: read(header, "header")?,
            payload: read(payload, "payload")?,
        })
    }

    pub fn header(&self) -> Result<RawObject<'_>> {
        RawObject::parse_with_repeats(&self.header)
    }

    pub fn claims(&self) -> Result<RawObject<'_>> {
        RawObject::parse_with_repeats(&self.payload)
    }

    /// The key that its header names, if any.
    pub fn kid(&self) -> Result<Option<String>> {
        let header = self.header()?;
        let read = |kid: &serde_json::value::RawValue| serde_json::from_str(kid.get());
        let kid = header.get("kid").map(read).transpose();
        kid.map_err(|_| Error::invalid("the header's 'kid' must be a string"))
    }
}

fn read_part(encoded: &str) -> Result<String> {
    let bytes = base64::decode_url(encoded)
        .ok_or_else(|| Error::invalid("must be base64url, without padding or white space"))?;
    let text = String::from_utf8(bytes).map_err(|_| Error::invalid("must be UTF-8"))?;
    json::check_is_unambiguous(&text)?;
    RawObject::parse_with_repeats(&text)?;
    Ok(text)
}
