//! A bound in bytes on what calls hold: their bodies, and the tokens made from them.
//!
//! A call that finds no room is refused, and does not wait: a connection that is not read from keeps
//! buffers of its own full.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::error::{Code, Result};

/// Of 256 MiB, the rest is for the buffers of 2,000 connections, and for what the allocator keeps.
const FOR_ALL_CALLERS: usize = 144 << 20;
/// Enough for the largest batch, whose tokens and response are in memory together.
const FOR_ONE_CALLER: usize = FOR_ALL_CALLERS / 2;
/// So little is not counted, which spares most calls a lock, and lets them go on beside any flood.
const UNCOUNTED: usize = 12 << 10;
/// A call that needs no more than this may also use `KEPT_FOR_SMALL_CALLS`.
const SMALL: usize = 256 << 10;
const KEPT_FOR_SMALL_CALLS: usize = 8 << 20;

/// What all calls hold now.
#[derive(Default)]
pub struct Memory(Mutex<Held>);

#[derive(Default)]
struct Held {
    total: usize,
    /// None of them is 0.
    by_caller: HashMap<String, usize>,
}

/// What one call holds. It is given back when this is dropped.
#[derive(Default)]
pub struct Room(Mutex<Option<Share>>);

struct Share {
    memory: Arc<Memory>,
    actor: String,
    bytes: usize,
}

impl Memory {
    /// Adds `bytes` to `room`, which is that of one of the calls of `actor`.
    pub fn reserve(self: &Arc<Self>, room: &Room, actor: &str, bytes: usize) -> Result<()> {
        if bytes <= UNCOUNTED {
            return Ok(());
        }
        let mut share = room.0.lock();
        let is_small = share.as_ref().map_or(0, |it| it.bytes) + bytes <= SMALL;
        let most = FOR_ALL_CALLERS + if is_small { KEPT_FOR_SMALL_CALLS } else { 0 };
        let mut held = self.0.lock();
        let of_the_caller = held.by_caller.get(actor).copied().unwrap_or(0) + bytes;
        if of_the_caller > FOR_ONE_CALLER || held.total + bytes > most {
            return Err(Code::Busy.because(
                "too many large requests or responses are in memory; send fewer at a time, or try \
                 again in a second",
            ));
        }
        held.total += bytes;
        held.by_caller.insert(actor.to_owned(), of_the_caller);
        let new = || Share {
            memory: self.clone(),
            actor: actor.to_owned(),
            bytes: 0,
        };
        share.get_or_insert_with(new).bytes += bytes;
        Ok(())
    }
}

impl Room {
    /// Gives back all but `bytes`. Says whether anything is still held.
    pub fn shrink_to(&self, bytes: usize) -> bool {
        let mut share = self.0.lock();
        match share.as_mut() {
            Some(share) if bytes > UNCOUNTED => share.give_back(share.bytes.saturating_sub(bytes)),
            Some(_) | None => *share = None,
        }
        share.is_some()
    }
}

impl Share {
    fn give_back(&mut self, bytes: usize) {
        self.bytes -= bytes;
        let mut held = self.memory.0.lock();
        held.total -= bytes;
        match held.by_caller.get_mut(&self.actor) {
            Some(of_the_caller) if *of_the_caller > bytes => *of_the_caller -= bytes,
            Some(_) | None => _ = held.by_caller.remove(&self.actor),
        }
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.give_back(self.bytes);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_floods_get_half_each_small_calls_go_on_and_all_is_given_back() {
        let memory = Arc::new(Memory::default());
        let take = |actor, bytes| {
            let room = Room::default();
            memory.reserve(&room, actor, bytes).ok().map(|()| room)
        };
        let flood = |actor| Vec::from_iter(std::iter::from_fn(|| take(actor, 1 << 20)));
        let floods = ["a", "b", "c"].map(flood);
        assert_eq!(floods.each_ref().map(Vec::len), [72, 72, 0]);
        assert!(take("c", SMALL).is_some() && take("a", SMALL).is_none());

        assert!(floods[0][0].shrink_to(512 << 10));
        assert!(take("a", 512 << 10).is_some());
        drop(floods);
        let held = memory.0.lock();
        assert!(held.total == 0 && held.by_caller.is_empty());
    }
}
