//! `policy-keys status`, whose exit code follows the convention of monitoring plug-ins.

use std::process::ExitCode;

use clap::Args;
use serde::Serialize;

use super::input;
use crate::api::envelope::List;
use crate::api::keyset::ListedKeyset;
use crate::api::parameter::EXPAND;
use crate::api::status::{SpanView, StatusView};
use crate::cli::environment::Trimmed;
use crate::cli::remote::connection::Remote;
use crate::cli::remote::output::Received;
use crate::cli::remote::table::{moment, short_kid, table};
use crate::cli::{Failure, print_failure};
use crate::warning::{Severity, Warning, WarningCode};

/// The warnings of `status` that leave a keyset working.
const IGNORABLE: [WarningCode; 8] = [
    WarningCode::CertificateExpires,
    WarningCode::NotPublished,
    WarningCode::AlgorithmChange,
    WarningCode::CannotSign,
    WarningCode::GapAhead,
    WarningCode::OnFallback,
    WarningCode::ShortNotice,
    WarningCode::JwksTooLarge,
];

const OK: u8 = 0;
const WARNING: u8 = 1;
const CRITICAL: u8 = 2;
/// Also for a usage error, which must not pass for `CRITICAL`.
pub const UNKNOWN: u8 = 3;

#[derive(Args)]
#[command(
    after_help = "Exit code: 0 all is well, 1 a warning, 2 a keyset cannot sign or cannot be \
 read, 3 the check failed."
)]
pub struct Status {
    /// One keyset, with its timeline [default: all]
    keyset: Option<String>,
    /// Do not let a gap that is further ahead than this, such as 30d, change the exit code
    #[arg(long, value_name = "SPAN", value_parser = input::span)]
    horizon: Option<i64>,
    /// Do not let these warnings change the exit code
    #[arg(
        long,
        value_name = "CODE",
        value_delimiter = ',',
        value_parser = input::choice_of(&IGNORABLE)
    )]
    ignore: Vec<WarningCode>,
    /// Let exactly the warnings of this severity or a graver one change the exit code
    #[arg(
        long,
        env = "POLICY_KEYS_FAIL_ON",
        value_name = "SEVERITY",
        ignore_case = true
    )]
    #[arg(value_parser = Trimmed(input::choice::<Severity>()))]
    fail_on: Option<Severity>,
    #[command(flatten)]
    remote: Remote,
}

/// One entry of the overview.
#[derive(Serialize)]
struct KeysetStatus {
    #[serde(flatten)]
    status: StatusView,
    id: String,
}

impl Status {
    pub async fn run(self) -> ExitCode {
        match self.check().await {
            Ok(code) => code.into(),
            Err(failure) => {
                print_failure(&failure);
                UNKNOWN.into()
            }
        }
    }

    async fn check(&self) -> Result<u8, Failure> {
        let client = self.remote.connect().await?;
        if let Some(id) = &self.keyset {
            let status = client.get::<StatusView>(&["keysets", id, "status"]).await?;
            client.output.show(&status, timeline)?;
            return Ok(self.exit_code(&status.warnings, &status.value.timeline));
        }
        let keysets = client
            .list::<ListedKeyset>(
                &["keysets"],
                &[(&EXPAND, Some("status".to_owned()))],
                usize::MAX,
            )
            .await?;
        let mut worst = self.exit_code(&keysets.warnings, &[]);
        let mut statuses = Vec::new();
        for ListedKeyset { keyset, status } in keysets.value.value {
            let id = keyset.id;
            if !id.ends_with(".bak") {
                let status = match status {
                    Some(status) => status,
                    // The first release does not expand.
                    None => client.get(&["keysets", &id, "status"]).await?.value,
                };
                worst = worst.max(self.exit_code(&status.warnings, &status.timeline));
                statuses.push(KeysetStatus { status, id });
            }
        }
        let all = Received::made_of(List::from(statuses), keysets.warnings)?;
        client.output.show(&all, overview)?;
        Ok(worst)
    }

    fn exit_code(&self, warnings: &[Warning], timeline: &[SpanView]) -> u8 {
        let code_of = |warning: &Warning| match warning.code.known() {
            Some(
                WarningCode::NoActiveKey
                | WarningCode::SigningFails
                | WarningCode::DamagedKeyset
                | WarningCode::NewerKeyset,
            ) => CRITICAL,
            // The JWKS is not served.
            Some(WarningCode::NotPublished) if warning.severity == Severity::Critical => CRITICAL,
            Some(WarningCode::GapAhead) if self.is_gap_beyond_horizon(timeline) => OK,
            Some(code) if self.ignore.contains(&code) => OK,
            _ if self.counts(warning) => WARNING,
            _ => OK,
        };
        warnings.iter().map(code_of).max().unwrap_or(OK)
    }

    fn counts(&self, warning: &Warning) -> bool {
        if let Some(least) = self.fail_on {
            return warning.severity >= least;
        }
        // Monitors were set up to expect these two, whatever their severity.
        warning.severity > Severity::Info
            || warning.is(WarningCode::GapAhead)
            || warning.is(WarningCode::OnFallback)
    }

    fn is_gap_beyond_horizon(&self, timeline: &[SpanView]) -> bool {
        let gap = timeline.iter().find(|span| span.kid.is_none());
        match (self.horizon, timeline.first(), gap) {
            (Some(horizon), Some(present), Some(gap)) => gap.from - present.from > horizon,
            _ => false,
        }
    }
}

fn timeline(status: &StatusView) -> String {
    let row = |span: &SpanView| {
        [
            moment(span.from),
            moment(span.until),
            active_key(span.kid.as_ref()),
        ]
    };
    table(
        ["FROM", "UNTIL", "ACTIVE KEY"],
        status.timeline.iter().map(row),
    )
}

fn overview(list: &List<KeysetStatus>) -> String {
    let row = |KeysetStatus { status, id }: &KeysetStatus| {
        let next_change = status.timeline.first().and_then(|span| span.until);
        let codes: Vec<_> = status
            .warnings
            .iter()
            .map(|warning| warning.code.name())
            .collect();
        [
            id.clone(),
            short_kid(&active_key(status.active.as_ref())),
            moment(next_change),
            codes.join(", "),
        ]
    };
    table(
        ["KEYSET", "ACTIVE KEY", "NEXT CHANGE", "WARNINGS"],
        list.value.iter().map(row),
    )
}

fn active_key(kid: Option<&String>) -> String {
    kid.map_or("(none)", String::as_str).to_owned()
}
