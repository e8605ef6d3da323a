//! Making a change to a keyset: as a dry run, or on a terminal after showing what it would break.

use std::io::{IsTerminal, Write, stderr, stdin, stdout};

use clap::Args;
use clap::builder::BoolishValueParser;
use serde::de::DeserializeOwned;

use super::client::{Change, Client, Refusal};
use super::output::{Received, warn};
use crate::cli::Failure;
use crate::cli::environment::{DRY_RUN, Trimmed};
use crate::error::Code;
use crate::warning::{Severity, Warning, WarningCode};

/// How careful a command is.
#[derive(Args)]
#[command(next_help_heading = "Before a change")]
pub struct Caution {
    /// Show the response and the warnings, and change nothing
    #[arg(long, global = true, env = DRY_RUN)]
    #[arg(value_parser = Trimmed(BoolishValueParser::new()))]
    pub dry_run: bool,
    /// Do not ask on a terminal. Without one, only deleting a .bak needs this
    #[arg(long, short, global = true)]
    pub yes: bool,
}

impl Caution {
    /// Makes the change, or its dry run. A person is asked first if it would do harm.
    pub async fn make<T: DeserializeOwned>(
        &self,
        client: &Client,
        change: &Change<'_>,
    ) -> Result<Received<T>, Failure> {
        let preview = self.preview(client, change).await?;
        self.make_after(client, change, preview).await
    }

    /// Like `make`, with what `preview` gave.
    pub async fn make_after<T: DeserializeOwned>(
        &self,
        client: &Client,
        change: &Change<'_>,
        preview: Option<Received<T>>,
    ) -> Result<Received<T>, Failure> {
        let grave = preview
            .map(|preview| grave_among(preview.warnings))
            .unwrap_or_default();
        if !grave.is_empty() {
            show_and_ask(&grave)?;
        }
        if self.dry_run {
            if !client.has_dry_runs().await? {
                return Err(
                    "the service is too old for --dry-run, and would make the change; upgrade it"
                        .into(),
                );
            }
            let answer = client.send_change(change, true).await;
            writeln!(stderr(), "This is a dry run: nothing was changed.")?;
            return answer;
        }
        client.send_change(change, false).await
    }

    /// Shows `warnings` to a person and asks to go on, if any of them is grave. Says whether it
    /// did.
    pub fn ask_about(&self, client: &Client, warnings: &[Warning]) -> Result<bool, Failure> {
        let must_ask = self.asks(client) && !grave_among(warnings.to_vec()).is_empty();
        if must_ask {
            show_and_ask(warnings)?;
        }
        Ok(must_ask)
    }

    /// Asks a person, if there is one, whether to go on with what has this consequence.
    pub fn confirm(&self, client: &Client, consequence: &str) -> Result<(), Failure> {
        if self.asks(client) && !agrees(&format!("{consequence} Go on?"))? {
            return Err("nothing was changed".into());
        }
        Ok(())
    }

    /// Whether there is a person to ask, who has not said yes already.
    pub fn asks(&self, client: &Client) -> bool {
        // A program that reads the output is a script, even if a terminal started it.
        let is_a_person = stdin().is_terminal()
            && stdout().is_terminal()
            && stderr().is_terminal()
            && !client.output.json;
        is_a_person && !self.yes && !self.dry_run
    }

    /// The change's dry run. `None` if there is nobody to show it to, or the service has none.
    pub async fn preview<T: DeserializeOwned>(
        &self,
        client: &Client,
        change: &Change<'_>,
    ) -> Result<Option<Received<T>>, Failure> {
        if !self.asks(client) || !client.has_dry_runs().await? {
            return Ok(None);
        }
        match client.send_change(change, true).await {
            // A revocation is made even if it ends in this error.
            Err(failure) if change.revokes && Refusal::has_code(&failure, Code::NoActiveKey) => {
                show_and_ask(&[WarningCode::NoActiveKey.because("no key is active afterwards")])?;
                Ok(None)
            }
            answer => answer.map(Some),
        }
    }
}

/// The warnings that a person should see before a change is made.
fn grave_among(mut warnings: Vec<Warning>) -> Vec<Warning> {
    warnings.retain(|warning| {
        warning.severity == Severity::Critical
            || warning.is(WarningCode::ShortNotice)
            || warning.is(WarningCode::RevokedElsewhere)
    });
    warnings
}

/// What the person types in answer, trimmed.
pub fn ask(question: &str) -> Result<String, Failure> {
    write!(stderr(), "{question} ")?;
    let mut answer = String::new();
    stdin().read_line(&mut answer)?;
    Ok(answer.trim().to_owned())
}

/// Anything but a yes is a no.
pub fn agrees(question: &str) -> Result<bool, Failure> {
    let answer = ask(&format!("{question} [y/N]"))?.to_lowercase();
    Ok(answer == "y" || answer == "yes")
}

fn show_and_ask(warnings: &[Warning]) -> Result<(), Failure> {
    for warning in warnings {
        warn(warning)?;
    }
    if agrees("Go on?")? {
        Ok(())
    } else {
        Err("nothing was changed".into())
    }
}
