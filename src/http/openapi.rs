//! The OpenAPI document. Paths come from the routes, security from the table of permissions, and
//! schemas from the types that the handlers take and return.

use serde_json::{Value, json};

use super::answer::Response;
use super::dialect::Dialect;
use super::reply::JSON;
use super::route::{Endpoint, Route};
use super::{endpoints, operation_notes};
use crate::access::{Operation, Target};
use crate::api::envelope::ErrorEnvelope;
use crate::api::oauth::OAuthError;
use crate::api::parameter::{DRY_RUN, IF_MATCH, IN_PATHS, Parameter};
use crate::api::schema::Components;

const FORM: &str = "application/x-www-form-urlencoded";
const ERROR_RANGES: [&str; 2] = ["4XX", "5XX"];
const DESCRIPTION: &str = "Keeps token-signing keys, publishes their JWKS and signs tokens. \
                           Management calls accept more spellings than the schemas show, and are \
                           also served under /beta/trustFramework/keySets for Microsoft Graph \
                           clients.\n\nIn the examples, `$URL` is the service's address and `$KEY` \
                           an access key. They work on a keyset `example`. Where a kind of access key is named, a bearer token with \
                           the matching role works too. Any call can also fail with `internal`.";

/// The document, as indented JSON.
pub fn write() -> String {
    let mut components = Components::default();
    let mut paths = json!({});
    for (tag, routes) in endpoints::by_tag() {
        for route in routes {
            let endpoint = &route.endpoint;
            if endpoint.summary.is_some() && endpoint.dialects.contains(&Dialect::Native) {
                let method = endpoint.method.to_lowercase();
                paths[endpoint.path][method] = operation(&route, tag, &mut components);
            }
        }
    }
    let error = json!({
        "description": "The message names the cause.",
        "content": { JSON: { "schema": components.reference::<ErrorEnvelope>() } },
    });
    let document = json!({
        "openapi": "3.1.0",
        "info": {
            "title": "policy-keys",
            "version": env!("CARGO_PKG_VERSION"),
            "description": DESCRIPTION,
        },
        "paths": paths,
        "components": {
            "schemas": components,
            "responses": { "Error": error },
            "securitySchemes": {
                "accessKey": { "type": "apiKey", "in": "header", "name": "api-key" },
                "bearer": {
                    "type": "http",
                    "scheme": "bearer",
                    "description": "An access key, or a JWT from an issuer that is trusted.",
                },
            },
        },
    });
    format!("{document:#}\n")
}

fn operation(route: &Route, tag: &str, components: &mut Components) -> Value {
    let endpoint = &route.endpoint;
    let request = (route.describe_request)(components);
    let error_codes = operation_notes::error_codes(route, request.is_some());
    let mut operation = json!({
        "operationId": endpoint.operation,
        "tags": [tag],
        "summary": endpoint.summary,
        "description": operation_notes::description(endpoint, &error_codes),
        "x-error-codes": error_codes,
        "security": security(endpoint.operation),
        "parameters": parameters(endpoint),
        "responses": responses((route.describe_answer)(components)),
    });
    if let Some(schema) = request {
        let media_type = if route.is_oauth() { FORM } else { JSON };
        operation["requestBody"] = json!({
            "required": !endpoint.is_body_optional,
            "content": { media_type: { "schema": schema, "example": endpoint.example } },
        });
    }
    if route.is_oauth() {
        for range in ERROR_RANGES {
            operation["responses"][range] = json!({
                "description": "The description names the cause.",
                "content": { JSON: { "schema": components.reference::<OAuthError>() } },
            });
        }
    }
    operation
}

fn parameters(endpoint: &Endpoint) -> Vec<Value> {
    let is_in_path =
        |parameter: &&Parameter| endpoint.path.contains(&format!("{{{}}}", parameter.name));
    let describe = |parameter: &Parameter| {
        json!({
            "name": parameter.name,
            "in": parameter.place,
            "required": parameter.place == "path",
            "description": parameter.description,
            "schema": (parameter.schema)().build(),
        })
    };
    let in_path = IN_PATHS.into_iter().filter(is_in_path);
    let of_a_change = [&DRY_RUN, &IF_MATCH]
        .into_iter()
        .filter(|_| endpoint.changes_a_keyset);
    // A keyset that is yet to be created has no ETag.
    let of_a_change =
        of_a_change.filter(|each| each.name != IF_MATCH.name || endpoint.path.contains("{id}"));
    in_path
        .chain(of_a_change)
        .chain(endpoint.parameters.iter().copied())
        .map(describe)
        .collect()
}

fn security(operation: Operation) -> Value {
    let closed = Target {
        jwks_needs_key: true,
        ..Target::default()
    };
    if operation.is_anonymous(closed) {
        json!([])
    } else if operation.is_anonymous(Target::default()) {
        json!([{}, { "accessKey": [] }, { "bearer": [] }])
    } else {
        json!([{ "accessKey": [] }, { "bearer": [] }])
    }
}

fn responses(response: Response) -> Value {
    let mut success = json!({ "description": "Done." });
    if let Some((media_type, schema)) = response.content {
        success["content"] = json!({ media_type: { "schema": schema } });
    }
    let mut responses = json!({ response.status.as_str(): success });
    if response.may_create {
        responses["201"] = success;
    }
    if response.may_be_empty {
        responses["204"] = json!({ "description": "Done." });
    }
    if response.is_conditional {
        responses["304"] = json!({ "description": "The ETag in If-None-Match is current." });
    }
    for range in ERROR_RANGES {
        responses[range] = json!({ "$ref": "#/components/responses/Error" });
    }
    responses
}
