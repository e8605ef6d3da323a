//! The metrics that warn of an expiry, and the headers that every response has.

use crate::support::*;

#[tokio::test]
async fn an_access_key_counts_down_to_its_expiry_unless_its_keyset_is_deleted() {
    let server = Server::with_keyset(json!({})).await;
    let key = json!({ "kind": "keyset", "keyset": "k", "name": "a\"b", "exp": START + DAY });
    server.new_key(key).await;
    let series = r#"seconds_until_access_key_expires{access_key="keyset:k/a\"b"}"#;
    assert_eq!(server.metric(series).await, Some(DAY as f64));
    server.set_time(START + 2 * DAY).await;
    assert_eq!(server.metric(series).await, Some(0.0));
    server.delete("k").await.expect(204);
    assert_eq!(server.metric(series).await, None);
}

#[tokio::test]
async fn a_certificate_counts_down_only_while_its_key_is_due_to_sign_past_its_end() {
    let certificate = json!({ "subject": "CN=a", "validForSeconds": 100 * DAY });
    let server = Server::with_keyset(json!({ "certificate": certificate })).await;
    let dated = |nbf: i64| json!({ "alg": "ES256", "nbf": nbf });
    let series = r#"seconds_until_certificate_expires{keyset="k"}"#;
    server.generate("k", dated(START)).await;
    assert_eq!(server.metric(series).await, Some((100 * DAY) as f64));
    server.generate("k", dated(START + 50 * DAY)).await;
    assert_eq!(server.metric(series).await, Some((150 * DAY) as f64));
    server.set_time(START + 200 * DAY).await;
    assert_eq!(server.metric(series).await, Some(0.0));
}

#[tokio::test]
async fn no_response_may_be_sniffed() {
    let server = Server::start().await;
    for path in [
        "/v1/keysets",
        "/v1/missing",
        "/.well-known/jwks.json",
        "/console/",
    ] {
        let response = server.get(path).await;
        assert_eq!(
            response.header("x-content-type-options"),
            "nosniff",
            "{path}"
        );
    }
}
