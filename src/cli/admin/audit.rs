//! `policy-keys audit`.

use std::path::PathBuf;

use clap::Args;

use super::follow::{Last, follow};
use super::input;
use crate::api::audit::{AuditAction, AuditEvent};
use crate::api::envelope::List;
use crate::api::parameter::{
    EVENTS_AFTER, EVENTS_FROM, EVENTS_UNTIL, EVENTS_WITH, OF_ACTION, OF_ACTOR, OF_KEYSET,
};
use crate::cli::Failure;
use crate::cli::remote::connection::Remote;
use crate::cli::remote::table::{moment, short_kid, table};
use crate::clock::Timestamp;

#[derive(Args)]
pub struct Audit {
    /// Only this keyset's events
    #[arg(long)]
    keyset: Option<String>,
    /// Only what this actor did, such as admin:primary
    #[arg(long)]
    actor: Option<String>,
    /// Only events with this action
    #[arg(long, value_parser = input::choice::<AuditAction>())]
    action: Option<AuditAction>,
    /// Only events whose actor, person or action holds this text
    #[arg(long, value_name = "TEXT")]
    search: Option<String>,
    /// Only events from this date on; a span, such as 7d, counts back from now
    #[arg(long, value_name = "DATE", value_parser = input::past_moment)]
    from: Option<Timestamp>,
    /// Only events before this date
    #[arg(long, value_name = "DATE", value_parser = input::past_moment)]
    until: Option<Timestamp>,
    /// How many events
    #[arg(long, default_value_t = 50)]
    limit: usize,
    /// Only events after the one with this id, oldest first
    #[arg(long, value_name = "ID")]
    after: Option<u64>,
    /// Print the trail from its beginning or from --after, and then each new event, one on a line
    #[arg(long, conflicts_with_all = ["limit", "until"])]
    follow: bool,
    /// With --follow and --json: go on after the last event in this file, if it has any
    #[arg(
        long,
        value_name = "FILE",
        requires = "follow",
        conflicts_with = "after"
    )]
    resume: Option<PathBuf>,
    #[command(flatten)]
    remote: Remote,
}

impl Audit {
    pub async fn run(self) -> Result<(), Failure> {
        let client = self.remote.connect().await?;
        let mut filters = vec![
            (&OF_KEYSET, self.keyset),
            (&OF_ACTOR, self.actor),
            (&EVENTS_WITH, self.search),
            (&OF_ACTION, self.action.map(|action| action.to_string())),
            (&EVENTS_FROM, self.from.map(|at| at.to_string())),
            (&EVENTS_UNTIL, self.until.map(|at| at.to_string())),
        ];
        if self.follow {
            let last = match &self.resume {
                Some(copy) => Last::in_file(copy)?,
                None => Last::with_id(self.after.unwrap_or(0)),
            };
            return follow(&client, &filters, last, |event| cells(event).join("  ")).await;
        }
        filters.push((&EVENTS_AFTER, self.after.map(|id| id.to_string())));
        let events = client.list(&["audit"], &filters, self.limit).await?;
        client.output.show(&events, |events: &List<AuditEvent>| {
            let text = table(
                ["AT", "ACTOR", "ACTION", "CONCERNS"],
                events.value.iter().map(cells),
            );
            match events.value.last().filter(|_| self.after.is_some()) {
                Some(last) => format!("{text}\n\nFor later events, use --after {}", last.id),
                None => text,
            }
        })
    }
}

/// Their values can be long, and are left to `--json`.
fn changed_fields(event: &AuditEvent) -> Option<String> {
    let changes = event.changes.as_ref()?.as_object()?;
    let names: Vec<_> = changes.keys().map(String::as_str).collect();
    // A new keyset has every setting.
    let is_news = event.action.name() != AuditAction::KeysetCreate.to_string();
    is_news.then(|| names.join(", "))
}

/// When, who, what, and to what.
fn cells(event: &AuditEvent) -> [String; 4] {
    let concerned = [
        event.keyset.clone(),
        event.kid.as_deref().map(short_kid),
        event.reference.clone(),
        event.access_key.clone(),
        event.access_key_name.clone(),
        event.trust_rule.clone(),
        changed_fields(event).map(|names| format!("({names})")),
    ];
    let concerned: Vec<_> = concerned.into_iter().flatten().collect();
    let actor = match &event.actor_name {
        Some(name) => format!("{name} ({})", event.actor),
        None => event.actor.clone(),
    };
    [
        moment(event.at),
        actor,
        event.action.name().to_owned(),
        concerned.join(" "),
    ]
}
