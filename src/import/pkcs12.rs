//! The walk through a PKCS#12 container (RFC 7292).

use super::asn1::Node;
use super::bundle::Bundle;
use super::error::ImportError;
use super::key_der;
use super::oid;
use super::password::Password;
use super::pbe::{Encrypted, Mac};
use crate::error::Result;

const MAX_NESTING: u8 = 8;

/// Adds every key and certificate in the container to `bundle`.
pub fn read(pfx: &Node<'_>, password: &mut Password, bundle: &mut Bundle) -> Result<()> {
    let ([_version, content_info], mac_data) = pfx.split()?;
    let [content_type, content] = content_info.fields()?;
    if content_type.oid()? != oid::DATA {
        return Err(
            ImportError::UnsupportedProtection("a signature instead of a password".into()).into(),
        );
    }
    let content = content.inner()?.octets()?;
    let mac = mac_data
        .first()
        .map(|mac_data| Mac::new(mac_data, password))
        .transpose()?;

    // Everything visible is found, and so charged to the budget, before any password is hashed.
    let mut walk = Walk {
        password,
        bundle,
        locked: Vec::new(),
    };
    for safe in Node::first(&content)?.children()? {
        walk.safe(&safe)?;
    }
    if let Some(mac) = &mac {
        mac.verify(&content, walk.password)?;
    }
    while let Some((encrypted, holds)) = walk.locked.pop() {
        let plain = encrypted.decrypt(walk.password).map_err(|error| {
            if mac.is_some() {
                ImportError::SeparateKeyPassword
            } else {
                error
            }
        })?;
        let node = Node::first(&plain)?;
        match holds {
            Holds::Bags => walk.bags(&node, MAX_NESTING)?,
            Holds::Key { name } => walk.bundle.add_key(name, || key_der::pkcs8(&node))?,
        }
    }
    Ok(())
}

struct Walk<'a> {
    password: &'a mut Password,
    bundle: &'a mut Bundle,
    locked: Vec<(Encrypted, Holds)>,
}

enum Holds {
    Bags,
    Key { name: Option<String> },
}

impl Walk<'_> {
    fn safe(&mut self, content_info: &Node<'_>) -> Result<()> {
        let [content_type, content] = content_info.fields()?;
        match content_type.oid()?.as_str() {
            oid::DATA => self.bags(&Node::first(&content.inner()?.octets()?)?, MAX_NESTING),
            oid::ENCRYPTED_DATA => {
                let [_version, info] = content.inner()?.fields()?;
                let ([_content_type, algorithm], ciphertext) = info.split()?;
                if let Some(ciphertext) = ciphertext.first() {
                    self.locked.push((
                        Encrypted::new(&algorithm, ciphertext.octets()?, self.password)?,
                        Holds::Bags,
                    ));
                }
                Ok(())
            }
            _ => Err(ImportError::UnsupportedProtection(
                "a recipient's key instead of a password".into(),
            )
            .into()),
        }
    }

    fn bags(&mut self, bags: &Node<'_>, depth_left: u8) -> Result<()> {
        for bag in bags.children()? {
            let ([bag_type, value], attributes) = bag.split()?;
            let (value, name) = (value.inner()?, attributes.first().and_then(friendly_name));
            match bag_type.oid()?.as_str() {
                oid::KEY_BAG => self.bundle.add_key(name, || key_der::pkcs8(&value))?,
                oid::SHROUDED_KEY_BAG => self.locked.push((
                    Encrypted::private_key(&value, self.password)?,
                    Holds::Key { name },
                )),
                oid::CERTIFICATE_BAG => {
                    let [certificate_type, certificate] = value.fields()?;
                    if certificate_type.oid()? == oid::X509_CERTIFICATE {
                        self.bundle
                            .add_certificate(name, &certificate.inner()?.octets()?)?;
                    }
                }
                oid::SAFE_CONTENTS_BAG => self.bags(
                    &value,
                    depth_left
                        .checked_sub(1)
                        .ok_or(ImportError::Damaged("its nested bags"))?,
                )?,
                // Revocation lists, secrets and private extensions are of no use here.
                _ => {}
            }
        }
        Ok(())
    }
}

fn friendly_name(attributes: &Node<'_>) -> Option<String> {
    attributes.children().ok()?.iter().find_map(|attribute| {
        let [oid, values] = attribute.fields().ok()?;
        let utf16 = (oid.oid().ok()? == oid::FRIENDLY_NAME)
            .then(|| values.inner()?.octets())?
            .ok()?;
        let (name, _) = encoding_rs::UTF_16BE.decode_without_bom_handling(&utf16);
        Some(name.trim_end_matches('\0').to_owned())
    })
}
