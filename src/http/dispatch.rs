//! The path that every request takes.

use std::sync::Arc;
use std::time::Instant;

use actix_web::dev::Payload;
use actix_web::http::header::{ALLOW, HeaderName, IF_MATCH};
use actix_web::{HttpRequest, HttpResponse};
use tracing::Instrument;

use super::body::Body;
use super::observe::Exchange;
use super::query::Query;
use super::reply::Reply;
use super::routes::{Matched, Path};
use super::{App, Call, access_keys, auth, keys, keysets, metrics, public, tokens};
use crate::access::Operation;
use crate::error::{Code, Error, Result};

const REQUEST_ID: HeaderName = HeaderName::from_static("request-id");

pub async fn handle(app: &Arc<App>, request: &HttpRequest, payload: Payload) -> HttpResponse {
    let mut exchange = Exchange {
        id: app.observer.next_id(),
        started: Instant::now(),
        caller: None,
        error: None,
    };
    let path = Path::parse(request.uri().path());
    let route = path.find(request.method().as_str());
    let allowed = if route.is_none() {
        path.allowed_methods().join(", ")
    } else {
        String::new()
    };
    let result = match &route {
        Some(route) => {
            let answered = answer(app, request, payload, route, &mut exchange).await;
            answered.map_err(|error| first_cause(app, route, error))
        }
        None if allowed.is_empty() => Err(Code::NotFound.because(
            "there is no such route; /openapi.json lists them, and the console is at /console/",
        )),
        None => Err(Code::MethodNotAllowed.because(format!("this route takes {allowed}"))),
    };
    let mut reply = result.unwrap_or_else(|error| {
        exchange.error = Some(error.code);
        Reply::error(
            error,
            path.dialect,
            &exchange.id.to_string(),
            app.service.now(),
        )
    });
    if !allowed.is_empty() {
        reply = reply.with(ALLOW, allowed);
    }
    // A shared cache would hand one request's id to everyone.
    if exchange.caller.is_some() || exchange.error.is_some() {
        reply = reply.with(REQUEST_ID, exchange.id.to_string());
    }
    app.metrics.count_request(
        route.as_ref().map(|route| route.operation),
        reply.status,
        exchange.started.elapsed(),
    );
    app.observer.log(
        &exchange,
        request,
        route.as_ref(),
        reply.status,
        &app.service,
    );
    reply.into_response()
}

async fn answer(
    app: &Arc<App>,
    request: &HttpRequest,
    payload: Payload,
    route: &Matched,
    exchange: &mut Exchange,
) -> Result<Reply> {
    let snapshot = app.service.snapshot();
    if route.operation.is_anonymous(auth::target(&snapshot, route)) {
        return public::answer(app, &snapshot, request, route);
    }
    drop(snapshot);
    // Metrics are how an operator sees that the replica is stale.
    if route.operation != Operation::Metrics {
        app.service.check_fresh()?;
    }
    let query = Query::parse(request.query_string());
    let caller = exchange
        .caller
        .insert(auth::authenticate(app, request, &query).await?);
    let snapshot = app.service.snapshot();
    if !route
        .operation
        .permits(caller, auth::target(&snapshot, route))
    {
        return Err(auth::forbidden());
    }
    query.refuse_filters()?;

    // Reads that the policy decided by the keyset's settings answer from the snapshot that it saw.
    match route.operation {
        Operation::Jwks | Operation::DefaultJwks | Operation::Discovery => {
            return public::answer(app, &snapshot, request, route);
        }
        Operation::GetActiveKey => {
            return keys::active(&app.service, &snapshot, &route.keyset, &query);
        }
        _ => drop(snapshot),
    }
    let body = Body::receive(request, payload).await?;
    app.service.snapshot().check_not_revoked(caller)?;
    let keyset = &route.keyset;
    match route.operation {
        Operation::Sign => tokens::sign(app, caller, keyset, body).await,
        Operation::SignBatch => tokens::sign_batch(app, caller, keyset, body).await,
        Operation::Verify => tokens::verify(app, caller, keyset, body).await,
        Operation::Encrypt => tokens::encrypt(app, keyset, &body),
        Operation::Decrypt => tokens::decrypt(app, caller, keyset, body).await,
        _ => {
            let if_match = request
                .headers()
                .get(IF_MATCH)
                .map(|value| String::from_utf8_lossy(value.as_bytes()).into_owned());
            let call = Call {
                route: route.clone(),
                caller: caller.clone(),
                query,
                if_match,
                body,
            };
            let span = tracing::info_span!("request", request_id = %exchange.id);
            let task = app
                .background
                .spawn(manage(app.clone(), call).instrument(span));
            task.await.map_err(|_| {
                Code::Internal.because(
                    "the call failed unexpectedly; read the current state before you repeat it",
                )
            })?
        }
    }
}

/// A missing keyset is reported before a fault in the body. It is looked up only now, so that a good
/// write is judged under the lock, where a keyset just made on another replica is seen.
fn first_cause(app: &App, route: &Matched, error: Error) -> Error {
    if route.keyset.is_empty() || error.code.name_and_status().1 != 400 {
        return error;
    }
    let snapshot = app.service.snapshot();
    let found = match route.operation {
        Operation::RestoreKeyset
        | Operation::UpdateKey
        | Operation::GetKeyset
        | Operation::ListKeys
        | Operation::GetKey => snapshot.keyset(&route.keyset),
        _ => snapshot.live(&route.keyset),
    };
    found.err().unwrap_or(error)
}

async fn manage(app: Arc<App>, call: Call) -> Result<Reply> {
    use Operation::*;
    let service = &app.service;
    match call.route.operation {
        ListKeysets => keysets::list(service, &call),
        CountKeysets => Ok(keysets::count(service, &call)),
        CreateKeyset => keysets::create(service, &call).await,
        GetKeyset => keysets::get(service, &call),
        ReplaceKeyset | UpdateKeyset => keysets::update(service, &call).await,
        DeleteKeyset => keysets::delete(service, &call).await,
        RestoreKeyset => keysets::restore(service, &call).await,
        Status => keysets::status(service, &call),
        GenerateKey => keys::generate(service, &call).await,
        UploadSecret => keys::upload_secret(service, &call).await,
        UploadPkcs12 | UploadCertificate | ImportKey => keys::upload(service, call).await,
        ListKeys => keys::list(service, &call),
        CountKeys => keys::count(service, &call),
        GetKey => keys::get(service, &call),
        UpdateKey => keys::update(service, &call).await,
        Rotate => keys::rotate(service, &call).await,
        ExportActiveKey => keys::export(service, &call).await,
        ListAccessKeys => access_keys::list(service, &call).await,
        CreateAccessKey => access_keys::create(service, &call).await,
        RegenerateAccessKey => access_keys::regenerate(service, &call).await,
        DeleteAccessKey => access_keys::delete(service, &call).await,
        GetKeysetAccessKey => access_keys::of_keyset(service, &call).await,
        Audit => access_keys::audit(service, &call).await,
        Metrics => metrics::render(&app),
        Health | Ready | OpenApi | Console | Jwks | DefaultJwks | Discovery | GetActiveKey
        | Sign | SignBatch | Verify | Encrypt | Decrypt => {
            Err(Code::Internal.because("this call is answered on the request thread"))
        }
    }
}
