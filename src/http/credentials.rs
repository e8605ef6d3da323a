//! Where in a request its credential is.

use std::sync::Arc;

use actix_web::HttpRequest;
use actix_web::http::Method;
use actix_web::http::header::{AUTHORIZATION, HeaderName};

use super::query::Query;
use crate::access::{Caller, Role};
use crate::error::{Code, Result};
use crate::service::Service;

const API_KEY: HeaderName = HeaderName::from_static("api-key");

/// By the `api-key` header, else `Authorization`, else `?api-key=`.
pub async fn authenticate(
    service: &Service,
    request: &HttpRequest,
    query: &Query,
) -> Result<Arc<Caller>> {
    let from_url = caller_in_url(service, request, query)?;
    let headers = request.headers();
    if let Some(key) = headers.get(API_KEY).filter(|key| !key.is_empty()) {
        return service.caller_with_key(key.as_bytes());
    }
    if let Some(credential) = headers
        .get(AUTHORIZATION)
        .and_then(|value| bearer(value.as_bytes()))
    {
        return service.caller_with_bearer(credential).await;
    }
    from_url.ok_or_else(|| {
        Code::Unauthenticated
            .because("this call needs a credential; send 'api-key: …' or 'Authorization: Bearer …'")
    })
}

/// URLs end up in logs. A stronger key there fails even beside a good header, so that it is
/// noticed.
fn caller_in_url(
    service: &Service,
    request: &HttpRequest,
    query: &Query,
) -> Result<Option<Arc<Caller>>> {
    let is_read = matches!(*request.method(), Method::GET | Method::HEAD);
    let mut found = None;
    for key in query.all("api-key") {
        match service.caller_with_key(key.as_bytes()) {
            Ok(caller) if is_read && caller.roles == [Role::Query] => found = Some(caller),
            _ => {
                return Err(Code::Forbidden.because(
                    "only a valid query key works as ?api-key=, and only on GET; send others in \
                     the api-key header",
                ));
            }
        }
    }
    Ok(found)
}

fn bearer(authorization: &[u8]) -> Option<&[u8]> {
    let (scheme, value) = authorization.split_at_checked("Bearer ".len())?;
    scheme
        .eq_ignore_ascii_case(b"Bearer ")
        .then(|| value.trim_ascii())
}
