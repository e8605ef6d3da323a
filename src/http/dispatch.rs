//! The path that every request takes: route, authorise, read the body, call the handler.

use std::sync::Arc;

use actix_web::dev::Payload;
use actix_web::http::header::{ALLOW, HeaderName, IF_MATCH, IF_NONE_MATCH};
use actix_web::{HttpRequest, HttpResponse};
use tracing::Instrument;

use super::app::{Address, App, Call, Lookup};
use super::body::Body;
use super::credentials;
use super::dialect::Dialect;
use super::observe::{Exchange, Observer};
use super::query::Query;
use super::reply::Reply;
use super::route::{Handler, Place, Route};
use super::router::{NO_SUCH_ROUTE, Path, Router};

use crate::access::Grant;
use crate::access::Operation;
use crate::api::oauth::TokenForm;
use crate::api::parameter::{RETURN_REPRESENTATION, SEARCH};
use crate::error::{Code, Error, Result};
use crate::service::{
    Caller, Credential, Denial, Intent, PAUSE_BEFORE_REFUSING, RequestId, Snapshot,
};

const PREFER: HeaderName = HeaderName::from_static("prefer");
const REQUEST_ID: HeaderName = HeaderName::from_static("request-id");

/// Answers requests. All threads share one.
pub struct Dispatcher {
    pub app: Arc<App>,
    pub router: Router,
    pub observer: Observer,
}

/// A request for which a route was found.
struct Routed<'a> {
    app: &'a Arc<App>,
    request: &'a HttpRequest,
    route: &'a Route,
    address: &'a Address,
}

impl Dispatcher {
    /// Answers, counts and logs one request.
    pub async fn handle(&self, request: &HttpRequest, mut payload: Payload) -> HttpResponse {
        let app = &self.app;
        let mut exchange = self.observer.begin();
        let path = Path::parse(request.uri().path());
        let found = self.router.find(request.method().as_str(), &path);
        let result = match &found {
            Some((route, address)) => {
                let routed = Routed {
                    app,
                    request,
                    route,
                    address,
                };
                let answered = routed.answer(&mut payload, &mut exchange).await;
                answered.map_err(|error| routed.first_cause(error))
            }
            None => Err(no_route(&self.router.allowed_methods(&path))),
        };
        let mut reply = match result {
            Ok(reply) => reply,
            Err(error) if self.is_for_oauth(&path) => {
                exchange.error = Some(error.code);
                Reply::oauth_error(&error, credentials::challenge(request))
            }
            Err(error) => {
                exchange.error = Some(error.code);
                Reply::error(
                    error,
                    path.dialect,
                    &exchange.id.to_string(),
                    app.service.replica.now(),
                )
            }
        };
        if exchange.error == Some(Code::MethodNotAllowed) {
            reply = reply.with(ALLOW, self.router.allowed_methods(&path));
        }
        // A shared cache would hand one request's id to everyone.
        if exchange.caller.is_some() || exchange.error.is_some() {
            reply = reply.with(REQUEST_ID, exchange.id.to_string());
        }
        let operation = found.as_ref().map(|(route, _)| route.endpoint.operation);
        app.metrics
            .count_request(operation, reply.status, exchange.started.elapsed());
        self.observer.log(
            &exchange,
            request,
            found.as_ref(),
            reply.status,
            &app.service,
        );
        if let Some(caller) = exchange.caller {
            reply = reply.held_by(caller);
        }
        reply.into_response(payload)
    }

    /// Whatever the request's method was.
    fn is_for_oauth(&self, path: &Path) -> bool {
        let found = self.router.find("POST", path);
        found.is_some_and(|(route, _)| route.is_oauth())
    }
}

impl Routed<'_> {
    async fn answer(&self, payload: &mut Payload, exchange: &mut Exchange) -> Result<Reply> {
        let service = &self.app.service;
        let operation = self.route.endpoint.operation;
        let keyset = &self.address.keyset;
        if let Handler::FromMemory(handler) = &self.route.handler {
            let snapshot = service.replica.snapshot();
            if operation.is_anonymous(snapshot.target(keyset)) {
                return handler(&self.lookup(&snapshot, None));
            }
        }

        let query = Query::parse(self.request.query_string());
        let is_a_plan = self.route.endpoint.changes_a_keyset && query.is_dry_run() == Ok(true);
        let operation = if is_a_plan {
            operation.in_a_dry_run()
        } else {
            operation
        };
        let form = match self.route.handler {
            // Boxed, so that this path does not make every request's future large.
            Handler::OAuth(_) => Some(Box::pin(Body::receive_form(self.request, payload)).await?),
            Handler::FromMemory(_) | Handler::WithBody(..) => None,
        };
        let caller = match self
            .authenticate(operation, &query, form.as_ref(), exchange.id)
            .await
        {
            Ok(caller) => exchange.caller.insert(Arc::new(caller)),
            Err(Denial { error, cause }) => {
                exchange.denial = cause;
                return Err(error);
            }
        };
        let snapshot = service.replica.snapshot();
        if let Err(error) = service
            .auth
            .authorize(&snapshot, &caller.grant, operation, keyset)
        {
            exchange.denial = caller.lacks_the_role();
            return Err(error);
        }
        let is_native = self.address.dialect == Dialect::Native;
        if form.is_none() {
            query.refuse_filters(is_native && self.route.endpoint.takes(&SEARCH))?;
        }
        let (place, handler) = match &self.route.handler {
            Handler::FromMemory(handler) => {
                return handler(&self.lookup(&snapshot, Some(&caller.grant)));
            }
            Handler::OAuth(handler) => {
                drop(snapshot);
                let call = self.call(caller, query, Place::RequestThread)?;
                return handler(call, form.unwrap_or_default()).await;
            }
            Handler::WithBody(place, handler) => (place, handler),
        };
        // The body may be long in coming, and the snapshot must not be kept for that long.
        drop(snapshot);

        let reserve = |bytes| caller.reserve(&service.pools, bytes);
        let body = Body::receive(self.request, payload, &reserve)
            .await
            .and_then(|body| {
                if matches!(place, Place::Background) {
                    reserve(body.size_as_a_tree())?;
                }
                Ok(body)
            });
        if body.as_ref().is_err_and(|error| error.code == Code::Busy) {
            caller.room.shrink_to(0);
            tokio::time::sleep(PAUSE_BEFORE_REFUSING).await;
        }
        let body = body?;
        service
            .auth
            .current_grant(&service.replica.snapshot(), caller)?;
        let answer = handler(self.call(caller, query, *place)?, body);
        match place {
            Place::RequestThread => answer.await,
            Place::Background => {
                let span = tracing::info_span!("request", request_id = %exchange.id);
                let task = self.app.background.spawn(answer.instrument(span));
                task.await.map_err(|_| {
                    Code::Internal.because(
                        "the call failed unexpectedly; read the current state before you repeat it",
                    )
                })?
            }
        }
    }

    async fn authenticate(
        &self,
        operation: Operation,
        query: &Query,
        form: Option<&TokenForm>,
        request_id: RequestId,
    ) -> Result<Caller, Denial> {
        let service = &self.app.service;
        if !self.route.endpoint.is_for_monitoring {
            service.replica.check_fresh()?;
        }
        let of_a_client;
        let credential = match form {
            Some(form) => {
                of_a_client = credentials::of_a_client(self.request, query, form)?;
                Credential::Bearer(of_a_client.as_bytes())
            }
            None => credentials::find(&service.auth, self.request, query)?,
        };
        let intent = Intent {
            operation,
            keyset: &self.address.keyset,
            request_id,
        };
        service.auth.authenticate(credential, intent).await
    }

    fn lookup<'a>(&'a self, snapshot: &'a Snapshot, grant: Option<&'a Grant>) -> Lookup<'a> {
        Lookup {
            grant,
            app: self.app,
            snapshot,
            request: self.request,
            address: self.address,
        }
    }

    fn call(&self, caller: &Arc<Caller>, query: Query, place: Place) -> Result<Call> {
        let endpoint = &self.route.endpoint;
        // What runs on the request's thread uses keys, and changes nothing.
        let is_dry_run = matches!(place, Place::Background) && query.is_dry_run()?;
        if is_dry_run && endpoint.method != "GET" && !endpoint.changes_a_keyset {
            return Err(Error::invalid(
                "this call has no dry run, and did nothing; only changes to keysets and keys take \
                 'dryRun'",
            ));
        }
        let headers = self.request.headers();
        let text_of =
            |name| Some(String::from_utf8_lossy(headers.get(name)?.as_bytes()).into_owned());
        let mut preferences = headers
            .get_all(PREFER)
            .filter_map(|value| value.to_str().ok());
        Ok(Call {
            app: self.app.clone(),
            address: self.address.clone(),
            caller: caller.clone(),
            query,
            if_match: text_of(IF_MATCH),
            if_none_match: text_of(IF_NONE_MATCH),
            is_dry_run,
            prefers_representation: preferences.any(asks_for_representation),
        })
    }

    /// A missing keyset is reported before a fault in the body. It is looked up only now, so that a
    /// good write is decided under the lock, where a keyset just made on another replica is seen.
    fn first_cause(&self, error: Error) -> Error {
        let keyset = &self.address.keyset;
        if keyset.is_empty() || !error.code.is_bad_request() || self.route.is_oauth() {
            return error;
        }
        let snapshot = self.app.service.replica.snapshot();
        let found = if self.route.endpoint.takes_bak {
            snapshot.keyset(keyset)
        } else {
            snapshot.live(keyset)
        };
        found.err().unwrap_or(error)
    }
}

/// `Prefer` is a list, and a value in it may have spaces, quotes and parameters (RFC 7240).
fn asks_for_representation(header: &str) -> bool {
    let bare = header.replace([' ', '\t', '"'], "");
    bare.split([',', ';'])
        .any(|preference| preference.eq_ignore_ascii_case(RETURN_REPRESENTATION))
}

fn no_route(allowed_methods: &str) -> Error {
    if allowed_methods.is_empty() {
        Code::NotFound.because(NO_SUCH_ROUTE)
    } else {
        Code::MethodNotAllowed.because(format!("this route takes {allowed_methods}"))
    }
}
