//! What relying parties and probes fetch.

use actix_web::HttpRequest;
use actix_web::http::StatusCode;
use actix_web::http::header::{ACCESS_CONTROL_ALLOW_ORIGIN, CACHE_CONTROL, ETAG, IF_NONE_MATCH};
use serde_json::json;

use super::reply::{JSON, Reply, entity_tags};
use super::routes::Matched;
use super::{App, console, openapi};
use crate::access::Operation;
use crate::error::{Code, Result};
use crate::keyset::{JwksAccess, KeysetName};
use crate::service::{Document, Snapshot};

pub fn answer(
    app: &App,
    snapshot: &Snapshot,
    request: &HttpRequest,
    route: &Matched,
) -> Result<Reply> {
    match route.operation {
        Operation::Health => Ok(Reply::json(&json!({ "status": "ok" }))),
        Operation::Ready => app
            .service
            .check_fresh()
            .map(|()| Reply::json(&json!({ "status": "ok" }))),
        Operation::OpenApi => Ok(Reply::new(JSON, openapi::document())),
        Operation::Console => console::file(&route.item, request.uri().path()),
        _ => published(app, snapshot, request, route),
    }
}

fn published(
    app: &App,
    snapshot: &Snapshot,
    request: &HttpRequest,
    route: &Matched,
) -> Result<Reply> {
    // Decided by the name alone, so that nobody learns which backups exist.
    if route.keyset.contains('.') && KeysetName::parse(&route.keyset).is_some() {
        return Err(Code::KeysetNotFound.because("a backup publishes nothing; restore it first"));
    }
    let loaded = snapshot.live(&route.keyset)?;
    let Document { body, etag } =
        loaded.with_prebuilt(app.service.now(), app.service.public_url(), |prebuilt| {
            if route.operation == Operation::Discovery {
                prebuilt.discovery.clone()
            } else {
                prebuilt.jwks.clone()
            }
        });
    let mut cached = request
        .headers()
        .get_all(IF_NONE_MATCH)
        .filter_map(|value| value.to_str().ok())
        .flat_map(entity_tags);
    let is_cached = cached.any(|tag| tag == "*" || tag.as_bytes() == &etag[1..etag.len() - 1]);
    let cache_control = match loaded.record.keyset.settings.jwks_access {
        JwksAccess::Anonymous => "public, max-age=30",
        JwksAccess::Key => "private, max-age=30",
    };
    let reply = if is_cached {
        Reply::empty(StatusCode::NOT_MODIFIED)
    } else {
        Reply::new(JSON, body)
    };
    Ok(reply
        .with(ETAG, etag)
        .with_static(CACHE_CONTROL, cache_control)
        .with_static(ACCESS_CONTROL_ALLOW_ORIGIN, "*"))
}
