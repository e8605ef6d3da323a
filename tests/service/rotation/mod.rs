//! One key taking over from another.

mod handover;
mod schedule;
