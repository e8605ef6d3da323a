//! A REST client that checks every response against the OpenAPI document.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use reqwest::header::HeaderMap;
use reqwest::{Client, RequestBuilder};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::*;

/// A client with one credential. A path without a leading slash is relative to `/v1/keysets/`.
#[derive(Clone)]
pub struct Api {
    pub url: String,
    header: Option<(&'static str, String)>,
}

#[must_use]
pub struct Answer {
    pub status: u16,
    pub headers: HeaderMap,
    pub text: String,
    /// Null if the body is not JSON.
    pub json: Value,
}

impl Api {
    pub fn new(url: &str) -> Self {
        // Some tests open hundreds of connections at once, and run side by side.
        let limit = getrlimit(Resource::Nofile);
        setrlimit(
            Resource::Nofile,
            Rlimit {
                current: limit.maximum,
                ..limit
            },
        )
        .ok();
        Self {
            url: url.to_owned(),
            header: None,
        }
        .with_key(MASTER_KEY)
    }

    pub fn with_key(&self, key: &str) -> Self {
        Self {
            url: self.url.clone(),
            header: Some(("api-key", key.to_owned())),
        }
    }

    pub fn with_bearer(&self, token: &str) -> Self {
        Self {
            url: self.url.clone(),
            header: Some(("authorization", format!("Bearer {token}"))),
        }
    }

    pub fn anonymous(&self) -> Self {
        Self {
            url: self.url.clone(),
            header: None,
        }
    }

    pub fn request(&self, method: &str, path: &str) -> RequestBuilder {
        // Without idle connections one client can serve every test's runtime.
        static CLIENT: LazyLock<Client> = LazyLock::new(|| {
            Client::builder()
                .no_proxy()
                .tls_certs_only([])
                .pool_max_idle_per_host(0)
                .timeout(Duration::from_secs(60))
                .build()
                .unwrap()
        });
        let base = if path.starts_with('/') {
            ""
        } else {
            "/v1/keysets/"
        };
        let request = CLIENT.request(method.parse().unwrap(), format!("{}{base}{path}", self.url));
        self.header.iter().fold(request, |request, (name, value)| {
            request.header(*name, value)
        })
    }

    pub async fn call(&self, method: &str, path: &str, body: Value) -> Answer {
        let request = self.request(method, path);
        Answer::of(if body.is_null() {
            request
        } else {
            request.json(&body)
        })
        .await
    }

    pub async fn get(&self, path: &str) -> Answer {
        self.call("GET", path, Value::Null).await
    }

    pub async fn delete(&self, path: &str) -> Answer {
        self.call("DELETE", path, Value::Null).await
    }

    pub async fn post(&self, path: &str, body: Value) -> Answer {
        self.call("POST", path, body).await
    }

    pub async fn patch(&self, path: &str, body: Value) -> Answer {
        self.call("PATCH", path, body).await
    }

    pub async fn post_raw(&self, path: &str, body: impl Into<reqwest::Body>) -> Answer {
        Answer::of(self.request("POST", path).body(body)).await
    }

    /// Sends the head of a POST, and waits until the server asks for its body.
    pub async fn hold(&self, path: &str, body: &'static str) -> Held {
        let mut connection = TcpStream::connect(self.url.trim_start_matches("http://"))
            .await
            .unwrap();
        let ((name, value), len) = (self.header.as_ref().unwrap(), body.len());
        let head = format!(
            "POST {path} HTTP/1.1\r\nhost: x\r\n{name}: {value}\r\nexpect: \
             100-continue\r\ncontent-length: {len}\r\n\r\n"
        );
        connection.write_all(head.as_bytes()).await.unwrap();
        connection
            .read_exact(&mut [0; "HTTP/1.1 100 Continue\r\n\r\n".len()])
            .await
            .unwrap();
        Held { connection, body }
    }

    pub async fn create(&self, id: &str, settings: Value) -> Value {
        self.post("", settings.with(json!({ "id": id })))
            .await
            .expect(201)
    }

    /// An ES256 key unless `members` say otherwise, because that is quick to make.
    pub async fn generate(&self, id: &str, members: Value) -> Value {
        self.post(
            &format!("{id}/generateKey"),
            json!({ "use": "sig", "alg": "ES256" }).with(members),
        )
        .await
        .ok()
    }

    pub async fn sign(&self, id: &str) -> String {
        self.post(
            &format!("{id}/sign"),
            json!({ "claims": { "sub": "someone" } }),
        )
        .await
        .ok()["token"]
            .text()
            .to_owned()
    }

    /// "valid", or the reason.
    pub async fn verdict(&self, id: &str, token: &str) -> String {
        let verdict = self
            .post(&format!("{id}/verify"), json!({ "token": token }))
            .await
            .ok();
        assert_eq!(verdict["valid"], verdict.get("reason").is_none());
        verdict["reason"].as_str().unwrap_or("valid").to_owned()
    }

    pub async fn jwks(&self, id: &str) -> Value {
        self.anonymous()
            .get(&format!("/oidc/{id}/.well-known/jwks.json"))
            .await
            .ok()
    }

    pub async fn active_kid(&self, id: &str) -> String {
        self.get(&format!("{id}/getActiveKey")).await.ok()["kid"]
            .text()
            .to_owned()
    }

    pub async fn set_status(&self, id: &str, kid: &str, status: &str) {
        self.patch(&format!("{id}/keys/{kid}"), json!({ "status": status }))
            .await
            .expect(204);
    }

    /// The value of the first access key that a query of the list finds.
    pub async fn access_key(&self, query: &str) -> String {
        self.get(&format!("/v1/access-keys?{query}")).await.ok()["value"][0]["key"]
            .text()
            .to_owned()
    }

    /// A client with a new access key. It is a host key unless `members` say otherwise.
    pub async fn with_new_key(&self, members: Value) -> Self {
        self.with_key(&self.new_key(members).await)
    }

    pub async fn new_key(&self, members: Value) -> String {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let name = format!("key{}", COUNT.fetch_add(1, Ordering::Relaxed));
        let request = json!({ "kind": "host", "name": name }).with(members);
        self.post("/v1/access-keys", request).await.expect(201)["key"]
            .text()
            .to_owned()
    }

    pub async fn with_role(&self, role: &str) -> Self {
        self.with_new_key(json!({ "kind": "role", "role": role }))
            .await
    }

    /// Asks a keyset's token endpoint. `more` is the form after the grant type.
    pub async fn token(&self, id: &str, more: &str) -> Answer {
        self.post_raw(
            &format!("{id}/token"),
            format!("grant_type=client_credentials&{more}"),
        )
        .await
    }

    /// Sends `signingInput`, of a header and claims that are written out.
    pub async fn sign_input(
        &self,
        id: &str,
        header: impl ToString,
        claims: impl ToString,
    ) -> Answer {
        let input = format!(
            "{}.{}",
            base64url(header.to_string()),
            base64url(claims.to_string())
        );
        self.post(&format!("{id}/sign"), json!({ "signingInput": input }))
            .await
    }

    pub async fn put_rule(&self, name: &str, rule: Value) -> Answer {
        self.call("PUT", &format!("/v1/trust-rules/{name}"), rule)
            .await
    }

    pub async fn metric(&self, series: &str) -> Option<f64> {
        let metrics = self.get("/metrics").await;
        assert_eq!(metrics.status, 200);
        metrics.text.lines().find_map(|line| {
            line.strip_prefix(&format!("policy_keys_{series} "))?
                .parse()
                .ok()
        })
    }
}

pub struct Held {
    connection: TcpStream,
    body: &'static str,
}

impl Held {
    /// Sends the body, and gives the status.
    pub async fn finish(mut self) -> u16 {
        self.connection
            .write_all(self.body.as_bytes())
            .await
            .unwrap();
        let mut start = [0; "HTTP/1.1 200".len()];
        self.connection.read_exact(&mut start).await.unwrap();
        str::from_utf8(&start[9..]).unwrap().parse().unwrap()
    }
}

impl Answer {
    pub async fn of(request: RequestBuilder) -> Self {
        Self::try_of(request).await.unwrap()
    }

    pub async fn try_of(request: RequestBuilder) -> reqwest::Result<Self> {
        let (client, request) = request.build_split();
        let request = request?;
        let method = request.method().clone();
        let response = client.execute(request).await?;
        let path = response.url().path().to_owned();
        let status = response.status().as_u16();
        let headers = response.headers().clone();
        let text = response.text().await?;
        let json = serde_json::from_str(&text).unwrap_or_default();
        spec::assert_documented(method.as_str(), &path, status, &json);
        Ok(Self {
            status,
            headers,
            text,
            json,
        })
    }

    #[track_caller]
    pub fn expect(self, status: u16) -> Value {
        assert_eq!(self.status, status, "{}", self.text);
        self.json
    }

    #[track_caller]
    pub fn ok(self) -> Value {
        self.expect(200)
    }

    /// Checks the whole envelope, and gives the message.
    #[track_caller]
    pub fn error(self, status: u16, code: &str) -> String {
        assert_eq!(self.json["error"]["code"], code, "{}", self.text);
        assert_eq!(
            self.json["error"]["innerError"]["request-id"],
            self.header("request-id")
        );
        let error = &self.expect(status)["error"];
        assert!(chrono::DateTime::parse_from_rfc3339(error["innerError"]["date"].text()).is_ok());
        error["message"].text().to_owned()
    }

    /// A 400 `invalidRequest` whose message names `cause`.
    #[track_caller]
    pub fn invalid(self, cause: &str) {
        let message = self.error(400, "invalidRequest");
        assert!(
            message.contains(cause),
            "{message:?} does not name {cause:?}"
        );
    }

    #[track_caller]
    pub fn header(&self, name: &str) -> &str {
        self.headers[name].to_str().unwrap()
    }
}
