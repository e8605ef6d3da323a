//! Which key is active when, and what trouble is ahead.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::keyset::Span;
use crate::warning::Warning;

/// The state of a keyset.
#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = KeysetStatus)]
pub struct StatusView {
    /// The `kid` of the active key, or null.
    #[schema(required)]
    pub active: Option<String>,
    /// Which key is active when, from now on.
    pub timeline: Vec<SpanView>,
    /// What needs attention, or will.
    pub warnings: Vec<Warning>,
}

/// A stretch of time with one active key, or none.
#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = Span)]
pub struct SpanView {
    /// When it starts, in seconds since 1970.
    pub from: i64,
    /// Null for the last span.
    #[schema(required)]
    pub until: Option<i64>,
    /// Null for a gap.
    #[schema(required)]
    pub kid: Option<String>,
}

impl From<Span<'_>> for SpanView {
    fn from(span: Span<'_>) -> Self {
        Self {
            from: span.from,
            until: span.until,
            kid: span.key.map(|key| key.kid.clone()),
        }
    }
}
