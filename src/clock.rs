//! The one place that reads the wall clock. Everything else is handed the time.
//!
//! Schedules and time limits that a test must control also wait on a `Clock`. A pause that only
//! spares the processor, such as a backoff, does not.

use std::time::{Duration, Instant};

/// Seconds since the Unix epoch.
pub type Timestamp = i64;

// Spans of time, in seconds.
pub const MINUTE: i64 = 60;
pub const HOUR: i64 = 60 * MINUTE;
pub const DAY: i64 = 24 * HOUR;
pub const YEAR: i64 = 365 * DAY;

/// The letters of a span, the largest first, with their seconds.
pub const SPAN_UNITS: [(char, i64); 6] = [
    ('y', YEAR),
    ('w', 7 * DAY),
    ('d', DAY),
    ('h', HOUR),
    ('m', MINUTE),
    ('s', 1),
];

/// The furthest that a replica's clock may be from the database's, and still schedule rotations.
pub const MAX_CLOCK_SKEW: i64 = MINUTE;

/// The system's clock, or one that a test sets.
#[derive(Clone)]
pub enum Clock {
    System {
        started: Instant,
    },
    #[cfg(feature = "testing")]
    Manual(ManualClock),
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
            Self::Manual(clock) => clock.now(),
        }
    }

    /// The time since some fixed moment, for rates and pauses: it is finer than a second, and
    /// never goes back.
    pub fn steady(&self) -> Duration {
        match self {
            Self::System { started } => started.elapsed(),
            #[cfg(feature = "testing")]
            Self::Manual(clock) => clock.0.borrow().steady,
        }
    }

    /// How long ago `steady` gave `moment`.
    pub fn since(&self, moment: Duration) -> Duration {
        self.steady().saturating_sub(moment)
    }

    /// Ends once `steady` has reached `moment`.
    pub async fn sleep_until(&self, moment: Duration) {
        match self {
            Self::System { started } => tokio::time::sleep_until((*started + moment).into()).await,
            #[cfg(feature = "testing")]
            Self::Manual(clock) => {
                let mut readings = clock.0.subscribe();
                readings.wait_for(|it| it.steady >= moment).await.ok();
            }
        }
    }

    /// The outcome of `work`, or `None` if `steady` reaches `deadline` first.
    pub async fn until<T>(&self, deadline: Duration, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            outcome = work => Some(outcome),
            () = self.sleep_until(deadline) => None,
        }
    }
}

/// A clock that moves only when a test moves it. Its clones move with it.
#[cfg(feature = "testing")]
#[derive(Clone)]
pub struct ManualClock(tokio::sync::watch::Sender<Reading>);

#[cfg(feature = "testing")]
struct Reading {
    now: Timestamp,
    steady: Duration,
}

#[cfg(feature = "testing")]
impl ManualClock {
    pub fn new(now: Timestamp) -> Self {
        let steady = Duration::ZERO;
        Self(tokio::sync::watch::Sender::new(Reading { now, steady }))
    }

    pub fn now(&self) -> Timestamp {
        self.0.borrow().now
    }

    /// Setting it forward lets that much time pass. Setting it back changes only the date.
    pub fn set(&self, now: Timestamp) {
        self.0.send_modify(|reading| {
            reading.steady += Duration::from_secs((now - reading.now).max(0).unsigned_abs());
            reading.now = now;
        });
    }
}
