//! `policy-keys audit`.

use clap::Args;

use super::input;
use crate::api::audit::{AuditAction, AuditEvent};
use crate::api::parameter::EVENTS_WITH;
use crate::api::parameter::{EVENTS_FROM, EVENTS_UNTIL, OF_ACTION, OF_ACTOR, OF_KEYSET};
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
    #[command(flatten)]
    remote: Remote,
}

impl Audit {
    pub async fn run(self) -> Result<(), Failure> {
        let client = self.remote.connect().await?;
        let filters = [
            (&OF_KEYSET, self.keyset),
            (&OF_ACTOR, self.actor),
            (&EVENTS_WITH, self.search),
            (&OF_ACTION, self.action.map(|action| action.to_string())),
            (&EVENTS_FROM, self.from.map(|at| at.to_string())),
            (&EVENTS_UNTIL, self.until.map(|at| at.to_string())),
        ];
        let events = client.list(&["audit"], &filters, self.limit).await?;
        client
            .output
            .show(&events, |events| events_table(&events.value))
    }
}

/// Their values can be long, and are left to `--json`.
fn changed_members(event: &AuditEvent) -> Option<String> {
    let changes = event.changes.as_ref()?.as_object()?;
    let names: Vec<_> = changes.keys().map(String::as_str).collect();
    Some(names.join(", "))
}

fn events_table(events: &[AuditEvent]) -> String {
    let row = |event: &AuditEvent| {
        let concerned = [
            event.keyset.clone(),
            event.kid.as_deref().map(short_kid),
            event.reference.clone(),
            event.access_key.clone(),
            event.trust_rule.clone(),
            changed_members(event).map(|names| format!("({names})")),
        ];
        let concerned: Vec<_> = concerned.into_iter().flatten().collect();
        [
            moment(event.at),
            match &event.actor_name {
                Some(name) => format!("{name} ({})", event.actor),
                None => event.actor.clone(),
            },
            event.action.name().to_owned(),
            concerned.join(" "),
        ]
    };
    table(
        ["AT", "ACTOR", "ACTION", "CONCERNS"],
        events.iter().map(row),
    )
}
