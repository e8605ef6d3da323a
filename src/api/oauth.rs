//! The token endpoint's form and responses, as RFC 6749 has them for the `client_credentials` grant.

use percent_encoding::percent_decode_str;
use serde::Serialize;
use serde_json::{Number, Value};
use utoipa::ToSchema;

use super::token::Signed;
use crate::access::Wanted;
use crate::encoding::base64;
use crate::encoding::json::RawObject;
use crate::error::{Code, Error, Result};

/// The only grant.
pub const CLIENT_CREDENTIALS: &str = "client_credentials";
/// RFC 7523.
const JWT_BEARER: &str = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";
/// The parameters that carry a credential.
pub const SECRET_PARAMETERS: [&str; 2] = ["client_secret", "client_assertion"];

/// A request for a token. A parameter without a value counts as absent, and unknown ones are ignored.
// Not `Debug`: it holds a credential.
#[derive(Default, ToSchema)]
pub struct TokenForm {
    /// Always `client_credentials`.
    #[schema(value_type = String)]
    grant_type: Option<String>,
    /// It is not checked, and does not reach the token.
    client_id: Option<String>,
    /// An access key, or a workload's token.
    pub client_secret: Option<String>,
    /// A workload's token.
    pub client_assertion: Option<String>,
    /// With `client_assertion`: `urn:ietf:params:oauth:client-assertion-type:jwt-bearer`.
    client_assertion_type: Option<String>,
    /// Words with spaces between them, for the claim `scope`.
    scope: Option<String>,
    /// For the claim `aud`. It may repeat, and may also be sent as `resource`.
    #[schema(required = false)]
    audience: Vec<String>,
}

/// A token for a client.
#[derive(Serialize, ToSchema)]
pub struct AccessToken {
    /// A JWT.
    access_token: String,
    /// Always `Bearer`.
    token_type: &'static str,
    /// Its lifetime, in seconds.
    expires_in: i64,
    /// Its `scope`, if it has one.
    #[serde(skip_serializing_if = "Option::is_none")]
    scope: Option<String>,
}

/// Why the token endpoint gave no token.
#[derive(Serialize, ToSchema)]
pub struct OAuthError {
    /// One of RFC 6749's codes, or RFC 8707's `invalid_target`.
    error: &'static str,
    /// The cause, and what to change.
    error_description: String,
}

impl TokenForm {
    /// Reads `application/x-www-form-urlencoded` text.
    pub fn parse(text: &str) -> Result<Self> {
        let text = text.trim();
        if text.starts_with('{') {
            return Err(Error::invalid(
                "the body is JSON; send a form, such as grant_type=client_credentials",
            ));
        }
        let mut form = Self::default();
        for (name, value) in text.split('&').filter_map(|pair| pair.split_once('=')) {
            form.add(form_decode(name).unwrap_or_default().trim(), value)?;
        }
        form.check()?;
        Ok(form)
    }

    /// What the client asks to have in its token.
    pub fn wanted(&self) -> Wanted {
        Wanted::new(self.scope.as_deref().unwrap_or_default(), &self.audience)
    }

    fn add(&mut self, name: &str, encoded: &str) -> Result<()> {
        let single = match name {
            "grant_type" => Some(&mut self.grant_type),
            "client_id" => Some(&mut self.client_id),
            "client_secret" => Some(&mut self.client_secret),
            "client_assertion" => Some(&mut self.client_assertion),
            "client_assertion_type" => Some(&mut self.client_assertion_type),
            "scope" => Some(&mut self.scope),
            "audience" | "resource" => None,
            _ => return Ok(()),
        };
        // It is not checked, so it may be in any encoding.
        let value = form_decode(encoded)
            .or_else(|| (name == "client_id").then(|| encoded.to_owned()))
            .ok_or_else(|| Error::invalid(format!("'{name}' is not UTF-8; encode it as that")))?;
        let value = value.trim().to_owned();
        match single {
            _ if value.is_empty() => {}
            None => self.audience.push(value),
            Some(Some(_)) => {
                return Err(Error::invalid(format!(
                    "'{name}' is repeated; send it once"
                )));
            }
            Some(unset) => *unset = Some(value),
        }
        Ok(())
    }

    fn check(&self) -> Result<()> {
        let remedy = format!("send grant_type={CLIENT_CREDENTIALS} in a form in the body");
        match self.grant_type.as_deref() {
            Some(CLIENT_CREDENTIALS) => {}
            Some(_) => {
                return Err(Code::UnsupportedGrantType
                    .because(format!("there is only one grant; {remedy}")));
            }
            None => return Err(Error::invalid(format!("'grant_type' is missing; {remedy}"))),
        }
        if self.client_assertion.is_some()
            && self.client_assertion_type.as_deref() != Some(JWT_BEARER)
        {
            return Err(Error::invalid(format!(
                "with 'client_assertion', send client_assertion_type={JWT_BEARER}"
            )));
        }
        Ok(())
    }
}

/// `None` unless it stands for UTF-8.
pub fn form_decode(encoded: &str) -> Option<String> {
    let with_spaces = encoded.replace('+', " ");
    let decoded = percent_decode_str(&with_spaces).decode_utf8().ok()?;
    Some(decoded.into_owned())
}

impl AccessToken {
    /// Reads the scope from the token, since limits may have set it.
    pub fn new(signed: Signed, now: i64) -> Self {
        let payload = signed.token.split('.').nth(1).and_then(base64::decode_url);
        let payload = String::from_utf8(payload.unwrap_or_default()).unwrap_or_default();
        let claims = RawObject::parse_with_repeats(&payload).unwrap_or_default();
        // A second may have begun since it was signed. An `iat` that is further back was set by limits.
        let start = claims
            .get_as("iat")
            .filter(|iat| *iat == now - 1)
            .unwrap_or(now);
        let scope = match claims.get_as("scope") {
            Some(Value::String(scope)) => Some(scope),
            Some(Value::Array(words)) => {
                Some(Vec::from_iter(words.iter().filter_map(Value::as_str)).join(" "))
            }
            _ => None,
        };
        let exp = signed
            .exp
            .as_ref()
            .and_then(Number::as_f64)
            .unwrap_or_default();
        Self {
            access_token: signed.token,
            token_type: "Bearer",
            expires_in: (exp as i64).saturating_sub(start).max(0),
            scope,
        }
    }
}

impl OAuthError {
    /// Every `error` but `server_error`.
    pub const CODES: [&str; 7] = [
        "invalid_request",
        "unsupported_grant_type",
        "invalid_scope",
        "invalid_target",
        "unauthorized_client",
        "invalid_client",
        "temporarily_unavailable",
    ];

    /// With its HTTP status.
    pub fn new(error: &Error) -> (Self, u16) {
        use Code::*;
        let (name, status) = match error.code {
            UnsupportedGrantType | InvalidScope | InvalidTarget => error.code.name_and_status(),
            ClaimNotAllowed | WrongUse | NoPrivateKey | WeakKey | UnsupportedKey => {
                ("unauthorized_client", 400)
            }
            Unauthenticated | Forbidden | KeysetNotFound | KeysetIsBackup => {
                ("invalid_client", 401)
            }
            Busy | RateLimited => ("temporarily_unavailable", 429),
            Unavailable | ProviderUnavailable | NoActiveKey => ("temporarily_unavailable", 503),
            Internal | OutcomeUnknown => ("server_error", 500),
            MethodNotAllowed => ("invalid_request", 405),
            _ => ("invalid_request", 400),
        };
        // RFC 6749, 5.2 allows printable ASCII, but for the quote and the backslash.
        let allowed = |c| match c {
            '"' => '\'',
            ' '..='~' if c != '\\' => c,
            _ => '?',
        };
        let error_description = error
            .message
            .replace('…', "...")
            .chars()
            .map(allowed)
            .collect();
        (
            Self {
                error: name,
                error_description,
            },
            status,
        )
    }
}
