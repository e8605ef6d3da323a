//! .NET's names for the numbers of an RSA key, which `RSAParameters` and `<RSAKeyValue>` share.

use serde_json::{Map, Value};

use crate::encoding::forgiving::member;

/// With a JWK's name for each. The others follow from these.
const NUMBERS: [(&str, &str); 5] = [
    ("Modulus", "n"),
    ("Exponent", "e"),
    ("D", "d"),
    ("P", "p"),
    ("Q", "q"),
];

/// The JWK that says the same. `None` if there is no modulus.
pub fn as_jwk(numbers: &Map<String, Value>) -> Option<Value> {
    member(numbers, "Modulus")?;
    let mut jwk = serde_json::json!({ "kty": "RSA" });
    for (name, name_in_a_jwk) in NUMBERS {
        jwk[name_in_a_jwk] = member(numbers, name).cloned().unwrap_or_default();
    }
    Some(jwk)
}

/// `RSAParameters` alone, or under `Parameters` beside a `KeyId`, as IdentityServer saves it.
pub fn from_parameters(object: &Map<String, Value>) -> Option<Value> {
    let numbers = member(object, "Parameters").and_then(Value::as_object);
    let mut jwk = as_jwk(numbers.unwrap_or(object))?;
    jwk["kid"] = member(object, "KeyId").cloned().unwrap_or_default();
    Some(jwk)
}
