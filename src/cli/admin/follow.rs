//! `policy-keys audit --follow`: printing each event once, and noticing a trail that has changed.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write, stderr, stdout};
use std::path::Path;
use std::time::Duration;

use serde_json::Value;
use tokio::time::sleep;

use crate::api::audit::AuditEvent;
use crate::api::envelope::List;
use crate::api::parameter::{EVENTS_AFTER, Parameter, TOP};
use crate::cli::Failure;
use crate::cli::remote::client::{Client, may_pass};
use crate::cli::remote::output::printable;

const ASK_EVERY: Duration = Duration::from_secs(1);
/// In bytes. An event can hold a whole rule, before and after.
const LONGEST_LINE: u64 = 8 << 20;
/// What tells an event from another of its id. An earlier release's backup drops the newer fields.
const IDENTITY: [&str; 6] = ["at", "actor", "action", "keyset", "kid", "requestId"];

type Filter = (&'static Parameter, Option<String>);
/// Gives an event's line for people.
type Describe = fn(&AuditEvent) -> String;

/// The last event that was printed. Its content is not known at first, if `--after` names it.
pub struct Last {
    id: u64,
    event: Option<Value>,
}

impl Last {
    /// 0 stands before the first event.
    pub fn with_id(id: u64) -> Self {
        Self { id, event: None }
    }

    /// The last line of what an earlier run printed with `--json`.
    pub fn in_file(path: &Path) -> Result<Self, Failure> {
        let end = match read_end(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            read => read.map_err(|error| format!("cannot read {}: {error}", path.display()))?,
        };
        let Some(line) = end
            .trim_ascii()
            .rsplit(|byte| *byte == b'\n')
            .find(|line| !line.is_empty())
        else {
            return Ok(Self::with_id(0));
        };
        let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line);
        let event: Option<Value> = serde_json::from_slice(line).ok();
        match event.as_ref().and_then(|event| event["id"].as_u64()) {
            Some(id) => Ok(Self { id, event }),
            None => Err(format!(
                "the last line of {} is no event from `audit --follow --json`; if it was cut short, delete it",
                path.display()
            )
            .into()),
        }
    }
}

fn read_end(path: &Path) -> io::Result<Vec<u8>> {
    let mut file = File::open(path)?;
    let start = file.metadata()?.len().saturating_sub(LONGEST_LINE);
    file.seek(SeekFrom::Start(start))?;
    let mut end = Vec::new();
    file.take(LONGEST_LINE).read_to_end(&mut end)?;
    Ok(end)
}

/// Ends only with a failure. It waits out a service that has stopped answering.
pub async fn follow(
    client: &Client,
    filters: &[Filter],
    mut last: Last,
    describe: Describe,
) -> Result<(), Failure> {
    let mut has_more = print_next_page(client, filters, &mut last, describe).await?;
    let mut is_away = false;
    loop {
        if !has_more {
            sleep(ASK_EVERY).await;
        }
        match print_next_page(client, filters, &mut last, describe).await {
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
    describe: Describe,
) -> Result<bool, Failure> {
    let page = events_after(client, filters, last.id).await?;
    // Only now, so that no event of another history is printed.
    check_is_still_there(client, last).await?;
    for json in page.value {
        let event: AuditEvent = serde_json::from_value(json.clone())?;
        let line = if client.output.json {
            format!("{json}\n")
        } else {
            format!("{}  {}\n", event.id, printable(&describe(&event)))
        };
        // In one write, so that being killed leaves no half of a line.
        stdout().write_all(line.as_bytes())?;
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
        let agrees = |known: &Value| IDENTITY.iter().all(|field| known[field] == found[field]);
        found["id"] == last.id && last.event.as_ref().is_none_or(agrees)
    };
    if !found.as_ref().is_some_and(is_the_same) {
        return Err(format!(
            "the event {} is gone or differs, so the database has lost commits, unless this \
             credential may not read that event; compare the trail with your copy, and go on with \
             --after the last event that both have",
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
