//! Azure Key Vault and Managed HSM, through their REST API.

mod token;

use async_trait::async_trait;
use reqwest::header::AUTHORIZATION;
use reqwest::{Method, RequestBuilder};
use serde_json::{Value, json};
use tokio::time::timeout;
use zeroize::Zeroizing;

use self::token::Tokens;
use super::backend::{Backend, Fault, FaultKind, Generated, Outcome, check_reference};
use super::http::{self, Endpoint};
use crate::crypto::{Algorithm, Curve, Family, Handle, KeySpec, PublicKey};
use crate::encoding::base64;
use crate::encoding::forgiving::Members;
use crate::import::jwk;

const API_VERSION: &str = "7.4";
const FIREWALL_REFUSALS: [&str; 2] = ["ForbiddenByFirewall", "ForbiddenByConnection"];
const WRAPPING: Algorithm = Algorithm::RsaOaep256;

/// One vault.
pub struct KeyVault {
    endpoint: Endpoint,
    tokens: Tokens,
    /// Whether new keys are of the types that stay in Azure's HSMs.
    in_hardware: bool,
}

impl KeyVault {
    pub fn new(endpoint: Endpoint, in_hardware: bool) -> Self {
        // A Managed HSM has no other keys.
        let host = endpoint.url.host_str().unwrap_or_default();
        Self {
            in_hardware: in_hardware || host.contains(".managedhsm."),
            tokens: Tokens::new(&endpoint),
            endpoint,
        }
    }

    /// `path` holds the segments after `/keys`.
    fn request(&self, method: Method, path: &[&str]) -> Outcome<RequestBuilder> {
        let path = ["keys"].into_iter().chain(path.iter().copied());
        let request = self.endpoint.request(method, path)?;
        Ok(request.query(&[("api-version", API_VERSION)]))
    }

    /// A token may be withdrawn before it runs out, so after a 401 it tries once with a new one.
    async fn call(&self, request: RequestBuilder) -> Outcome<Value> {
        let token = self.tokens.get(None).await?;
        let again = request.try_clone();
        match (send(request, &token).await, again) {
            (Err(fault), Some(again)) if fault.kind == FaultKind::WrongCredential => {
                send(again, &self.tokens.get(Some(&token)).await?).await
            }
            (outcome, _) => outcome,
        }
    }

    /// Signing, wrapping and unwrapping all take an algorithm and bytes, and give bytes.
    async fn operate(
        &self,
        key: &Handle,
        operation: &str,
        alg: Algorithm,
        input: &[u8],
    ) -> Outcome<Vec<u8>> {
        let request = self.request(Method::POST, &[&key.reference, &key.version, operation])?;
        let body = json!({ "alg": alg, "value": base64::url(input) });
        http::bytes(&self.call(request.json(&body)).await?, "value")
    }

    /// The JWK of a key's current version, if that may be used for `operation`.
    async fn read_key(&self, name: &str, operation: &str) -> Outcome<Value> {
        check_reference(name, "-", "the name of a Key Vault key")?;
        let bundle = self.call(self.request(Method::GET, &[name])?).await?;
        if bundle["attributes"]["enabled"] == false {
            return Err(FaultKind::UnfitKey.because("the key is disabled"));
        }
        let operations = bundle["key"]["key_ops"].as_array();
        if operations.is_some_and(|allowed| !allowed.contains(&operation.into())) {
            let cause = format!("the key's operations do not include '{operation}'");
            return Err(FaultKind::UnfitKey.because(cause));
        }
        Ok(bundle["key"].clone())
    }
}

#[async_trait]
impl Backend for KeyVault {
    fn has(&self, alg: Algorithm) -> bool {
        // It signs digests alone.
        alg.hash().is_some()
    }

    async fn ping(&self) -> Outcome<()> {
        let request = self.request(Method::GET, &[])?.query(&[("maxresults", 1)]);
        match self.call(request).await {
            // To say that a right is missing, it must have taken the credential.
            Err(fault) if fault.kind != FaultKind::Denied => Err(fault),
            Ok(_) | Err(_) => Ok(()),
        }
    }

    async fn generate(&self, name: &str, spec: KeySpec) -> Outcome<Generated> {
        let suffix = if self.in_hardware { "-HSM" } else { "" };
        let mut body = json!({
            "kty": format!("{}{suffix}", spec.alg.key_type()),
            "key_ops": ["sign", "verify"],
        });
        match spec.alg.family() {
            Family::Rsa => body["key_size"] = spec.rsa_bits().into(),
            Family::OnCurve(curve @ (Curve::P256 | Curve::P384 | Curve::P521)) => {
                body["crv"] = json!(curve);
            }
            Family::OnCurve(Curve::Ed25519)
            | Family::Ecdh
            | Family::MlDsa(_)
            | Family::Secret { .. } => {
                return Err(Fault::lacks(spec.alg));
            }
        }
        let request = self.request(Method::POST, &[name, "create"])?.json(&body);
        let bundle = timeout(http::generate_timeout(spec), self.call(request)).await;
        let bundle = bundle.map_err(|_| Fault::no_answer())??;
        Ok(match read_jwk(name, &bundle["key"]) {
            Ok((handle, public)) => Generated::Shown(handle, public),
            Err(_) => Generated::Named(name.to_owned()),
        })
    }

    async fn find(&self, reference: &str) -> Outcome<(Handle, PublicKey)> {
        read_jwk(reference, &self.read_key(reference, "sign").await?)
    }

    async fn sign(&self, key: &Handle, alg: Algorithm, message: &[u8]) -> Outcome<Vec<u8>> {
        let hash = alg.hash().ok_or_else(|| Fault::lacks(alg))?;
        self.operate(key, "sign", alg, &hash.of(message)).await
    }

    /// It is never purged, so it can be recovered for as long as the vault keeps deleted keys.
    async fn destroy(&self, key: &Handle) -> Outcome<()> {
        self.call(self.request(Method::DELETE, &[&key.reference])?)
            .await?;
        Ok(())
    }

    async fn wrap(&self, reference: &str, plain: &[u8]) -> Outcome<(Handle, Vec<u8>)> {
        let handle = handle_of(reference, &self.read_key(reference, "wrapKey").await?)?;
        let wrapped = self.operate(&handle, "wrapkey", WRAPPING, plain).await?;
        Ok((handle, wrapped))
    }

    async fn unwrap(&self, key: &Handle, wrapped: &[u8]) -> Outcome<Zeroizing<Vec<u8>>> {
        let plain = self.operate(key, "unwrapkey", WRAPPING, wrapped).await;
        plain.map(Zeroizing::new)
    }
}

async fn send(request: RequestBuilder, token: &str) -> Outcome<Value> {
    let bearer = Zeroizing::new(format!("Bearer {token}"));
    let answer = http::send(request.header(AUTHORIZATION, http::secret_header(&bearer)?)).await?;
    if answer.status.is_success() {
        return Ok(answer.json);
    }
    let error = &answer.json["error"];
    let detail = error["innererror"]["code"].as_str().unwrap_or_default();
    let kind = match answer.usual_fault_kind() {
        // A 403 is also its answer for a key that is disabled or has expired, as in `KeyDisabled`.
        FaultKind::Denied if detail.starts_with("Key") => FaultKind::UnfitKey,
        // The firewall refuses before anything looks at the credential.
        FaultKind::Denied if FIREWALL_REFUSALS.contains(&detail) => FaultKind::Unreachable,
        kind => kind,
    };
    Err(answer.fault(
        kind,
        error["message"].as_str().unwrap_or_default(),
        &[token],
    ))
}

/// Only the version is taken from the key's URL, so that a token goes to no other host.
fn handle_of(name: &str, key: &Value) -> Outcome<Handle> {
    let (_, version) = http::text(key, "kid")?.rsplit_once('/').unwrap_or_default();
    check_reference(version, "", "").map_err(|_| Fault::unexpected("'kid'"))?;
    Ok(Handle {
        reference: name.to_owned(),
        version: version.to_owned(),
    })
}

fn read_jwk(name: &str, key: &Value) -> Outcome<(Handle, PublicKey)> {
    let read = Members::new(key.clone()).and_then(|mut members| jwk::read(&mut members));
    let material = read.map_err(Fault::unfit)?.material;
    let public = material
        .public()
        .ok_or_else(|| Fault::unexpected("public key"))?;
    Ok((handle_of(name, key)?, public.clone()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_managed_hsm_gets_hsm_keys_without_being_told() {
        for (url, in_hardware) in [
            ("https://shop.vault.azure.net", false),
            ("https://shop.managedhsm.azure.net", true),
            ("https://shop.managedhsm.usgovcloudapi.net", true),
        ] {
            let vault = KeyVault::new(Endpoint::new("url", url, None).unwrap(), false);
            assert_eq!(vault.in_hardware, in_hardware, "{url}");
        }
    }
}
