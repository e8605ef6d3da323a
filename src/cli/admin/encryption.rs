//! `policy-keys encrypt` and `policy-keys decrypt`.

use std::io::{Write, stdout};
use std::path::PathBuf;

use clap::Args;

use super::input;
use crate::api::token::{DecryptRequest, Decrypted, EncryptRequest, Encrypted};
use crate::cli::Failure;
use crate::cli::remote::connection::Remote;
use crate::cli::remote::output::printable;
use crate::crypto::jwe::Cipher;
use crate::encoding::base64;

#[derive(Args)]
pub struct Encrypt {
    /// A keyset of `enc` keys
    keyset: String,
    /// The bytes to encrypt, or - for standard input
    #[arg(long, value_name = "FILE", default_value = "-")]
    file: PathBuf,
    /// The content encryption [default: A256GCM, or what a secret's length calls for]
    #[arg(long, value_parser = input::choice::<Cipher>())]
    enc: Option<Cipher>,

    /// More fields for the token's header, as a JSON object
    #[arg(long, value_name = "JSON")]
    header: Option<String>,
    #[command(flatten)]
    remote: Remote,
}

#[derive(Args)]
pub struct Decrypt {
    /// A keyset of `enc` keys
    keyset: String,
    /// Read the token from this file instead of a prompt or standard input
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    #[command(flatten)]
    remote: Remote,
}

impl Encrypt {
    pub async fn run(self) -> Result<(), Failure> {
        let request = EncryptRequest {
            plaintext: base64::url(input::file(&self.file)?),
            enc: self.enc,
            header: input::header(self.header.as_deref())?,
        };
        let client = self.remote.connect().await?;
        let path = ["keysets", &self.keyset, "encrypt"];
        let answer = client.post::<Encrypted>(&path, &request).await?;
        client.output.show(&answer, |it| printable(&it.token))
    }
}

impl Decrypt {
    /// Writes the bytes as they were, with no line ending.
    pub async fn run(self) -> Result<(), Failure> {
        let token = input::token(self.token_file.as_deref())?;
        let client = self.remote.connect().await?;
        let path = ["keysets", &self.keyset, "decrypt"];
        let answer = client
            .post::<Decrypted>(&path, &DecryptRequest { token })
            .await?;
        if client.output.json {
            return client.output.show_json(&answer);
        }
        let bytes = base64::decode_url(&answer.value.plaintext);
        stdout().write_all(&bytes.ok_or("the answer is not base64url")?)?;
        Ok(stdout().flush()?)
    }
}
