//! A self-hosted service that keeps token-signing keys, publishes their JWKS and signs tokens.
//!
//! The product is the `policy-keys` binary and its HTTP API. This library is its body.

// The layers, from the top down. Each imports only from those below it, and those of one group not from each other.
mod cli;

mod http;

mod service;

mod api;
mod identity;
mod provider;
mod store;

mod outbound;

mod access;

mod keyset;

mod import;

mod crypto;

mod encoding;

mod error;

mod warning;

mod clock;
mod log_output;
mod log_throttle;
mod named;

#[cfg(feature = "testing")]
#[doc(hidden)]
pub mod testing;

pub use cli::run;
