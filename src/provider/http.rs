//! What the providers with a REST API have in common.

use std::path::Path;
use std::sync::OnceLock;
use std::time::Duration;

use reqwest::header::HeaderValue;
use reqwest::{Client, ClientBuilder, Method, RequestBuilder, StatusCode};
use serde_json::Value;
use url::Url;

use super::backend::{Fault, FaultKind, Outcome};
use crate::crypto::KeySpec;
use crate::encoding::base64;
use crate::error::{Error, Result};
use crate::outbound::{Authorities, USER_AGENT, client_for, secure_url, with_causes};

const PASSING_STATUSES: [u16; 5] = [412, 500, 502, 503, 504];
const MAX_ANSWER_BYTES: usize = 4 << 20;
/// In characters. The rest of a provider's own message is left out.
const LONGEST_MESSAGE: usize = 400;
/// Short, since rotation waits this long for an answer that was lost.
const GENERATE_TIMEOUT: Duration = Duration::from_secs(8);
const LARGE_RSA_TIMEOUT: Duration = Duration::from_secs(90);
/// Below the idle limits of the usual load balancers.
const KEEP_IDLE_CONNECTIONS: Duration = Duration::from_secs(20);

/// A provider's URL, and the authorities that are trusted for it.
pub struct Endpoint {
    pub url: Url,
    /// From `ca_file`. `None` for the system's.
    pub authorities: Option<Authorities>,
    /// Made on first use, since reading the system's authorities is slow.
    client: OnceLock<Outcome<Client>>,
}

/// An answer, whatever its status. Not `Debug`: it can hold a key or a token.
pub struct Answer {
    pub status: StatusCode,
    /// Null if the body is not JSON.
    pub json: Value,
}

impl Endpoint {
    /// `setting` is the name that `url` has in the providers file.
    pub fn new(setting: &str, url: &str, ca_file: Option<&Path>) -> Result<Self> {
        let url =
            secure_url(url).map_err(|cause| Error::invalid(format!("'{setting}' {cause}")))?;
        let read = |path| {
            let file = std::fs::read(path).map_err(|error| error.to_string());
            let certificates = file.and_then(|file| Authorities::read(&file));
            certificates.map_err(|cause| Error::invalid(format!("'ca_file': {cause}")))
        };
        Ok(Self {
            url,
            authorities: ca_file.map(read).transpose()?,
            client: OnceLock::new(),
        })
    }

    /// `path` holds the segments after the endpoint's own, unescaped.
    pub fn request<'a>(
        &self,
        method: Method,
        path: impl IntoIterator<Item = &'a str>,
    ) -> Outcome<RequestBuilder> {
        let mut url = self.url.clone();
        if let Ok(mut segments) = url.path_segments_mut() {
            segments.pop_if_empty().extend(path);
        }
        let client = self.client.get_or_init(|| {
            let builder = client_for(&self.url);
            build(match self.authorities.clone() {
                Some(authorities) => trusting(authorities, builder)?,
                // Plain HTTP must work on a machine that has no certificate store.
                None if self.url.scheme() == "http" => builder.tls_certs_only([]),
                None => builder,
            })
        });
        Ok(client.as_ref().map_err(Fault::clone)?.request(method, url))
    }
}

/// Finishes a client for a provider, or for the service that gives its tokens.
pub fn build(builder: ClientBuilder) -> Outcome<Client> {
    let builder = builder
        .user_agent(USER_AGENT)
        .pool_idle_timeout(KEEP_IDLE_CONNECTIONS);
    builder.build().map_err(|error| {
        FaultKind::Unreachable.because(format!("cannot set up HTTPS: {}", with_causes(&error)))
    })
}

/// Makes a client trust these and no others.
pub fn trusting(authorities: Authorities, builder: ClientBuilder) -> Outcome<ClientBuilder> {
    authorities
        .give_to(builder)
        .map_err(|cause| FaultKind::Unreachable.because(format!("cannot set up HTTPS: {cause}")))
}

/// Sends a request, and reads all of its answer.
pub async fn send(request: RequestBuilder) -> Outcome<Answer> {
    let mut response = request.send().await.map_err(failed)?;
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(failed)? {
        body.extend_from_slice(&chunk);
        if body.len() > MAX_ANSWER_BYTES {
            return Err(FaultKind::Unknown.because("its answer is too large"));
        }
    }
    Ok(Answer {
        status: response.status(),
        json: serde_json::from_slice(&body).unwrap_or_default(),
    })
}

/// How long to wait for a new key.
pub fn generate_timeout(spec: KeySpec) -> Duration {
    if spec.is_slow_to_make() {
        LARGE_RSA_TIMEOUT
    } else {
        GENERATE_TIMEOUT
    }
}

/// The value of a header that holds a credential.
pub fn secret_header(value: &str) -> Outcome<HeaderValue> {
    let mut header = HeaderValue::from_str(value).map_err(|_| {
        FaultKind::WrongCredential.because("the token holds characters that no token has")
    })?;
    header.set_sensitive(true);
    Ok(header)
}

/// A member of an answer that is a string.
pub fn text<'a>(object: &'a Value, name: &str) -> Outcome<&'a str> {
    let text = object[name].as_str();
    text.ok_or_else(|| Fault::unexpected(&format!("'{name}'")))
}

/// A member of an answer that is base64, in either alphabet.
pub fn bytes(object: &Value, name: &str) -> Outcome<Vec<u8>> {
    let bytes = base64::decode_any(text(object, name)?);
    bytes.ok_or_else(|| Fault::unexpected(&format!("'{name}'")))
}

/// A provider's own message, on one short line, and without the `secrets` that it may have echoed.
pub fn fit_to_log(message: &str, secrets: &[&str]) -> String {
    let mut message = message.to_owned();
    for secret in secrets.iter().filter(|secret| !secret.is_empty()) {
        message = message.replace(secret, "(not shown)");
    }
    let words: Vec<_> = message.split_whitespace().collect();
    words.join(" ").chars().take(LONGEST_MESSAGE).collect()
}

impl Answer {
    /// What its status alone says of a failure.
    pub fn usual_fault_kind(&self) -> FaultKind {
        match self.status {
            StatusCode::UNAUTHORIZED => FaultKind::WrongCredential,
            StatusCode::FORBIDDEN => FaultKind::Denied,
            StatusCode::NOT_FOUND => FaultKind::NoSuchKey,
            StatusCode::TOO_MANY_REQUESTS => FaultKind::Throttled,
            // A 412 comes from a node that has not caught up with the others yet.
            StatusCode::SERVICE_UNAVAILABLE | StatusCode::PRECONDITION_FAILED => {
                FaultKind::Unreachable
            }
            status if status.is_client_error() => FaultKind::UnfitKey,
            status if status.is_redirection() => FaultKind::Unreachable,
            _ => FaultKind::Unknown,
        }
    }

    /// Passes on the provider's own `message`, as `fit_to_log` gives it.
    pub fn fault(&self, kind: FaultKind, message: &str, secrets: &[&str]) -> Fault {
        let message = if self.status.is_redirection() {
            "no redirect is followed, since it could take the credential to another host; set the \
             provider's URL to the active node, or to a load balancer that leads to it"
                .to_owned()
        } else {
            fit_to_log(message, secrets)
        };
        let cause = format!("it answered {}: {message}", self.status);
        let fault = kind.because(cause.trim_end_matches([':', ' ']));
        Fault {
            is_passing: PASSING_STATUSES.contains(&self.status.as_u16()) && !fault.is_of_the_key(),
            ..fault
        }
    }
}

fn failed(error: reqwest::Error) -> Fault {
    let kind = if error.is_connect() || error.is_builder() {
        FaultKind::Unreachable
    } else {
        FaultKind::Unknown
    };
    Fault {
        is_passing: !error.is_builder() && !error.is_timeout(),
        ..kind.because(with_causes(&error.without_url()))
    }
}
