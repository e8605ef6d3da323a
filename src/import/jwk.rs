//! JSON Web Keys, private and public (RFC 7517, 7518, 8037, 9964).

use std::sync::Arc;

use serde_json::Value;
use zeroize::Zeroizing;

use super::bundle::Bundle;
use super::error::ImportError;
use super::{NewKey, Purpose, Wishes};
use crate::crypto::{
    Curve, KeyPair, KeyType, Material, PublicKey, Secret, UNCOMPRESSED_POINT, Use,
    without_leading_zeros,
};
use crate::encoding::base64;
use crate::encoding::forgiving::{Members, trimmed};
use crate::error::{Error, Result, quoted};
use crate::named::Named;

type Bytes = Zeroizing<Vec<u8>>;

/// Every member that a JWK may have. Those not read follow from others, or say nothing that is
/// kept.
#[rustfmt::skip]
pub const MEMBERS: [&str; 26] = [
    "kty", "kid", "use", "alg", "nbf", "exp", "key_ops", "ext",
    "k", "n", "e", "crv", "x", "y", "d", "p", "q", "dp", "dq", "qi", "pub", "priv",
    "x5c", "x5t", "x5t#S256", "x5u",
];

/// The values of `use` in a SPIFFE bundle: a key that signs tokens, and one that issues certificates.
const JWT_SVID: &str = "jwt-svid";
pub const X509_SVID: &str = "x509-svid";

/// Reads one JWK, and leaves the members that it has no use for.
pub fn read(members: &mut Members) -> Result<NewKey> {
    let key = read_entry(
        members,
        Purpose::OneKey(Wishes::default()),
        Bundle::default(),
    )?;
    Ok(key.with_certificate_dates())
}

/// Like `read`, without the dates of its certificate. `bundle` is empty.
pub(super) fn read_entry(
    members: &mut Members,
    purpose: Purpose<'_>,
    mut bundle: Bundle,
) -> Result<NewKey> {
    let status = trimmed(members.peek_text("status"));
    let is_disabled = status.is_some_and(|status| status.eq_ignore_ascii_case("disabled"));
    let wishes = match purpose {
        Purpose::OneKey(wishes) => wishes,
        // A copy of another keyset lists its revoked keys too.
        Purpose::EveryKey if is_disabled => {
            return Err(Error::invalid("it is disabled"));
        }
        Purpose::EveryKey if members.peek_text("use") == Some(X509_SVID) => {
            return Err(Error::invalid(
                "it is for certificates (x509-svid), not for tokens",
            ));
        }
        Purpose::EveryKey => Wishes::default(),
    };
    let certificates: Vec<Value> = members.take("x5c")?.unwrap_or_default();
    for certificate in &certificates {
        let der = certificate
            .as_str()
            .and_then(base64::decode_any)
            .ok_or_else(|| invalid("'x5c' must hold base64 strings"))?;
        bundle.add_certificate(None, &der)?;
    }
    let has_numbers = ["n", "x", "k", "d", "pub", "priv"]
        .iter()
        .any(|name| members.peek_text(name).is_some());
    if has_numbers || certificates.is_empty() {
        let material = Arc::new(material(members)?);
        bundle.add_key(None, || Ok(NewKey::bare(material)))?;
    }
    let implies_use = wishes.usage.is_some() || wishes.alg.is_some();
    Ok(NewKey {
        kid: members.take::<String>("kid")?.filter(|kid| !kid.is_empty()),
        usage: unless_replaced(stated_use(members), implies_use)?.or(use_of_operations(members)?),
        alg: unless_replaced(members.take("alg"), wishes.alg.is_some())?,
        nbf: members.take_date("nbf")?,
        exp: members.take_date("exp")?,
        ..bundle.only_key()?
    })
}

fn stated_use(members: &mut Members) -> Result<Option<Use>> {
    if members.peek_text("use") == Some(JWT_SVID) {
        members.take::<String>("use")?;
        return Ok(Some(Use::Sig));
    }
    members.take("use")
}

/// A value that we do not know does no harm if the request gives another.
fn unless_replaced<T>(read: Result<Option<T>>, is_replaced: bool) -> Result<Option<T>> {
    match read {
        Err(_) if is_replaced => Ok(None),
        read => read,
    }
}

/// WebCrypto writes `key_ops` and no `use`. Key Vault allows every operation unless told otherwise,
/// and its command line writes `keyOps`.
fn use_of_operations(members: &mut Members) -> Result<Option<Use>> {
    let operations: Option<Vec<Value>> = members.take("key_ops")?.or(members.take("keyOps")?);
    let use_of = |operation: &Value| match operation.as_str()? {
        "sign" | "verify" => Some(Use::Sig),
        "encrypt" | "decrypt" | "wrapKey" | "unwrapKey" | "deriveKey" | "deriveBits" => {
            Some(Use::Enc)
        }
        _ => None,
    };
    let mut uses = operations.iter().flatten().filter_map(use_of);
    let first = uses.next();
    Ok(first.filter(|first| uses.all(|other| other == *first)))
}

fn material(members: &mut Members) -> Result<Material> {
    let key_type = required_word(members, "kty")?;
    // Key Vault says in the type where it keeps the private half.
    match KeyType::parse(key_type.trim_end_matches("-HSM"))
        .ok_or_else(|| ImportError::UnsupportedKeyType(quoted(&key_type)))?
    {
        KeyType::Oct => secret(members),
        KeyType::Rsa => rsa(members),
        KeyType::Akp => ml_dsa(members),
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

fn secret(members: &mut Members) -> Result<Material> {
    if members
        .peek_text("k")
        .is_some_and(|text| base64::decode_any(text).map(Zeroizing::new).is_none())
    {
        return Err(invalid(
            "'k' is not base64url; to send a secret as plain text, use uploadSecret",
        ));
    }
    Secret::new(required(members, "k")?.to_vec()).map(Material::Secret)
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

/// Other algorithms share the type `AKP`. Their `alg` is refused when that is read.
fn ml_dsa(members: &mut Members) -> Result<Material> {
    let public = PublicKey::ml_dsa(&required(members, "pub")?)?;
    match optional(members, "priv")? {
        Some(seed) => KeyPair::from_ml_dsa_seed(&seed, &public).map(Material::Pair),
        None => Ok(Material::Public(public)),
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
