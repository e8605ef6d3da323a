//! Binary key files, told apart by their structure: PEM labels and file names are often wrong.

use std::sync::Arc;

use x509_parser::asn1_rs::Tag;

use super::asn1::Node;
use super::bundle::Bundle;
use super::error::ImportError;
use super::password::Password;
use super::pbe::Encrypted;
use super::{NewKey, pkcs12};
use crate::crypto::{Curve, KeyPair, Material, PublicKey};
use crate::error::{Error, Result};

const RSA: &str = "1.2.840.113549.1.1.1";
const RSA_PSS: &str = "1.2.840.113549.1.1.10";
const EC: &str = "1.2.840.10045.2.1";
const ED25519: &str = "1.3.101.112";
const SIGNED_DATA: &str = "1.2.840.113549.1.7.2";

pub fn read(bytes: &[u8], password: &mut Password, bundle: &mut Bundle) -> Result<()> {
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

    if begins(&[T::Integer, T::Sequence, T::OctetString]) {
        bundle.add_key(None, || pkcs8(&node))
    } else if begins(&[T::Integer, T::Sequence]) {
        pkcs12::read(&node, password, bundle)
    } else if begins(&[T::Sequence, T::OctetString]) {
        let plain = Encrypted::private_key(&node, password)?.decrypt(password)?;
        bundle.add_key(None, || pkcs8(&Node::first(&plain)?))
    } else if begins(&[T::Integer; 9]) {
        bundle.add_key(None, || KeyPair::from_pkcs1(node.encoded).map(pair))
    } else if begins(&[T::Integer; 6]) {
        Err(ImportError::UnsupportedKeyType("DSA".into()).into())
    } else if begins(&[T::Integer, T::OctetString]) {
        let parameters = members
            .iter()
            .find(|member| member.is_tagged(0))
            .map(Node::inner)
            .transpose()?;
        bundle.add_key(None, || {
            on_curve(parameters, |curve| {
                KeyPair::from_curve_der(curve, node.encoded)
            })
            .map(pair)
        })
    } else if begins(&[T::Integer; 2]) && members.len() == 2 {
        bundle.add_key(None, || rsa_public(&node).map(public))
    } else if begins(&[T::Sequence, T::BitString]) {
        bundle.add_key(None, || public_key_info(&node))
    } else if begins(&[T::Sequence, T::Sequence, T::BitString]) {
        bundle.add_certificate(None, node.encoded)
    } else if begins(&[T::Oid]) && members[0].oid()? == SIGNED_DATA {
        pkcs7_certificates(&node, bundle)
    } else {
        Err(ImportError::Unrecognised.into())
    }
}

pub fn pkcs8(info: &Node<'_>) -> Result<NewKey> {
    let [_version, algorithm, key] = info.fields()?;
    let (oid, parameters) = algorithm.algorithm()?;
    let key = match oid.as_str() {
        RSA | RSA_PSS => KeyPair::from_pkcs1(Node::first(&key.octets()?)?.encoded),
        EC => on_curve(parameters, |curve| {
            KeyPair::from_curve_der(curve, info.encoded)
        }),
        ED25519 => KeyPair::from_curve_der(Curve::Ed25519, info.encoded),
        _ => Err(unsupported_key_type(oid.clone())),
    };
    Ok(NewKey {
        prefers_pss: oid == RSA_PSS,
        ..pair(key?)
    })
}

pub fn public_key_info(info: &Node<'_>) -> Result<NewKey> {
    let [algorithm, bits] = info.fields()?;
    let (oid, parameters) = algorithm.algorithm()?;
    let bytes = bits.content().get(1..).unwrap_or_default();
    let key = match oid.as_str() {
        RSA | RSA_PSS => rsa_public(&Node::first(bytes)?),
        EC => on_curve(parameters, |curve| PublicKey::point(curve, bytes)),
        ED25519 => PublicKey::point(Curve::Ed25519, bytes),
        _ => Err(unsupported_key_type(oid.clone())),
    };
    Ok(NewKey {
        prefers_pss: oid == RSA_PSS,
        ..public(key?)
    })
}

fn pkcs7_certificates(content_info: &Node<'_>, bundle: &mut Bundle) -> Result<()> {
    let [_type, signed_data] = content_info.fields()?;
    for certificates in signed_data
        .inner()?
        .children()?
        .iter()
        .filter(|member| member.is_tagged(0))
    {
        certificates
            .children()?
            .iter()
            .try_for_each(|certificate| bundle.add_certificate(None, certificate.encoded))?;
    }
    Ok(())
}

fn rsa_public(key: &Node<'_>) -> Result<PublicKey> {
    let [n, e] = key.fields()?;
    PublicKey::rsa(n.content(), e.content())
}

/// Reads a key on the curve that `parameters` names or spells out.
fn on_curve<T>(parameters: Option<Node<'_>>, read: impl Fn(Curve) -> Result<T>) -> Result<T> {
    let parameters = parameters.ok_or(ImportError::Damaged("the name of the key's curve"))?;
    let unsupported = |name: &str| ImportError::UnsupportedCurve(name.to_owned()).into();
    match parameters.oid().as_deref() {
        Ok("1.2.840.10045.3.1.7") => read(Curve::P256),
        Ok("1.3.132.0.34") => read(Curve::P384),
        Ok("1.3.132.0.35") => read(Curve::P521),
        Ok("1.3.132.0.10") => Err(unsupported("secp256k1")),
        Ok("1.3.132.0.33") => Err(unsupported("P-224")),
        Ok(oid) if oid.starts_with("1.3.36.3.3.2.8.") => Err(unsupported("Brainpool")),
        Ok(oid) => Err(unsupported(oid)),
        Err(_) => [Curve::P256, Curve::P384, Curve::P521]
            .into_iter()
            .find_map(|curve| read(curve).ok())
            .ok_or_else(|| unsupported("of this key")),
    }
}

fn unsupported_key_type(oid: String) -> Error {
    let name = match oid.as_str() {
        "1.2.840.10040.4.1" => "DSA",
        "1.3.101.110" => "X25519",
        "1.3.101.111" => "X448",
        "1.3.101.113" => "Ed448",
        other => other,
    };
    ImportError::UnsupportedKeyType(name.to_owned()).into()
}

fn pair(key: KeyPair) -> NewKey {
    NewKey::bare(Arc::new(Material::Pair(key)))
}

fn public(key: PublicKey) -> NewKey {
    NewKey::bare(Arc::new(Material::Public(key)))
}
