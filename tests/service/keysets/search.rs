//! Finding keysets by a part of their id, and by the severity of their warnings.

use crate::support::*;

/// The warnings are, in turn: critical, warning, info, none, and none in a backup.
async fn server() -> Server {
    let server = Server::start().await;
    server.create("Shop-empty", json!({})).await;
    for (id, exp) in [("shop-soon", START + DAY), ("shop-far", START + 400 * DAY)] {
        server.create(id, json!({})).await;
        let key = json!({ "alg": "ES256", "nbf": START, "exp": exp });
        server.generate(id, key).await;
    }
    server.create("shop-gone", json!({})).await;
    server.delete("shop-gone").await.expect(204);
    server
}

#[tokio::test]
async fn search_and_severity_narrow_the_list_and_its_count() {
    let server = server().await;
    for (query, expected) in [
        ("search=OP-E", "Shop-empty"),
        ("search=gone", "shop-gone.bak"),
        ("search=%25", ""),
        ("severity=critical", "Shop-empty"),
        ("severity=warning", "Shop-empty shop-soon"),
        ("severity=info", "Shop-empty shop-far shop-soon"),
        ("severity=info&search=o", "Shop-empty shop-far shop-soon"),
        ("severity=warning&search=far", ""),
    ] {
        let list = server.get(&format!("?{query}&$count=true")).await.ok();
        assert_eq!(list["value"].each("id").join(" "), expected, "{query}");
        assert_eq!(list["@odata.count"], expected.split_whitespace().count());
    }
}

#[tokio::test]
async fn the_next_link_keeps_both_filters() {
    let server = server().await;
    let mut path = "?search=p-&severity=warning&$top=1".to_owned();
    let mut ids = Vec::new();
    loop {
        let page = server.get(&path).await.ok();

        ids.push(page["value"][0]["id"].text().to_owned());
        let Some(link) = page["@odata.nextLink"].as_str() else {
            break;
        };
        path = link[link.find("/v1/").unwrap()..].to_owned();
    }
    assert_eq!(ids, ["Shop-empty", "shop-soon"]);
}

#[tokio::test]
async fn one_request_gives_the_status_of_each_keyset() {
    let server = server().await;
    let list = server.get("?search=soon&$expand=status").await.ok();
    let status = server.get("shop-soon/status").await.ok();
    assert_eq!(list["value"][0]["status"], status);
    assert_eq!(server.get("").await.ok()["value"][0].get("status"), None);
}

#[tokio::test]
async fn a_filter_that_would_not_be_applied_is_refused() {
    let server = server().await;
    for path in [
        "?search=",
        "?search=%20",
        "?$search=shop",
        "?severity=grave",
        "default/keys?search=a",
        "/v1/access-keys?search=a",
        "/beta/trustFramework/keySets?search=a",
    ] {
        server.get(path).await.expect(400);
    }
}
