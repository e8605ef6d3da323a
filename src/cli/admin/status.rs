//! `policy-keys status`, whose exit code follows the convention of monitoring plug-ins.

use std::process::ExitCode;

use clap::Args;
use serde_json::{Value, json};

use super::client::Remote;
use super::input;
use super::output::{items, moment, table, text};
use crate::cli::{Failure, print_failure};

const OK: u8 = 0;
const WARNING: u8 = 1;
const CRITICAL: u8 = 2;
const UNKNOWN: u8 = 3;

#[derive(Args)]
#[command(
    after_help = "Exit code: 0 all is well, 1 a warning, 2 a keyset has no active key or is damaged, 3 the check failed."
)]
pub struct Status {
    /// One keyset, with its timeline [default: all]
    keyset: Option<String>,
    /// Do not let a gap that is further ahead than this, such as 30d, change the exit code
    #[arg(long, value_name = "SPAN", value_parser = input::span)]
    horizon: Option<i64>,
    /// Do not let these warnings change the exit code
    #[arg(long, value_name = "CODE", value_delimiter = ',', value_parser = ["gapAhead", "onFallback", "shortNotice", "jwksTooLarge"])]
    ignore: Vec<String>,
    #[command(flatten)]
    remote: Remote,
}

impl Status {
    pub async fn run(self) -> ExitCode {
        self.check()
            .await
            .inspect_err(print_failure)
            .unwrap_or(UNKNOWN)
            .into()
    }

    async fn check(&self) -> Result<u8, Failure> {
        let client = self.remote.connect().await?;
        if let Some(id) = &self.keyset {
            let status = client.get(&["keysets", id, "status"]).await?;
            client.output.show(&status, timeline)?;
            return Ok(self.severity(&status));
        }
        let mut list = client.list(&["keysets"], &[], usize::MAX).await?;
        let mut statuses = Vec::new();
        for id in items(&list["value"])
            .iter()
            .map(|keyset| text(&keyset["id"]))
            .filter(|id| !id.ends_with(".bak"))
        {
            let mut status = client.get(&["keysets", &id, "status"]).await?;
            status["id"] = id.into();
            statuses.push(status);
        }
        let worst = statuses
            .iter()
            .chain([&list])
            .map(|status| self.severity(status))
            .max();
        list["value"] = json!(statuses);
        client.output.show(&list, overview)?;
        Ok(worst.unwrap_or(OK))
    }

    fn severity(&self, status: &Value) -> u8 {
        let spans = items(&status["timeline"]);
        let until_gap = || {
            Some(
                spans.iter().find(|span| span["kid"].is_null())?["from"].as_i64()?
                    - spans.first()?["from"].as_i64()?,
            )
        };
        let of = |warning: &Value| match text(&warning["code"]).as_str() {
            "noActiveKey" | "damagedKeyset" => CRITICAL,
            "gapAhead"
                if self
                    .horizon
                    .is_some_and(|horizon| until_gap() > Some(horizon)) =>
            {
                OK
            }
            code if self.ignore.iter().any(|ignored| ignored == code) => OK,
            _ => WARNING,
        };
        items(&status["warnings"])
            .iter()
            .map(of)
            .max()
            .unwrap_or(OK)
    }
}

fn timeline(status: &Value) -> String {
    table(
        ["FROM", "UNTIL", "ACTIVE KEY"],
        items(&status["timeline"])
            .iter()
            .map(|span| [moment(&span["from"]), moment(&span["until"]), holder(span)]),
    )
}

fn overview(list: &Value) -> String {
    let row = |status: &Value| {
        let codes: Vec<_> = items(&status["warnings"])
            .iter()
            .map(|warning| text(&warning["code"]))
            .collect();
        [
            text(&status["id"]),
            holder(&status["timeline"][0]),
            moment(&status["timeline"][0]["until"]),
            codes.join(", "),
        ]
    };
    table(
        ["KEYSET", "ACTIVE KEY", "NEXT CHANGE", "WARNINGS"],
        items(&list["value"]).iter().map(row),
    )
}

fn holder(span: &Value) -> String {
    if span["kid"].is_null() {
        "(none)".to_owned()
    } else {
        text(&span["kid"])
    }
}
