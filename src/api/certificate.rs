//! The certificates of a keyset's keys.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;
use utoipa::openapi::{ArrayBuilder, ObjectBuilder};

use super::password::Password;
use super::schema;
use crate::crypto::{CertificateSummary, LONGEST_SUBJECT, MAX_DNS_NAMES};
use crate::error::{Error, Result};
use crate::keyset::{CERTIFICATE_LIFETIMES, CertificatePolicy};

/// What a key's own certificate says.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Certificate)]
pub struct CertificateView {
    /// Whom it is for, as an RFC 4514 string.
    pub subject: String,
    /// Who signed it, as an RFC 4514 string.
    pub issuer: String,
    /// When it starts, in seconds since 1970.
    pub not_before: i64,
    /// When it ends, in seconds since 1970.
    pub not_after: i64,
}

/// The self-signed certificate that each generated RSA, EC or Ed25519 pair gets.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct CertificateSetting {
    #[schema(schema_with = subject_schema)]
    pub subject: String,
    #[schema(schema_with = lifetime_schema)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub valid_for_seconds: Option<i64>,
}

/// What to ask an authority to certify.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct CsrRequest {
    #[schema(schema_with = subject_schema)]
    pub subject: String,
    #[schema(schema_with = dns_names_schema)]
    pub dns_names: Option<Vec<String>>,
}

/// A certificate signing request.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Csr {
    /// PKCS#10, in PEM.
    pub csr: String,
}

/// A certificate for a key that the keyset has.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct AttachRequest {
    #[schema(schema_with = chain_schema)]
    pub certificate: Value,
    /// The file's password, if it has one.
    #[schema(value_type = Option<String>)]
    pub password: Option<Password>,
}

impl From<CertificateSummary> for CertificateView {
    fn from(summary: CertificateSummary) -> Self {
        Self {
            subject: summary.subject,
            issuer: summary.issuer,
            not_before: summary.not_before,
            not_after: summary.not_after,
        }
    }
}

impl From<&CertificatePolicy> for CertificateSetting {
    fn from(policy: &CertificatePolicy) -> Self {
        Self {
            subject: policy.subject.to_string(),
            valid_for_seconds: Some(policy.valid_for),
        }
    }
}

impl TryFrom<CertificateSetting> for CertificatePolicy {
    type Error = Error;

    fn try_from(setting: CertificateSetting) -> Result<Self> {
        Self::new(&setting.subject, setting.valid_for_seconds)
            .map_err(|error| error.within("'certificate'"))
    }
}

fn subject_schema() -> ObjectBuilder {
    schema::text()
        .max_length(Some(LONGEST_SUBJECT))
        .description(Some("Whom the certificate is for, as an RFC 4514 string."))
        .examples(["CN=tokens,O=Acme"])
}

fn lifetime_schema() -> ObjectBuilder {
    schema::integer_in(CERTIFICATE_LIFETIMES).description(Some(
        "How long after the key's `nbf` it ends. By default ten years.",
    ))
}

fn dns_names_schema() -> ArrayBuilder {
    ArrayBuilder::new()
        .items(schema::text().examples(["login.example.com"]))
        .max_items(Some(MAX_DNS_NAMES))
        .description(Some("Host names for the certificate's subjectAltName."))
}

fn chain_schema() -> ObjectBuilder {
    schema::key_file().description(Some(
        "The certificate and its issuers: PEM text, or base64 of a PEM, DER, PKCS#7 or PKCS#12 \
         file. A private key in it is ignored.",
    ))
}
