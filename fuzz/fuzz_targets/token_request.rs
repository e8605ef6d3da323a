//! Feeds arbitrary bytes to the readers of the token endpoint's form and of `signingInput`.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| policy_keys::testing::read_token_request(bytes));
