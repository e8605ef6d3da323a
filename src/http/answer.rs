//! What a handler can return. Each type knows how it is sent, and how that is documented.

use std::marker::PhantomData;

use actix_web::http::StatusCode;
use actix_web::http::header::HeaderName;
use serde::Serialize;
use serde_json::{Value, json};
use utoipa::ToSchema;

use super::reply::{JSON, Reply, TEXT};
use crate::api::envelope::{List, OnlyWarnings, Warned};
use crate::api::schema::{Components, Described};
use crate::warning::Warning;

/// The success of a route.
pub trait Answer {
    /// `warnings` came from reading the request. Only a `Warned` answer has a place for them.
    fn into_reply(self, warnings: Vec<Warning>) -> Reply;

    fn describe(components: &mut Components) -> Response;
}

/// The success of a route, for the OpenAPI document.
pub struct Response {
    pub status: StatusCode,
    /// The media type and the schema.
    pub content: Option<(&'static str, Value)>,
    /// Whether `If-None-Match` can make it a 304.
    pub is_conditional: bool,
    /// Whether it can be a 204 instead.
    pub may_be_empty: bool,
    /// Whether it can be a 201 instead.
    pub may_create: bool,
}

impl Response {
    /// A 200 with this content.
    pub fn ok(media_type: &'static str, schema: Value) -> Self {
        Self {
            status: StatusCode::OK,
            content: Some((media_type, schema)),
            may_create: false,
            is_conditional: false,
            may_be_empty: false,
        }
    }

    /// A 200 with text of this media type.
    pub fn text(media_type: &'static str) -> Self {
        Self::ok(media_type, json!({ "type": "string" }))
    }
}

impl<T: Serialize + ToSchema> Answer for T {
    fn into_reply(self, _: Vec<Warning>) -> Reply {
        Reply::json(&self)
    }

    fn describe(components: &mut Components) -> Response {
        Response::ok(JSON, components.reference::<T>())
    }
}

impl<T: Serialize + ToSchema> Answer for List<T> {
    fn into_reply(self, _: Vec<Warning>) -> Reply {
        Reply::json(&self)
    }

    fn describe(components: &mut Components) -> Response {
        Response::ok(JSON, Self::schema_in(components))
    }
}

impl<T: Serialize + Described> Answer for Warned<T> {
    fn into_reply(self, mut warnings: Vec<Warning>) -> Reply {
        warnings.extend(self.warnings);
        Reply::json(&Warned {
            value: self.value,
            warnings,
        })
    }

    fn describe(components: &mut Components) -> Response {
        Response::ok(JSON, Self::schema_in(components))
    }
}

/// A 204.
pub struct NoContent;

impl Answer for NoContent {
    fn into_reply(self, _: Vec<Warning>) -> Reply {
        Reply::empty(StatusCode::NO_CONTENT)
    }

    fn describe(_: &mut Components) -> Response {
        Response {
            status: StatusCode::NO_CONTENT,
            content: None,
            may_create: false,
            is_conditional: false,
            may_be_empty: false,
        }
    }
}

/// The response to a change that is a 204, unless its caller asks to see what it does.
pub enum Outcome<A = OnlyWarnings> {
    Done,
    DryRun(OnlyWarnings),
    Shown(A),
}

impl<A: Answer> Answer for Outcome<A> {
    fn into_reply(self, warnings: Vec<Warning>) -> Reply {
        match self {
            Self::Done => NoContent.into_reply(warnings),
            Self::DryRun(answer) => answer.into_reply(warnings),
            Self::Shown(answer) => answer.into_reply(warnings),
        }
    }

    fn describe(components: &mut Components) -> Response {
        let forms = [A::describe(components), OnlyWarnings::describe(components)];
        let mut schemas: Vec<_> = forms
            .into_iter()
            .filter_map(|form| Some(form.content?.1))
            .collect();
        schemas.dedup();
        Response {
            may_be_empty: true,
            ..Response::ok(JSON, json!({ "anyOf": schemas }))
        }
    }
}

impl Answer for OnlyWarnings {
    fn into_reply(self, mut warnings: Vec<Warning>) -> Reply {
        warnings.extend(self.warnings);
        Reply::json(&Self { warnings })
    }

    fn describe(components: &mut Components) -> Response {
        let warnings = components.warnings();
        let schema = json!({
            "type": "object",
            "required": ["warnings"],
            "properties": { "warnings": warnings },
        });
        Response::ok(JSON, schema)
    }
}

/// A 201.
pub struct Created<A>(pub A);

impl<A: Answer> Answer for Created<A> {
    fn into_reply(self, warnings: Vec<Warning>) -> Reply {
        self.0.into_reply(warnings).with_status(StatusCode::CREATED)
    }

    fn describe(components: &mut Components) -> Response {
        Response {
            status: StatusCode::CREATED,
            ..A::describe(components)
        }
    }
}

/// The response to a PUT: a 201 if it made something new, and else a 200.
pub struct Put<A> {
    pub answer: A,
    pub is_new: bool,
}

impl<A: Answer> Answer for Put<A> {
    fn into_reply(self, warnings: Vec<Warning>) -> Reply {
        if self.is_new {
            Created(self.answer).into_reply(warnings)
        } else {
            self.answer.into_reply(warnings)
        }
    }

    fn describe(components: &mut Components) -> Response {
        Response {
            may_create: true,
            ..A::describe(components)
        }
    }
}

/// A response with more headers.
pub struct WithHeaders<A> {
    pub answer: A,
    pub headers: Vec<(HeaderName, String)>,
}

impl<A: Answer> Answer for WithHeaders<A> {
    fn into_reply(self, warnings: Vec<Warning>) -> Reply {
        let mut reply = self.answer.into_reply(warnings);
        for (name, value) in self.headers {
            reply = reply.with(name, value);
        }
        reply
    }

    fn describe(components: &mut Components) -> Response {
        A::describe(components)
    }
}

/// A number as plain text, which is how OData answers `$count`.
pub struct Count(pub usize);

impl Answer for Count {
    fn into_reply(self, _: Vec<Warning>) -> Reply {
        Reply::new(TEXT, self.0.to_string())
    }

    fn describe(_: &mut Components) -> Response {
        Response::text("text/plain")
    }
}

/// Keys or certificates as PEM text.
pub struct Pem(pub String);

impl Pem {
    const MEDIA_TYPE: &str = "application/x-pem-file";
}

impl Answer for Pem {
    fn into_reply(self, _: Vec<Warning>) -> Reply {
        Reply::new(Self::MEDIA_TYPE, self.0)
    }

    fn describe(_: &mut Components) -> Response {
        Response::text(Self::MEDIA_TYPE)
    }
}

/// A `T` that the service had already written as JSON.
pub struct Prebuilt<T>(Reply, PhantomData<T>);

impl<T> Prebuilt<T> {
    pub fn new(json: bytes::Bytes) -> Self {
        Self(Reply::new(JSON, json), PhantomData)
    }
}

impl<T: ToSchema> Answer for Prebuilt<T> {
    fn into_reply(self, _: Vec<Warning>) -> Reply {
        self.0
    }

    fn describe(components: &mut Components) -> Response {
        Response::ok(JSON, components.reference::<T>())
    }
}
