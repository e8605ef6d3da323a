//! Where in a request its credential is.

use actix_web::HttpRequest;
use actix_web::http::Method;
use actix_web::http::header::{AUTHORIZATION, HeaderName};

use super::query::{API_KEY_PARAMETER, Query};

use crate::api::oauth::{SECRET_PARAMETERS, TokenForm, form_decode};
use crate::crypto::jws::looks_like_a_jwt;
use crate::encoding::base64;
use crate::error::{Code, Error, Result};
use crate::service::{Authenticator, Credential};

const API_KEY: HeaderName = HeaderName::from_static("api-key");

/// By the `api-key` header, else `Authorization`, else `?api-key=`.
pub fn find<'a>(
    auth: &Authenticator,
    request: &'a HttpRequest,
    query: &'a Query,
) -> Result<Credential<'a>> {
    let in_url = key_in_url(auth, request, query)?;
    in_usual_headers(request)
        .or(in_url.map(Credential::Key))
        .ok_or_else(|| {
            Code::Unauthenticated.because(
                "this call needs a credential; send 'api-key: …' or 'Authorization: Bearer …'",
            )
        })
}

/// URLs end up in logs. A stronger key there fails even beside a good header, so that it is
/// noticed.
fn key_in_url<'a>(
    auth: &Authenticator,
    request: &HttpRequest,
    query: &'a Query,
) -> Result<Option<&'a [u8]>> {
    let is_read = matches!(*request.method(), Method::GET | Method::HEAD);
    let mut found = None;
    for key in query.all(API_KEY_PARAMETER).map(str::as_bytes) {
        if !is_read || !auth.is_query_key(key) {
            return Err(Code::Forbidden.because(
                "only a valid query key works as ?api-key=, and only on GET; send others in the \
                 api-key header",
            ));
        }
        found = Some(key);
    }
    Ok(found)
}

/// The one credential of a request to the token endpoint, wherever its client puts it.
pub fn of_a_client(request: &HttpRequest, query: &Query, form: &TokenForm) -> Result<String> {
    for name in SECRET_PARAMETERS.into_iter().chain([API_KEY_PARAMETER]) {
        if query.all(name).any(|value| !value.is_empty()) {
            return Err(Error::invalid(format!(
                "'{name}' is in the URL, which ends up in logs; replace the secret, and send the new one in the body"
            )));
        }
    }
    let in_headers = in_usual_headers(request)
        .map(|(Credential::Key(it) | Credential::Bearer(it))| String::from_utf8_lossy(it));
    let password = authorization(request, "Basic")
        .map(basic_password)
        .transpose()?;
    let all = [
        in_headers.as_deref(),
        password.as_deref(),
        form.client_secret.as_deref(),
        form.client_assertion.as_deref(),
    ];
    let mut sent = all
        .into_iter()
        .flatten()
        .map(str::trim)
        .filter(|it| !it.is_empty());
    let credential = sent.next().ok_or_else(|| {
        Code::Unauthenticated.because(
            "there is no credential; send an access key or a workload's token as the client secret",
        )
    })?;
    if sent.any(|other| other != credential) {
        return Err(Error::invalid(
            "the request has two credentials that differ; send one",
        ));
    }
    if form.client_assertion.is_some() && !looks_like_a_jwt(credential.as_bytes()) {
        return Err(Code::Unauthenticated.because(
            "'client_assertion' must be a workload's token; send an access key as 'client_secret'",
        ));
    }
    Ok(credential.to_owned())
}

/// The token endpoint's `WWW-Authenticate`, in the scheme that the client used (RFC 6749, 5.2).
pub fn challenge(request: &HttpRequest) -> &'static str {
    match authorization(request, "Bearer") {
        Some(_) => "Bearer",
        None => r#"Basic realm="policy-keys""#,
    }
}

fn in_usual_headers(request: &HttpRequest) -> Option<Credential<'_>> {
    match request.headers().get(API_KEY).filter(|key| !key.is_empty()) {
        Some(key) => Some(Credential::Key(key.as_bytes())),
        None => authorization(request, "Bearer").map(Credential::Bearer),
    }
}

/// What follows `scheme` in the header `Authorization`.
fn authorization<'a>(request: &'a HttpRequest, scheme: &str) -> Option<&'a [u8]> {
    let header = request.headers().get(AUTHORIZATION)?.as_bytes();
    let (sent, rest) = header.split_at_checked(scheme.len())?;
    let value = rest.strip_prefix(b" ")?.trim_ascii();
    sent.eq_ignore_ascii_case(scheme.as_bytes())
        .then_some(value)
}

/// An OAuth client form-encodes it first (RFC 6749, 2.3.1).
fn basic_password(encoded: &[u8]) -> Result<String> {
    let read = || {
        let pair = base64::decode_any(str::from_utf8(encoded).ok()?)?;
        // A client id that was not encoded may hold colons, and a credential has none.
        form_decode(String::from_utf8_lossy(&pair).rsplit_once(':')?.1)
    };
    read().ok_or_else(|| {
        Code::Unauthenticated.because(
            "'Authorization: Basic' must hold the base64 of a client id, a colon and the secret",
        )
    })
}
