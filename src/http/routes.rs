//! Every route there is. The dispatcher, the OpenAPI document and the access test all read this table.

use std::borrow::Cow;
use std::sync::LazyLock;

use percent_encoding::percent_decode_str;

use super::graph;
use crate::access::Operation::{self, *};
use crate::service::DEFAULT;

pub struct Route {
    pub method: &'static str,
    /// `{id}` is a keyset. Any other parameter is the item within it, or within the collection.
    pub path: &'static str,
    pub operation: Operation,
    pub dialects: &'static [Dialect],
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Dialect {
    Native,
    Graph,
}

const NATIVE: &[Dialect] = &[Dialect::Native];
const GRAPH: &[Dialect] = &[Dialect::Graph];
const BOTH: &[Dialect] = &[Dialect::Native, Dialect::Graph];

const fn route(
    method: &'static str,
    path: &'static str,
    operation: Operation,
    dialects: &'static [Dialect],
) -> Route {
    Route {
        method,
        path,
        operation,
        dialects,
    }
}

/// The first match counts, and the busiest routes come first.
#[rustfmt::skip]
pub const ROUTES: &[Route] = &[
    route("GET",    "/oidc/{id}/.well-known/jwks.json",            Jwks,                NATIVE),
    route("GET",    "/oidc/{id}/.well-known/openid-configuration", Discovery,           NATIVE),
    route("GET",    "/.well-known/jwks.json",                      DefaultJwks,         NATIVE),
    route("POST",   "/v1/keysets/{id}/sign",                       Sign,                NATIVE),
    route("GET",    "/v1/keysets/{id}/getActiveKey",               GetActiveKey,        BOTH),
    route("POST",   "/v1/keysets/{id}/signBatch",                  SignBatch,           NATIVE),
    route("POST",   "/v1/keysets/{id}/verify",                     Verify,              NATIVE),
    route("POST",   "/v1/keysets/{id}/encrypt",                    Encrypt,             NATIVE),
    route("POST",   "/v1/keysets/{id}/decrypt",                    Decrypt,             NATIVE),
    route("POST",   "/v1/keysets/{id}/exportActiveKey",            ExportActiveKey,     NATIVE),
    route("GET",    "/v1/keysets",                                 ListKeysets,         BOTH),
    route("POST",   "/v1/keysets",                                 CreateKeyset,        BOTH),
    route("GET",    "/v1/keysets/$count",                          CountKeysets,        GRAPH),
    route("GET",    "/v1/keysets/{id}",                            GetKeyset,           BOTH),
    route("PUT",    "/v1/keysets/{id}",                            ReplaceKeyset,       BOTH),
    route("PATCH",  "/v1/keysets/{id}",                            UpdateKeyset,        BOTH),
    route("DELETE", "/v1/keysets/{id}",                            DeleteKeyset,        BOTH),
    route("POST",   "/v1/keysets/{id}/restore",                    RestoreKeyset,       BOTH),
    route("POST",   "/v1/keysets/{id}/generateKey",                GenerateKey,         BOTH),
    route("POST",   "/v1/keysets/{id}/uploadSecret",               UploadSecret,        BOTH),
    route("POST",   "/v1/keysets/{id}/uploadPkcs12",               UploadPkcs12,        BOTH),
    route("POST",   "/v1/keysets/{id}/uploadCertificate",          UploadCertificate,   BOTH),
    route("POST",   "/v1/keysets/{id}/importKey",                  ImportKey,           BOTH),
    route("GET",    "/v1/keysets/{id}/keys",                       ListKeys,            BOTH),
    route("GET",    "/v1/keysets/{id}/keys/$count",                CountKeys,           GRAPH),
    route("GET",    "/v1/keysets/{id}/keys/{kid}",                 GetKey,              BOTH),
    route("PATCH",  "/v1/keysets/{id}/keys/{kid}",                 UpdateKey,           BOTH),
    route("POST",   "/v1/keysets/{id}/rotate",                     Rotate,              BOTH),
    route("GET",    "/v1/keysets/{id}/status",                     Status,              BOTH),
    route("GET",    "/v1/keysets/{id}/access-keys/{name}",         GetKeysetAccessKey,  NATIVE),
    route("GET",    "/v1/access-keys",                             ListAccessKeys,      NATIVE),
    route("POST",   "/v1/access-keys",                             CreateAccessKey,     NATIVE),
    route("POST",   "/v1/access-keys/{accessKeyId}/regenerate",    RegenerateAccessKey, NATIVE),
    route("DELETE", "/v1/access-keys/{accessKeyId}",               DeleteAccessKey,     NATIVE),
    route("GET",    "/v1/audit",                                   Audit,               NATIVE),
    route("GET",    "/healthz",                                    Health,              NATIVE),
    route("GET",    "/readyz",                                     Ready,               NATIVE),
    route("GET",    "/metrics",                                    Metrics,             NATIVE),
    route("GET",    "/openapi.json",                               OpenApi,             NATIVE),
    route("GET",    "/console",                                    Console,             NATIVE),
    route("GET",    "/console/{file}",                             Console,             NATIVE),
];

static PATTERNS: LazyLock<Vec<Vec<&str>>> = LazyLock::new(|| {
    ROUTES
        .iter()
        .map(|route| route.path.split('/').skip(1).collect())
        .collect()
});

/// The access check and the handler both use this one reading of the path.
#[derive(Clone)]
pub struct Matched {
    pub operation: Operation,
    pub dialect: Dialect,
    pub keyset: String,
    pub item: String,
}

/// A path as the native API spells it.
pub struct Path<'a> {
    pub dialect: Dialect,
    segments: Vec<Cow<'a, str>>,
}

impl<'a> Path<'a> {
    pub fn parse(raw: &'a str) -> Self {
        // Split before decoding: a kid may hold a slash.
        let trimmed = raw.strip_suffix('/').unwrap_or(raw);
        let mut segments = Vec::with_capacity(8);
        let decode = |segment: &'a str| {
            if segment.contains('%') {
                percent_decode_str(segment).decode_utf8_lossy()
            } else {
                segment.into()
            }
        };
        segments.extend(trimmed.split('/').skip(1).map(decode));
        match graph::native_path(&segments) {
            Some(segments) => Self {
                dialect: Dialect::Graph,
                segments,
            },
            None => Self {
                dialect: Dialect::Native,
                segments,
            },
        }
    }

    pub fn find(&self, method: &str) -> Option<Matched> {
        let method = if method == "HEAD" { "GET" } else { method };
        let (route, pattern) = self.routes().find(|(route, _)| route.method == method)?;
        let parameter = |is_wanted: fn(&str) -> bool| {
            pattern
                .iter()
                .position(|part| is_wanted(part))
                .map(|index| self.segments[index].as_ref())
        };
        let keyset = match parameter(|part| part == "{id}") {
            Some(id) => self.dialect.keyset_name(id),
            None if route.operation == DefaultJwks => DEFAULT.to_owned(),
            None => String::new(),
        };
        let item = parameter(|part| part.starts_with('{') && part != "{id}")
            .unwrap_or_default()
            .to_owned();
        Some(Matched {
            operation: route.operation,
            dialect: self.dialect,
            keyset,
            item,
        })
    }

    pub fn allowed_methods(&self) -> Vec<&'static str> {
        self.routes().map(|(route, _)| route.method).collect()
    }

    fn routes(&self) -> impl Iterator<Item = (&'static Route, &'static Vec<&'static str>)> {
        let fits = |(part, segment): (&&str, &Cow<'_, str>)| match self.dialect {
            _ if part.starts_with('{') => !segment.is_empty(),
            Dialect::Native => part == segment,
            Dialect::Graph => part.eq_ignore_ascii_case(segment),
        };
        ROUTES
            .iter()
            .zip(PATTERNS.iter())
            .filter(move |(route, pattern)| {
                pattern.len() == self.segments.len()
                    && route.dialects.contains(&self.dialect)
                    && pattern.iter().zip(&self.segments).all(fits)
            })
    }
}
