//! Randomness from the operating system.

use ring::rand::{SecureRandom, SystemRandom};

/// Fills `buffer` with bytes that are fit for a key.
pub fn fill(buffer: &mut [u8]) {
    SystemRandom::new()
        .fill(buffer)
        .expect("the operating system supplies randomness");
}

/// Bytes that are fit for a key or a nonce.
pub fn bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    fill(&mut bytes);
    bytes
}

/// An identifier that is no secret, and does not look like one.
pub fn id() -> String {
    hex::encode(bytes::<12>())
}

/// `len` letters and digits, each equally likely.
pub fn alphanumeric(len: usize) -> String {
    let mut text = String::with_capacity(len);
    while text.len() < len {
        // Dropping every other byte keeps the 62 characters equally likely.
        let usable = bytes::<256>().into_iter().filter(u8::is_ascii_alphanumeric);
        text.extend(usable.take(len - text.len()).map(char::from));
    }
    text
}
