//! The OpenAPI document. Paths come from the route table, security from the access policy, and
//! answers from the types that are serialised.

mod operations;
mod requests;

use std::sync::LazyLock;

use serde_json::{Map, Value, json};
use utoipa::OpenApi;

use self::operations::{Answer, describe};
use super::access_keys::AccessKeyView;
use super::reply::{ErrorEnvelope, JSON};
use super::routes::{Dialect, ROUTES, Route};
use crate::access::{Operation, Target};
use crate::service::verify::Verdict;
use crate::service::view::{Discovery, Jwks, KeysetView, StatusView};
use crate::service::{Decrypted, Encrypted, Signed};
use crate::store::AuditEvent;

#[derive(OpenApi)]
#[openapi(components(schemas(
    KeysetView,
    StatusView,
    Jwks,
    Discovery,
    Signed,
    Verdict,
    Encrypted,
    Decrypted,
    AccessKeyView,
    AuditEvent,
    ErrorEnvelope
)))]
struct AnswerTypes;

pub fn document() -> &'static str {
    static DOCUMENT: LazyLock<String> = LazyLock::new(|| format!("{:#}\n", build()));
    &DOCUMENT
}

fn build() -> Value {
    let mut paths = json!({});
    for route in ROUTES.iter().filter(|route| {
        route.dialects.contains(&Dialect::Native) && route.operation != Operation::Console
    }) {
        paths[route.path][route.method.to_lowercase()] = operation(route);
    }
    let mut schemas = json!(AnswerTypes::openapi())["components"]["schemas"].take();
    for (name, schema) in requests::schemas() {
        schemas[name] = schema;
    }
    json!({
        "openapi": "3.1.0",
        "info": {
            "title": "policy-keys",
            "version": env!("CARGO_PKG_VERSION"),
            "description": "Keeps token-signing keys, publishes their JWKS and signs tokens. Management calls accept more \
                spellings than the schemas show, and are also served under /beta/trustFramework/keySets for Microsoft Graph clients.",
        },
        "paths": paths,
        "components": {
            "schemas": schemas,
            "responses": { "Error": { "description": "The message names the cause.", "content": { JSON: { "schema": reference("Error") } } } },
            "securitySchemes": {
                "accessKey": { "type": "apiKey", "in": "header", "name": "api-key" },
                "bearer": { "type": "http", "scheme": "bearer", "description": "An access key, or a JWT from the configured OIDC issuer." },
            },
        },
    })
}

fn operation(route: &Route) -> Value {
    let description = describe(route.operation);
    let in_path = route
        .path
        .split('/')
        .filter_map(|part| part.strip_prefix('{')?.strip_suffix('}'));
    let mut operation = json!({
        "operationId": route.operation,
        "tags": [description.tag],
        "summary": description.summary,
        "security": security(route.operation),
        "parameters": in_path.chain(description.parameters.iter().copied()).map(requests::parameter).collect::<Vec<_>>(),
        "responses": responses(route.operation, description.answer),
    });
    if let Some(name) = description.request {
        let is_required = !matches!(
            route.operation,
            Operation::Rotate | Operation::RestoreKeyset
        );
        operation["requestBody"] =
            json!({ "required": is_required, "content": { JSON: { "schema": reference(name) } } });
    }
    operation
}

fn security(operation: Operation) -> Value {
    let is_anonymous = |jwks_needs_key| {
        operation.is_anonymous(Target {
            jwks_needs_key,
            ..Target::default()
        })
    };
    match (is_anonymous(false), is_anonymous(true)) {
        (_, true) => json!([]),
        (true, _) => json!([{}, { "accessKey": [] }, { "bearer": [] }]),
        _ => json!([{ "accessKey": [] }, { "bearer": [] }]),
    }
}

fn responses(operation: Operation, answer: Answer) -> Map<String, Value> {
    let with_warnings = |schema| json!({ "allOf": [schema, { "type": "object", "properties": { "warnings": { "type": "array", "items": reference("Warning") } } }] });
    let (status, content) = match answer {
        Answer::Nothing => ("204", None),
        Answer::Text(media_type) => (
            "200",
            Some(json!({ media_type: { "schema": { "type": "string" } } })),
        ),
        Answer::AnyObject => (
            "200",
            Some(json!({ JSON: { "schema": { "type": "object" } } })),
        ),
        Answer::One(name) => ("200", Some(json!({ JSON: { "schema": reference(name) } }))),
        Answer::Changed(name) => (
            "200",
            Some(json!({ JSON: { "schema": with_warnings(reference(name)) } })),
        ),
        Answer::Created(name) => (
            "201",
            Some(json!({ JSON: { "schema": with_warnings(reference(name)) } })),
        ),
        Answer::List(name) => {
            let properties = json!({ "value": { "type": "array", "items": reference(name) }, "@odata.nextLink": { "type": "string" } });
            (
                "200",
                Some(
                    json!({ JSON: { "schema": { "type": "object", "required": ["value"], "properties": properties } } }),
                ),
            )
        }
    };
    let mut success = json!({ "description": "Done." });
    if let Some(content) = content {
        success["content"] = content;
    }
    let mut responses = Map::from_iter([(status.to_owned(), success)]);
    if matches!(
        operation,
        Operation::Jwks | Operation::DefaultJwks | Operation::Discovery
    ) {
        responses.insert(
            "304".to_owned(),
            json!({ "description": "The ETag in If-None-Match is current." }),
        );
    }
    responses.extend(["4XX", "5XX"].map(|range| {
        (
            range.to_owned(),
            json!({ "$ref": "#/components/responses/Error" }),
        )
    }));
    responses
}

fn reference(name: &str) -> Value {
    json!({ "$ref": format!("#/components/schemas/{name}") })
}
