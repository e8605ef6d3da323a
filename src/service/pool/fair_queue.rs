//! A bounded queue in which callers take turns, so that none waits behind another's backlog.

use std::collections::{HashMap, VecDeque};
use std::hash::BuildHasher;

/// First in, first out for each caller.
pub struct FairQueue<T> {
    /// By the hash of the caller's name. None of them is empty.
    by_caller: HashMap<u64, VecDeque<T>>,
    /// Who is next.
    turns: VecDeque<u64>,
    len: usize,
    capacity: usize,
}

impl<T> FairQueue<T> {
    /// One caller alone may have `capacity` items waiting.
    pub fn new(capacity: usize) -> Self {
        Self {
            by_caller: HashMap::new(),
            turns: VecDeque::new(),
            len: 0,
            capacity,
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// Gives the item back if the queue is full, and its caller already has a fair share of it.
    /// So the queue can grow past its capacity, but less with each further caller.
    pub fn push(&mut self, caller: &str, item: T) -> Result<(), T> {
        let caller = self.by_caller.hasher().hash_one(caller);
        let fair_share = self.capacity / self.turns.len().max(1);
        let waiting = self.by_caller.entry(caller).or_default();
        if waiting.is_empty() {
            self.turns.push_back(caller);
        } else if self.len >= self.capacity && waiting.len() >= fair_share {
            return Err(item);
        }
        waiting.push_back(item);
        self.len += 1;
        Ok(())
    }

    /// The oldest item of the caller whose turn it is.
    pub fn pop(&mut self) -> Option<T> {
        let caller = self.turns.pop_front()?;
        let waiting = self.by_caller.get_mut(&caller)?;
        let item = waiting.pop_front()?;
        if waiting.is_empty() {
            self.by_caller.remove(&caller);
        } else {
            self.turns.push_back(caller);
        }
        self.len -= 1;
        Some(item)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn callers_take_turns_and_each_keeps_its_order() {
        let mut queue = FairQueue::new(10);
        for item in ["a1", "a2", "a3", "b1", "c1", "b2"] {
            queue.push(&item[..1], item).unwrap();
        }
        let order: Vec<_> = std::iter::from_fn(|| queue.pop()).collect();
        assert_eq!(order, ["a1", "b1", "c1", "a2", "b2", "a3"]);
        assert!(queue.by_caller.is_empty());
    }

    #[test]
    fn a_full_queue_still_takes_a_fair_share_of_each_other_caller() {
        let mut queue = FairQueue::new(12);
        let mut fill = |caller| (0..100).filter(|n| queue.push(caller, *n).is_ok()).count();
        assert_eq!(["a", "b", "c", "a"].map(&mut fill), [12, 6, 4, 0]);
    }
}
