//! `policy-keys jwks`.

use clap::Args;
use serde_json::Value;

use crate::cli::Failure;
use crate::cli::remote::connection::Remote;
use crate::service::DEFAULT;

#[derive(Args)]
pub struct Jwks {
    /// The keyset whose public keys to print
    #[arg(default_value = DEFAULT)]
    keyset: String,
    /// Print its OpenID discovery document instead
    #[arg(long)]
    discovery: bool,
    #[command(flatten)]
    remote: Remote,
}

impl Jwks {
    pub async fn run(self) -> Result<(), Failure> {
        let document = if self.discovery {
            "openid-configuration"
        } else {
            "jwks.json"
        };
        let client = self.remote.connect_if_need_be_anonymously().await?;
        let answer = client.published::<Value>(&self.keyset, document).await?;
        client.output.show_json(&answer)
    }
}
