//! The budgets of the callers whose limits have `perSecond`, on this replica.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;

use crate::access::{Budget, Grant};
use crate::error::{Code, Result, grouped};

/// By the id of the access key or trust rule, so that a new value or new limits bring no new
/// budget.
#[derive(Default)]
pub struct Budgets(Mutex<HashMap<String, Budget>>);

/// Tokens that were taken from a budget.
pub struct Charge {
    credential_id: String,
    count: usize,
}

impl Budgets {
    /// `None` for a caller without a budget. `now` is by a steady clock.
    pub fn spend(&self, grant: &Grant, count: usize, now: Duration) -> Result<Option<Charge>> {
        let per_second = grant.limits.as_ref().and_then(|limits| limits.per_second);
        let Some((per_second, id)) = per_second.zip(grant.credential_id.as_ref()) else {
            return Ok(None);
        };
        let limit = || format!("the caller may sign {} a second", grouped(per_second));
        if count as u64 > per_second.unsigned_abs() {
            let cause = format!("{}, and 'items' has more; send smaller batches", limit());
            return Err(Code::LimitExceeded.because(cause));
        }
        let mut budgets = self.0.lock();
        let budget = budgets.entry(id.clone()).or_default();
        if !budget.spend(count, per_second, now) {
            return Err(Code::RateLimited.because(format!("{}; try again in a second", limit())));
        }
        Ok(Some(Charge {
            credential_id: id.clone(),
            count,
        }))
    }

    /// For a call that failed after all, since refused calls do not count.
    pub fn refund(&self, charge: Option<Charge>) {
        if let Some(charge) = charge
            && let Some(budget) = self.0.lock().get_mut(&charge.credential_id)
        {
            budget.refund(charge.count);
        }
    }

    /// Frees the memory of callers who have gone quiet.
    pub fn forget_full(&self, now: Duration) {
        self.0.lock().retain(|_, budget| !budget.is_full_at(now));
    }
}
