//! What every command that calls the REST API needs: finding the service, calling it, asking before a
//! risky change, and printing the response.

pub mod change;
pub mod client;
pub mod connection;
pub mod output;
pub mod saved_login;
pub mod table;
