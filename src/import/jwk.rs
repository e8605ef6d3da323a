//! JSON Web Keys, private and public (RFC 7517, 7518, 8037).

use std::sync::Arc;

use serde_json::Value;
use zeroize::Zeroizing;

use super::NewKey;
use super::bundle::Bundle;
use super::error::ImportError;
use crate::crypto::{
    Curve, KeyPair, KeyType, Material, PublicKey, Secret, Use, without_leading_zeros,
};
use crate::encoding::base64;
use crate::encoding::forgiving::{Members, trimmed};
use crate::error::{Error, Result, quoted};
use crate::named::Named;

type Bytes = Zeroizing<Vec<u8>>;

/// The first byte of a point that is written as x and y (SEC 1, 2.3.3).
const UNCOMPRESSED_POINT: u8 = 4;

/// Every member that a JWK may have. Those not read follow from others, or say nothing that is
/// kept.
#[rustfmt::skip]
pub const MEMBERS: [&str; 24] = [
    "kty", "kid", "use", "alg", "nbf", "exp", "key_ops", "ext",
    "k", "n", "e", "crv", "x", "y", "d", "p", "q", "dp", "dq", "qi",
    "x5c", "x5t", "x5t#S256", "x5u",
];

/// Reads one JWK, and leaves the members that it has no use for.
pub fn read(members: &mut Members) -> Result<NewKey> {
    let mut bundle = Bundle::default();
    add(members, &mut bundle)?;
    bundle.choose(None)
}

/// Reads a JWK or a set of them.
pub(super) fn read_all(value: Value, bundle: &mut Bundle) -> Result<()> {
    let mut members = Members::new(value)?;
    match members.take::<Vec<Value>>("keys")? {
        Some(keys) => {
            for key in keys {
                add(&mut Members::new(key)?, bundle)?;
            }
            Ok(())
        }
        None => add(&mut members, bundle),
    }
}

fn add(members: &mut Members, bundle: &mut Bundle) -> Result<()> {
    for certificate in members.take::<Vec<Value>>("x5c")?.unwrap_or_default() {
        let der = certificate
            .as_str()
            .and_then(base64::decode_any)
            .ok_or_else(|| invalid("'x5c' must hold base64 strings"))?;
        bundle.add_certificate(None, &der)?;
    }
    let kid = members.take::<String>("kid")?.filter(|kid| !kid.is_empty());
    bundle.add_key(kid.clone(), || {
        Ok(NewKey {
            kid,
            usage: members.take("use")?.or(use_of_operations(members)?),
            alg: members.take("alg")?,
            nbf: members.take_date("nbf")?,
            exp: members.take_date("exp")?,
            ..NewKey::bare(Arc::new(material(members)?))
        })
    })
}

/// WebCrypto writes `key_ops` and no `use`.
fn use_of_operations(members: &mut Members) -> Result<Option<Use>> {
    Ok(members
        .take::<Vec<Value>>("key_ops")?
        .unwrap_or_default()
        .iter()
        .find_map(|operation| match operation.as_str()? {
            "sign" | "verify" => Some(Use::Sig),
            "encrypt" | "decrypt" | "wrapKey" | "unwrapKey" => Some(Use::Enc),
            _ => None,
        }))
}

fn material(members: &mut Members) -> Result<Material> {
    let key_type = required_word(members, "kty")?;
    match KeyType::parse(&key_type)
        .ok_or_else(|| ImportError::UnsupportedKeyType(quoted(&key_type)))?
    {
        KeyType::Oct => Ok(Material::Secret(Secret::new(
            required(members, "k")?.to_vec(),
        )?)),
        KeyType::Rsa => rsa(members),
        key_type @ (KeyType::Ec | KeyType::Okp) => {
            let name = required_word(members, "crv")?;
            let curve = Curve::parse(&name).filter(|curve| curve.key_type() == key_type);
            on_curve(
                curve.ok_or_else(|| ImportError::UnsupportedCurve(quoted(&name)))?,
                members,
            )
        }
    }
}

fn rsa(members: &mut Members) -> Result<Material> {
    let (n, e) = (required(members, "n")?, required(members, "e")?);
    match (
        optional(members, "d")?,
        optional(members, "p")?,
        optional(members, "q")?,
    ) {
        (None, None, None) => PublicKey::rsa(&n, &e).map(Material::Public),
        (None, ..) => Err(invalid("it has primes but 'd' is missing")),
        (Some(d), Some(p), Some(q)) => {
            KeyPair::from_rsa_numbers(&n, &e, &d, &[&p, &q]).map(Material::Pair)
        }
        (Some(d), ..) => KeyPair::from_rsa_numbers(&n, &e, &d, &[]).map(Material::Pair),
    }
}

fn on_curve(curve: Curve, members: &mut Members) -> Result<Material> {
    // Some libraries drop a number's leading zeros, and Java adds one for the sign.
    let full_width = |number: Bytes| -> Bytes {
        if curve == Curve::Ed25519 {
            return number;
        }
        let digits = without_leading_zeros(&number);
        Zeroizing::new([&vec![0; curve.width().saturating_sub(digits.len())], digits].concat())
    };
    let x = full_width(required(members, "x")?);
    let point = match curve {
        Curve::Ed25519 => x.to_vec(),
        Curve::P256 | Curve::P384 | Curve::P521 => [
            &[UNCOMPRESSED_POINT],
            x.as_slice(),
            &full_width(required(members, "y")?),
        ]
        .concat(),
    };
    let public = PublicKey::point(curve, &point)?;
    match optional(members, "d")? {
        Some(scalar) => {
            KeyPair::from_scalar(curve, &full_width(scalar), &point).map(Material::Pair)
        }
        None => Ok(Material::Public(public)),
    }
}

fn optional(members: &mut Members, name: &str) -> Result<Option<Bytes>> {
    let Some(text) = members
        .take::<String>(name)?
        .map(Zeroizing::new)
        .filter(|text| !text.is_empty())
    else {
        return Ok(None);
    };
    base64::decode_any(&text)
        .map(|bytes| Some(Zeroizing::new(bytes)))
        .ok_or_else(|| invalid(&format!("'{name}' is not base64url")))
}

fn required(members: &mut Members, name: &str) -> Result<Bytes> {
    optional(members, name)?.ok_or_else(|| missing(name))
}

fn required_word(members: &mut Members, name: &str) -> Result<String> {
    let text: Option<String> = members.take(name)?;
    trimmed(text.as_deref())
        .map(str::to_owned)
        .ok_or_else(|| missing(name))
}

fn missing(name: &str) -> Error {
    invalid(&format!("'{name}' is missing"))
}

fn invalid(cause: &str) -> Error {
    ImportError::Jwk(cause.to_owned()).into()
}
