//! The commands that call the REST API.

mod access_key;
mod audit;
mod certificate;
mod encryption;
mod follow;
mod input;
mod inspect;
mod inventory;
mod jwks;
mod key;
mod keyset;
mod limits;
mod login;
mod new_key;
mod providers;
mod settings_file;
mod status;
mod token;
mod trust_rule;
mod whoami;

use std::process::ExitCode;

use clap::Subcommand;

pub use self::providers::ListProviders;
pub use self::status::UNKNOWN as STATUS_UNKNOWN;
use super::Failure;
use crate::cli::remote::change::Caution;
use crate::cli::remote::connection::Remote;

#[derive(Subcommand)]
pub enum Command {
    /// Sign a token
    Sign(token::Sign),
    /// Verify the token on standard input; exits with 1 if it is not valid
    Verify(token::Verify),
    /// Decode a token, find its keyset, and say why it is or is not valid
    Inspect(inspect::Inspect),
    /// Encrypt bytes as a token
    Encrypt(encryption::Encrypt),
    /// Decrypt the token on standard input
    Decrypt(encryption::Decrypt),
    /// Print a keyset's public keys, as verifiers fetch them
    Jwks(jwks::Jwks),
    /// Show which key signs, which comes next, and what trouble is ahead
    Status(status::Status),
    /// Manage keysets
    Keyset {
        #[command(subcommand)]
        command: keyset::Command,
        #[command(flatten)]
        caution: Caution,
        #[command(flatten)]
        remote: Remote,
    },
    /// Manage the keys of a keyset
    Key {
        #[command(subcommand)]
        command: key::Command,
        #[command(flatten)]
        caution: Caution,
        #[command(flatten)]
        remote: Remote,
    },
    /// Manage access keys; a change needs the role Owner
    AccessKey {
        #[command(subcommand)]
        command: access_key::Command,
        #[command(flatten)]
        caution: Caution,
        #[command(flatten)]
        remote: Remote,
    },
    /// Let workloads use their platform's tokens; a change needs the role Owner
    TrustRule {
        #[command(subcommand)]
        command: trust_rule::Command,
        #[command(flatten)]
        caution: Caution,
        #[command(flatten)]
        remote: Remote,
    },
    /// Make keysets, trust rules and access keys match files
    Apply(settings_file::Apply),
    /// Print all settings as a file for `apply`
    Export(settings_file::Export),
    /// Sign in with a browser, and keep the token for later commands
    Login(login::Login),
    /// Forget the token that `login` kept
    Logout(login::Logout),
    /// Explain a credential: who it is, and what it may do
    Whoami(whoami::WhoAmI),
    /// Show the audit trail, newest first
    Audit(audit::Audit),
}

impl Command {
    pub async fn run(self) -> Result<ExitCode, Failure> {
        match self {
            Self::Verify(verify) => return verify.run().await,
            Self::Status(status) => return Ok(status.run().await),
            Self::Inspect(inspect) => return inspect.run().await,
            Self::Apply(apply) => return apply.run().await,
            Self::Export(export) => export.run().await?,
            Self::Encrypt(encrypt) => encrypt.run().await?,
            Self::Decrypt(decrypt) => decrypt.run().await?,
            Self::Jwks(jwks) => jwks.run().await?,
            Self::Sign(sign) => sign.run().await?,
            Self::Keyset {
                command,
                caution,
                remote,
            } => command.run(&remote.connect().await?, &caution).await?,
            Self::Key {
                command: command @ key::Command::Adopt(_),
                caution,
                remote,
            } => {
                command
                    .run(&remote.connect_as_master().await?, &caution)
                    .await?
            }
            Self::Key {
                command,
                caution,
                remote,
            } => command.run(&remote.connect().await?, &caution).await?,
            Self::AccessKey {
                command,
                caution,
                remote,
            } => {
                refuse_dry_run(&caution, command.is_a_change(), "access keys")?;
                command
                    .run(&remote.connect_as_master().await?, &caution)
                    .await?
            }
            Self::TrustRule {
                command,
                caution,
                remote,
            } => {
                refuse_dry_run(&caution, command.is_a_change(), "trust rules")?;
                command
                    .run(&remote.connect_as_master().await?, &caution)
                    .await?
            }
            Self::Login(login) => login.run().await?,
            Self::Logout(logout) => logout.run()?,
            Self::Whoami(whoami) => whoami.run().await?,
            Self::Audit(audit) => audit.run().await?,
        }
        Ok(ExitCode::SUCCESS)
    }
}

fn refuse_dry_run(caution: &Caution, is_a_change: bool, subject: &str) -> Result<(), Failure> {
    if caution.dry_run && is_a_change {
        return Err(format!("changes to {subject} have no dry run; nothing was changed").into());
    }
    Ok(())
}
