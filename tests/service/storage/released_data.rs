//! What a released version stored must keep opening. These fixtures are never regenerated.

use std::sync::Arc;

use crate::support::*;

const FORMATS: [&str; 3] = ["format-1", "format-2", "format-3"];

/// A later release may add members to an answer. It may lose or change none.
#[track_caller]
fn assert_nothing_lost(then: &Value, now: &Value, path: &str) {
    match (then, now) {
        (Value::Object(then), Value::Object(now)) => {
            for (name, member) in then {
                assert!(now.contains_key(name), "{path}.{name} is gone");
                assert_nothing_lost(member, &now[name], &format!("{path}.{name}"));
            }
        }
        (Value::Array(then), Value::Array(now)) => {
            assert_eq!(then.len(), now.len(), "the length of {path}");
            for (index, (then, now)) in then.iter().zip(now).enumerate() {
                assert_nothing_lost(then, now, &format!("{path}[{index}]"));
            }
        }
        _ => assert_eq!(then, now, "{path}"),
    }
}

async fn holds_everything(database: Arc<Database>, format: &str, later_events: usize) {
    let answers = in_repository(&format!("tests/fixtures/{format}/answers.json"));
    let answers: Value = serde_json::from_slice(&std::fs::read(answers).unwrap()).unwrap();
    let server = Server::on(database, answers["now"].int(), None).await;
    for (name, path) in [
        ("audit", format!("/v1/audit?$skip={later_events}").as_str()),
        ("keysets", ""),
        ("accessKeys", "/v1/access-keys"),
        ("trustRules", "/v1/trust-rules"),
    ] {
        // The first format has no trust rules.
        if answers.get(name).is_none() {
            continue;
        }
        let answer = server.get(path).await.ok();
        assert_nothing_lost(&answers[name], &answer, name);
        assert_eq!(answer.get("warnings"), None);
    }
    assert_eq!(
        server.verdict("pairs", answers["token"].text()).await,
        "valid"
    );
    assert!(verifies_from(
        &server.jwks("default").await,
        &server.sign("default").await
    ));
    assert_eq!(
        server
            .post("secrets/exportActiveKey", Value::Null)
            .await
            .ok()["secret"],
        SECRET
    );
}

#[tokio::test]
async fn every_released_database_opens_whole() {
    for format in FORMATS {
        holds_everything(Database::released(format), format, 0).await;
    }
}

#[tokio::test]
async fn every_released_backup_restores_whole() {
    for format in FORMATS {
        let database = Database::new().await;
        let backup = in_repository(&format!("tests/fixtures/{format}/backup"));
        run(command(&database).arg("restore").arg(backup)).ok();
        holds_everything(database, format, 1).await;
    }
}
