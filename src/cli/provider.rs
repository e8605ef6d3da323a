//! `policy-keys provider …`. Like `backup`, all but `list` work without a server.

use std::io::{Write, stderr, stdout};

use clap::Subcommand;

use super::admin::ListProviders;
use super::maintenance::ACTOR;
use super::storage::Storage;
use super::{Failure, environment};
use crate::provider::WrappedSealingKey;
use crate::service::Caller;

#[derive(Subcommand)]
pub enum Command {
    /// List the providers of the running service, and whether each answers
    List(ListProviders),
    /// Check the providers file, and say of each provider whether it answers; exits with 1 if one
    /// does not
    Check {
        #[command(flatten)]
        storage: Storage,
    },
    /// Print the keys that this database had a provider make, and no longer needs
    #[command(
        after_help = "Never run this on a copy of the database or of the data dir: the \
                            original may still use keys that the copy does not."
    )]
    Unused {
        /// As the providers file has it
        name: String,
        /// Destroy them too, with the provider's longest waiting period
        #[arg(long)]
        destroy: bool,
        #[command(flatten)]
        storage: Storage,
    },
    /// Print the sealing key, encrypted under a key that a provider already has
    WrapSealingKey {
        /// As the providers file has it
        name: String,
        /// A PKCS#11 AES or RSA key, a transit encryption key, a symmetric KMS key or a Key Vault RSA key
        reference: String,
        #[command(flatten)]
        storage: Storage,
    },
}

impl Command {
    pub async fn run(self) -> Result<(), Failure> {
        match self {
            Self::List(list) => list.run().await,
            Self::Check { storage } => check(&storage).await,
            Self::Unused {
                name,
                destroy,
                storage,
            } => {
                if destroy {
                    environment::refuse_a_dry_run()?;
                }
                let service = storage.offline_service().await?;
                let admin = service.admin(Caller::internal(ACTOR).into());
                let print = |reference: &str| _ = writeln!(stdout(), "{reference}");
                let outcome = admin.unused_keys(&name, destroy, print).await;
                service.close().await;
                Ok(outcome?)
            }
            Self::WrapSealingKey {
                name,
                reference,
                storage,
            } => {
                let providers = storage.providers()?;
                let key = storage.existing_sealing_key().await?;
                let wrapped = WrappedSealingKey::new(&providers, &name, &reference, &key).await?;
                writeln!(stdout(), "{wrapped}")?;
                Ok(writeln!(
                    stderr(),
                    "Keep a copy of the plain sealing key offline: it is the only way back if the \
                     provider's key is lost."
                )?)
            }
        }
    }
}

async fn check(storage: &Storage) -> Result<(), Failure> {
    let providers = storage.providers()?;
    if providers.iter().next().is_none() {
        return Err("no provider is named; pass a file as --providers".into());
    }
    for provider in providers.iter() {
        provider.ping().await;
        match provider.check_was_reachable() {
            Ok(()) => writeln!(stdout(), "provider '{}': reachable", provider.name)?,
            Err(error) => writeln!(stdout(), "{error}")?,
        }
    }
    if providers.iter().all(|provider| provider.is_reachable()) {
        Ok(())
    } else {
        Err("not every provider can be used".into())
    }
}
