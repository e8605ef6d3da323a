//! The shapes that many responses share.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::warning::Warning;

/// A response, with a `warnings` field beside its own if there are any.
#[derive(Serialize, Deserialize)]
pub struct Warned<T> {
    #[serde(flatten)]
    pub value: T,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<Warning>,
}

impl<T> Warned<T> {
    /// The same warnings beside another value.
    pub fn map<U>(self, convert: impl FnOnce(T) -> U) -> Warned<U> {
        Warned {
            value: convert(self.value),
            warnings: self.warnings,
        }
    }
}

impl<T> From<T> for Warned<T> {
    fn from(value: T) -> Self {
        Self {
            value,
            warnings: Vec::new(),
        }
    }
}

/// The response to a dry run of a call that has no response.
#[derive(Serialize)]
pub struct OnlyWarnings {
    pub warnings: Vec<Warning>,
}

/// A list, or one page of it, as OData writes it.
#[derive(Serialize, Deserialize)]
pub struct List<T> {
    pub value: Vec<T>,
    #[serde(rename = "@odata.nextLink", skip_serializing_if = "Option::is_none")]
    pub next_link: Option<String>,
    #[serde(rename = "@odata.count", skip_serializing_if = "Option::is_none")]
    pub count: Option<usize>,
}

impl<T> From<Vec<T>> for List<T> {
    fn from(value: Vec<T>) -> Self {
        Self {
            value,
            next_link: None,
            count: None,
        }
    }
}

/// An object with no fields.
#[derive(Serialize, Deserialize)]
pub struct Empty {}

/// The response of a probe that passed.
#[derive(Serialize, ToSchema)]
pub struct Healthy {
    /// Always `ok`.
    status: &'static str,
}

impl Healthy {
    pub const OK: Self = Self { status: "ok" };
}

/// The response of every call that failed.
#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = Error)]
pub struct ErrorEnvelope {
    /// What went wrong.
    pub error: ErrorDetail,
    /// What a revocation broke, if it was made and left no key active.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<Warning>,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct ErrorDetail {
    /// The kind of error, for programs.
    pub code: String,
    /// Names the cause, and what to do.
    pub message: String,
    /// What finds the call in the log.
    pub inner_error: InnerError,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct InnerError {
    /// In the Graph dialect: the native code.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub code: Option<String>,
    /// The call's id in the log and the audit trail.
    #[serde(rename = "request-id")]
    pub request_id: String,
    /// When it failed, as ISO 8601.
    pub date: String,
}
