//! Signing, verifying and encrypting.

mod bounds;
mod encryption;
mod limits;
mod signing;
mod signing_input;
mod signing_log;
mod token_endpoint;
