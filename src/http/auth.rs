//! Finding out who is calling, and asking the policy whether they may.

use std::sync::Arc;

use actix_web::HttpRequest;
use actix_web::http::Method;
use actix_web::http::header::{AUTHORIZATION, HeaderName};

use super::App;
use super::query::Query;
use super::routes::Matched;
use crate::access::{Caller, Role, Target};
use crate::error::{Code, Error, Result};
use crate::keyset::JwksAccess;
use crate::service::Snapshot;

const API_KEY: HeaderName = HeaderName::from_static("api-key");

pub fn target<'a>(snapshot: &Snapshot, route: &'a Matched) -> Target<'a> {
    let live = snapshot
        .find(&route.keyset)
        .filter(|loaded| !loaded.record.name.is_bak());
    let keyset = live.map(|loaded| &loaded.record.keyset);
    Target {
        keyset: &route.keyset,
        jwks_needs_key: keyset.is_some_and(|keyset| keyset.settings.jwks_access == JwksAccess::Key),
        hides_public_keys: keyset.is_some_and(|keyset| keyset.hides_public_keys()),
    }
}

pub async fn authenticate(app: &App, request: &HttpRequest, query: &Query) -> Result<Arc<Caller>> {
    // URLs end up in logs. A stronger key there fails even beside a good header, so that it is noticed.
    let mut from_url = None;
    for key in query.all("api-key") {
        let allowed = |caller: &Arc<Caller>| {
            caller.roles == [Role::Query] && matches!(*request.method(), Method::GET | Method::HEAD)
        };
        let refused = || {
            Code::Forbidden.because(
                "only a valid query key works as ?api-key=, and only on GET; send others in the api-key header",
            )
        };
        from_url = Some(
            by_access_key(app, key.as_bytes())
                .ok()
                .filter(allowed)
                .ok_or_else(refused)?,
        );
    }
    let headers = request.headers();
    if let Some(key) = headers.get(API_KEY).filter(|key| !key.is_empty()) {
        return by_access_key(app, key.as_bytes());
    }
    match (
        headers
            .get(AUTHORIZATION)
            .and_then(|value| bearer(value.as_bytes())),
        &app.issuer,
    ) {
        (Some(token), Some(issuer)) if is_shaped_like_a_jwt(token) => {
            // Boxed, so that this rare path does not make every request's future large.
            Box::pin(issuer.authenticate(&String::from_utf8_lossy(token), &app.service))
                .await
                .map(Arc::new)
        }
        (Some(token), None) if is_shaped_like_a_jwt(token) => Err(Code::Unauthenticated
            .because("this service has no --oidc-issuer, so it takes no JWTs; send an access key")),
        (Some(key), _) => by_access_key(app, key),
        (None, _) => from_url.ok_or_else(|| {
            Code::Unauthenticated.because(
                "this call needs a credential; send 'api-key: …' or 'Authorization: Bearer …'",
            )
        }),
    }
}

/// The same for a wrong key and for a good one in the wrong place, whether or not the keyset exists.
pub fn forbidden() -> Error {
    Code::Forbidden
        .because("the credential is wrong, or may not make this call; check which kind of key or role the call needs")
}

fn by_access_key(app: &App, key: &[u8]) -> Result<Arc<Caller>> {
    if app.api_keys_disabled {
        return Err(Code::Forbidden
            .because("access keys are disabled on this service; send a bearer token with a role"));
    }
    app.service
        .snapshot()
        .caller(key)
        .cloned()
        .ok_or_else(forbidden)
}

fn bearer(authorization: &[u8]) -> Option<&[u8]> {
    let (scheme, value) = authorization.split_at_checked("Bearer ".len())?;
    scheme
        .eq_ignore_ascii_case(b"Bearer ")
        .then(|| value.trim_ascii())
}

fn is_shaped_like_a_jwt(value: &[u8]) -> bool {
    value.iter().filter(|byte| **byte == b'.').count() == 2
        && value
            .iter()
            .all(|byte| byte.is_ascii_alphanumeric() || b".-_=".contains(byte))
}
