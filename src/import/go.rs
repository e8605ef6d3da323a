//! The certificates that OpenSSL writes and Go's `crypto/x509` refuses.

use x509_parser::asn1_rs::Tag;

use super::asn1::{Node, Result};
use super::oid;
use crate::crypto::{Certificate, UNCOMPRESSED_POINT};

const NIST_CURVES: [&str; 4] = [oid::P224, oid::P256, oid::P384, oid::P521];
/// X.680's, and the `*` and `&` that Go allows because public authorities have issued them.
const PRINTABLE_SIGNS: &[u8] = b" '()+,-./:=?*&";

/// False for explicit curve parameters, a curve that is not NIST's, a compressed point, a negative
/// serial number, and a PrintableString with a character that it may not hold.
pub fn is_readable_by_go(certificate: &Certificate) -> bool {
    check(certificate.der()).unwrap_or(false)
}

fn check(der: &[u8]) -> Result<bool> {
    let [to_be_signed] = Node::first(der)?.fields()?;
    let mut fields = to_be_signed.children()?;
    // The version, which the oldest certificates leave out.
    fields.retain(|field| !field.is_tagged(0));
    let [serial, _algorithm, issuer, _validity, subject, key_info, ..] = fields.as_slice() else {
        return Ok(false);
    };
    let is_negative = serial
        .content()
        .first()
        .is_some_and(|byte| byte.cast_signed() < 0);
    Ok(!is_negative
        && is_a_readable_name(issuer)?
        && is_a_readable_name(subject)?
        && is_a_readable_key(key_info)?)
}

fn is_a_readable_name(name: &Node<'_>) -> Result<bool> {
    let is_printable = |byte: &u8| byte.is_ascii_alphanumeric() || PRINTABLE_SIGNS.contains(byte);
    for component in name.children()? {
        for attribute in component.children()? {
            let [_type, value] = attribute.fields()?;
            if value.is(Tag::PrintableString) && !value.content().iter().all(is_printable) {
                return Ok(false);
            }
        }
    }
    Ok(true)
}

fn is_a_readable_key(key_info: &Node<'_>) -> Result<bool> {
    let [algorithm, bits] = key_info.fields()?;
    let (key_type, parameters) = algorithm.algorithm()?;
    if key_type != oid::EC {
        return Ok(true);
    }
    let curve = parameters.and_then(|parameters| parameters.oid().ok());
    let is_on_a_nist_curve = curve.is_some_and(|curve| NIST_CURVES.contains(&curve.as_str()));
    // A bit string begins with the number of its unused bits.
    Ok(is_on_a_nist_curve && bits.content().get(1) == Some(&UNCOMPRESSED_POINT))
}
