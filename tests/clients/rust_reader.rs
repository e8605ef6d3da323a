//! Reads each line of standard input, a token's payload in base64url, with serde_json, and answers
//! with what it read. `test_limits.py` runs it.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

fn main() {
    for line in std::io::stdin().lines() {
        let payload = URL_SAFE_NO_PAD.decode(line.unwrap()).unwrap();
        let claims: serde_json::Value = serde_json::from_slice(&payload).unwrap();
        println!("{claims}");
    }
}
