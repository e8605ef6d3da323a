//! The clean form of each request. The handlers read more spellings, so no serde type can stand for these.

use serde_json::{Value, json};

use super::reference;
use crate::encoding::date::LATEST;

pub fn parameter(name: &str) -> Value {
    let (place, description, schema) = match name {
        "id" => (
            "path",
            "A keyset's id in any letter case, or a backup's name.",
            json!({ "type": "string", "pattern": r"^[A-Za-z0-9_-]{1,128}((\.[1-9][0-9]*)?\.bak)?$", "examples": ["default"] }),
        ),
        "kid" => ("path", "A key's id.", kid()),
        "name" => (
            "path",
            "An access key's name.",
            json!({ "type": "string", "minLength": 1, "examples": ["default"] }),
        ),
        "accessKeyId" => (
            "path",
            "An access key's id.",
            json!({ "type": "string", "minLength": 1, "examples": ["secondary"] }),
        ),
        "If-Match" => (
            "header",
            "The keyset's ETag. 412 if it has changed since.",
            text(),
        ),
        "$top" => (
            "query",
            "The size of a page: 1,000 by default and at most.",
            json!({ "type": "integer", "minimum": 0 }),
        ),
        "$skip" => (
            "query",
            "How many entries to pass over.",
            json!({ "type": "integer", "minimum": 0 }),
        ),
        "at" => ("query", "Seconds since 1970, or ISO 8601.", text()),
        "from" => (
            "query",
            "Where the timeline starts, if not now: seconds since 1970, or ISO 8601.",
            text(),
        ),
        "kind" => (
            "query",
            "Only access keys of this kind.",
            reference("AccessKeyKind"),
        ),
        _ => ("query", "Only entries of this keyset.", keyset_id()),
    };
    json!({ "name": name, "in": place, "required": place == "path", "description": description, "schema": schema })
}

pub fn schemas() -> Vec<(&'static str, Value)> {
    let flag = json!({ "type": "boolean" });
    let any_object = json!({ "type": "object" });
    let bytes =
        json!({ "type": "string", "pattern": "^[A-Za-z0-9_-]*$", "description": "base64url" });
    let date = json!({ "description": "Seconds since 1970, or ISO 8601.", "anyOf": [{ "type": "integer", "minimum": 1, "maximum": LATEST }, { "type": "string", "format": "date-time" }] });
    let or_null = |schema: &Value, meaning: &str| json!({ "anyOf": [schema, { "type": "null", "description": meaning }] });

    let common = json!({ "use": reference("Use"), "alg": reference("Algorithm"), "kid": kid(), "nbf": date, "exp": date });
    let spec = json!({ "use": reference("Use"), "kty": reference("KeyType"), "alg": reference("Algorithm"), "crv": reference("Curve"), "size": { "enum": [2048, 3072, 4096] } });
    let policy = object(
        &["everySeconds"],
        [
            &json!({ "everySeconds": { "type": "integer", "minimum": 1 } }),
            &spec,
        ],
    );
    let settings = json!({
        "issuer": { "type": "string", "minLength": 1, "maxLength": 2048 },
        "maxTokenLifetimeSeconds": { "type": "integer", "minimum": 1, "maximum": 31_536_000 },
        "jwksAccess": reference("JwksAccess"),
        "publishEncryptionKeys": flag,
        "exportable": flag,
        "rotation": or_null(&policy, "Turns rotation off."),
        "keys": { "type": "array", "items": { "type": "object", "description": "A JWK, or a copy of a stored key." } },
    });
    let id = json!({ "id": keyset_id() });
    let file = json!({
        "key": { "type": ["string", "object"], "description": "Base64 of a file, PEM text, or a JWK." },
        "password": text(),
        "alias": { "type": "string", "description": "A friendly name or thumbprint, for a file with several keys." },
    });
    let by_claims = strict(
        &["claims"],
        &json!({ "claims": any_object, "expiresIn": { "type": "integer", "minimum": 1 }, "header": any_object }),
    );
    let by_payload = strict(
        &["payload"],
        &json!({ "payload": bytes, "header": any_object }),
    );
    vec![
        ("NewKeyset", object(&["id"], [&id, &settings])),
        ("KeysetChange", object(&[], [&settings])),
        ("RestoreRequest", object(&[], [&id])),
        ("GenerateRequest", object(&["use"], [&spec, &common])),
        (
            "SecretRequest",
            object(
                &["use", "k"],
                [
                    &json!({ "k": { "type": "string", "minLength": 1, "description": "The secret as plain text." } }),
                    &common,
                ],
            ),
        ),
        ("UploadRequest", object(&["key"], [&file, &common])),
        (
            "KeyChange",
            strict(
                &[],
                &json!({ "status": reference("Status"), "nbf": or_null(&date, "Clears it."), "exp": or_null(&date, "Clears it.") }),
            ),
        ),
        (
            "RotateRequest",
            strict(&[], &json!({ "revoke": flag, "kid": kid() })),
        ),
        ("SignRequest", json!({ "oneOf": [by_claims, by_payload] })),
        (
            "BatchRequest",
            strict(
                &["items"],
                &json!({ "items": { "type": "array", "maxItems": 1000, "items": reference("SignRequest") } }),
            ),
        ),
        (
            "VerifyRequest",
            strict(
                &["token"],
                &json!({ "token": text(), "audience": text(), "issuer": text() }),
            ),
        ),
        (
            "EncryptRequest",
            strict(
                &["plaintext"],
                &json!({ "plaintext": bytes, "header": any_object }),
            ),
        ),
        (
            "DecryptRequest",
            strict(&["token"], &json!({ "token": text() })),
        ),
        (
            "NewAccessKey",
            object(
                &["kind"],
                [
                    &json!({ "kind": { "enum": ["host", "keyset", "query", "metrics"] }, "name": { "type": "string", "maxLength": 128 }, "keyset": keyset_id() }),
                ],
            ),
        ),
    ]
}

fn object<const N: usize>(required: &[&str], groups: [&Value; N]) -> Value {
    let properties: serde_json::Map<_, _> = groups
        .into_iter()
        .filter_map(Value::as_object)
        .flat_map(Clone::clone)
        .collect();
    json!({ "type": "object", "required": required, "properties": properties })
}

fn strict(required: &[&str], properties: &Value) -> Value {
    let mut schema = object(required, [properties]);
    schema["additionalProperties"] = false.into();
    schema
}

fn text() -> Value {
    json!({ "type": "string" })
}

fn keyset_id() -> Value {
    json!({ "type": "string", "pattern": "^[A-Za-z0-9_-]{1,128}$" })
}

fn kid() -> Value {
    json!({ "type": "string", "pattern": "^[ -~]{1,255}$" })
}
