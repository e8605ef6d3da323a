//! Text for people, JSON for programs. Warnings go to standard error either way.

use std::io::{self, Write, stderr, stdout};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::api::envelope::{Empty, Warned};
use crate::cli::Failure;
use crate::cli::terminal::{BAD, NOTABLE, WARNING, paint};
use crate::warning::{Severity, Warning};

/// How a command prints.
pub struct Output {
    pub json: bool,
}

/// A response of the service.
pub struct Received<T> {
    pub value: T,
    pub warnings: Vec<Warning>,
    /// As it was sent, with the fields that only a newer release knows.
    pub json: String,
}

impl<T: DeserializeOwned> Received<T> {
    /// No body is the same as `{}`.
    pub fn parse(body: String) -> Result<Self, Failure> {
        #[derive(Deserialize)]
        struct Warnings {
            #[serde(default)]
            warnings: Vec<Warning>,
        }

        // serde's message could quote a key.
        let unreadable = |_| {
            "the answer is not from policy-keys, or from a newer release; check --url, or update \
             this program"
        };
        let json = if body.is_empty() {
            "{}".to_owned()
        } else {
            body
        };
        let Warnings { warnings } = serde_json::from_str(&json).map_err(unreadable)?;
        let value = serde_json::from_str(&json).map_err(unreadable)?;
        Ok(Self {
            value,
            warnings,
            json,
        })
    }
}

impl<T: Serialize> Received<T> {
    /// For a command that shows something other than what the service sent.
    pub fn made_of(value: T, warnings: Vec<Warning>) -> Result<Self, Failure> {
        let whole = Warned { value, warnings };
        let json = serde_json::to_string(&whole)?;
        Ok(Self {
            value: whole.value,
            warnings: whole.warnings,
            json,
        })
    }
}

impl Output {
    /// Prints the response's JSON, or what `for_people` makes of it.
    pub fn show<T>(
        &self,
        answer: &Received<T>,
        for_people: impl FnOnce(&T) -> String,
    ) -> Result<(), Failure> {
        for warning in &answer.warnings {
            warn(warning)?;
        }
        if self.json {
            return self.show_json(answer);
        }
        Ok(writeln!(stdout(), "{}", for_people(&answer.value))?)
    }

    /// Prints the response's JSON, whether or not that was asked for.
    pub fn show_json<T>(&self, answer: &Received<T>) -> Result<(), Failure> {
        let json: Value = serde_json::from_str(&answer.json)?;
        Ok(writeln!(stdout(), "{json:#}")?)
    }

    /// For a call whose answer has no body.
    pub fn done(&self, message: String) -> Result<(), Failure> {
        self.show(&Received::made_of(Empty {}, Vec::new())?, |_| message)
    }
}

/// Prints one warning to standard error.
pub fn warn(warning: &Warning) -> io::Result<()> {
    let message = printable(&warning.message);
    let code = printable(warning.code.name());
    let (label, style) = match warning.severity {
        Severity::Critical => ("warning: critical:", BAD),
        Severity::Warning => ("warning:", WARNING),
        Severity::Info => ("info:", NOTABLE),
    };
    let label = paint(&stderr(), style, label);
    writeln!(stderr(), "{label} {message} ({code})")
}

/// Drops control characters, so that no response can drive the terminal.
pub fn printable(text: &str) -> String {
    text.chars().filter(|c| !c.is_control()).collect()
}

/// Like `printable`, for text of several lines. The last has no line ending.
pub fn printable_lines(text: &str) -> String {
    let lines: Vec<_> = text.lines().map(printable).collect();
    lines.join("\n")
}
