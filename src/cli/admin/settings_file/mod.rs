//! `policy-keys apply` and `policy-keys export`: settings as a file that can be kept in git.
//!
//! `apply` first works out every step and checks it, and only then takes the first.

mod access_keys;
mod export;
mod file;
mod keysets;
mod step;
mod trust_rules;

use std::io::{Write, stderr, stdout};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Args;

pub use self::export::Export;
use self::file::SettingsFile;
use super::input;
use crate::api::envelope::List;
use crate::cli::Failure;
use crate::cli::remote::change::Caution;
use crate::cli::remote::connection::Remote;
use crate::cli::remote::output::{Received, warn};

/// The exit code of a dry run that found a difference.
const DIFFERENT: u8 = 2;

#[derive(Args)]
#[command(
    after_help = "It never deletes anything. Exit code: 0 when done, 1 for any error, and with \
                  --dry-run 2 if there is a difference."
)]
pub struct Apply {
    /// TOML or JSON, as `export` prints it, or - for standard input
    file: PathBuf,
    #[command(flatten)]
    caution: Caution,
    #[command(flatten)]
    remote: Remote,
}

impl Apply {
    pub async fn run(self) -> Result<ExitCode, Failure> {
        let file = SettingsFile::read(&input::file(&self.file)?)?;
        let client = if file.needs_the_master_key() {
            self.remote.connect_as_master().await?
        } else {
            self.remote.connect().await?
        };
        if !client.has_dry_runs().await? {
            return Err("the service is too old to check a file first; upgrade it".into());
        }
        let plan = keysets::plan(&client, &file.keysets).await?;
        let mut steps = access_keys::plan(&client, file.access_keys, &plan).await?;
        steps.extend(trust_rules::plan(&client, file.trust_rules).await?);
        steps.splice(..0, plan.steps);

        let warnings: Vec<_> = steps.iter().flat_map(step::Step::warnings).collect();
        if !self.caution.ask_about(&client, &warnings)? {
            for warning in &warnings {
                warn(warning)?;
            }
        }
        for step in &steps {
            if !self.caution.dry_run {
                step.take(&client).await?;
            }
            if let Some(difference) = step.difference.as_ref().filter(|_| !client.output.json) {
                writeln!(stdout(), "{difference}")?;
            }
        }

        let differences: Vec<_> = steps
            .iter()
            .filter_map(|it| it.difference.as_ref())
            .collect();
        let is_different = !differences.is_empty();
        if client.output.json {
            let list = Received::made_of(List::from(differences), Vec::new())?;
            client.output.show_json(&list)?;
        } else if !is_different {
            writeln!(stderr(), "There is no difference.")?;
        }
        if self.caution.dry_run && is_different {
            writeln!(stderr(), "This is a dry run: nothing was changed.")?;
            return Ok(DIFFERENT.into());
        }
        Ok(ExitCode::SUCCESS)
    }
}
