//! `policy-keys audit`.

use std::io::{Write, stderr, stdout};
use std::time::Duration;

use clap::Args;
use serde_json::Value;
use tokio::time::sleep;

use super::input;
use crate::api::audit::{AuditAction, AuditEvent};
use crate::api::envelope::List;
use crate::api::parameter::{
    EVENTS_AFTER, EVENTS_FROM, EVENTS_UNTIL, EVENTS_WITH, OF_ACTION, OF_ACTOR, OF_KEYSET,
    Parameter, TOP,
};
use crate::cli::Failure;
use crate::cli::remote::client::{Client, may_pass};
use crate::cli::remote::connection::Remote;
use crate::cli::remote::output::printable;
use crate::cli::remote::table::{moment, short_kid, table};
use crate::clock::Timestamp;

const ASK_EVERY: Duration = Duration::from_secs(1);

type Filter = (&'static Parameter, Option<String>);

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
            return follow(&client, &filters, self.after.unwrap_or(0)).await;
        }
        filters.push((&EVENTS_AFTER, self.after.map(|id| id.to_string())));
        let events = client.list(&["audit"], &filters, self.limit).await?;
        client.output.show(&events, |events: &List<AuditEvent>| {
            table(
                ["AT", "ACTOR", "ACTION", "CONCERNS"],
                events.value.iter().map(cells),
            )
        })
    }
}

/// The last event that was printed. Its content is not known at first, if `--after` names it.
struct Last {
    id: u64,
    event: Option<Value>,
}

/// Ends only with a failure. It waits out a service that has stopped answering.
async fn follow(client: &Client, filters: &[Filter], after: u64) -> Result<(), Failure> {
    let mut last = Last {
        id: after,
        event: None,
    };
    let mut has_more = print_next_page(client, filters, &mut last).await?;
    let mut is_away = false;
    loop {
        if !has_more {
            sleep(ASK_EVERY).await;
        }
        match print_next_page(client, filters, &mut last).await {
            Ok(more) => (has_more, is_away) = (more, false),
            Err(failure) if may_pass(&failure) => {
                if !is_away {
                    writeln!(
                        stderr(),
                        "warning: {failure}; trying again until it answers"
                    )?;
                }
                (has_more, is_away) = (false, true);
            }
            Err(failure) => return Err(failure),
        }
    }
}

/// Says whether another page is waiting.
async fn print_next_page(
    client: &Client,
    filters: &[Filter],
    last: &mut Last,
) -> Result<bool, Failure> {
    let page = events_after(client, filters, last.id).await?;
    // Only now, so that no event of another history is printed.
    check_is_still_there(client, last).await?;
    for json in page.value {
        let event: AuditEvent = serde_json::from_value(json.clone())?;
        if client.output.json {
            writeln!(stdout(), "{json}")?;
        } else {
            writeln!(
                stdout(),
                "{}  {}",
                event.id,
                printable(&cells(&event).join("  "))
            )?;
        }
        *last = Last {
            id: event.id,
            event: Some(json),
        };
    }
    Ok(page.next_link.is_some())
}

/// A database that has lost commits gives their ids to other events.
async fn check_is_still_there(client: &Client, last: &mut Last) -> Result<(), Failure> {
    let Some(before) = last.id.checked_sub(1) else {
        return Ok(());
    };
    let only_one = [(&TOP, Some("1".to_owned()))];
    let found = events_after(client, &only_one, before).await?.value.pop();
    let is_the_same = |found: &Value| {
        found["id"] == last.id && last.event.as_ref().is_none_or(|known| known == found)
    };
    if !found.as_ref().is_some_and(is_the_same) {
        return Err(format!(
            "the event {} is gone or differs, so the database may have lost commits; compare the \
             trail with your copy, and go on with --after the last event that both have",
            last.id
        )
        .into());
    }
    last.event = found;
    Ok(())
}

/// They stay JSON, so that a newer release's fields are printed too.
async fn events_after(
    client: &Client,
    filters: &[Filter],
    id: u64,
) -> Result<List<Value>, Failure> {
    let query = [filters, &[(&EVENTS_AFTER, Some(id.to_string()))]].concat();
    let page: List<Value> = client.get_with(&["audit"], &query).await?.value;
    if page.value.iter().any(|event| event.get("id").is_none()) {
        return Err("this replica gives no ids for its events; upgrade every replica first".into());
    }
    Ok(page)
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
