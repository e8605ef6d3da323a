//! The service as its users meet it: over HTTP, each test with a database of its own.
//!
//! The engine is SQLite, or PostgreSQL if `POLICY_KEYS_TEST_POSTGRES` holds a server's URL. Tests
//! that need more than Rust are ignored by default; `.ci/run` sets them up and runs them.

mod support;

mod access;
mod cli;
mod http;
mod keys;
mod keysets;
mod providers;
mod replicas;
mod rotation;
mod simulations;
mod storage;
mod tokens;
