//! Base64: exact where a signature depends on it, forgiving where a person pasted it.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD, URL_SAFE_NO_PAD};
use zeroize::Zeroizing;

/// Unpadded base64url, as JOSE writes it.
pub fn url(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

/// Appends what `url` gives.
pub fn push_url(text: &mut String, bytes: impl AsRef<[u8]>) {
    URL_SAFE_NO_PAD.encode_string(bytes, text);
}

/// Padded base64.
pub fn standard(bytes: impl AsRef<[u8]>) -> String {
    STANDARD.encode(bytes)
}

/// Canonical unpadded base64url only, so that a token has exactly one spelling.
pub fn decode_url(text: &str) -> Option<Vec<u8>> {
    URL_SAFE_NO_PAD.decode(text).ok()
}

/// Canonical padded base64 only.
pub fn decode_standard(text: impl AsRef<[u8]>) -> Option<Vec<u8>> {
    STANDARD.decode(text).ok()
}

/// Either alphabet, padded or not, with white space anywhere.
pub fn decode_any(text: &str) -> Option<Vec<u8>> {
    let mut clean = Zeroizing::new(String::with_capacity(text.len()));
    clean.extend(
        text.chars()
            .filter(|c| !super::text::is_blank(*c))
            .map(|c| match c {
                '-' => '+',
                '_' => '/',
                other => other,
            }),
    );
    STANDARD_NO_PAD.decode(clean.trim_end_matches('=')).ok()
}

/// One block of PEM (RFC 7468), with its last line ending.
pub fn pem(label: &str, der: &[u8]) -> String {
    const BYTES_IN_A_LINE: usize = 48;
    let lines: Vec<_> = der.chunks(BYTES_IN_A_LINE).map(standard).collect();
    let body = lines.join("\n");
    format!("-----BEGIN {label}-----\n{body}\n-----END {label}-----\n")
}
