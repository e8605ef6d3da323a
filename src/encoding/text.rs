//! Bytes to text, by what the bytes or their sender declare. No code page is ever guessed.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::error::{Error, Result, quoted};

/// Decodes by the byte-order mark, else by the named charset, else as UTF-8.
pub fn decode<'a>(bytes: &'a [u8], charset: Option<&str>) -> Result<Cow<'a, str>> {
    let (encoding, mark_len) = match (Encoding::for_bom(bytes), charset) {
        (Some(marked), _) => marked,
        (None, Some(label)) => (named(label, bytes)?, 0),
        (None, None) => (UTF_8, 0),
    };
    if encoding == UTF_8 && unmarked_utf16(bytes).is_some() {
        return Err(Error::invalid(
            "the text looks like UTF-16 without a byte-order mark, not UTF-8; save it as UTF-8 or \
             name its charset",
        ));
    }
    encoding
        .decode_without_bom_handling_and_without_replacement(&bytes[mark_len..])
        .ok_or_else(|| {
            Error::invalid(format!(
                "the text is not valid {}; save it as UTF-8 or name its charset",
                encoding.name()
            ))
        })
}

/// A secret from a file, without the one line ending that editors and `echo` add. Spaces stay.
pub fn without_line_ending(text: &str) -> &str {
    let shorter = text.strip_suffix("\r\n").or(text.strip_suffix('\n'));
    shorter.unwrap_or(text)
}

/// Decodes a file of which only the ASCII matters, such as PEM with a comment in some code page.
pub fn decode_ascii_parts(bytes: &[u8]) -> Cow<'_, str> {
    unmarked_utf16(bytes).unwrap_or(UTF_8).decode(bytes).0
}

/// White space, and the invisible characters that come along when text is copied from a page.
pub fn is_blank(c: char) -> bool {
    c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}')
}

/// Without the blanks and quotes that come along when a value is copied from a page or a script.
pub fn trim_pasted(text: &str) -> &str {
    text.trim_matches(|c| is_blank(c) || matches!(c, '"' | '\'' | '“' | '”' | '‘' | '’'))
}

fn named(label: &str, bytes: &[u8]) -> Result<&'static Encoding> {
    match Encoding::for_label_no_replacement(label.as_bytes()) {
        Some(encoding) if encoding == UTF_16LE => Ok(unmarked_utf16(bytes).unwrap_or(encoding)),
        Some(encoding) => Ok(encoding),
        None => Err(Error::invalid(format!(
            "the charset {} is not known; send UTF-8",
            quoted(label)
        ))),
    }
}

fn unmarked_utf16(bytes: &[u8]) -> Option<&'static Encoding> {
    match bytes {
        [1..=0xff, 0, 1..=0xff, 0, ..] => Some(UTF_16LE),
        [0, 1..=0xff, 0, 1..=0xff, ..] => Some(UTF_16BE),
        _ => None,
    }
}
