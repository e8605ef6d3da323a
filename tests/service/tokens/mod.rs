//! Signing, verifying and encrypting.

mod encryption;
mod limits;
mod signing;
mod signing_log;
