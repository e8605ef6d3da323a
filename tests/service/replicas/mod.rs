//! Several replicas on one PostgreSQL.

mod clocks;
mod failover;
mod fault_run;
mod following;
mod lost_history;
