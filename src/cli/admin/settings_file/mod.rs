//! `policy-keys apply` and `policy-keys export`: settings as files that can be kept in git.
//!
//! `apply` first works out every step and checks it, and only then takes the first.

mod access_keys;
mod difference;
mod export;
mod file;
mod keysets;
mod planner;
mod step;
mod trust_rules;

use std::io::{Write, stderr, stdout};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Args;

pub use self::export::Export;
use self::file::SettingsFile;
use self::planner::Planner;
use self::step::Step;
use super::input;
use crate::api::envelope::List;
use crate::cli::Failure;
use crate::cli::remote::change::Caution;
use crate::cli::remote::client::Client;
use crate::cli::remote::connection::Remote;
use crate::cli::remote::output::{Received, printable, warn};
use crate::warning::{Severity, Warning};

/// The exit code of a dry run that found a difference.
const DIFFERENT: u8 = 2;

#[derive(Args)]
#[command(
    after_help = "It never deletes a keyset, and without --prune nothing at all. Exit code: 0 when done, \
                        1 for any error, and with --dry-run 2 if there is a difference."
)]
pub struct Apply {
    /// TOML or JSON, as `export` prints it, or - for standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,

    /// Also delete the trust rules and the host, keyset and role keys in your scope that no file lists
    #[arg(long)]
    prune: bool,

    /// Change nothing, and exit with 1, if the plan has a warning at least this grave
    #[arg(long, value_name = "SEVERITY", ignore_case = true, value_parser = input::choice::<Severity>())]
    fail_on: Option<Severity>,

    #[command(flatten)]
    caution: Caution,

    #[command(flatten)]
    remote: Remote,
}

impl Apply {
    pub async fn run(self) -> Result<ExitCode, Failure> {
        let file = self.read_files()?;
        let client = if file.has_credentials() || self.prune {
            self.remote.connect_as_master().await?
        } else {
            self.remote.connect().await?
        };
        let steps = self.plan(&client, file).await?;

        let mut warnings: Vec<_> = steps.iter().flat_map(Step::warnings).collect();
        let is_too_grave =
            |warning: &Warning| self.fail_on.is_some_and(|least| warning.severity >= least);
        let is_refused = warnings.iter().any(is_too_grave);
        if is_refused || !self.caution.ask_about(&client, &warnings)? {
            warnings.iter().try_for_each(warn)?;
        }
        let deletions = Vec::from_iter(
            steps
                .iter()
                .filter(|step| step.deletes())
                .map(|step| printable(&step.subject)),
        );
        if !is_refused && !deletions.is_empty() {
            self.caution
                .confirm(&client, &format!("This deletes: {}.", deletions.join(", ")))?;
        }

        for step in &steps {
            if !self.caution.dry_run && !is_refused {
                warnings.extend(step.take(&client).await?);
            }
            if let Some(difference) = step.difference.as_ref().filter(|_| !client.output.json) {
                writeln!(stdout(), "{difference}")?;
            }
        }

        let differences = Vec::from_iter(steps.iter().filter_map(|it| it.difference.as_ref()));
        let is_different = !differences.is_empty();
        if client.output.json {
            client
                .output
                .show_json(&Received::made_of(List::from(differences), warnings)?)?;
        } else if !is_different {
            writeln!(stderr(), "There is no difference.")?;
        }
        if is_refused {
            return Err("the plan has a warning that --fail-on names; nothing was changed".into());
        }
        if self.caution.dry_run && is_different {
            writeln!(stderr(), "This is a dry run: nothing was changed.")?;
            return Ok(DIFFERENT.into());
        }
        Ok(ExitCode::SUCCESS)
    }

    fn read_files(&self) -> Result<SettingsFile, Failure> {
        let mut all = SettingsFile::default();
        for path in &self.files {
            let added = all.add(&input::file(path)?);
            added.map_err(|error| {
                if self.files.len() > 1 {
                    error.within(path.display())
                } else {
                    error
                }
            })?;
        }
        Ok(all)
    }

    /// Deletions come late, so that a credential's successor is there before it goes. A change to the caller's
    /// own rule comes last.
    async fn plan(&self, client: &Client, file: SettingsFile) -> Result<Vec<Step>, Failure> {
        if !client.has_dry_runs().await? {
            return Err("the service is too old to check a file first; upgrade it".into());
        }
        let planner = Planner::new(client, self.prune, self.caution.dry_run).await?;
        let mut keysets = keysets::plan(&planner, &file.keysets).await?;
        let mut steps = access_keys::plan(&planner, file.access_keys, &mut keysets).await?;
        steps.extend(trust_rules::plan(&planner, file.trust_rules).await?);
        steps.splice(..0, keysets.steps);
        steps.sort_by_key(|step| (step.may_end_own_rights, step.deletes()));
        Ok(steps)
    }
}
