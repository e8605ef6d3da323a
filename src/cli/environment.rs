//! Settings as deployment tools really write them: empty, with a line break, or misspelt.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use clap::builder::{BoolishValueParser, OsStringValueParser, TypedValueParser};
use clap::{Arg, Command};

use crate::error::quoted;

const PREFIX: &str = "POLICY_KEYS_";
pub const DRY_RUN: &str = "POLICY_KEYS_DRY_RUN";

/// A parser that is given its value without the white space around it.
#[derive(Clone)]
pub struct Trimmed<P>(pub P);

impl<P: TypedValueParser> TypedValueParser for Trimmed<P> {
    type Value = P::Value;

    fn parse_ref(
        &self,
        command: &Command,
        arg: Option<&Arg>,
        value: &OsStr,
    ) -> Result<P::Value, clap::Error> {
        self.0.parse_ref(command, arg, trim(value))
    }
}

/// A parser for a path.
pub fn path() -> impl TypedValueParser<Value = PathBuf> {
    OsStringValueParser::new().map(|value| trimmed_path(&value))
}

/// A path is trimmed unless it exists as it is, since data may have been stored under that name.
pub fn trimmed_path(value: &OsStr) -> PathBuf {
    if Path::new(value).exists() {
        value.into()
    } else {
        trim(value).into()
    }
}

/// Templates write an unset value as an empty one. An empty database URL stays as it is, to be
/// refused: falling back to a new SQLite file would publish other keys under the same issuer.
pub fn without_empty_variables(command: Command) -> Command {
    let counts_as_unset = |name: &OsStr| {
        let is_empty = std::env::var_os(name).is_some_and(|value| trim(&value).is_empty());
        is_empty && !name.to_string_lossy().contains("DATABASE_URL")
    };
    let unset = |arg: Arg| {
        if arg.get_env().is_some_and(counts_as_unset) {
            arg.env(None)
        } else {
            arg
        }
    };
    command
        .mut_args(unset)
        .mut_subcommands(without_empty_variables)
}

/// For a command that changes something and has no dry run. Whoever has set the variable counts on
/// nothing being changed.
pub fn refuse_a_dry_run() -> Result<(), String> {
    let value = std::env::var_os(DRY_RUN).unwrap_or_default();
    let value = trim(&value);
    let parsed = BoolishValueParser::new().parse_ref(&Command::default(), None, value);
    if value.is_empty() || matches!(parsed, Ok(false)) {
        return Ok(());
    }
    Err(format!(
        "{DRY_RUN} is set, and this command has no dry run; nothing was changed"
    ))
}

/// The variables that look like ours and are neither a flag's nor one of `secrets`, each in quotes.
pub fn unknown_variables(command: &Command, secrets: &[&str]) -> Vec<String> {
    let mut known = BTreeSet::new();
    add_variables_of(command, &mut known);
    for secret in secrets {
        known.extend([secret.into(), format!("{secret}_FILE").into()]);
    }
    let mut unknown = Vec::new();
    for (name, value) in std::env::vars_os() {
        let text = name.to_string_lossy();
        if text.to_ascii_uppercase().starts_with(PREFIX)
            && !known.contains(&name)
            && !is_from_kubernetes(&text, &value)
        {
            unknown.push(quoted(&text));
        }
    }
    unknown.sort();
    unknown
}

fn add_variables_of(command: &Command, known: &mut BTreeSet<OsString>) {
    known.extend(
        command
            .get_arguments()
            .filter_map(Arg::get_env)
            .map(OsStr::to_owned),
    );
    for subcommand in command.get_subcommands() {
        add_variables_of(subcommand, known);
    }
}

/// Kubernetes tells each pod of every service, and one is likely to be named `policy-keys`.
fn is_from_kubernetes(name: &str, value: &OsStr) -> bool {
    let is_about_a_port = || {
        let Some((_, rest)) = name.split_once("_PORT_") else {
            return false;
        };
        rest.starts_with(|c: char| c.is_ascii_digit())
    };
    name.ends_with("_SERVICE_HOST")
        || name.contains("_SERVICE_PORT")
        || is_about_a_port()
        || (name.ends_with("_PORT") && value.as_bytes().starts_with(b"tcp://"))
}

fn trim(value: &OsStr) -> &OsStr {
    match value.to_str() {
        Some(text) => text.trim().as_ref(),
        None => OsStr::from_bytes(value.as_bytes().trim_ascii()),
    }
}
