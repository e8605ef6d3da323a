//! The console's files, which are built into the binary.

use actix_web::http::StatusCode;
use actix_web::http::header::{
    CONTENT_SECURITY_POLICY, LOCATION, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
};

use super::reply::Reply;
use crate::error::{Code, Result};

/// Trusted Types with no policy makes the browser refuse to turn any string into markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'";

macro_rules! embed {
    ($($name:literal),+ $(,)?) => { &[$(($name, include_str!(concat!("../console/", $name)))),+] };
}

const FILES: &[(&str, &str)] = embed![
    "index.html",
    "console.css",
    "icon.svg",
    "access-keys.js",
    "api.js",
    "audit.js",
    "certificate.js",
    "dialog.js",
    "dom.js",
    "key-dialogs.js",
    "keyset-dialogs.js",
    "keyset.js",
    "keysets.js",
    "main.js",
    "sign-in.js",
    "time.js",
    "timeline.js",
    "trial.js"
];

pub fn file(name: &str, path: &str) -> Result<Reply> {
    // The page names its files and the API by relative URLs, so it works behind a path prefix too.
    if name.is_empty() && !path.ends_with('/') {
        return Ok(Reply::empty(StatusCode::PERMANENT_REDIRECT).with_static(LOCATION, "console/"));
    }
    let wanted = if name.is_empty() { "index.html" } else { name };
    let (name, content) = FILES
        .iter()
        .find(|(name, _)| *name == wanted)
        .ok_or_else(|| Code::NotFound.because("the console has no such file"))?;
    let content_type = match name.rsplit('.').next() {
        Some("js") => "text/javascript; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/html; charset=utf-8",
    };
    Ok(Reply::new(content_type, *content)
        .with_static(CONTENT_SECURITY_POLICY, POLICY)
        .with_static(X_CONTENT_TYPE_OPTIONS, "nosniff")
        .with_static(REFERRER_POLICY, "no-referrer"))
}
