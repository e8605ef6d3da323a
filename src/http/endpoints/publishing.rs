//! What relying parties fetch.

use std::marker::PhantomData;

use actix_web::http::StatusCode;
use actix_web::http::header::{
    ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS, ACCESS_CONTROL_ALLOW_ORIGIN,
    ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE, CACHE_CONTROL, ETAG, IF_NONE_MATCH,
    ORIGIN,
};
use utoipa::ToSchema;

use crate::access::Operation;
use crate::api::publishing::{Discovery, Jwks};
use crate::api::schema::Components;
use crate::error::Result;
use crate::http::answer::{Answer, NoContent, Response, WithHeaders};
use crate::http::app::Lookup;
use crate::http::reply::{JSON, Reply, entity_tags};
use crate::http::route::{Endpoint, Route};
use crate::identity::INSTALLATION_HEADER;
use crate::keyset::JwksAccess;
use crate::service::{DEFAULT, Document, Publication};
use crate::warning::Warning;
use actix_web::http::header::HeaderName;

const INSTALLATION: HeaderName = HeaderName::from_static(INSTALLATION_HEADER);

pub fn routes() -> Vec<Route> {
    use crate::error::Code::*;
    let mut routes = vec![
        Endpoint::new("GET", "/oidc/{id}/.well-known/jwks.json", Operation::Jwks)
            .summary("A keyset's public keys, the active one first")
            .description(
                "Lists each key from the moment it is added until its last token has run out, and \
                 then the keys of the keysets in `alsoPublish`. Secrets are never listed.",
            )
            .fails_with(&[Unavailable])
            .answered_from_memory(jwks),
        Endpoint::new(
            "GET",
            "/oidc/{id}/.well-known/openid-configuration",
            Operation::Discovery,
        )
        .summary("A keyset's OpenID discovery document")
        .description(
            "Gives the issuer, the URL of the JWKS and the algorithms in use, so that an OIDC \
             library needs only the issuer's URL.",
        )
        .answered_from_memory(discovery),
        Endpoint::new("GET", "/.well-known/jwks.json", Operation::DefaultJwks)
            .summary("The public keys of the keyset `default`")
            .description(
                "The same as `/oidc/default/.well-known/jwks.json`, for verifiers that look at \
                 the root.",
            )
            .fails_with(&[KeysetNotFound])
            .for_keyset(DEFAULT)
            .answered_from_memory(jwks),
        Endpoint::new(
            "GET",
            "/.well-known/oauth-authorization-server/oidc/{id}",
            Operation::ServerMetadata,
        )
        .summary("The discovery document, where RFC 8414 looks for it")
        .description("The same document as `/oidc/{id}/.well-known/openid-configuration`.")
        .answered_from_memory(discovery),
    ];
    let paths: Vec<_> = routes.iter().map(|route| route.endpoint.path).collect();
    for path in paths {
        let endpoint = Endpoint::new("OPTIONS", path, Operation::Preflight);
        routes.push(endpoint.answered_from_memory(preflight));
    }
    routes
}

/// A browser asks this before a script on another site may send a credential or an ETag.
fn preflight(_: &Lookup<'_>) -> Result<WithHeaders<NoContent>> {
    let headers = [
        (ACCESS_CONTROL_ALLOW_ORIGIN, "*"),
        (ACCESS_CONTROL_ALLOW_METHODS, "GET, HEAD"),
        (
            ACCESS_CONTROL_ALLOW_HEADERS,
            "api-key, Authorization, If-None-Match",
        ),
        (ACCESS_CONTROL_MAX_AGE, "86400"),
    ];
    Ok(WithHeaders {
        answer: NoContent,
        headers: headers.map(|(name, value)| (name, value.to_owned())).into(),
    })
}

fn jwks(lookup: &Lookup<'_>) -> Result<Cacheable<Jwks>> {
    publish(lookup, Publication::Jwks)
}

fn discovery(lookup: &Lookup<'_>) -> Result<Cacheable<Discovery>> {
    publish(lookup, Publication::Discovery)
}

fn publish<T>(lookup: &Lookup<'_>, publication: Publication) -> Result<Cacheable<T>> {
    let replica = &lookup.app.service.replica;
    let (keyset, now) = (&lookup.address.keyset, replica.now());
    let (document, access) =
        lookup
            .snapshot
            .published(keyset, publication, now, replica.public_url())?;
    let Document { body, etag } = document;
    let cache_control = match access {
        JwksAccess::Anonymous => "public, max-age=30",
        JwksAccess::Key => "private, max-age=30",
    };
    let reply = if is_cached(lookup, &etag) {
        Reply::empty(StatusCode::NOT_MODIFIED)
    } else {
        Reply::new(JSON, body)
    };
    let mut reply = reply
        .with(ETAG, etag)
        .with(INSTALLATION, lookup.snapshot.installation.clone())
        .with_static(CACHE_CONTROL, cache_control)
        .with_static(ACCESS_CONTROL_ALLOW_ORIGIN, "*");
    if lookup.request.headers().contains_key(ORIGIN) {
        reply = reply.with_static(ACCESS_CONTROL_EXPOSE_HEADERS, "ETag");
    }
    Ok(Cacheable(reply, PhantomData))
}

fn is_cached(lookup: &Lookup<'_>, etag: &[u8]) -> bool {
    let unquoted = &etag[1..etag.len() - 1];
    let headers = lookup.request.headers().get_all(IF_NONE_MATCH);
    let mut tags = headers
        .filter_map(|value| value.to_str().ok())
        .flat_map(entity_tags);
    tags.any(|tag| tag == "*" || tag.as_bytes() == unquoted)
}

/// A `T`, or a 304 if the caller has it already.
struct Cacheable<T>(Reply, PhantomData<T>);

impl<T: ToSchema> Answer for Cacheable<T> {
    fn into_reply(self, _: Vec<Warning>) -> Reply {
        self.0
    }

    fn describe(components: &mut Components) -> Response {
        Response {
            is_conditional: true,
            ..Response::ok(JSON, components.reference::<T>())
        }
    }
}
