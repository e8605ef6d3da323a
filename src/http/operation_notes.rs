//! What the OpenAPI document says of each operation in words: its credential, its errors and an
//! example. They follow from the route, so they cannot go out of date.

use super::route::{Endpoint, Handler, Place, Route};
use crate::access::{Operation, Target};
use crate::api::oauth::{CLIENT_CREDENTIALS, OAuthError};
use crate::error::Code;

/// In Markdown.
pub fn description(endpoint: &Endpoint, error_codes: &[&str]) -> String {
    let errors = if error_codes.is_empty() {
        "none".to_owned()
    } else {
        format!("`{}`", error_codes.join("`, `"))
    };
    format!(
        "{}\n\n**Credential:** {}.\n\n**Errors:** {errors}.\n\n```sh\n{}\n```",
        endpoint.description,
        endpoint.operation.callers_in_words(),
        example(endpoint)
    )
}

/// By status. Any call can also fail with `internal`.
pub fn error_codes(route: &Route, takes_a_body: bool) -> Vec<&'static str> {
    use Code::*;
    if route.is_oauth() {
        return OAuthError::CODES.to_vec();
    }
    let endpoint = &route.endpoint;
    let closed = Target {
        jwks_needs_key: true,
        ..Target::default()
    };
    let has_a_keyset = endpoint.path.contains("{id}");
    let is_public = endpoint.operation.is_anonymous(Target::default());
    let is_management = matches!(route.handler, Handler::WithBody(Place::Background, _));
    let by_its_sort: [(bool, &[Code]); 7] = [
        (
            !endpoint.operation.is_anonymous(closed),
            &[InvalidRequest, Unauthenticated, Forbidden, Unavailable],
        ),
        (has_a_keyset, &[KeysetNotFound]),
        (
            has_a_keyset && !endpoint.takes_bak && !is_public,
            &[KeysetIsBackup],
        ),
        (endpoint.path.contains("{kid}"), &[KeyNotFound]),
        (
            takes_a_body,
            &[LimitExceeded, RequestTimeout, TooLarge, Busy],
        ),
        (endpoint.changes_a_keyset, &[PreconditionFailed, Busy]),
        (is_management && endpoint.method != "GET", &[OutcomeUnknown]),
    ];
    let applying = by_its_sort.into_iter().filter(|(applies, _)| *applies);
    let mut codes: Vec<_> = applying
        .flat_map(|(_, codes)| codes)
        .chain(&endpoint.own_errors)
        .map(|code| code.name_and_status())
        .collect();
    codes.sort_by_key(|(name, status)| (*status, *name));
    codes.dedup();
    codes.into_iter().map(|(name, _)| name).collect()
}

/// A command that works as it is copied. It names no keyset or credential that an installation comes with.
fn example(endpoint: &Endpoint) -> String {
    let mut path = endpoint.path.replace("{id}/restore", "example.bak/restore");
    for (parameter, value) in [
        ("{id}", "example"),
        ("{name}", "example"),
        ("{kid}", "$KID"),
        ("{accessKeyId}", "$ID"),
    ] {
        path = path.replace(parameter, value);
    }
    let mut command = "curl".to_owned();
    if endpoint.method != "GET" {
        command += &format!(" -X {}", endpoint.method);
    }
    if !endpoint.operation.is_anonymous(Target::default()) {
        command += r#" -H "api-key: $KEY""#;
    }
    command += &format!(r#" "$URL{path}""#);
    if endpoint.operation == Operation::Token {
        command += &format!(" \\\n  -d 'grant_type={CLIENT_CREDENTIALS}'");
    } else if let Some(body) = &endpoint.example {
        let file = match endpoint.operation {
            Operation::UploadCertificate | Operation::SetCertificate => "certificate.pem",
            _ => "signing.pfx",
        };
        // The shell fills in what the example cuts short.
        let body = body
            .to_string()
            .replace("MII…", &format!(r#"'"$(base64 <{file} | tr -d '\n')"'"#))
            .replace("eyJ…", r#"'"$TOKEN"'"#);
        command += &format!(" \\\n  -d '{body}'");
    }
    command
}
