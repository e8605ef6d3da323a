//! The commands that work on the database itself, whether or not a server runs.

use std::io::{Write, stderr, stdout};
use std::path::PathBuf;

use clap::Subcommand;

use super::storage::{Purpose, Storage};
use super::terminal::StatusLine;
use super::{Failure, environment, secrets};
use crate::access::MASTER;
use crate::api::audit::AuditAction;
use crate::clock::Clock;
use crate::error::grouped;
use crate::named::Named;
use crate::service::Caller;
use crate::store::{AuditRow, StoreError, Summary};

/// Who the audit trail names for a command that needs no credential but the sealing key.
pub const ACTOR: &str = "local";

#[derive(Subcommand)]
pub enum Command {
    /// Print the master key, from the database and the sealing key
    Recover {
        /// Give it a new value first
        #[arg(long)]
        regenerate: bool,
        #[command(flatten)]
        storage: Storage,
    },
    /// Write everything to one sealed file, also while the service runs
    Backup {
        /// The file to write; an earlier backup of that name is replaced
        file: PathBuf,
        #[command(flatten)]
        storage: Storage,
    },
    /// Fill an empty database of either engine from a backup file
    Restore {
        /// A file that `backup` wrote
        file: PathBuf,
        #[command(flatten)]
        storage: Storage,
    },
    /// Change the sealing key to POLICY_KEYS_NEW_SEALING_KEY
    Rekey {
        #[command(flatten)]
        storage: Storage,
    },
}

impl Command {
    fn changes_the_database(&self) -> bool {
        match self {
            Self::Recover { regenerate, .. } => *regenerate,
            Self::Backup { .. } => false,
            Self::Restore { .. } | Self::Rekey { .. } => true,
        }
    }

    pub async fn run(self) -> Result<(), Failure> {
        if self.changes_the_database() {
            environment::refuse_a_dry_run()?;
        }
        match self {
            Self::Recover {
                regenerate,
                storage,
            } => recover(&storage, regenerate).await,
            Self::Backup { file, storage } => {
                let store = storage.open(Purpose::Maintain).await?;
                let summary = store.back_up(&file, &progress("Writing")).await;
                store.close().await;
                report(
                    &format!(
                        "Wrote {}, which opens only with the current sealing key",
                        file.display()
                    ),
                    &summary?,
                )
            }
            Self::Restore { file, storage } => {
                let store = storage.open(Purpose::Restore).await?;
                let summary = store
                    .restore(
                        &file,
                        event(AuditAction::DatabaseRestore),
                        &progress("Restoring"),
                    )
                    .await;
                store.close().await;
                report(&format!("Restored {}", file.display()), &summary?)?;
                Ok(writeln!(
                    stderr(),
                    "Keys, access keys and trust rules that were revoked after this backup was made work \
                     again. Repeat those revocations before callers reach the service."
                )?)
            }
            Self::Rekey { storage } => rekey(&storage).await,
        }
    }
}

async fn recover(storage: &Storage, regenerate: bool) -> Result<(), Failure> {
    let service = storage.offline_service().await?;
    let is_damaged = service.replica.snapshot().access_key(MASTER).is_none();
    let admin = service.admin(Caller::internal(ACTOR).into());
    let key = if regenerate || is_damaged {
        admin.regenerate_access_key(MASTER).await
    } else {
        admin.read_access_key(MASTER).await
    };
    service.close().await;
    writeln!(stdout(), "{}", key?.key.unwrap_or_default())?;
    if regenerate || is_damaged {
        // Running servers have it within a second, and a script's next command will use it.
        tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    }
    Ok(())
}

async fn rekey(storage: &Storage) -> Result<(), Failure> {
    let missing = || {
        format!(
            "set {0} or {0}_FILE to the new key; make one with: openssl rand -base64 32",
            secrets::NEW_SEALING_KEY
        )
    };
    let new_key = storage
        .sealing_key_in(secrets::NEW_SEALING_KEY)
        .await?
        .ok_or_else(missing)?;
    let store =
        storage
            .open(Purpose::Maintain)
            .await
            .map_err(|failure| match failure.downcast_ref() {
                Some(StoreError::WrongSealingKey) => {
                    format!("{failure}. If an earlier rekey went through, that is the new key")
                        .into()
                }
                _ => failure,
            })?;
    let rekeyed = store
        .rekey(&new_key, event(AuditAction::DatabaseRekey))
        .await;
    store.close().await;
    rekeyed?;
    writeln!(
        stdout(),
        "The service now starts only with the new key. Running replicas go on; give them the new \
         key before their next start."
    )?;
    writeln!(stdout(), "Earlier backups still need the old key.")?;
    writeln!(
        stdout(),
        "If the old key leaked along with a copy of the database, also back up and restore: that \
         replaces the data key."
    )?;
    if storage
        .local_dir()
        .is_some_and(|dir| dir.sealing_key_text().is_ok_and(|key| key.is_some()))
    {
        writeln!(
            stdout(),
            "sealing.key in the data dir was not touched: put the new key in it, or set {}.",
            secrets::SEALING_KEY
        )?;
    }
    Ok(())
}

/// The line that it shows on a terminal is erased when it is dropped.
fn progress(doing: &'static str) -> impl Fn(&Summary) + Sync {
    let line = StatusLine::new();
    move |so_far| {
        let (records, events) = (so_far.records, so_far.events);
        line.show(|| {
            format!(
                "{doing}: {} records and {} audit events so far",
                grouped(records),
                grouped(events)
            )
        });
    }
}

fn event(action: AuditAction) -> AuditRow {
    AuditRow::new(Clock::system().now(), ACTOR, action.name())
}

fn report(done: &str, summary: &Summary) -> Result<(), Failure> {
    for record in &summary.damaged {
        writeln!(
            stderr(),
            "warning: the record {} is damaged, and was copied as it is",
            record.escape_debug()
        )?;
    }
    for record in &summary.unknown {
        writeln!(
            stderr(),
            "warning: the record {} was written by a newer release, and was copied as it is",
            record.escape_debug()
        )?;
    }
    Ok(writeln!(
        stdout(),
        "{done}: {} records and {} audit events.",
        summary.records,
        summary.events
    )?)
}
