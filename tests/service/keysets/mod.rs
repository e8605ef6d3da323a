//! Keysets as a whole.

mod active_key;
mod deleted;
mod dry_runs;
mod impact;
mod joint;
mod managing;
mod search;
