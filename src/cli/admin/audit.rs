//! `policy-keys audit`.

use clap::Args;

use super::connection::Remote;
use super::output::{moment, optional, table};
use crate::api::audit::AuditEvent;
use crate::api::parameter::OF_KEYSET;
use crate::cli::Failure;

#[derive(Args)]
pub struct Audit {
    /// Only this keyset's events
    #[arg(long)]
    keyset: Option<String>,
    /// How many events
    #[arg(long, default_value_t = 50)]
    limit: usize,
    #[command(flatten)]
    remote: Remote,
}

impl Audit {
    pub async fn run(self) -> Result<(), Failure> {
        let client = self.remote.connect().await?;
        let events = client
            .list(&["audit"], &[(&OF_KEYSET, self.keyset)], self.limit)
            .await?;
        client
            .output
            .show(&events, |events| events_table(&events.value))
    }
}

fn events_table(events: &[AuditEvent]) -> String {
    let row = |event: &AuditEvent| {
        [
            moment(event.at),
            event.actor.clone(),
            event.action.name().to_owned(),
            optional(event.keyset.as_ref()),
            optional(event.kid.as_ref()),
            optional(event.access_key.as_ref()),
        ]
    };
    table(
        ["AT", "ACTOR", "ACTION", "KEYSET", "KID", "ACCESS KEY"],
        events.iter().map(row),
    )
}
