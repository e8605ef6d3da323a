//! PEM blocks, wherever they stand in a text and however their lines were broken.

use zeroize::Zeroizing;

use super::bundle::Bundle;
use super::der;
use super::error::ImportError;
use super::password::Password;
use super::pbe::Encrypted;
use crate::encoding::base64;
use crate::error::Result;

const BEGIN: &str = "-----BEGIN";
const END: &str = "-----END";
const DASHES: &str = "-----";

/// Whether a PEM block begins anywhere in `text`.
pub fn is_present(text: &str) -> bool {
    text.contains(BEGIN)
}

/// Adds the keys and certificates of every block to `bundle`.
pub fn read(text: &str, password: &mut Password, bundle: &mut Bundle) -> Result<()> {
    let text = with_real_line_breaks(text);
    for block in text.split(BEGIN).skip(1) {
        let (label, rest) = block.split_once(DASHES).ok_or(ImportError::Truncated)?;
        let (body, _) = rest.split_once(END).ok_or(ImportError::Truncated)?;
        if label.contains("SSH") {
            return Err(ImportError::OpenSsh.into());
        }
        if label.contains("PGP") {
            return Err(ImportError::UnsupportedKeyType("PGP".into()).into());
        }
        // Curve parameters, signing requests and revocation lists often stand beside a key.
        if ["KEY", "CERTIFICATE", "PKCS7", "PKCS12"]
            .iter()
            .any(|kind| label.trim().ends_with(kind))
        {
            der::read(&decode(body, password)?, password, bundle)?;
        }
    }
    Ok(())
}

fn decode(body: &str, password: &Password) -> Result<Zeroizing<Vec<u8>>> {
    let (dek_info, encoded) = match body.split_once("DEK-Info:") {
        Some((_, rest)) => rest
            .trim_start()
            .split_once(char::is_whitespace)
            .map(|(info, encoded)| (Some(info), encoded))
            .ok_or(ImportError::Truncated)?,
        None => (None, body),
    };
    let bytes = Zeroizing::new(
        base64::decode_any(encoded).ok_or(ImportError::Damaged("the base64 of a PEM block"))?,
    );
    match dek_info {
        Some(dek_info) => Ok(Encrypted::traditional(dek_info, bytes)?.decrypt(password)?),
        None => Ok(bytes),
    }
}

/// Turns `\n` and `\r`, as an environment variable or JSON holds them, into line breaks.
/// PEM has no backslash of its own, so any number of them is one escape.
fn with_real_line_breaks(text: &str) -> Zeroizing<String> {
    let mut unescaped = Zeroizing::new(String::with_capacity(text.len()));
    let mut after_backslash = false;
    for c in text.chars() {
        match c {
            '\\' => {}
            'n' | 'r' | 't' if after_backslash => unescaped.push('\n'),
            _ => unescaped.push(c),
        }
        after_backslash = c == '\\';
    }
    unescaped
}
