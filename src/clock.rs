//! The one place that reads the wall clock. Everything else is handed the time.

use std::sync::Arc;

/// Seconds since the Unix epoch.
pub type Timestamp = i64;

pub const DAY: i64 = 86_400;

#[derive(Clone)]
pub struct Clock(Arc<dyn Fn() -> Timestamp + Send + Sync>);

impl Clock {
    pub fn new(read: impl Fn() -> Timestamp + Send + Sync + 'static) -> Self {
        Self(Arc::new(read))
    }

    #[expect(clippy::disallowed_methods)]
    pub fn system() -> Self {
        Self::new(|| chrono::Utc::now().timestamp())
    }

    pub fn now(&self) -> Timestamp {
        (self.0)()
    }
}
