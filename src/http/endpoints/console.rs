//! The console's files, which are built into the binary.

use actix_web::http::StatusCode;
use actix_web::http::header::{ACCEPT, CONTENT_SECURITY_POLICY, LOCATION, REFERRER_POLICY};

use crate::access::Operation;
use crate::api::schema::Components;
use crate::error::{Code, Result};
use crate::http::answer::{Answer, Response};
use crate::http::app::Lookup;
use crate::http::reply::Reply;
use crate::http::route::{Endpoint, Route};
use crate::http::router::NO_SUCH_ROUTE;
use crate::warning::Warning;

/// Trusted Types with no policy makes the browser refuse to turn any string into markup.
const CSP: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
                   base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
                   require-trusted-types-for 'script'; trusted-types 'none'; connect-src 'self'";

macro_rules! embed {
    ($($name:literal),+ $(,)?) => {
        &[$(($name, include_str!(concat!("../../console/", $name)))),+]
    };
}

const FILES: &[(&str, &str)] = embed![
    "access-key-dialogs.js",
    "access-keys.js",
    "add-key.js",
    "api.js",
    "audit.js",
    "consent.js",
    "console.css",
    "deleted-keysets.js",
    "dialog.js",
    "dom.js",
    "fields.js",
    "follow.js",
    "health.js",
    "icon.svg",
    "index.html",
    "inspect.js",
    "jwt.js",
    "key-dialogs.js",
    "key-types.js",
    "key.js",
    "keyset-dialogs.js",
    "keyset-guard.js",
    "keyset.js",
    "keysets.js",
    "limits.js",
    "main.js",
    "providers.js",
    "reference.html",
    "reference.js",
    "role-field.js",
    "roles.js",
    "sign-in.js",
    "sso.js",
    "time.js",
    "timeline.js",
    "trial.js",
    "trust-rule-dialogs.js",
    "trust-rules.js",
    "wording.js"
];

pub fn routes() -> Vec<Route> {
    vec![
        Endpoint::new("GET", "/", Operation::Console).answered_from_memory(root),
        Endpoint::new("GET", "/console", Operation::Console).answered_from_memory(index),
        Endpoint::new("GET", "/console/{file}", Operation::Console).answered_from_memory(file),
    ]
}

/// A program that asks for the root has the wrong URL, and a page would only hide that.
fn root(lookup: &Lookup<'_>) -> Result<File> {
    let accept = lookup.request.headers().get(ACCEPT);
    let accept = accept.and_then(|value| value.to_str().ok());
    if !accept.is_some_and(|types| types.contains("text/html")) {
        return Err(Code::NotFound.because(NO_SUCH_ROUTE));
    }
    // An issuer sends people back here, with the outcome of their sign-in in the query.
    let location = match lookup.request.query_string() {
        "" => "console/".to_owned(),
        query => format!("console/?{query}"),
    };
    Ok(File(
        Reply::empty(StatusCode::FOUND).with(LOCATION, location),
    ))
}

fn index(lookup: &Lookup<'_>) -> Result<File> {
    // The page names its files and the API by relative URLs, so it works behind a path prefix too.
    if !lookup.request.uri().path().ends_with('/') {
        let redirect = Reply::empty(StatusCode::PERMANENT_REDIRECT);
        return Ok(File(redirect.with_static(LOCATION, "console/")));
    }
    File::named(lookup, "index.html")
}

fn file(lookup: &Lookup<'_>) -> Result<File> {
    File::named(lookup, &lookup.address.item)
}

struct File(Reply);

impl File {
    fn named(lookup: &Lookup<'_>, wanted: &str) -> Result<Self> {
        let found = FILES.iter().find(|(name, _)| *name == wanted);
        let (name, content) =
            found.ok_or_else(|| Code::NotFound.because("the console has no such file"))?;
        let content_type = match name.rsplit('.').next() {
            Some("js") => "text/javascript; charset=utf-8",
            Some("css") => "text/css; charset=utf-8",
            Some("svg") => "image/svg+xml",
            _ => "text/html; charset=utf-8",
        };
        let reply = match lookup
            .app
            .service
            .auth
            .sso
            .as_ref()
            .filter(|_| *name == "index.html")
        {
            Some(sso) => Reply::new(
                content_type,
                content.replace(r#"data-sso="off""#, r#"data-sso="on""#),
            )
            .with(CONTENT_SECURITY_POLICY, format!("{CSP} {}", sso.origins())),
            None => Reply::new(content_type, *content).with_static(CONTENT_SECURITY_POLICY, CSP),
        };
        let reply = reply.with_static(REFERRER_POLICY, "no-referrer");
        Ok(Self(reply))
    }
}

impl Answer for File {
    fn into_reply(self, _: Vec<Warning>) -> Reply {
        self.0
    }

    fn describe(_: &mut Components) -> Response {
        Response::text("text/html")
    }
}
