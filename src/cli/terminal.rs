//! Colour, and a line that shows work in progress. Neither reaches a pipe or a file.

use std::io::{IsTerminal, Write, stderr};
use std::time::{Duration, Instant};

use clap::builder::styling::{AnsiColor, Style};
use parking_lot::Mutex;

const REDRAW_EVERY: Duration = Duration::from_millis(200);
/// Goes to the start of the line, and erases it.
const ERASE_LINE: &str = "\r\x1b[K";

pub const GOOD: Style = AnsiColor::Green.on_default();
pub const NOTABLE: Style = AnsiColor::Cyan.on_default();
pub const WARNING: Style = AnsiColor::Yellow.on_default();
pub const BAD: Style = AnsiColor::Red.on_default().bold();
pub const HEADING: Style = Style::new().bold();

/// `text` in a style, if `stream` is a terminal and `NO_COLOR` is unset or empty.
pub fn paint(stream: &impl IsTerminal, style: Style, text: &str) -> String {
    let is_unwanted = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
    if takes_escapes(stream) && !is_unwanted {
        format!("{style}{text}{style:#}")
    } else {
        text.to_owned()
    }
}

fn takes_escapes(stream: &impl IsTerminal) -> bool {
    stream.is_terminal() && std::env::var_os("TERM").is_some_and(|name| name != "dumb")
}

/// One line on standard error that is drawn over and over, and erased when this is dropped.
pub struct StatusLine {
    is_visible: bool,
    drawn_at: Mutex<Option<Instant>>,
}

impl StatusLine {
    pub fn new() -> Self {
        Self {
            is_visible: takes_escapes(&stderr()),
            drawn_at: Mutex::new(None),
        }
    }

    /// Cheap enough to call for every item of work: `text` is asked only a few times a second.
    pub fn show(&self, text: impl FnOnce() -> String) {
        let mut drawn_at = self.drawn_at.lock();
        if self.is_visible && drawn_at.is_none_or(|at| at.elapsed() >= REDRAW_EVERY) {
            write!(stderr(), "{ERASE_LINE}{}", text()).ok();
            *drawn_at = Some(Instant::now());
        }
    }
}

impl Drop for StatusLine {
    fn drop(&mut self) {
        if self.drawn_at.get_mut().is_some() {
            write!(stderr(), "{ERASE_LINE}").ok();
        }
    }
}

/// Awaits `work`, and counts the seconds if it takes more than one.
pub async fn with_sign_of_life<T>(doing: &str, work: impl Future<Output = T>) -> T {
    let line = StatusLine::new();
    let count = async {
        for seconds in 1_u64.. {
            tokio::time::sleep(Duration::from_secs(1)).await;
            line.show(|| format!("{doing}… {seconds} s"));
        }
        std::future::pending().await
    };
    tokio::select! {
        outcome = work => outcome,
        never = count => never,
    }
}
