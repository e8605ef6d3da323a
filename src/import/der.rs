//! Binary key files, told apart by their structure: PEM labels and file names are often wrong.

use x509_parser::asn1_rs::Tag;

use super::asn1::Node;
use super::bundle::Bundle;
use super::error::ImportError;
use super::oid;
use super::password::Password;
use super::pbe::Encrypted;
use super::{NewKey, key_der, pkcs12};
use crate::error::Result;

/// The version, n, e, d, p, q, dp, dq and qi.
const RSA_PRIVATE_NUMBERS: usize = 9;
/// The version, p, q, g, y and x.
const DSA_PRIVATE_NUMBERS: usize = 6;

/// What may follow a bare key. Bytes left over mean that others went into it, and made another key.
/// Certificates and containers need no such rule: their structure would not survive that.
#[derive(Clone, Copy)]
pub enum AfterAKey {
    Nothing,
    /// Zeros and white space, or a second file.
    Padding,
}

impl AfterAKey {
    fn allows(self, rest: &[u8]) -> bool {
        match self {
            Self::Nothing => rest.is_empty(),
            Self::Padding => {
                let is_padding = |byte: &u8| *byte == 0 || byte.is_ascii_whitespace();
                rest.iter().all(is_padding)
                    || Node::first(rest).is_ok_and(|next| next.is(Tag::Sequence))
            }
        }
    }
}

/// Adds the keys and certificates of one binary file to `bundle`.
pub fn read(
    bytes: &[u8],
    after_a_key: AfterAKey,
    password: &mut Password,
    bundle: &mut Bundle,
) -> Result<()> {
    use Tag as T;

    let node = Node::first(bytes)?;
    let members = node.children()?;
    let begins = |tags: &[Tag]| {
        members.len() >= tags.len()
            && members
                .iter()
                .zip(tags)
                .all(|(member, tag)| member.is(*tag))
    };

    let add_key = |bundle: &mut Bundle, read: &dyn Fn() -> Result<NewKey>| {
        if !after_a_key.allows(&bytes[node.encoded.len()..]) {
            return Err(ImportError::LeftOver.into());
        }
        bundle.add_key(None, read)
    };

    if begins(&[T::Integer, T::Sequence, T::OctetString]) {
        add_key(bundle, &|| key_der::pkcs8(&node))
    } else if begins(&[T::Integer, T::Sequence]) {
        pkcs12::read(&node, password, bundle)
    } else if begins(&[T::Sequence, T::OctetString]) {
        let plain = Encrypted::private_key(&node, password)?.decrypt(password)?;
        add_key(bundle, &|| key_der::pkcs8(&Node::first(&plain)?))
    } else if begins(&[T::Integer; RSA_PRIVATE_NUMBERS]) {
        add_key(bundle, &|| key_der::pkcs1_private(&node))
    } else if begins(&[T::Integer; DSA_PRIVATE_NUMBERS]) {
        Err(ImportError::UnsupportedKeyType("DSA".into()).into())
    } else if begins(&[T::Integer, T::OctetString]) {
        let parameters = members.iter().find(|member| member.is_tagged(0));
        let parameters = parameters.map(Node::inner).transpose()?;
        add_key(bundle, &|| key_der::sec1(&node, parameters.clone()))
    } else if begins(&[T::Integer, T::Integer]) && members.len() == 2 {
        add_key(bundle, &|| key_der::pkcs1_public(&node))
    } else if begins(&[T::Sequence, T::BitString]) {
        add_key(bundle, &|| key_der::public_key_info(&node))
    } else if begins(&[T::Sequence, T::Sequence, T::BitString]) {
        bundle.add_certificate(None, node.encoded)
    } else if begins(&[T::Oid]) && members[0].oid()? == oid::SIGNED_DATA {
        pkcs7_certificates(&node, bundle)
    } else {
        Err(ImportError::Unrecognised.into())
    }
}

fn pkcs7_certificates(content_info: &Node<'_>, bundle: &mut Bundle) -> Result<()> {
    let [_type, signed_data] = content_info.fields()?;
    for certificates in signed_data
        .inner()?
        .children()?
        .iter()
        .filter(|member| member.is_tagged(0))
    {
        for certificate in certificates.children()? {
            bundle.add_certificate(None, certificate.encoded)?;
        }
    }
    Ok(())
}
