//! The service as its users meet it: over HTTP, each test with a database of its own.
//!
//! The engine is SQLite, or PostgreSQL if `POLICY_KEYS_TEST_POSTGRES` holds a server's URL. Tests
//! that need more than Rust are ignored by default; `.ci/run` sets them up and runs them.

mod support;

mod access;
mod access_keys;
mod active_key;
mod admin_simulation;
mod audit;
mod backups;
mod certificates;
mod cli;
mod cli_access;
mod cli_help;
mod cli_tokens;
mod clocks;
mod connecting;
mod connections;
mod dry_runs;
mod encryption;
mod failover;
mod fault_run;
mod faults;
mod graph;
mod handover;
mod impact;
mod joint;
mod key_files;
mod key_sets;
mod keys;
mod keysets;
mod limits;
mod maintenance;
mod new_algorithms;
mod openapi;
mod providers;
mod publishing;
mod replicas;
mod requests;
mod roles;
mod rotation;
mod search;
mod settings;
mod settings_file;
mod signing;
mod signing_log;
mod simulation;
mod sqlite;
mod start;
mod stored_data;
mod trust_rules;
mod upgrades;
mod vectors;
