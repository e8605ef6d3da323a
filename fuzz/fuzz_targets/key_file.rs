//! Feeds arbitrary bytes to the key-file reader. The password is that of the fixtures, which seed
//! the run.

#![no_main]

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    policy_keys::testing::read_key_file(file, "open sesame");
});
