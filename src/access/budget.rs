//! The budget of a caller whose limits have `perSecond`.

use std::time::Duration;

/// A token bucket that holds one second's worth. It counts what was spent and not what is left, so
/// a new rate needs no conversion.
#[derive(Default)]
pub struct Budget {
    spent: f64,
    as_of: Duration,
}

impl Budget {
    /// Takes `count` tokens, or none if they are not all there. `now` is by a steady clock.
    pub fn spend(&mut self, count: usize, per_second: i64, now: Duration) -> bool {
        let rate = per_second as f64;
        let earned = now.saturating_sub(self.as_of).as_secs_f64() * rate;
        self.spent = (self.spent.min(rate) - earned).max(0.0);
        self.as_of = now;
        let is_affordable = self.spent + count as f64 <= rate;
        if is_affordable {
            self.spent += count as f64;
        }
        is_affordable
    }

    /// Gives back tokens that were not handed out after all.
    pub fn refund(&mut self, count: usize) {
        self.spent = (self.spent - count as f64).max(0.0);
    }

    /// Whether it is as good as a new one.
    pub fn is_full_at(&self, now: Duration) -> bool {
        now.saturating_sub(self.as_of) >= Duration::from_secs(1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_refills_evenly_and_saves_up_one_second_at_most() {
        let mut budget = Budget::default();
        let mut spend = |count, millis| budget.spend(count, 8, Duration::from_millis(millis));
        assert!(spend(8, 60_000));
        assert!(!spend(1, 60_000));
        assert!(!spend(3, 60_250));
        assert!(spend(2, 60_250), "a refusal costs nothing");
        assert!(!spend(9, 90_000));
    }
}
