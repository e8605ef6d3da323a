//! The one place that reads the wall clock. Everything else is handed the time.

use std::sync::Arc;

/// Seconds since the Unix epoch.
pub type Timestamp = i64;

// Spans of time, in seconds.
pub const MINUTE: i64 = 60;
pub const HOUR: i64 = 60 * MINUTE;
pub const DAY: i64 = 24 * HOUR;
pub const YEAR: i64 = 365 * DAY;

/// The furthest that a replica's clock may be from the database's, and still schedule rotations.
pub const MAX_CLOCK_SKEW: i64 = MINUTE;

/// The system's clock, or one that a test sets.
#[derive(Clone)]
pub struct Clock(Arc<dyn Fn() -> Timestamp + Send + Sync>);

impl Clock {
    /// A clock that shows whatever `read` gives.
    pub fn new(read: impl Fn() -> Timestamp + Send + Sync + 'static) -> Self {
        Self(Arc::new(read))
    }

    /// The system's clock.
    #[expect(clippy::disallowed_methods)]
    pub fn system() -> Self {
        Self::new(|| chrono::Utc::now().timestamp())
    }

    pub fn now(&self) -> Timestamp {
        (self.0)()
    }
}
