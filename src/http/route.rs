//! One row of the route table. Its handler's signature says what the route reads and answers, and
//! the OpenAPI document is written from that.

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::answer::{Answer, Response};
use super::app::{Call, Lookup};
use super::body::{Body, FromBody};
use super::dialect::Dialect;
use super::reply::Reply;
use crate::access::Operation;
use crate::api::oauth::TokenForm;
use crate::api::parameter::Parameter;
use crate::api::schema::Components;
use crate::error::{Code, Result};

/// A route, ready to be matched.
pub struct Route {
    pub endpoint: Endpoint,
    pub handler: Handler,
    /// The schema of its body, if it takes one.
    pub describe_request: fn(&mut Components) -> Option<serde_json::Value>,
    pub describe_answer: fn(&mut Components) -> Response,
}

/// All of a route but its handler.
pub struct Endpoint {
    pub method: &'static str,
    /// `{id}` is a keyset. Any other parameter is the item within it, or within the collection.
    pub path: &'static str,
    pub operation: Operation,
    pub dialects: &'static [Dialect],
    /// `None` keeps it out of the OpenAPI document.
    pub summary: Option<&'static str>,
    pub description: &'static str,
    /// Besides those that follow from its path, its body and who may call it.
    pub own_errors: Vec<Code>,
    /// A body that it takes.
    pub example: Option<serde_json::Value>,
    /// Besides those in the path.
    pub parameters: &'static [&'static Parameter],
    /// For a path that names no keyset, but is about one.
    pub fixed_keyset: &'static str,
    pub takes_bak: bool,
    pub changes_a_keyset: bool,
    pub is_body_optional: bool,
    pub is_for_monitoring: bool,
}

/// How a route is answered, and where.
pub enum Handler {
    /// At once, on the request's thread. Only such a route can be open to anyone.
    FromMemory(LookupHandler),
    WithBody(Place, BodyHandler),
    /// On the request's thread. Its body is read first, since the credential may be in it, and its
    /// errors are OAuth's.
    OAuth(FormHandler),
}

type LookupHandler = Box<dyn Fn(&Lookup<'_>) -> Result<Reply> + Send + Sync>;
type BodyHandler = Box<dyn Fn(Call, Body) -> BoxFuture<'static, Result<Reply>> + Send + Sync>;

type FormHandler = Box<dyn Fn(Call, TokenForm) -> BoxFuture<'static, Result<Reply>> + Send + Sync>;

/// Where a handler that takes a body runs.
#[derive(Clone, Copy)]
pub enum Place {
    RequestThread,
    Background,
}

impl Endpoint {
    /// A route of the native dialect alone.
    pub fn new(method: &'static str, path: &'static str, operation: Operation) -> Self {
        Self {
            method,
            path,
            operation,
            dialects: &[Dialect::Native],
            summary: None,
            description: "",
            own_errors: Vec::new(),
            example: None,
            parameters: &[],
            fixed_keyset: "",
            takes_bak: false,
            changes_a_keyset: false,
            is_body_optional: false,
            is_for_monitoring: false,
        }
    }

    /// Puts it into the OpenAPI document.
    pub fn summary(mut self, summary: &'static str) -> Self {
        self.summary = Some(summary);
        self
    }

    /// What the summary leaves out. The credential and the error codes are added to it.
    pub fn description(mut self, description: &'static str) -> Self {
        self.description = description;
        self
    }

    /// The errors that not every route of its sort has.
    pub fn fails_with(mut self, codes: &[Code]) -> Self {
        self.own_errors.extend(codes);
        self
    }

    /// Adds the errors of reading a key and of adding it to a keyset.
    pub fn imports_keys(self) -> Self {
        use Code::*;
        self.fails_with(&[
            InvalidKey,
            WrongPassword,
            SeveralKeys,
            WeakKey,
            UnsupportedKey,
        ])
        .fails_with(&[MixedUse, KeyExists, KeyDisabled])
    }

    /// A body to show in the OpenAPI document. A string with `…` in it stands for a longer one.
    pub fn example(mut self, body: serde_json::Value) -> Self {
        self.example = Some(body);
        self
    }

    /// The query parameters and headers that it reads.
    pub fn parameters(mut self, parameters: &'static [&'static Parameter]) -> Self {
        self.parameters = parameters;
        self
    }

    /// Whether this is among its `parameters`.
    pub fn takes(&self, parameter: &Parameter) -> bool {
        self.parameters
            .iter()
            .any(|each| each.name == parameter.name)
    }

    /// Serves it under Graph's spelling too.
    pub fn also_in_graph(mut self) -> Self {
        self.dialects = &[Dialect::Native, Dialect::Graph];
        self
    }

    /// Serves it under Graph's spelling alone.
    pub fn only_in_graph(mut self) -> Self {
        self.dialects = &[Dialect::Graph];
        self
    }

    /// Aims it at this keyset.
    pub fn for_keyset(mut self, name: &'static str) -> Self {
        self.fixed_keyset = name;
        self
    }

    /// Its keyset may be a `.bak`.
    pub fn takes_bak(mut self) -> Self {
        self.takes_bak = true;
        self
    }

    /// It takes `dryRun` and `If-Match`, so its handler must pass on `Call::change_context`. Any
    /// other management call but a GET refuses a dry run.
    pub fn changes_a_keyset(mut self) -> Self {
        self.changes_a_keyset = true;
        self
    }

    /// It does something useful with no body.
    pub fn body_is_optional(mut self) -> Self {
        self.is_body_optional = true;
        self
    }

    /// It works on a stale replica, since that is how an operator sees one.
    pub fn for_monitoring(mut self) -> Self {
        self.is_for_monitoring = true;
        self
    }

    /// For a quick read that takes no body.
    pub fn answered_from_memory<A: Answer + 'static>(
        self,
        handler: fn(&Lookup<'_>) -> Result<A>,
    ) -> Route {
        let handler = move |lookup: &Lookup<'_>| Ok(handler(lookup)?.into_reply(Vec::new()));
        Route {
            endpoint: self,
            handler: Handler::FromMemory(Box::new(handler)),
            describe_request: |_| None,
            describe_answer: A::describe,
        }
    }

    /// For a call that comes with every login. The service hands its slow part to a pool.
    pub fn on_request_thread<B, A, F>(self, handler: fn(Call, B) -> F) -> Route
    where
        B: FromBody,
        A: Answer,
        F: Future<Output = Result<A>> + Send + 'static,
    {
        self.with_body(Place::RequestThread, handler)
    }

    /// For management. It cannot hold up a JWKS, and it finishes even if its caller hangs up.
    pub fn in_background<B, A, F>(self, handler: fn(Call, B) -> F) -> Route
    where
        B: FromBody,
        A: Answer,
        F: Future<Output = Result<A>> + Send + 'static,
    {
        self.with_body(Place::Background, handler)
    }

    /// For OAuth's token endpoint.
    pub fn for_oauth<A, F>(self, handler: fn(Call, TokenForm) -> F) -> Route
    where
        A: Answer,
        F: Future<Output = Result<A>> + Send + 'static,
    {
        let handle = move |call, form| {
            async move { Ok(handler(call, form).await?.into_reply(Vec::new())) }.boxed()
        };
        Route {
            endpoint: self,
            handler: Handler::OAuth(Box::new(handle)),
            describe_request: |components| Some(components.reference::<TokenForm>()),
            describe_answer: A::describe,
        }
    }

    fn with_body<B, A, F>(self, place: Place, handler: fn(Call, B) -> F) -> Route
    where
        B: FromBody,
        A: Answer,
        F: Future<Output = Result<A>> + Send + 'static,
    {
        let read_and_handle = move |call: Call, body: Body| {
            let answer = async move {
                let (request, warnings) = B::read(body, call.address.dialect)?;
                Ok(handler(call, request).await?.into_reply(warnings))
            };
            answer.boxed()
        };
        Route {
            endpoint: self,
            handler: Handler::WithBody(place, Box::new(read_and_handle)),
            describe_request: B::describe,
            describe_answer: A::describe,
        }
    }
}

impl Route {
    pub fn is_oauth(&self) -> bool {
        matches!(self.handler, Handler::OAuth(_))
    }

    /// Whether it comes with every login or probe, and so is counted but not logged.
    pub fn is_routine(&self) -> bool {
        match self.handler {
            Handler::FromMemory(_)
            | Handler::OAuth(_)
            | Handler::WithBody(Place::RequestThread, _) => true,
            Handler::WithBody(Place::Background, _) => self.endpoint.is_for_monitoring,
        }
    }
}
