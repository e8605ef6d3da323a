//! What the signing log says of one token. Never the token itself.

use serde_json::Value;
use serde_json::value::RawValue;

use crate::clock::Timestamp;
use crate::crypto::sha256;
use crate::encoding::json::{ObjectWriter, RawObject};
use crate::encoding::{base64, text};

const LOGGED_CLAIMS: [&str; 4] = ["sub", "aud", "jti", "exp"];
/// In bytes.
const LONGEST_VALUE: usize = 1024;
const USUAL_LEN: usize = 384;
/// JSON lets them stand in a string, and some readers end a line at them.
const UNICODE_LINE_BREAKS: [char; 3] = ['\u{85}', '\u{2028}', '\u{2029}'];

/// What the lines of one call have in common.
pub struct Context<'a> {
    pub at: Timestamp,
    pub actor: &'a str,
    pub keyset: &'a str,
    pub kid: &'a str,
    pub request_id: Option<String>,
}

impl Context<'_> {
    /// Appends the line for a token to `lines`. Its digest leaves out the signature, since one of
    /// ECDSA can be altered and stay valid.
    pub fn add_line(&self, signed_part: &str, payload: &[u8], lines: &mut Vec<u8>) {
        let mut line = ObjectWriter::with_capacity(USUAL_LEN);
        line.member("at", &self.at);
        line.member("actor", self.actor);
        line.member("keyset", self.keyset);
        line.member("kid", self.kid);
        line.member("requestId", &self.request_id);
        line.member("digest", &base64::url(sha256(signed_part.as_bytes())));

        let payload = text::decode_ascii_parts(payload);
        let claims = RawObject::parse_with_repeats(&payload).unwrap_or_default();
        for name in LOGGED_CLAIMS {
            // Of a repeated claim, most verifiers take the last.
            if let Some((_, value)) = claims.iter().filter(|(it, _)| *it == name).last() {
                if is_short_and_plain(value) {
                    line.member(name, value);
                } else {
                    line.member(name, &shortened(value));
                }
            }
        }
        append_as_one_line(&line.finish(), lines);
    }
}

/// Whether it is a string without escapes, and so can be copied as it stands.
fn is_short_and_plain(value: &RawValue) -> bool {
    let text = value.get();
    text.len() <= LONGEST_VALUE && text.starts_with('"') && !text.contains('\\')
}

/// What is too long, or is not JSON to every reader, is given as the start of its text.
fn shortened(value: &RawValue) -> Value {
    let cut = |text: &str| Value::from(&text[..text.floor_char_boundary(LONGEST_VALUE)]);
    match serde_json::from_str(value.get()) {
        Ok(Value::String(text)) => cut(&text),
        Ok(other) if value.get().len() <= LONGEST_VALUE => other,
        Ok(_) | Err(_) => cut(value.get()),
    }
}

fn append_as_one_line(json: &[u8], lines: &mut Vec<u8>) {
    if json.is_ascii() {
        lines.extend_from_slice(json);
    } else {
        let mut text = String::from_utf8_lossy(json).into_owned();
        for line_break in UNICODE_LINE_BREAKS {
            text = text.replace(line_break, &format!("\\u{:04x}", u32::from(line_break)));
        }
        lines.extend_from_slice(text.as_bytes());
    }
    lines.push(b'\n');
}
