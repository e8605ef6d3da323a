//! What the tests share.

mod api;
mod cluster;
mod database;
mod fake_time;
mod issuer;
mod process;
mod server;
mod shell;
mod spec;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
pub use serde_json::{Value, json};

pub use self::api::{Answer, Api};
pub use self::cluster::{Cluster, PgBouncer, Proxy, finish, reserve_port};
pub use self::database::Database;
pub use self::fake_time::FakeClock;
pub use self::issuer::Issuer;
pub use self::process::{Process, Ran, binary, command, command_of, run};
pub use self::server::{START, Server};
pub use self::shell::Shell;

pub const MASTER_KEY: &str = "master-key-for-tests-0123456789abcdef";
pub const SEALING_KEY: &str = "000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f";
pub const SECRET: &str = "a secret that is long enough to sign with";
pub const PASSWORD: &str = "open sesame";
pub const HOUR: i64 = 3600;
pub const DAY: i64 = 24 * HOUR;

pub fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

pub fn fixture(name: &str) -> Vec<u8> {
    std::fs::read(in_repository("tests/fixtures/keys").join(name)).unwrap()
}

pub fn fixture_json(name: &str) -> Value {
    serde_json::from_slice(&fixture(name)).unwrap()
}

/// The body of an upload.
pub fn upload_of(name: &str) -> Value {
    json!({ "key": base64(fixture(name)), "password": PASSWORD })
}

pub fn base64(bytes: impl AsRef<[u8]>) -> String {
    STANDARD.encode(bytes)
}

pub fn base64url(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

pub fn decode(text: &str) -> Vec<u8> {
    URL_SAFE_NO_PAD
        .decode(text)
        .or_else(|_| STANDARD.decode(text))
        .unwrap()
}

pub fn token_part(token: &str, index: usize) -> Value {
    serde_json::from_slice(&decode(token.split('.').nth(index).unwrap())).unwrap()
}

pub fn sha1_hex(bytes: &[u8]) -> String {
    hex::encode(ring::digest::digest(
        &ring::digest::SHA1_FOR_LEGACY_USE_ONLY,
        bytes,
    ))
}

/// Whether a stock library, given only this JWKS, accepts the token's signature.
pub fn verifies_from(jwks: &Value, token: &str) -> bool {
    let header = token_part(token, 0);
    let Some(jwk) = jwks["keys"]
        .items()
        .iter()
        .find(|jwk| jwk["kid"] == header["kid"])
    else {
        return false;
    };
    let (message, signature) = token.rsplit_once('.').unwrap();
    if jwk["alg"] == "ES512" {
        let point = [vec![4], decode(jwk["x"].text()), decode(jwk["y"].text())].concat();
        let key = aws_lc_rs::signature::UnparsedPublicKey::new(
            &aws_lc_rs::signature::ECDSA_P521_SHA512_FIXED,
            point,
        );
        return key.verify(message.as_bytes(), &decode(signature)).is_ok();
    }
    let key =
        jsonwebtoken::DecodingKey::from_jwk(&serde_json::from_value(jwk.clone()).unwrap()).unwrap();
    jsonwebtoken::crypto::verify(
        signature,
        message.as_bytes(),
        &key,
        jwk["alg"].text().parse().unwrap(),
    )
    .unwrap()
}

/// This limit is there to end a hung test, and says nothing about speed.
pub const HUNG: Duration = Duration::from_secs(90);

/// Waits for a condition.
pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + HUNG;
    while !holds().await {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(15)).await;
    }
}

pub trait Json {
    fn text(&self) -> &str;
    fn int(&self) -> i64;
    fn items(&self) -> &[Value];
    /// One string member of each item.
    fn each(&self, member: &str) -> Vec<&str>;
    fn warning_codes(&self) -> Vec<&str>;
    /// With more members, or other values for some.
    fn with(&self, more: Value) -> Value;
}

impl Json for Value {
    #[track_caller]
    fn text(&self) -> &str {
        self.as_str().unwrap()
    }

    #[track_caller]
    fn int(&self) -> i64 {
        self.as_i64().unwrap()
    }

    #[track_caller]
    fn items(&self) -> &[Value] {
        self.as_array().unwrap()
    }

    #[track_caller]
    fn each(&self, member: &str) -> Vec<&str> {
        self.items()
            .iter()
            .map(|item| item[member].text())
            .collect()
    }

    fn warning_codes(&self) -> Vec<&str> {
        self.get("warnings")
            .map_or(Vec::new(), |warnings| warnings.each("code"))
    }

    fn with(&self, more: Value) -> Value {
        let mut members = self.as_object().unwrap().clone();
        members.extend(more.as_object().unwrap().clone());
        members.into()
    }
}

/// SplitMix64, so that a seed means the same run for good.
pub struct Random(pub u64);

impl Random {
    pub fn below(&mut self, bound: i64) -> i64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        ((mixed ^ (mixed >> 31)) % bound as u64) as i64
    }

    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len() as i64) as usize].clone()
    }
}
