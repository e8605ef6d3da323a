//! The commands on a key's certificate, and the key as PEM.

use std::io::{Write, stdout};
use std::path::PathBuf;

use clap::Args;

use super::input;
use super::new_key::with_password;
use crate::api::certificate::{AttachRequest, Csr, CsrRequest};
use crate::api::key::KeyView;
use crate::api::password::Password;
use crate::cli::Failure;
use crate::cli::remote::change::Caution;
use crate::cli::remote::client::{Change, Client};
use crate::cli::remote::output::{Received, printable_lines};
use crate::encoding::base64;

/// A key that is named, or else the active one.
#[derive(Args)]
pub struct KeyOrActive {
    /// The keyset's id
    pub keyset: String,
    /// The key's id, or the start of it [default: the active key]
    #[arg(long, allow_hyphen_values = true)]
    kid: Option<String>,
}

#[derive(Args)]
pub struct RequestCertificate {
    #[command(flatten)]
    key: KeyOrActive,
    /// Whom the certificate is for, such as 'CN=tokens,O=Acme'
    #[arg(long)]
    subject: String,
    /// A host name for the certificate; repeat it for more
    #[arg(long = "dns-name", value_name = "NAME")]
    dns_names: Vec<String>,
}

#[derive(Args)]
pub struct SetCertificate {
    #[command(flatten)]
    pub key: KeyOrActive,
    /// The certificate and its issuers: PEM, DER, PKCS#7 or PKCS#12
    file: PathBuf,
    /// Read the password from this file instead of a prompt or standard input
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
}

#[derive(Args)]
pub struct Pem {
    #[command(flatten)]
    key: KeyOrActive,
    /// Print its certificate and that one's issuers, instead of the public key
    #[arg(long)]
    certificate: bool,
}

impl KeyOrActive {
    /// The key's whole `kid`.
    pub async fn kid(&self, client: &Client) -> Result<String, Failure> {
        match &self.kid {
            Some(start) => client.whole_kid(&self.keyset, start).await,
            None => {
                let path = ["keysets", &self.keyset, "getActiveKey"];
                Ok(client.get::<KeyView>(&path).await?.value.jwk.kid)
            }
        }
    }
}

impl RequestCertificate {
    pub async fn run(self, client: &Client) -> Result<(), Failure> {
        let kid = self.key.kid(client).await?;
        let request = CsrRequest {
            subject: self.subject,
            dns_names: Some(self.dns_names),
        };
        let path = [
            "keysets",
            &self.key.keyset,
            "keys",
            &kid,
            "certificateRequest",
        ];
        let answer = client.post::<Csr>(&path, &request).await?;
        client.output.show(&answer, |it| printable_lines(&it.csr))
    }
}

impl SetCertificate {
    pub async fn run(
        &self,
        client: &Client,
        caution: &Caution,
    ) -> Result<Received<KeyView>, Failure> {
        let file = input::file(&self.file)?;
        let kid = self.key.kid(client).await?;
        let path = ["keysets", &self.key.keyset, "keys", &kid, "certificate"];
        let send = async |password: Option<Password>| {
            let request = AttachRequest {
                certificate: base64::standard(&file).into(),
                password,
            };
            caution.make(client, &Change::put(&path, &request)).await
        };
        with_password(self.password_file.as_deref(), send).await
    }
}

impl Pem {
    pub async fn run(self, client: &Client) -> Result<(), Failure> {
        let kid = self.key.kid(client).await?;
        let file = if self.certificate {
            "certificate.pem"
        } else {
            "publicKey.pem"
        };
        let path = ["keysets", &self.key.keyset, "keys", &kid, file];
        let pem = client.get_text(&path).await?;
        Ok(writeln!(stdout(), "{}", printable_lines(&pem))?)
    }
}
