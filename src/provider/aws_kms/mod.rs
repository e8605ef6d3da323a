//! AWS KMS, through its JSON API.

mod credentials;
mod signer;

use std::time::Duration;

use async_trait::async_trait;
use reqwest::Method;
use reqwest::header::CONTENT_TYPE;
use serde_json::{Value, json};
use tokio::time::timeout;
use x509_parser::prelude::FromDer;
use x509_parser::signature_value::EcdsaSigValue;
use zeroize::Zeroizing;

use self::signer::RequestSigner;
use super::backend::{Backend, Fault, FaultKind, Generated, Outcome, check_reference};
use super::http::{self, Answer, Endpoint};
use crate::crypto::{Algorithm, Curve, Family, Handle, KeySpec, PublicKey, without_leading_zeros};
use crate::encoding::{base64, json};
use crate::error::{Error, Result};
use crate::import;

const LONGEST_WAITING_DAYS: u32 = 30;
const LARGEST_PAGE: u32 = 1000;
/// KMS takes a digest of any message, but for Ed25519, where it needs the message itself.
const LONGEST_MESSAGE: usize = 4096;
/// An IAM policy can tell our keys from others by this tag.
const TAG: &str = "policy-keys";
const PAUSE_IF_THROTTLED: Duration = Duration::from_millis(250);
/// The regions that have a domain of their own, by the start of their names.
const PARTITIONS: [(&str, &str); 6] = [
    ("cn-", "amazonaws.com.cn"),
    ("eusc-", "amazonaws.eu"),
    ("us-iso-", "c2s.ic.gov"),
    ("us-isob-", "sc2s.sgov.gov"),
    ("us-isof-", "csp.hci.ic.gov"),
    ("eu-isoe-", "cloud.adc-e.uk"),
];

/// KMS in one region.
pub struct AwsKms {
    endpoint: Endpoint,
    signer: RequestSigner,
}

/// The URL of KMS in a region.
pub fn usual_endpoint(region: &str) -> Result<String> {
    if !region
        .chars()
        .all(|c| c.is_ascii_alphanumeric() || c == '-')
    {
        return Err(Error::invalid("'region' must be a name such as eu-west-1"));
    }
    let partition = PARTITIONS
        .iter()
        .find(|(prefix, _)| region.starts_with(prefix));
    let domain = partition.map_or("amazonaws.com", |(_, domain)| domain);
    Ok(format!("https://kms.{region}.{domain}"))
}

impl AwsKms {
    pub fn new(endpoint: Endpoint, region: &str) -> Self {
        Self {
            endpoint,
            signer: RequestSigner::new(region),
        }
    }

    async fn call(&self, action: &str, body: Value) -> Outcome<Value> {
        let body = json::to_vec(&body);
        let request = self.endpoint.request(Method::POST, [])?;
        let request = request
            .header(CONTENT_TYPE, "application/x-amz-json-1.1")
            .header("x-amz-target", format!("TrentService.{action}"));
        let answer = http::send(self.signer.sign(request, body).await?).await?;
        if answer.status.is_success() {
            Ok(answer.json)
        } else {
            Err(fault_of(&answer, action))
        }
    }

    async fn create(&self, name: &str, spec: KeySpec) -> Outcome<Generated> {
        let key_spec = match spec.alg.family() {
            Family::Rsa => format!("RSA_{}", spec.rsa_bits()),
            Family::OnCurve(Curve::P256) => "ECC_NIST_P256".to_owned(),
            Family::OnCurve(Curve::P384) => "ECC_NIST_P384".to_owned(),
            Family::OnCurve(Curve::P521) => "ECC_NIST_P521".to_owned(),
            Family::OnCurve(Curve::Ed25519) => "ECC_NIST_EDWARDS25519".to_owned(),
            Family::Ecdh | Family::MlDsa(_) | Family::Secret { .. } => {
                return Err(Fault::lacks(spec.alg));
            }
        };
        // KMS chooses a key's id, so the description is how `find_generated` knows it.
        let body = json!({
            "KeySpec": key_spec,
            "KeyUsage": "SIGN_VERIFY",
            "Description": name,
            "Tags": [{ "TagKey": TAG, "TagValue": name }],
        });
        let created = self.call("CreateKey", body).await?;
        let arn = http::text(&created["KeyMetadata"], "Arn")?;
        Ok(Generated::Named(arn.to_owned()))
    }

    /// False too for a key that is on its way out, or that we may not look at.
    async fn is_described_as(&self, arn: &str, name: &str) -> Outcome<bool> {
        loop {
            match self.call("DescribeKey", json!({ "KeyId": arn })).await {
                Ok(answer) => {
                    let key = &answer["KeyMetadata"];
                    return Ok(key["Description"] == name && key["KeyState"] != "PendingDeletion");
                }
                Err(fault) => match fault.kind {
                    FaultKind::Denied | FaultKind::NoSuchKey => return Ok(false),
                    // Here, since starting the whole list again would only be throttled again.
                    FaultKind::Throttled => tokio::time::sleep(PAUSE_IF_THROTTLED).await,
                    _ => return Err(fault),
                },
            }
        }
    }
}

#[async_trait]
impl Backend for AwsKms {
    fn has(&self, alg: Algorithm) -> bool {
        name_of(alg).is_some()
    }

    fn finds_keys_by_name(&self) -> bool {
        false
    }

    async fn ping(&self) -> Outcome<()> {
        match self.call("ListKeys", json!({ "Limit": 1 })).await {
            // To say that a right is missing, it must have taken the credential.
            Err(fault) if fault.kind != FaultKind::Denied => Err(fault),
            Ok(_) | Err(_) => Ok(()),
        }
    }

    async fn generate(&self, name: &str, spec: KeySpec) -> Outcome<Generated> {
        let created = timeout(http::generate_timeout(spec), self.create(name, spec)).await;
        created.unwrap_or_else(|_| Err(Fault::no_answer()))
    }

    async fn find(&self, reference: &str) -> Outcome<(Handle, PublicKey)> {
        check_key_id(reference)?;
        let key = self
            .call("GetPublicKey", json!({ "KeyId": reference }))
            .await?;
        if key["KeyUsage"] != "SIGN_VERIFY" {
            return Err(FaultKind::UnfitKey.because("the key's usage is not SIGN_VERIFY"));
        }
        let public = import::read_public_key(&http::bytes(&key, "PublicKey")?);
        // The answer has the ARN. An alias could later be pointed at another key.
        let handle = handle_of(http::text(&key, "KeyId")?);
        Ok((handle, public.map_err(Fault::unfit)?))
    }

    async fn find_generated(&self, name: &str) -> Outcome<Handle> {
        let mut request = json!({ "Limit": LARGEST_PAGE });
        loop {
            let page = self.call("ListKeys", request.clone()).await?;
            for key in page["Keys"].as_array().into_iter().flatten() {
                let arn = http::text(key, "KeyArn")?;
                if self.is_described_as(arn, name).await? {
                    return Ok(handle_of(arn));
                }
            }
            if page["Truncated"] != true {
                return Err(FaultKind::NoSuchKey.because("no key has that description"));
            }
            request["Marker"] = http::text(&page, "NextMarker")?.into();
        }
    }

    async fn sign(&self, key: &Handle, alg: Algorithm, message: &[u8]) -> Outcome<Vec<u8>> {
        let (input, input_type) = match alg.hash() {
            Some(hash) => (base64::standard(hash.of(message)), "DIGEST"),
            None if message.len() <= LONGEST_MESSAGE => (base64::standard(message), "RAW"),
            None => {
                return Err(FaultKind::TooLong.because(format!(
                    "with EdDSA it signs at most {LONGEST_MESSAGE} bytes of header and payload"
                )));
            }
        };
        let body = json!({
            "KeyId": key.reference,
            "Message": input,
            "MessageType": input_type,
            "SigningAlgorithm": name_of(alg).ok_or_else(|| Fault::lacks(alg))?,
        });
        let signature = http::bytes(&self.call("Sign", body).await?, "Signature")?;
        match alg.curve() {
            None | Some(Curve::Ed25519) => Ok(signature),
            Some(curve @ (Curve::P256 | Curve::P384 | Curve::P521)) => {
                fixed_width(&signature, curve).ok_or_else(|| Fault::unexpected("'Signature'"))
            }
        }
    }

    async fn destroy(&self, key: &Handle) -> Outcome<()> {
        let described = self
            .call("DescribeKey", json!({ "KeyId": key.reference }))
            .await?;
        if described["KeyMetadata"]["KeyState"] != "PendingDeletion" {
            let body =
                json!({ "KeyId": key.reference, "PendingWindowInDays": LONGEST_WAITING_DAYS });
            self.call("ScheduleKeyDeletion", body).await?;
        }
        Ok(())
    }

    async fn wrap(&self, reference: &str, plain: &[u8]) -> Outcome<(Handle, Vec<u8>)> {
        check_key_id(reference)?;
        let body = json!({
            "KeyId": reference,
            "Plaintext": base64::standard(plain),
            "EncryptionContext": encryption_context(),
        });
        let encrypted = self.call("Encrypt", body).await?;
        let handle = handle_of(http::text(&encrypted, "KeyId")?);
        Ok((handle, http::bytes(&encrypted, "CiphertextBlob")?))
    }

    async fn unwrap(&self, key: &Handle, wrapped: &[u8]) -> Outcome<Zeroizing<Vec<u8>>> {
        let body = json!({
            "KeyId": key.reference,
            "CiphertextBlob": base64::standard(wrapped),
            "EncryptionContext": encryption_context(),
        });
        http::bytes(&self.call("Decrypt", body).await?, "Plaintext").map(Zeroizing::new)
    }
}

fn check_key_id(reference: &str) -> Outcome<()> {
    let what = "a KMS key id, ARN or alias";
    // An ARN has colons and a slash too, but never these.
    let reference = if reference.contains("//") {
        ""
    } else {
        reference
    };
    check_reference(reference, ":/_-", what)
}

fn handle_of(arn: &str) -> Handle {
    Handle {
        reference: arn.to_owned(),
        version: String::new(),
    }
}

/// CloudTrail shows it, and a key policy can require it.
fn encryption_context() -> Value {
    json!({ TAG: "sealing-key" })
}

fn name_of(alg: Algorithm) -> Option<&'static str> {
    use Algorithm::*;
    match alg {
        Rs256 => Some("RSASSA_PKCS1_V1_5_SHA_256"),
        Rs384 => Some("RSASSA_PKCS1_V1_5_SHA_384"),
        Rs512 => Some("RSASSA_PKCS1_V1_5_SHA_512"),
        Ps256 => Some("RSASSA_PSS_SHA_256"),
        Ps384 => Some("RSASSA_PSS_SHA_384"),
        Ps512 => Some("RSASSA_PSS_SHA_512"),
        Es256 => Some("ECDSA_SHA_256"),
        Es384 => Some("ECDSA_SHA_384"),
        Es512 => Some("ECDSA_SHA_512"),
        EdDsa => Some("ED25519_SHA_512"),
        Hs256 | Hs384 | Hs512 | MlDsa44 | MlDsa65 | MlDsa87 => None,
        RsaOaep256 | RsaOaep | Dir | EcdhEsA256Kw | EcdhEsA128Kw | EcdhEs => None,
    }
}

/// KMS gives an ECDSA signature in DER, and a JWS holds r and s side by side.
fn fixed_width(der: &[u8], curve: Curve) -> Option<Vec<u8>> {
    let (_, EcdsaSigValue { r, s }) = EcdsaSigValue::from_der(der).ok()?;
    let mut signature = Vec::new();
    for number in [r, s] {
        let digits = without_leading_zeros(number.as_ref());
        let padding = curve.width().checked_sub(digits.len())?;
        signature.extend(std::iter::repeat_n(0, padding));
        signature.extend(digits);
    }
    Some(signature)
}

/// Nearly every error is a 400, throttling too, so its type must be read.
fn fault_of(answer: &Answer, action: &str) -> Fault {
    let r#type = answer.json["__type"].as_str().unwrap_or_default();
    let r#type = r#type.rsplit('#').next().unwrap_or_default();
    let kind = match r#type {
        "ThrottlingException" => FaultKind::Throttled,
        "AccessDeniedException" => FaultKind::Denied,
        "NotFoundException" | "InvalidArnException" => FaultKind::NoSuchKey,
        "LimitExceededException" => FaultKind::Unreachable,
        "UnrecognizedClientException"
        | "InvalidSignatureException"
        | "ExpiredTokenException"
        | "InvalidClientTokenId"
        | "IncompleteSignature" => FaultKind::WrongCredential,
        // It comes from a proxy, which may have passed the call on.
        "" if answer.status.is_server_error() => FaultKind::Unknown,
        _ if answer.usual_fault_kind() == FaultKind::Denied => FaultKind::WrongCredential,
        _ => answer.usual_fault_kind(),
    };
    // Its own message is left out: that of a wrong signature quotes the session token.
    answer.fault(kind, &format!("{type} for kms:{action}"), &[])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_partition_has_its_own_domain() {
        for (region, domain) in [
            ("eu-west-1", "amazonaws.com"),
            ("us-gov-west-1", "amazonaws.com"),
            ("cn-north-1", "amazonaws.com.cn"),
            ("eusc-de-east-1", "amazonaws.eu"),
            ("us-iso-east-1", "c2s.ic.gov"),
            ("us-isob-east-1", "sc2s.sgov.gov"),
            ("us-isof-south-1", "csp.hci.ic.gov"),
            ("eu-isoe-west-1", "cloud.adc-e.uk"),
        ] {
            assert_eq!(
                usual_endpoint(region),
                Ok(format!("https://kms.{region}.{domain}"))
            );
        }
    }

    #[test]
    fn short_and_signed_numbers_of_a_der_signature_get_the_width_of_the_curve() {
        let der = [&[0x30, 38, 2, 1, 7, 2, 33, 0][..], &[0xff; 32]].concat();
        let expected = [&[0; 31][..], &[7], &[0xff; 32]].concat();
        assert_eq!(fixed_width(&der, Curve::P256), Some(expected));
        let too_wide = [&[0x30, 38, 2, 1, 7, 2, 33, 1][..], &[0xff; 32]].concat();
        assert_eq!(fixed_width(&too_wide, Curve::P256), None);
    }
}
