//! Keeping a fault that repeats from flooding the log.

use std::mem;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// Lets a few lines through in each period, and counts the rest.
pub struct LogThrottle {
    lines: u32,
    period: Duration,
    window: Mutex<Window>,
}

#[derive(Default)]
struct Window {
    /// `None` before the first line.
    began: Option<Instant>,
    logged: u32,
    left_out: u64,
}

impl LogThrottle {
    pub fn new(lines: u32, period: Duration) -> Self {
        Self {
            lines,
            period,
            window: Mutex::default(),
        }
    }

    /// One line when a fault begins, and no more until `reset`.
    pub fn once() -> Self {
        Self::new(1, Duration::MAX)
    }

    /// If a line may be written now, how many were left out before it.
    pub fn admit(&self) -> Option<u64> {
        self.admit_at(Instant::now())
    }

    /// For when the fault has ended. Says whether it was ever logged.
    pub fn reset(&self) -> bool {
        mem::take(&mut *self.window.lock()).began.is_some()
    }

    fn admit_at(&self, now: Instant) -> Option<u64> {
        let mut window = self.window.lock();
        if window.began.is_none_or(|at| now - at >= self.period) {
            window.began = Some(now);
            window.logged = 0;
        }
        if window.logged == self.lines {
            window.left_out += 1;
            return None;
        }
        window.logged += 1;
        Some(mem::take(&mut window.left_out))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_gets_its_few_lines_and_the_next_line_counts_the_rest() {
        let start = Instant::now();
        let throttle = LogThrottle::new(5, Duration::from_secs(1));
        assert_eq!((0..100).filter_map(|_| throttle.admit_at(start)).count(), 5);
        assert_eq!(throttle.admit_at(start + Duration::from_millis(999)), None);
        assert_eq!(throttle.admit_at(start + Duration::from_secs(1)), Some(96));
    }

    #[test]
    fn a_fault_that_returns_after_its_end_is_logged_again() {
        let throttle = LogThrottle::once();
        assert!(!throttle.reset());
        assert_eq!([throttle.admit(), throttle.admit()], [Some(0), None]);
        assert!(throttle.reset());
        assert_eq!(throttle.admit(), Some(0));
    }
}
