//! The two databases, and data from other releases.

mod crashes;
mod postgres;
mod released_data;
mod sqlite;
mod upgrades;
