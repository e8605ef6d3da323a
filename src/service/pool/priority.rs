//! How threads of our own give way to those that answer requests.

/// On the scale of `nice`, counted from the priority of request threads.
#[derive(Clone, Copy)]
pub enum Priority {
    /// For work that a caller waits for.
    Low = 5,
    /// For work that nobody waits for.
    Lowest = 15,
}

impl Priority {
    /// Only Linux gives a thread a priority of its own. Elsewhere, or if refused, all threads stay
    /// equal.
    pub fn apply_to_this_thread(self) {
        #[cfg(target_os = "linux")]
        rustix::process::nice(self as i32).ok();
    }
}
