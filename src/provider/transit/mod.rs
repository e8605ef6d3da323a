//! The transit engine of OpenBao or Vault.

mod batcher;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use async_trait::async_trait;
use reqwest::{Method, RequestBuilder, StatusCode};
use serde_json::{Value, json};
use zeroize::Zeroizing;

use self::batcher::Batcher;
use super::backend::{Backend, Fault, FaultKind, Generated, Outcome, check_reference};
use super::http::{self, Endpoint};
use super::secret_file;
use crate::crypto::{Algorithm, Curve, Family, Handle, Hash, KeySpec, Kind, PublicKey, Use};
use crate::encoding::base64;
use crate::import;
use crate::log_throttle::LogThrottle;

const USUAL_MOUNT: &str = "transit";
/// No key has this name, and a token that may make our keys may ask for it.
const ABSENT_KEY: &str = "policy-keys-probe";
const WARN_OF_THE_TOKEN_EVERY: Duration = Duration::from_mins(10);

type Token = Arc<Zeroizing<String>>;

/// One mount, with the token for it.
pub struct Transit {
    endpoint: Endpoint,
    mount: String,
    token_file: PathBuf,
    token: ArcSwapOption<Zeroizing<String>>,
    batcher: Batcher,
    token_ends: LogThrottle,
}

impl Transit {
    pub fn new(endpoint: Endpoint, mount: Option<&str>, token_file: PathBuf) -> Self {
        Self {
            endpoint,
            mount: mount.unwrap_or(USUAL_MOUNT).trim_matches('/').to_owned(),
            token_file,
            token: ArcSwapOption::empty(),
            batcher: Batcher::default(),
            token_ends: LogThrottle::new(1, WARN_OF_THE_TOKEN_EVERY),
        }
    }

    /// A request to the engine.
    fn request(&self, method: Method, path: &[&str]) -> Outcome<RequestBuilder> {
        let mount = ["v1"].into_iter().chain(self.mount.split('/'));
        self.endpoint
            .request(method, mount.chain(path.iter().copied()))
    }

    async fn post(&self, path: &[&str], body: Value) -> Outcome<Value> {
        self.call(self.request(Method::POST, path)?.json(&body))
            .await
    }

    /// Gives the response's `data`.
    async fn call(&self, request: RequestBuilder) -> Outcome<Value> {
        let mut response = self.exchange(request).await?;
        Ok(response
            .get_mut("data")
            .map(Value::take)
            .unwrap_or_default())
    }

    /// Gives the whole response. After a refusal it looks whether the token has been replaced.
    async fn exchange(&self, request: RequestBuilder) -> Outcome<Value> {
        let token = self
            .token
            .load_full()
            .map_or_else(|| self.read_token(), Ok)?;
        let again = request.try_clone();
        let fault = match send(request, &token).await {
            Err(fault) if fault.kind == FaultKind::Denied => fault,
            outcome => return outcome,
        };
        match again.zip(self.read_token().ok()) {
            Some((again, latest)) if latest != token => send(again, &latest).await,
            Some(_) | None => Err(fault),
        }
    }

    fn read_token(&self) -> Outcome<Token> {
        let token = Arc::new(secret_file::read(&self.token_file, "'token_file'")?);
        self.token.store(Some(token.clone()));
        Ok(token)
    }

    async fn read_key(&self, name: &str) -> Outcome<Value> {
        check_reference(name, "_.-", "the name of a transit key")?;
        self.call(self.request(Method::GET, &["keys", name])?).await
    }

    /// In one request.
    async fn sign_all(
        &self,
        key: &Handle,
        alg: Algorithm,
        inputs: Vec<String>,
    ) -> Outcome<Vec<Vec<u8>>> {
        let path = ["sign", &key.reference];
        let mut body = signing_options(key, alg);
        if let [input] = inputs.as_slice() {
            body["input"] = input.as_str().into();
            return Ok(vec![signature_in(&self.post(&path, body).await?)?]);
        }
        let items = inputs.iter().map(|input| json!({ "input": input }));
        body["batch_input"] = items.collect();
        let signed = self.post(&path, body).await?;
        let results = signed["batch_results"].as_array().into_iter().flatten();
        results
            .map(|result| self.check_result(result).and_then(signature_in))
            .collect()
    }

    /// A batch that failed is still a 200, with the cause in each of its results.
    fn check_result<'a>(&self, result: &'a Value) -> Outcome<&'a Value> {
        let Some(message) = result["error"].as_str().filter(|it| !it.is_empty()) else {
            return Ok(result);
        };
        let token = self.token.load_full().unwrap_or_default();
        let message = http::fit_to_log(message, &[token.as_str()]);
        Err(FaultKind::UnfitKey.because(format!("it refused: {message}")))
    }

    /// Once half of its time is used. Where an agent renews the token, that does no harm.
    async fn renew_if_due(&self, about_token: &Value) {
        let left = about_token["ttl"].as_i64().unwrap_or_default();
        let whole = about_token["creation_ttl"].as_i64().unwrap_or_default();
        // A token that never expires has no time left either.
        if left == 0 || left > whole / 2 {
            self.token_ends.reset();
            return;
        }
        if about_token["renewable"] != true {
            return self.warn_that_the_token_ends(left);
        }
        let renew = async {
            let path = ["v1", "auth", "token", "renew-self"];
            let request = self.endpoint.request(Method::POST, path)?;
            self.exchange(request.json(&json!({ "increment": whole })))
                .await
        };
        match renew.await {
            // Only this shows that a token is not periodic: a look-up does not always say.
            Ok(renewed) => match renewed["auth"]["lease_duration"].as_i64() {
                Some(granted) if granted < whole => self.warn_that_the_token_ends(granted),
                Some(_) | None => {}
            },
            Err(Fault { cause, .. }) => {
                tracing::warn!(cause, seconds_left = left, "cannot renew the transit token")
            }
        }
    }

    fn warn_that_the_token_ends(&self, seconds_left: i64) {
        if self.token_ends.admit().is_some() {
            tracing::warn!(
                seconds_left,
                "the transit token is nearing its maximum TTL, and signing stops then; put a periodic \
                 token in 'token_file'"
            );
        }
    }
}

#[async_trait]
impl Backend for Transit {
    fn has(&self, alg: Algorithm) -> bool {
        alg.usage() == Use::Sig && alg.kind() == Kind::Pairs && !alg.is_ml_dsa()
    }

    async fn ping(&self) -> Outcome<()> {
        // While the file is being replaced, the token that was last read may still be good.
        if let Err(fault) = self.read_token()
            && self.token.load().is_none()
        {
            return Err(fault);
        }
        let path = ["v1", "auth", "token", "lookup-self"];
        match self.call(self.endpoint.request(Method::GET, path)?).await {
            Ok(about_token) => {
                self.renew_if_due(&about_token).await;
                Ok(())
            }
            // A good token without the policy `default` is refused just as a wrong one is.
            Err(fault) if fault.kind == FaultKind::Denied => {
                match self.read_key(ABSENT_KEY).await {
                    Err(other) if other.kind != FaultKind::NoSuchKey => {
                        Err(FaultKind::WrongCredential
                            .because(format!("it refuses the token: {}", other.cause)))
                    }
                    Ok(_) | Err(_) => Ok(()),
                }
            }
            Err(fault) => Err(fault),
        }
    }

    async fn generate(&self, name: &str, spec: KeySpec) -> Outcome<Generated> {
        let r#type = match spec.alg.family() {
            Family::Rsa => format!("rsa-{}", spec.rsa_bits()),
            Family::OnCurve(Curve::P256) => "ecdsa-p256".to_owned(),
            Family::OnCurve(Curve::P384) => "ecdsa-p384".to_owned(),
            Family::OnCurve(Curve::P521) => "ecdsa-p521".to_owned(),
            Family::OnCurve(Curve::Ed25519) => "ed25519".to_owned(),
            Family::Ecdh | Family::MlDsa(_) | Family::Secret { .. } => {
                return Err(Fault::lacks(spec.alg));
            }
        };
        let body = json!({ "type": r#type, "exportable": false, "allow_plaintext_backup": false });
        let request = self.request(Method::POST, &["keys", name])?.json(&body);
        self.call(request.timeout(http::generate_timeout(spec)))
            .await?;
        // The response may hold the key. But a standby cannot sign with it before it can read it.
        Ok(Generated::Named(name.to_owned()))
    }

    async fn find(&self, reference: &str) -> Outcome<(Handle, PublicKey)> {
        let key = self.read_key(reference).await?;
        if key["supports_signing"] != true || key["derived"] == true {
            return Err(FaultKind::UnfitKey.because("the key is not of a type that signs"));
        }
        let handle = latest_version(reference, &key)?;
        let version = &key["keys"][&handle.version];
        let public = if key["type"] == "ed25519" {
            PublicKey::point(Curve::Ed25519, &http::bytes(version, "public_key")?)
        } else {
            import::read_public_key(http::text(version, "public_key")?.as_bytes())
        };
        Ok((handle, public.map_err(Fault::unfit)?))
    }

    async fn sign(&self, key: &Handle, alg: Algorithm, message: &[u8]) -> Outcome<Vec<u8>> {
        let input = match alg.hash() {
            Some(hash) => base64::standard(hash.of(message)),
            None => base64::standard(message),
        };
        let send = |inputs| self.sign_all(key, alg, inputs);
        self.batcher.sign(key, alg, input, send).await
    }

    async fn destroy(&self, key: &Handle) -> Outcome<()> {
        let name = &key.reference;
        self.read_key(name).await?;
        let allow = json!({ "deletion_allowed": true });
        self.post(&["keys", name, "config"], allow).await?;
        self.call(self.request(Method::DELETE, &["keys", name])?)
            .await?;
        Ok(())
    }

    async fn wrap(&self, reference: &str, plain: &[u8]) -> Outcome<(Handle, Vec<u8>)> {
        // Asked to encrypt under a name that it does not have, transit would make that key.
        let key = self.read_key(reference).await?;
        if key["supports_encryption"] != true {
            return Err(FaultKind::UnfitKey.because("the key is not of a type that encrypts"));
        }
        let handle = latest_version(reference, &key)?;
        let body = json!({ "plaintext": base64::standard(plain), "key_version": handle.version });
        let encrypted = self.post(&["encrypt", reference], body).await?;
        Ok((handle, http::text(&encrypted, "ciphertext")?.into()))
    }

    async fn unwrap(&self, key: &Handle, wrapped: &[u8]) -> Outcome<Zeroizing<Vec<u8>>> {
        let body = json!({ "ciphertext": String::from_utf8_lossy(wrapped) });
        let decrypted = self.post(&["decrypt", &key.reference], body).await?;
        http::bytes(&decrypted, "plaintext").map(Zeroizing::new)
    }
}

async fn send(request: RequestBuilder, token: &str) -> Outcome<Value> {
    let request = request.header("x-vault-token", http::secret_header(token)?);
    // An agent or a proxy can be set to refuse a request without this.
    let answer = http::send(request.header("x-vault-request", "true")).await?;
    if answer.status.is_success() {
        return Ok(answer.json);
    }
    let errors = answer.json["errors"].as_array().into_iter().flatten();
    let errors: Vec<_> = errors.filter_map(Value::as_str).collect();
    let says = |words| errors.iter().any(|error| error.contains(words));
    let kind = match answer.status {
        // A missing key has no message, and a missing mount has one.
        StatusCode::NOT_FOUND if !errors.is_empty() => FaultKind::NoSuchMount,
        _ if says("signing key not found") => FaultKind::NoSuchKey,
        // It comes as a 500, but no repeat will help.
        _ if says("less than the minimum encryption key version") => FaultKind::UnfitKey,
        _ => answer.usual_fault_kind(),
    };
    Err(answer.fault(kind, &errors.join("; "), &[token]))
}

fn signing_options(key: &Handle, alg: Algorithm) -> Value {
    let mut options = json!({ "key_version": key.version, "marshaling_algorithm": "jws" });
    if let Some(hash) = alg.hash() {
        options["prehashed"] = true.into();
        options["hash_algorithm"] = name_of(hash).into();
    }
    if alg.is_pss() {
        options["signature_algorithm"] = "pss".into();
        options["salt_length"] = "hash".into();
    } else if alg.family() == Family::Rsa {
        options["signature_algorithm"] = "pkcs1v15".into();
    }
    options
}

fn signature_in(result: &Value) -> Outcome<Vec<u8>> {
    // It is written as vault:v1:….
    let encoded = http::text(result, "signature")?.rsplit(':').next();
    let signature = encoded.and_then(base64::decode_any);
    signature.ok_or_else(|| Fault::unexpected("'signature'"))
}

fn latest_version(name: &str, key: &Value) -> Outcome<Handle> {
    let version = key["latest_version"].as_u64();
    let version = version.ok_or_else(|| Fault::unexpected("'latest_version'"))?;
    Ok(Handle {
        reference: name.to_owned(),
        version: version.to_string(),
    })
}

fn name_of(hash: Hash) -> &'static str {
    match hash {
        Hash::Sha256 => "sha2-256",
        Hash::Sha384 => "sha2-384",
        Hash::Sha512 => "sha2-512",
    }
}
