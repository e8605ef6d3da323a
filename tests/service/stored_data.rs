//! What a released version stored must keep opening. These fixtures are never regenerated.

use crate::support::*;

const FORMATS: [&str; 1] = ["tests/fixtures/format-1"];

async fn holds_everything(database: std::sync::Arc<Database>, format: &str, later_events: usize) {
    let answers: Value =
        serde_json::from_slice(&std::fs::read(in_repository(format).join("answers.json")).unwrap())
            .unwrap();
    let server = Server::on(database, answers["now"].int(), None).await;
    assert_eq!(
        server
            .get(&format!("/v1/audit?$skip={later_events}"))
            .await
            .ok(),
        answers["audit"]
    );
    assert_eq!(server.get("").await.ok(), answers["keysets"]);
    assert_eq!(
        server.get("/v1/access-keys").await.ok(),
        answers["accessKeys"]
    );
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
        let database = Database::sqlite();
        std::fs::create_dir(database.data_dir()).unwrap();
        std::fs::copy(
            in_repository(format).join("policy-keys.db"),
            database.data_dir().join("policy-keys.db"),
        )
        .unwrap();
        holds_everything(database, format, 0).await;
    }
}

#[tokio::test]
async fn every_released_backup_restores_whole() {
    for format in FORMATS {
        let database = Database::new().await;
        run(command(&database)
            .arg("restore")
            .arg(in_repository(format).join("backup")))
        .ok();
        holds_everything(database, format, 1).await;
    }
}
