//! The OpenAPI document, held against the handlers.

use crate::support::*;

#[tokio::test]
async fn the_copy_in_docs_is_what_the_service_serves() {
    let served = Server::start()
        .await
        .anonymous()
        .get("/openapi.json")
        .await
        .text;
    let copy = std::fs::read_to_string(in_repository("docs/openapi.json")).unwrap();
    assert!(served == copy, "update it with tests/generate_reference.py");
}

/// A field that is parsed is named when its value is wrong. So each documented member is real.
#[tokio::test]
async fn every_documented_request_member_is_read_by_its_handler() {
    let server = Server::start().await;
    let document = server.get("/openapi.json").await.ok();
    let mut tried = 0;
    for (path, methods) in document["paths"].as_object().unwrap() {
        for (method, operation) in methods.as_object().unwrap() {
            let Some(reference) =
                operation["requestBody"]["content"]["application/json"]["schema"]["$ref"].as_str()
            else {
                continue;
            };
            let schema = document.pointer(&reference[1..]).unwrap();
            for schema in schema
                .get("oneOf")
                .map_or(std::slice::from_ref(schema), Json::items)
            {
                let valid = json!({
                    "id": "new",
                    "use": "sig",
                    "k": "k",
                    "key": "",
                    "kind": "query",
                    "token": "",
                    "plaintext": "",
                    "items": [],
                    "claims": {},
                    "payload": "",
                    "issuer": "https://login.example",
                    "audience": "keys",
                    "role": "Signer",
                    "provider": "hsm",
                    "reference": "key",
                    "subject": "CN=a",
                    "certificate": "",
                    "match": { "sub": "a" },
                });
                let required: Value = schema["required"]
                    .as_array()
                    .into_iter()
                    .flatten()
                    .map(|name| (name.text(), valid[name.text()].clone()))
                    .collect();
                for member in schema["properties"].as_object().unwrap().keys() {
                    // No member takes this value, so a handler that reads the member must object to
                    // it.
                    let takes_an_array = member == "keys" || member == "items";
                    let wrong = if takes_an_array {
                        json!(true)
                    } else {
                        json!([true])
                    };
                    let body = required.with(json!({ member: wrong }));
                    let path = path
                        .replace("{id}", "default")
                        .replace("{kid}", "any")
                        .replace("{accessKeyId}", "primary")
                        .replace("{name}", "any");
                    let error = &server
                        .call(&method.to_uppercase(), &path, body)
                        .await
                        .expect(400)["error"];
                    assert!(
                        error["message"].text().contains(&format!("'{member}'"))
                            && !error["message"].text().contains("unknown"),
                        "{path}: {error}"
                    );
                    tried += 1;
                }
            }
        }
    }
    assert!(tried > 70);
}

/// Each is the path to a property that says nothing of itself.
fn undescribed(schema: &Value, path: &str) -> Vec<String> {
    let mut found = Vec::new();
    for (name, property) in schema["properties"].as_object().into_iter().flatten() {
        if !property.to_string().contains("\"description\":") {
            found.push(format!("{path}.{name}"));
        }
    }
    for word in ["allOf", "oneOf", "anyOf"] {
        for part in schema[word].as_array().into_iter().flatten() {
            found.extend(undescribed(part, path));
        }
    }
    found
}

#[tokio::test]
async fn every_operation_and_property_is_described() {
    let document = Server::start().await.get("/openapi.json").await.ok();
    for (path, methods) in document["paths"].as_object().unwrap() {
        for (method, operation) in methods.as_object().unwrap() {
            let description = operation["description"].text();
            let (words, notes) = description.split_once("\n\n**Credential:** ").unwrap();
            assert!(words.ends_with('.'), "{method} {path}: {words:?}");
            assert!(notes.contains("**Errors:** ") && notes.contains("```sh\ncurl "));
            let takes_a_body = operation.get("requestBody").is_some();
            assert_eq!(notes.contains(" -d '"), takes_a_body, "{method} {path}");
        }
    }
    let schemas = document["components"]["schemas"].as_object().unwrap();
    let missing = schemas.iter().flat_map(|(name, it)| undescribed(it, name));
    assert_eq!(missing.collect::<Vec<_>>(), [""; 0]);
}

#[tokio::test]
async fn the_root_leads_a_browser_to_the_console_and_no_program() {
    let server = Server::start().await;
    let request = server.anonymous().request("GET", "/");
    let page = Answer::of(request.header("accept", "text/html,*/*;q=0.8")).await;
    assert!(page.text.contains("main.js"), "{}", page.text);
    server.anonymous().get("/").await.error(404, "notFound");
}
