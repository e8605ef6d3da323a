//! Providers: HSMs and key management services.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::key::KeyOptions;
use super::schema;
use crate::crypto::{Algorithm, Use};
use crate::encoding::forgiving::DateMember;

/// An entry of the operator's providers file.
#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = Provider)]
pub struct ProviderView {
    /// Its name in the providers file.
    pub name: String,
    /// One of pkcs11, transit, aws-kms and azure-key-vault. Later releases may add more.
    pub r#type: String,
    /// Whether it answered just now, and took the credential.
    pub reachable: bool,
}

/// A signing key that is in a provider already.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct AdoptRequest {
    /// Its name in the providers file.
    pub provider: String,
    /// A PKCS#11 label, the name of a transit or Key Vault key, or a KMS key id, ARN or alias.
    pub reference: String,
    /// Whether the key signs or encrypts.
    pub r#use: Option<Use>,
    /// The key's one algorithm.
    pub alg: Option<Algorithm>,
    #[schema(schema_with = schema::kid)]
    pub kid: Option<String>,
    /// When the key may become active.
    pub nbf: Option<DateMember>,
    /// When the key stops being active.
    pub exp: Option<DateMember>,
}

impl AdoptRequest {
    /// What it says about the key, besides where to find it.
    pub fn options(&self) -> KeyOptions {
        KeyOptions {
            kid: self.kid.clone(),
            usage: self.r#use,
            alg: self.alg,
            nbf: self.nbf,
            exp: self.exp,
        }
    }
}
