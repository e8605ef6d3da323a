//! The one place that reads the wall clock. Everything else is handed the time.

use std::time::{Duration, Instant};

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
pub enum Clock {
    System {
        started: Instant,
    },
    #[cfg(feature = "testing")]
    Set(std::sync::Arc<dyn Fn() -> Timestamp + Send + Sync>),
}

impl Clock {
    /// The system's clock.
    pub fn system() -> Self {
        Self::System {
            started: Instant::now(),
        }
    }

    #[expect(clippy::disallowed_methods)]
    pub fn now(&self) -> Timestamp {
        match self {
            Self::System { .. } => chrono::Utc::now().timestamp(),
            #[cfg(feature = "testing")]
            Self::Set(read) => read(),
        }
    }

    /// The time since some fixed moment, for rates: it is finer than a second, and never jumps.
    pub fn steady(&self) -> Duration {
        match self {
            Self::System { started } => started.elapsed(),
            #[cfg(feature = "testing")]
            Self::Set(read) => Duration::from_secs(read().unsigned_abs()),
        }
    }
}
