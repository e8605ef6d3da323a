//! What all routes have in common, and what relying parties fetch.

mod bodies;
mod graph;
mod monitoring;
mod openapi;
mod publishing;
mod stalled_clients;
