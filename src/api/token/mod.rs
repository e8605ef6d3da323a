//! The calls that use keys. Claims and headers stay text, so that large numbers stay exact.

pub mod header;
pub mod signing_input;

use std::borrow::Cow;

use serde::{Deserialize, Serialize};
use serde_json::Number;
use serde_json::value::RawValue;
use utoipa::openapi::schema::Schema;
use utoipa::openapi::{ArrayBuilder, OneOfBuilder, Ref, RefOr};
use utoipa::{PartialSchema, ToSchema};

use self::signing_input::SigningInput;
use super::schema;
use crate::crypto::Algorithm;
use crate::crypto::claims::Reason;
use crate::crypto::jwe::Cipher;
use crate::encoding::json::RawObject;
use crate::encoding::json::unescape_loosely;
use crate::encoding::text;
use crate::encoding::{base64, strict};
use crate::error::{Error, Result, quoted};
use crate::named::{Named, named_enum};

/// The most tokens that one call signs.
pub const MAX_BATCH: usize = 1000;

named_enum!(
    /// A field of a token's header that the service fills in from the key.
    KeyHeader {
        Chain = "x5c",
        Thumbprint = "x5t#S256",
        Jwk = "jwk",
    }
);

/// One token to sign. It has `claims`, a `payload` or a `signingInput`.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct SignRequest {
    /// `iss`, `iat` and `exp` are added if they are missing.
    #[schema(value_type = Option<Object>, nullable = false)]
    pub claims: Option<Box<RawValue>>,
    /// The lifetime of `claims`, in seconds.
    #[schema(value_type = Option<i64>, minimum = 1)]
    pub expires_in: Option<f64>,
    /// More fields for the token's header.
    #[schema(value_type = Option<Object>)]
    pub header: Option<Box<RawValue>>,
    /// Members for the token's header that describe the key which signs it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Vec<KeyHeader>>)]
    pub key_headers: Option<Vec<String>>,
    #[schema(schema_with = schema::base64url)]
    pub payload: Option<String>,
    /// `header.payload`, as a JOSE library has written it. It goes with no other field, and in no batch.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub signing_input: Option<String>,
}

/// A `SignRequest` as a whole body. Its schema shows which fields go together.
#[derive(Deserialize)]
#[serde(transparent)]
pub struct OneToken(pub SignRequest);

/// Tokens to sign with one key. If one is refused, none is signed.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct BatchRequest {
    // Each is a `SignRequest`. Reading a thousand is left to the thread that signs them.
    #[schema(schema_with = items_schema)]
    pub items: Vec<Box<RawValue>>,
}

/// A token to verify, and what it must say.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct VerifyRequest {
    /// The token, in its compact form.
    pub token: String,
    /// Requires this `aud`.
    pub audience: Option<String>,
    /// Requires this `iss`.
    pub issuer: Option<String>,
    /// Requires this `typ` in the header, as a media type. A token without one counts as `JWT`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub r#type: Option<String>,
    /// Refuses a token that has no `exp`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub require_exp: Option<bool>,
}

/// Bytes to encrypt.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct EncryptRequest {
    #[schema(schema_with = schema::base64url)]
    pub plaintext: String,
    /// The content encryption. A secret takes only those for its length.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub enc: Option<Cipher>,
    /// More fields for the token's header.
    #[schema(value_type = Option<Object>)]
    pub header: Option<Box<RawValue>>,
}

/// A compact JWE to decrypt.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct DecryptRequest {
    /// The token, in its compact form.
    pub token: String,
}

/// A signed token.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Signed {
    /// The token, in its compact form.
    pub token: String,
    /// The key that signed it.
    pub kid: String,
    /// The algorithm of its signature.
    pub alg: Algorithm,
    /// Absent for a payload that has none.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<f64>)]
    pub exp: Option<Number>,
    /// For a `signingInput`: the token's last part.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub signature: Option<String>,
    /// The active key, if a `signingInput` named the one before it. Name this one from now on.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub active_kid: Option<String>,
}

/// Whether a token is valid: if so what it says, and if not why.
#[derive(Default, Serialize, Deserialize, ToSchema)]
pub struct Verdict {
    /// Whether the signature, the dates and all that the request requires hold.
    pub valid: bool,
    /// Why it is not valid.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<Reason>,
    /// The key that signed a valid token.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kid: Option<String>,
    /// What a valid token says.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Object>)]
    pub claims: Option<Box<RawValue>>,
    /// In base64url, in place of `claims` when the payload is no JSON object.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub payload: Option<String>,
}

/// A compact JWE.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Encrypted {
    /// The token, in its compact form.
    pub token: String,
    /// The key that it is for.
    pub kid: String,
}

/// What a JWE held.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Decrypted {
    /// In base64url.
    pub plaintext: String,
    /// The key that decrypted it.
    pub kid: String,
}

/// What a `SignRequest` asks to have signed.
pub enum Content<'a> {
    Claims {
        claims: RawObject<'a>,
        expires_in: Option<i64>,
    },
    Payload(Vec<u8>),
}

impl SignRequest {
    /// Reads one of a batch's `items`.
    pub fn from_item(item: &RawValue) -> Result<Self> {
        let request: Self = strict::read(RawObject::parse(item.get())?)?;
        if request.signing_input.is_some() {
            return Err(Error::invalid(
                "a batch takes no 'signingInput'; send each to 'sign'",
            ));
        }
        Ok(request)
    }

    /// Its `signingInput`, if it has one.
    pub fn signing_input(&self) -> Result<Option<SigningInput>> {
        let Some(text) = &self.signing_input else {
            return Ok(None);
        };
        let has_more = self.claims.is_some()
            || self.expires_in.is_some()
            || self.header.is_some()
            || self.key_headers.is_some()
            || self.payload.is_some();
        if has_more {
            return Err(Error::invalid(
                "'signingInput' is signed as it is; send no other member with it",
            ));
        }
        SigningInput::parse(text).map(Some)
    }

    /// Refuses fields that do not go together.
    pub fn content(&self) -> Result<Content<'_>> {
        // Python's total_seconds() gives 300.0.
        if self
            .expires_in
            .is_some_and(|seconds| seconds.fract() != 0.0)
        {
            return Err(Error::invalid(
                "'expiresIn' must be a whole number of seconds",
            ));
        }
        let expires_in = self.expires_in.map(|seconds| seconds as i64);
        let claims = object("claims", self.claims.as_deref())?;
        let payload = self.payload.as_deref().map(|text| bytes("payload", text));
        match (claims, payload.transpose()?) {
            (Some(claims), None) => Ok(Content::Claims { claims, expires_in }),
            (None, Some(payload)) if expires_in.is_none() => Ok(Content::Payload(payload)),
            (None, Some(_)) => Err(Error::invalid(
                "'expiresIn' goes with 'claims'; a 'payload' is signed as it is",
            )),
            _ => Err(Error::invalid(
                "send either 'claims' or 'payload', or a 'signingInput'",
            )),
        }
    }

    /// The fields to add to the token's header.
    pub fn header(&self) -> Result<Option<RawObject<'_>>> {
        object("header", self.header.as_deref())
    }

    /// Each of `keyHeaders`, once.
    pub fn key_headers(&self) -> Result<Vec<KeyHeader>> {
        let mut headers = Vec::new();
        for name in self.key_headers.iter().flatten() {
            let header = KeyHeader::parse_exactly(name).ok_or_else(|| {
                let (name, choices) = (quoted(name), KeyHeader::choices());
                Error::invalid(format!("{name} in 'keyHeaders' is not one of {choices}"))
            })?;
            if !headers.contains(&header) {
                headers.push(header);
            }
        }
        Ok(headers)
    }
}

impl EncryptRequest {
    /// The bytes to encrypt.
    pub fn plaintext(&self) -> Result<Vec<u8>> {
        bytes("plaintext", &self.plaintext)
    }

    /// The fields to add to the token's header.
    pub fn header(&self) -> Result<RawObject<'_>> {
        Ok(object("header", self.header.as_deref())?.unwrap_or_default())
    }
}

fn object<'a>(name: &str, member: Option<&'a RawValue>) -> Result<Option<RawObject<'a>>> {
    let object = member.map(|member| RawObject::parse(member.get()));
    object
        .transpose()
        .map_err(|error| error.within(format_args!("'{name}'")))
}

fn bytes(name: &str, text: &str) -> Result<Vec<u8>> {
    base64::decode_url(text.trim_end_matches('='))
        .ok_or_else(|| Error::invalid(format!("'{name}' must be base64url")))
}

impl PartialSchema for OneToken {
    fn schema() -> RefOr<Schema> {
        let form = |required: &str, without: &[&str]| {
            let mut schema = SignRequest::schema();
            if let RefOr::T(Schema::Object(object)) = &mut schema {
                object.required.push(required.to_owned());
                object
                    .properties
                    .retain(|name, _| !without.contains(&name.as_str()));
            }
            schema
        };
        let forms = OneOfBuilder::new()
            .description(Some(
                "One token to sign: `claims`, a `payload`, or a `signingInput`.",
            ))
            .item(form("claims", &["payload", "signingInput"]))
            .item(form("payload", &["claims", "expiresIn", "signingInput"]))
            .item(form(
                "signingInput",
                &["claims", "expiresIn", "header", "keyHeaders", "payload"],
            ));
        Schema::OneOf(forms.build()).into()
    }
}

impl ToSchema for OneToken {
    fn name() -> Cow<'static, str> {
        SignRequest::name()
    }

    fn schemas(schemas: &mut Vec<(String, RefOr<Schema>)>) {
        SignRequest::schemas(schemas);
    }
}

fn items_schema() -> ArrayBuilder {
    let item = Ref::from_schema_name(SignRequest::name());
    ArrayBuilder::new()
        .items(item)
        .max_items(Some(MAX_BATCH))
        .description(Some("What to sign, in order."))
}

/// A token as it is copied from a header, a script or a mail: with a scheme, quotes or line breaks.
pub fn bare_token(pasted: &str) -> String {
    let mut token = text::trim_pasted(pasted.trim_end().trim_end_matches([',', ';']));
    for word in ["Authorization:", "Bearer "] {
        if let Some((start, rest)) = token.split_at_checked(word.len())
            && start.eq_ignore_ascii_case(word)
        {
            token = text::trim_pasted(rest);
        }
    }
    unescape_loosely(token).replace(text::is_blank, "")
}
