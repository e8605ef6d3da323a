//! Answers, in a form that can cross threads.

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use actix_web::HttpResponse;
use actix_web::body::{BodySize, MessageBody};
use actix_web::dev::Payload;
use actix_web::http::StatusCode;
use actix_web::http::header::{self, HeaderName, HeaderValue};
use bytes::Bytes;
use serde::Serialize;

use super::dialect::Dialect;
use crate::api::envelope::{ErrorDetail, ErrorEnvelope, InnerError};
use crate::api::oauth::OAuthError;
use crate::clock::Timestamp;
use crate::encoding::{date, json};
use crate::error::{Code, Error};
use crate::service::Caller;

/// No response has more.
const USUAL_HEADERS: usize = 6;

pub const JSON: &str = "application/json";
pub const TEXT: &str = "text/plain; charset=utf-8";

/// A status, headers and a body.
pub struct Reply {
    pub status: StatusCode,
    headers: Vec<(HeaderName, HeaderValue)>,
    body: Bytes,
}

impl Reply {
    /// With no body.
    pub fn empty(status: StatusCode) -> Self {
        Self {
            status,
            headers: Vec::with_capacity(USUAL_HEADERS),
            body: Bytes::new(),
        }
    }

    /// A 200.
    pub fn new(content_type: &'static str, body: impl Into<Bytes>) -> Self {
        Self {
            body: body.into(),
            ..Self::empty(StatusCode::OK)
        }
        .with_static(header::CONTENT_TYPE, content_type)
    }

    /// A 200 with `value` as its body.
    pub fn json(value: &impl Serialize) -> Self {
        Self::new(JSON, json::to_vec(value))
    }

    /// The error envelope, with the status and headers that go with its code.
    pub fn error(error: Error, dialect: Dialect, request_id: &str, now: Timestamp) -> Self {
        let (code, status) = dialect.error_name_and_status(error.code);
        let inner_error = InnerError {
            code: (dialect == Dialect::Graph).then(|| error.code.name().to_owned()),
            request_id: request_id.to_owned(),
            date: date::display(now),
        };
        let detail = ErrorDetail {
            code: code.to_owned(),
            message: error.message,
            inner_error,
        };
        let status = StatusCode::from_u16(status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let envelope = ErrorEnvelope {
            error: detail,
            warnings: error.warnings,
        };
        let reply = Self::json(&envelope).with_status(status);
        match error.code {
            Code::Unauthenticated => reply.with_static(header::WWW_AUTHENTICATE, "Bearer"),
            Code::Busy | Code::RateLimited | Code::Unavailable | Code::ProviderUnavailable => {
                reply.with_static(header::RETRY_AFTER, "1")
            }
            _ => reply,
        }
    }

    /// An error of the token endpoint. A 401 has `challenge` as its `WWW-Authenticate`.
    pub fn oauth_error(error: &Error, challenge: &'static str) -> Self {
        let (body, status) = OAuthError::new(error);
        let reply = Self::json(&body)
            .with_status(StatusCode::from_u16(status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR));
        match status {
            401 => reply.with_static(header::WWW_AUTHENTICATE, challenge),
            429 | 503 => reply.with_static(header::RETRY_AFTER, "1"),
            _ => reply,
        }
    }

    pub fn with_status(self, status: StatusCode) -> Self {
        Self { status, ..self }
    }

    /// Adds a header whose value is known to be valid.
    pub fn with_static(mut self, name: HeaderName, value: &'static str) -> Self {
        self.headers.push((name, HeaderValue::from_static(value)));
        self
    }

    /// A value that cannot stand in a header is left out.
    pub fn with(mut self, name: HeaderName, value: impl Into<Bytes>) -> Self {
        self.headers
            .extend(HeaderValue::from_maybe_shared(value.into()).map(|value| (name, value)));
        self
    }

    /// Counts the body against the caller's memory until it has been sent, which a caller can put off.
    pub fn held_by(self, caller: Arc<Caller>) -> Self {
        if !caller.room.shrink_to(self.body.len()) {
            return self;
        }
        let body = Bytes::from_owner(HeldBody {
            bytes: self.body,
            _caller: caller,
        });
        Self { body, ..self }
    }

    /// Nothing may be cached unless its handler said so.
    pub fn into_response(self, request_body: Payload) -> HttpResponse {
        let body = ReplyBody {
            bytes: self.body,
            _request_body: request_body,
        };
        let mut response = HttpResponse::with_body(self.status, body.boxed());
        let headers = response.headers_mut();
        if self
            .headers
            .iter()
            .all(|(name, _)| name != header::CACHE_CONTROL)
        {
            headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
        }
        headers.insert(
            header::X_CONTENT_TYPE_OPTIONS,
            HeaderValue::from_static("nosniff"),
        );
        for (name, value) in self.headers {
            headers.insert(name, value);
        }
        response
    }
}

/// A body that gives its caller's memory back when it is dropped.
struct HeldBody {
    bytes: Bytes,
    _caller: Arc<Caller>,
}

impl AsRef<[u8]> for HeldBody {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// A response's body, which keeps the request's body alive until it is sent.
///
/// If a chunked body is dropped before its end, actix waits for the rest with no time limit. If it
/// is still held, actix closes the connection after the response.
struct ReplyBody {
    bytes: Bytes,
    _request_body: Payload,
}

impl MessageBody for ReplyBody {
    type Error = Infallible;

    fn size(&self) -> BodySize {
        self.bytes.size()
    }

    fn poll_next(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Bytes, Infallible>>> {
        Pin::new(&mut self.bytes).poll_next(context)
    }
}

/// The tags in `If-Match` or `If-None-Match`, without quotes. Proxies that compress mark them as
/// weak.
pub fn entity_tags(header: &str) -> impl Iterator<Item = &str> {
    header
        .split(',')
        .map(|tag| tag.trim().trim_start_matches("W/").trim_matches('"'))
}
