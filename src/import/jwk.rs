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
use crate::encoding::fields::Fields;
use crate::error::{Error, Result, quoted};
use crate::named::Named;

type Bytes = Zeroizing<Vec<u8>>;

/// Every member that a JWK may have. Those not read follow from others, or say nothing that is kept.
#[rustfmt::skip]
pub const MEMBERS: [&str; 24] = [
    "kty", "kid", "use", "alg", "nbf", "exp", "k", "n", "e", "crv", "x", "y", "d", "p", "q", "dp", "dq", "qi",
    "x5c", "x5t", "x5t#S256", "x5u", "key_ops", "ext",
];

pub fn read(fields: &mut Fields) -> Result<NewKey> {
    let mut bundle = Bundle::default();
    add(fields, &mut bundle)?;
    bundle.choose(None)
}

/// Reads a JWK or a set of them.
pub(super) fn read_all(value: Value, bundle: &mut Bundle) -> Result<()> {
    let mut fields = Fields::new(value)?;
    match fields.list("keys")? {
        Some(keys) => keys
            .into_iter()
            .try_for_each(|key| add(&mut Fields::new(key)?, bundle)),
        None => add(&mut fields, bundle),
    }
}

fn add(fields: &mut Fields, bundle: &mut Bundle) -> Result<()> {
    for certificate in fields.list("x5c")?.unwrap_or_default() {
        let der = certificate
            .as_str()
            .and_then(base64::decode_any)
            .ok_or_else(|| invalid("'x5c' must hold base64 strings"))?;
        bundle.add_certificate(None, &der)?;
    }
    let kid = fields.text("kid")?.filter(|kid| !kid.is_empty());
    bundle.add_key(kid.clone(), || {
        Ok(NewKey {
            kid,
            usage: fields.choice("use")?.or(use_of_operations(fields)?),
            alg: fields.choice("alg")?,
            nbf: fields.date("nbf")?,
            exp: fields.date("exp")?,
            ..NewKey::bare(Arc::new(material(fields)?))
        })
    })
}

/// WebCrypto writes `key_ops` and no `use`.
fn use_of_operations(fields: &mut Fields) -> Result<Option<Use>> {
    Ok(fields
        .list("key_ops")?
        .unwrap_or_default()
        .iter()
        .find_map(|operation| match operation.as_str()? {
            "sign" | "verify" => Some(Use::Sig),
            "encrypt" | "decrypt" | "wrapKey" | "unwrapKey" => Some(Use::Enc),
            _ => None,
        }))
}

fn material(fields: &mut Fields) -> Result<Material> {
    let key_type = fields
        .word("kty")?
        .ok_or_else(|| invalid("'kty' is missing"))?;
    match KeyType::parse(&key_type)
        .ok_or_else(|| ImportError::UnsupportedKeyType(quoted(&key_type)))?
    {
        KeyType::Oct => Ok(Material::Secret(Secret::new(
            required(fields, "k")?.to_vec(),
        )?)),
        KeyType::Rsa => rsa(fields),
        key_type @ (KeyType::Ec | KeyType::Okp) => {
            let name = fields
                .word("crv")?
                .ok_or_else(|| invalid("'crv' is missing"))?;
            let curve = Curve::parse(&name).filter(|curve| curve.key_type() == key_type);
            on_curve(
                curve.ok_or_else(|| ImportError::UnsupportedCurve(quoted(&name)))?,
                fields,
            )
        }
    }
}

fn rsa(fields: &mut Fields) -> Result<Material> {
    let (n, e) = (required(fields, "n")?, required(fields, "e")?);
    match (
        optional(fields, "d")?,
        optional(fields, "p")?,
        optional(fields, "q")?,
    ) {
        (None, None, None) => PublicKey::rsa(&n, &e).map(Material::Public),
        (None, ..) => Err(invalid("it has primes but 'd' is missing")),
        (Some(d), Some(p), Some(q)) => {
            KeyPair::from_rsa_numbers(&n, &e, &d, &[&p, &q]).map(Material::Pair)
        }
        (Some(d), ..) => KeyPair::from_rsa_numbers(&n, &e, &d, &[]).map(Material::Pair),
    }
}

fn on_curve(curve: Curve, fields: &mut Fields) -> Result<Material> {
    // Some libraries drop a number's leading zeros, and Java adds one for the sign.
    let full_width = |number: Bytes| -> Bytes {
        if curve == Curve::Ed25519 {
            return number;
        }
        let digits = without_leading_zeros(&number);
        Zeroizing::new([&vec![0; curve.width().saturating_sub(digits.len())], digits].concat())
    };
    let x = full_width(required(fields, "x")?);
    let point = match curve {
        Curve::Ed25519 => x.to_vec(),
        _ => [&[4], x.as_slice(), &full_width(required(fields, "y")?)].concat(),
    };
    let public = PublicKey::point(curve, &point)?;
    match optional(fields, "d")? {
        Some(scalar) => {
            KeyPair::from_scalar(curve, &full_width(scalar), &point).map(Material::Pair)
        }
        None => Ok(Material::Public(public)),
    }
}

fn optional(fields: &mut Fields, name: &str) -> Result<Option<Bytes>> {
    let Some(text) = fields
        .text(name)?
        .map(Zeroizing::new)
        .filter(|text| !text.is_empty())
    else {
        return Ok(None);
    };
    base64::decode_any(&text)
        .map(|bytes| Some(Zeroizing::new(bytes)))
        .ok_or_else(|| invalid(&format!("'{name}' is not base64url")))
}

fn required(fields: &mut Fields, name: &str) -> Result<Bytes> {
    optional(fields, name)?.ok_or_else(|| invalid(&format!("'{name}' is missing")))
}

fn invalid(cause: &str) -> Error {
    ImportError::Jwk(cause.to_owned()).into()
}
