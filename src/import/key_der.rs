//! One unencrypted key in DER: PKCS#8, PKCS#1, SEC1 or a SubjectPublicKeyInfo.

use std::sync::Arc;

use super::NewKey;
use super::asn1::Node;
use super::error::ImportError;
use super::oid;
use crate::crypto::{Algorithm, Curve, KeyPair, Material, MlDsa, PublicKey};
use crate::error::{Error, Result};

const SEQUENCE: u8 = 0x30;

/// A PrivateKeyInfo (RFC 5208).
pub fn pkcs8(info: &Node<'_>) -> Result<NewKey> {
    let [_version, algorithm, key] = info.fields()?;
    let (oid, parameters) = algorithm.algorithm()?;
    let (pss_alg, has_odd_pss_parameters) = pss_alg(&oid, parameters.as_ref());
    let key = match oid.as_str() {
        oid::RSA | oid::RSA_PSS => KeyPair::from_pkcs1(Node::first(&key.octets()?)?.encoded),
        oid::EC => on_curve(parameters, |curve| {
            KeyPair::from_curve_der(curve, info.encoded)
        }),
        oid::ED25519 => KeyPair::from_curve_der(Curve::Ed25519, info.encoded),
        oid::ML_DSA_44 => ml_dsa(MlDsa::Set44, info, &key.octets()?),
        oid::ML_DSA_65 => ml_dsa(MlDsa::Set65, info, &key.octets()?),
        oid::ML_DSA_87 => ml_dsa(MlDsa::Set87, info, &key.octets()?),
        _ => Err(unsupported_key_type(oid.clone())),
    };
    Ok(NewKey {
        pss_alg,
        has_odd_pss_parameters,
        ..pair(key?)
    })
}

/// A SubjectPublicKeyInfo (RFC 5280).
pub fn public_key_info(info: &Node<'_>) -> Result<NewKey> {
    let [algorithm, bits] = info.fields()?;
    let (oid, parameters) = algorithm.algorithm()?;
    let (pss_alg, has_odd_pss_parameters) = pss_alg(&oid, parameters.as_ref());
    let bytes = bits.content().get(1..).unwrap_or_default();
    let key = match oid.as_str() {
        oid::RSA | oid::RSA_PSS => rsa_public(&Node::first(bytes)?),
        oid::EC => on_curve(parameters, |curve| PublicKey::point(curve, bytes)),
        oid::ED25519 => PublicKey::point(Curve::Ed25519, bytes),
        oid::ML_DSA_44 | oid::ML_DSA_65 | oid::ML_DSA_87 => PublicKey::ml_dsa(bytes),
        _ => Err(unsupported_key_type(oid.clone())),
    };
    Ok(NewKey {
        pss_alg,
        has_odd_pss_parameters,
        ..public(key?)
    })
}

/// An RSAPrivateKey (RFC 8017).
pub fn pkcs1_private(key: &Node<'_>) -> Result<NewKey> {
    KeyPair::from_pkcs1(key.encoded).map(pair)
}

/// An RSAPublicKey (RFC 8017).
pub fn pkcs1_public(key: &Node<'_>) -> Result<NewKey> {
    rsa_public(key).map(public)
}

/// An ECPrivateKey (RFC 5915), with the curve `parameters` that it holds.
pub fn sec1(key: &Node<'_>, parameters: Option<Node<'_>>) -> Result<NewKey> {
    on_curve(parameters, |curve| {
        KeyPair::from_curve_der(curve, key.encoded)
    })
    .map(pair)
}

/// The parameters of an RSA-PSS key may bind it to a hash, a mask and a least salt (RFC 4055, 3.1).
/// Gives the nearest algorithm, and whether that breaks them.
fn pss_alg(key_type: &str, parameters: Option<&Node<'_>>) -> (Option<Algorithm>, bool) {
    if key_type != oid::RSA_PSS {
        return (None, false);
    }
    // Without parameters, it is bound to nothing.
    let Some(fields) = parameters
        .filter(|it| it.encoded.starts_with(&[SEQUENCE]))
        .and_then(|it| it.children().ok())
    else {
        return (Some(Algorithm::Ps256), false);
    };
    let field = |tag| fields.iter().find(|it| it.is_tagged(tag))?.inner().ok();
    let hash = field(0).and_then(|it| Some(it.algorithm().ok()?.0));
    let hash_of_mask = field(1).and_then(|it| Some(it.algorithm().ok()?.1?.algorithm().ok()?.0));
    let (alg, own_hash, salt_bytes) = match hash.as_deref() {
        Some(oid::SHA384) => (Algorithm::Ps384, oid::SHA384, 48),
        Some(oid::SHA512) => (Algorithm::Ps512, oid::SHA512, 64),
        _ => (Algorithm::Ps256, oid::SHA256, 32),
    };
    let needs_more_salt =
        field(2).is_some_and(|it| !matches!(it.content(), [least] if *least <= salt_bytes));
    let has_other_hash = [hash, hash_of_mask]
        .iter()
        .any(|it| it.as_deref() != Some(own_hash));
    (Some(alg), has_other_hash || needs_more_salt)
}

/// Before there was a standard, tools wrote the expanded key with or without a wrapping, and with or
/// without the public key after it.
fn ml_dsa(set: MlDsa, info: &Node<'_>, key: &[u8]) -> Result<KeyPair> {
    KeyPair::from_ml_dsa_pkcs8(set, info.encoded).or_else(|error| {
        set.refuse_expanded_key(key)?;
        set.refuse_expanded_key(Node::first(key).as_ref().map_or(&[], Node::content))?;
        Err(error)
    })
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
        Ok(oid::P256) => read(Curve::P256),
        Ok(oid::P384) => read(Curve::P384),
        Ok(oid::P521) => read(Curve::P521),
        Ok(oid::SECP256K1) => Err(unsupported("secp256k1")),
        Ok(oid::P224) => Err(unsupported("P-224")),
        Ok(oid) if oid.starts_with(oid::BRAINPOOL_PREFIX) => Err(unsupported("Brainpool")),
        Ok(oid) => Err(unsupported(oid)),
        Err(_) => [Curve::P256, Curve::P384, Curve::P521]
            .into_iter()
            .find_map(|curve| read(curve).ok())
            .ok_or_else(|| unsupported("of this key")),
    }
}

fn unsupported_key_type(oid: String) -> Error {
    let name = match oid.as_str() {
        oid::DSA => "DSA",
        oid::X25519 => "X25519",
        oid::X448 => "X448",
        oid::ED448 => "Ed448",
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
