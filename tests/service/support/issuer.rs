//! A mock of an outside OIDC issuer.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

use super::*;

/// An outside issuer on loopback, which signs whatever it is told to.
#[derive(Clone)]
pub struct Issuer {
    pub url: String,
    key: Arc<EcdsaKeyPair>,
    /// Published beside its own key.
    pub other_keys: Arc<Mutex<Vec<Value>>>,
    /// The head of each request.
    pub requests: Arc<Mutex<Vec<String>>>,
    pub is_silent: Arc<AtomicBool>,
    /// It responds with 500.
    pub is_down: Arc<AtomicBool>,
    /// It publishes `other_keys` alone.
    pub hides_its_key: Arc<AtomicBool>,
    /// More lines for the head of each response.
    pub headers: Arc<Mutex<String>>,
}

impl Issuer {
    pub async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let issuer = Self {
            url: format!("http://{}", listener.local_addr().unwrap()),
            key: Arc::new(EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).unwrap()),
            other_keys: Arc::default(),
            requests: Arc::default(),
            is_silent: Arc::default(),
            is_down: Arc::default(),
            hides_its_key: Arc::default(),
            headers: Arc::default(),
        };
        let serving = issuer.clone();
        tokio::spawn(async move {
            while let Ok((connection, _)) = listener.accept().await {
                tokio::spawn(serving.clone().answer(connection));
            }
        });
        issuer
    }

    /// Every issuer uses the same `kid`, so that it cannot be what tells them apart.
    pub fn jwk(&self) -> Value {
        let (x, y) = self.key.public_key().as_ref()[1..].split_at(32);
        json!({ "kty": "EC", "crv": "P-256", "kid": "a", "x": base64url(x), "y": base64url(y) })
    }

    /// The body of an upload of its private key.
    pub fn private_key(&self) -> Value {
        json!({ "key": base64(self.key.to_pkcs8v1().unwrap()), "kid": "a" })
    }

    /// A rule that lets the token of `token` sign with any keyset, unless `members` say otherwise.
    pub fn rule(&self, members: Value) -> Value {
        let rule = json!({
            "issuer": self.url,
            "audience": "keys",
            "role": "Signer",
            "match": { "sub": ["job:*"] },
        });
        rule.with(members)
    }

    /// It is good by the real clock too. A claim that is null is left out.
    pub fn token(&self, claims: Value) -> String {
        let usual = json!({ "iss": self.url, "aud": "keys", "sub": "job:1", "exp": START * 2 });
        let mut claims = usual.with(claims);
        let members = claims.as_object_mut().unwrap();
        members.retain(|_, value| !value.is_null());
        self.sign(&claims.to_string())
    }

    pub fn sign(&self, payload: &str) -> String {
        self.sign_as("a", payload)
    }

    pub fn sign_as(&self, kid: &str, payload: &str) -> String {
        let header = base64url(json!({ "alg": "ES256", "kid": kid }).to_string());
        let message = format!("{header}.{}", base64url(payload));
        let signature = self.key.sign(&SystemRandom::new(), message.as_bytes());
        format!("{message}.{}", base64url(signature.unwrap()))
    }

    pub fn jwks_fetches(&self) -> usize {
        let requests = self.requests.lock().unwrap();
        requests.iter().filter(|it| it.contains("/jwks")).count()
    }

    async fn answer(self, connection: TcpStream) {
        let mut lines = BufReader::new(connection).lines();
        let mut head = String::new();
        while let Ok(Some(line)) = lines.next_line().await
            && !line.is_empty()
        {
            head += &format!("{line}\n");
        }
        let mut keys = self.other_keys.lock().unwrap().clone();
        keys.extend((!self.hides_its_key.load(Ordering::SeqCst)).then(|| self.jwk()));
        let body = if head.contains("/jwks") {
            json!({ "keys": keys })
        } else {
            json!({ "issuer": self.url, "jwks_uri": format!("{}/jwks", self.url) })
        };
        self.requests.lock().unwrap().push(head);
        let is_silent = self.is_silent;
        let may_speak = move || std::future::ready(!is_silent.load(Ordering::SeqCst));
        eventually("the issuer may speak", may_speak).await;
        let status = if self.is_down.load(Ordering::SeqCst) {
            "500 Down"
        } else {
            "200 OK"
        };
        let answer = format!(
            "HTTP/1.1 {status}\r\n{}\r\n{body}",
            self.headers.lock().unwrap()
        );
        lines.get_mut().write_all(answer.as_bytes()).await.ok();
    }
}
