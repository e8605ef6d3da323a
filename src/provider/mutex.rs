//! Locking for the state that calls to a provider share.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// No call leaves what these guard half changed, so a panic elsewhere does not matter.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
