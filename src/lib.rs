//! A self-hosted service that keeps token-signing keys, publishes their JWKS and signs tokens.
//!
//! The product is the `policy-keys` binary and its HTTP API. This library is its body.

// Each module imports only from those below it.
mod cli;

mod http;

mod provider;
mod service;

mod api;
mod identity;
mod store;

mod outbound;

mod access;

mod keyset;

mod import;

mod crypto;

mod clock;
mod encoding;
mod error;
mod named;
mod warning;

#[cfg(feature = "testing")]
#[doc(hidden)]
pub mod testing;

pub use cli::run;
