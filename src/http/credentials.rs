//! Where in a request its credential is.

use actix_web::HttpRequest;
use actix_web::http::Method;
use actix_web::http::header::{AUTHORIZATION, HeaderName};

use super::query::{API_KEY_PARAMETER, Query};

use crate::error::{Code, Result};
use crate::service::{Authenticator, Credential};

const API_KEY: HeaderName = HeaderName::from_static("api-key");

/// By the `api-key` header, else `Authorization`, else `?api-key=`.
pub fn find<'a>(
    auth: &Authenticator,
    request: &'a HttpRequest,
    query: &'a Query,
) -> Result<Credential<'a>> {
    let in_url = key_in_url(auth, request, query)?;
    let headers = request.headers();
    if let Some(key) = headers.get(API_KEY).filter(|key| !key.is_empty()) {
        return Ok(Credential::Key(key.as_bytes()));
    }
    if let Some(credential) = headers
        .get(AUTHORIZATION)
        .and_then(|value| bearer(value.as_bytes()))
    {
        return Ok(Credential::Bearer(credential));
    }
    in_url.map(Credential::Key).ok_or_else(|| {
        Code::Unauthenticated
            .because("this call needs a credential; send 'api-key: …' or 'Authorization: Bearer …'")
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

fn bearer(authorization: &[u8]) -> Option<&[u8]> {
    let (scheme, value) = authorization.split_at_checked("Bearer ".len())?;
    scheme
        .eq_ignore_ascii_case(b"Bearer ")
        .then(|| value.trim_ascii())
}
