//! Where AWS credentials come from: the usual chain, made stricter than `reqsign`'s own.

use std::time::Duration;

use reqsign_aws_v4::{
    AssumeRoleWithWebIdentityCredentialProvider, Credential, DefaultCredentialProvider,
};
use reqsign_core::time::Timestamp;
use reqsign_core::{Context, ProvideCredential, Result};

/// For a credential that names no end. `reqsign` looks for a new one two minutes before the end, so
/// a file that was replaced is read within ten seconds.
const ASSUMED_LIFETIME: Duration = Duration::from_secs(130);

/// `reqsign` goes on to the next source after any failure. So a pod whose web identity is refused
/// would silently act as its node.
#[derive(Debug)]
pub struct Chain {
    /// Variables and profiles.
    first: DefaultCredentialProvider,
    web_identity: AssumeRoleWithWebIdentityCredentialProvider,
    /// A `credential_process`, and the container's or the instance's role.
    last: DefaultCredentialProvider,
}

impl Chain {
    pub fn new(region: &str) -> Self {
        let others = || DefaultCredentialProvider::builder().no_web_identity();
        Self {
            first: others().no_process().no_ecs().no_imds().build(),
            // The global endpoint depends on one region, and exists in only some partitions.
            web_identity: AssumeRoleWithWebIdentityCredentialProvider::new()
                .with_region(region.to_owned())
                .with_regional_sts_endpoint(),
            last: others().no_env().no_profile().no_sso().build(),
        }
    }
}

impl ProvideCredential for Chain {
    type Credential = Credential;

    async fn provide_credential(&self, context: &Context) -> Result<Option<Credential>> {
        if let Some(mut credential) = self.first.provide_credential(context).await? {
            credential
                .expires_in
                .get_or_insert_with(|| Timestamp::now() + ASSUMED_LIFETIME);
            return Ok(Some(credential));
        }
        // It gives `None` if no web identity is set up.
        if let Some(credential) = self.web_identity.provide_credential(context).await? {
            return Ok(Some(credential));
        }
        self.last.provide_credential(context).await
    }
}
