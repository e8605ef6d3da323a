//! PEM blocks, wherever they stand in a text and however their lines were broken or escaped.
//!
//! An Ed25519 key is any 32 bytes, so a character too many in its block would make another key.
//! Whatever can be noticed of such damage is refused.

use zeroize::Zeroizing;

use super::bundle::Bundle;
use super::der::{self, AfterAKey};
use super::error::ImportError;
use super::password::Password;
use super::pbe::Encrypted;
use crate::encoding::base64;
use crate::encoding::json::unescape_loosely;
use crate::error::Result;

const BEGIN: &str = "-----BEGIN";
const END: &str = "-----END";
const DASHES: &str = "-----";

/// Whether a PEM block begins anywhere in `text`.
pub fn is_present(text: &str) -> bool {
    unescape_loosely(text).contains(BEGIN)
}

/// Adds the keys and certificates of every block to `bundle`.
pub fn read(text: &str, password: &mut Password, bundle: &mut Bundle) -> Result<()> {
    let text = unescape_loosely(text);
    // Passing over the leaf of a chain would give its issuer's key.
    if text.matches(END).count() > text.matches(BEGIN).count() {
        return Err(ImportError::Damaged("the first line of a PEM block").into());
    }
    for block in text.split(BEGIN).skip(1) {
        let (label, rest) = block.split_once(DASHES).ok_or(ImportError::Truncated)?;
        let (body, after) = rest.split_once(END).ok_or(ImportError::Truncated)?;
        let end_label = after.split_once(DASHES).map_or(after, |(label, _)| label);
        if bundle.is_for_certificates && label.trim().ends_with("PRIVATE KEY") {
            continue;
        }
        if label.contains("SSH") {
            return Err(ImportError::OpenSsh.into());
        }
        if label.contains("PGP") {
            return Err(ImportError::UnsupportedKeyType("PGP".into()).into());
        }
        if may_hold_a_key(label) || may_hold_a_key(end_label) {
            der::read(
                &decode(body, password)?,
                AfterAKey::Nothing,
                password,
                bundle,
            )?;
        }
    }
    Ok(())
}

/// Curve parameters, signing requests and revocation lists often stand beside a key.
fn may_hold_a_key(label: &str) -> bool {
    ["KEY", "CERTIFICATE", "PKCS7", "PKCS12"]
        .iter()
        .any(|kind| label.trim().ends_with(kind))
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
    // A dash too many beside the frame does no harm. PEM has no use for base64url's alphabet.
    let encoded = encoded.trim_matches('-');
    let bytes = base64::decode_any(encoded).filter(|_| !encoded.contains(['-', '_']));
    let bytes = Zeroizing::new(bytes.ok_or(ImportError::Damaged("the base64 of a PEM block"))?);
    match dek_info {
        Some(dek_info) => Ok(Encrypted::traditional(dek_info, bytes)?.decrypt(password)?),
        None => Ok(bytes),
    }
}
