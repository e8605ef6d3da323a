//! Every answer that a test gets is checked for members and errors that the OpenAPI document lacks.
//!
//! The schemas of answers stay open, so that generated clients accept what later releases add. A
//! validator would therefore not notice such a member.

use std::sync::LazyLock;

use super::*;

static DOCUMENT: LazyLock<Value> = LazyLock::new(|| {
    serde_json::from_slice(&std::fs::read(in_repository("docs/openapi.json")).unwrap()).unwrap()
});

pub fn assert_documented(method: &str, path: &str, status: u16, answer: &Value) {
    let Some(operation) = operation(method, path) else {
        return;
    };
    if let Some(code) = answer.pointer("/error/code").filter(|_| status != 500) {
        let is_listed = operation["x-error-codes"].items().contains(code);
        assert!(is_listed, "{method} {path} does not list the error {code}");
    }
    let responses = &operation["responses"];
    let response = responses
        .get(status.to_string())
        .or(responses.get(format!("{}XX", status / 100)));
    let response = resolve(response.unwrap_or_else(|| panic!("{method} {path} has no {status}")));
    if let Some(schema) = response.pointer("/content/application~1json/schema") {
        check(&[schema], answer, &format!("{method} {path}: answer"));
    }
}

/// `None` for the routes that the document leaves out: Graph's, and the console's.
fn operation(method: &str, path: &str) -> Option<&'static Value> {
    let segments: Vec<_> = path.trim_end_matches('/').split('/').collect();
    let fits = |template: &str| {
        let parts: Vec<_> = template.split('/').collect();
        parts.len() == segments.len()
            && parts.iter().zip(&segments).all(|(part, segment)| {
                (part.starts_with('{') && !segment.is_empty()) || part == segment
            })
    };
    let mut paths = DOCUMENT["paths"].as_object().unwrap().iter();
    paths
        .find(|(template, _)| fits(template))?
        .1
        .get(method.to_lowercase())
}

fn resolve(schema: &'static Value) -> &'static Value {
    match schema["$ref"].as_str() {
        Some(reference) => DOCUMENT.pointer(&reference[1..]).unwrap(),
        None => schema,
    }
}

/// The schema itself, and all that it is composed of.
fn parts(schema: &'static Value) -> Vec<&'static Value> {
    let schema = resolve(schema);
    let composed = ["allOf", "oneOf", "anyOf"]
        .iter()
        .filter_map(|word| schema[word].as_array());
    composed.flatten().flat_map(parts).chain([schema]).collect()
}

fn check(schemas: &[&'static Value], value: &Value, place: &str) {
    let parts: Vec<_> = schemas.iter().copied().flat_map(parts).collect();
    let under = |word: &str| -> Vec<_> { parts.iter().filter_map(|part| part.get(word)).collect() };
    let properties = under("properties");
    match value {
        // An object without properties, such as a token's claims, may hold anything.
        Value::Object(members) if !properties.is_empty() => {
            for (name, member) in members {
                let schemas: Vec<_> = properties.iter().filter_map(|all| all.get(name)).collect();
                assert!(!schemas.is_empty(), "{place}.{name} is not documented");
                check(&schemas, member, &format!("{place}.{name}"));
            }
        }
        Value::Array(items) => {
            let schemas = under("items");
            for item in items {
                check(&schemas, item, place);
            }
        }
        _ => {}
    }
}
