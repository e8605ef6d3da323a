//! Measures the libraries that could do each cryptographic job: `cargo bench --bench crates`.

use std::fs;
use std::hint::black_box;
use std::time::Instant;

use rsa::pkcs8::DecodePrivateKey;
use rsa::signature::Signer;

const MESSAGE: &[u8] = &[b'x'; 200];

fn fixture(name: &str) -> Vec<u8> {
    fs::read(format!(
        "{}/tests/fixtures/keys/{name}",
        env!("CARGO_MANIFEST_DIR")
    ))
    .expect("the fixture exists")
}

fn measure<T>(name: &str, rounds: u32, mut work: impl FnMut() -> T) {
    let started = Instant::now();
    for _ in 0..rounds {
        black_box(work());
    }
    let each = started.elapsed() / rounds;
    println!(
        "{name:<40} {:>8.1}/s {each:>10.2?} each",
        1.0 / each.as_secs_f64()
    );
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let pkcs8 = fixture("pkcs8.der");
    let mut signature = [0; 256];

    let (key, random) = (
        aws_lc_rs::signature::RsaKeyPair::from_pkcs8(&pkcs8)?,
        aws_lc_rs::rand::SystemRandom::new(),
    );
    measure("RS256 sign, aws-lc-rs", 4000, || {
        key.sign(
            &aws_lc_rs::signature::RSA_PKCS1_SHA256,
            &random,
            MESSAGE,
            &mut signature,
        )
        .expect("it signs")
    });
    let (key, random) = (
        ring::rsa::KeyPair::from_pkcs8(&pkcs8).map_err(|error| error.to_string())?,
        ring::rand::SystemRandom::new(),
    );
    measure("RS256 sign, ring", 4000, || {
        key.sign(
            &ring::signature::RSA_PKCS1_SHA256,
            &random,
            MESSAGE,
            &mut signature,
        )
        .expect("it signs")
    });
    let key = jsonwebtoken::EncodingKey::from_rsa_der(&fixture("pkcs1.der"));
    measure("RS256 sign, jsonwebtoken", 2000, || {
        jsonwebtoken::crypto::sign(MESSAGE, &key, jsonwebtoken::Algorithm::RS256).expect("it signs")
    });
    let key =
        rsa::pkcs1v15::SigningKey::<sha2::Sha256>::new(rsa::PrivateKey::from_pkcs8_der(&pkcs8)?);
    measure("RS256 sign, rsa", 1000, || key.sign(MESSAGE));

    let manifest: Vec<serde_json::Value> = serde_json::from_slice(&fixture("manifest.json"))?;
    let text =
        |row: &serde_json::Value, name: &str| row[name].as_str().unwrap_or_default().to_owned();
    let files: Vec<_> = manifest
        .iter()
        .filter(|row| {
            row["private"] == true && row["alias"].is_null() && text(row, "file").ends_with(".p12")
        })
        .collect();
    // p12 panics on some files.
    std::panic::set_hook(Box::new(|_| ()));
    let opened = files.iter().filter(|row| {
        let (file, password) = (fixture(&text(row, "file")), text(row, "password"));
        std::panic::catch_unwind(|| {
            p12::PFX::parse(&file)
                .and_then(|pfx| pfx.key_bags(&password))
                .is_ok_and(|keys| !keys.is_empty())
        })
        .unwrap_or(false)
    });
    println!(
        "p12 finds the key in {} of {} PKCS#12 fixtures",
        opened.count(),
        files.len()
    );
    Ok(())
}
