//! What clap's derived command line cannot say: which commands the shared flags apply to, and that a few
//! may stand before their command.

use std::ffi::OsString;

use clap::{Arg, Command};

/// Of the commands that take `--dry-run` and `--yes` from their group, those that use both.
const WITH_A_DRY_RUN: [&str; 15] = [
    "keyset create",
    "keyset update",
    "keyset delete",
    "keyset restore",
    "key generate",
    "key add-secret",
    "key upload",
    "key adopt",
    "key import-jwks",
    "key rotate",
    "key revoke",
    "key disable",
    "key enable",
    "key set-certificate",
    "key set-dates",
];
/// Those that use `--yes` alone.
const THAT_ONLY_ASK: [&str; 3] = [
    "access-key regenerate",
    "access-key delete",
    "trust-rule delete",
];
/// With the number of values that each takes.
const BEFORE_A_COMMAND: [(&str, usize); 4] = [
    ("--url", 1),
    ("--json", 0),
    ("--ca-cert", 1),
    ("--data-dir", 1),
];

/// The flags stay accepted, since scripts pass them to every command.
pub fn hide_flags_that_do_not_apply(command: Command) -> Command {
    command.mut_subcommands(|group| {
        if !group.has_subcommands() {
            return group;
        }
        let name = group.get_name().to_owned();
        let is_shared = |arg: &&Arg| ["dry_run", "yes"].contains(&arg.get_id().as_str());
        let shared = Vec::from_iter(group.get_arguments().filter(is_shared).cloned());
        // A command's own copy of a flag takes the place of its group's.
        let group = group.mut_subcommands(|leaf| {
            let words = format!("{name} {}", leaf.get_name());
            let applies = |arg: &Arg| {
                WITH_A_DRY_RUN.contains(&&*words)
                    || (arg.get_id() == "yes" && THAT_ONLY_ASK.contains(&&*words))
            };
            leaf.args(shared.iter().map(|arg| arg.clone().hide(!applies(arg))))
        });
        group.mut_args(|arg| {
            if is_shared(&&arg) {
                arg.hide(true)
            } else {
                arg
            }
        })
    })
}

/// Moves the flags that people type before a command to behind it.
pub fn with_flags_behind_the_command(
    mut command: &Command,
    mut arguments: Vec<OsString>,
) -> Vec<OsString> {
    let mut end_of_flags = 1;
    while let Some(word) = arguments.get(end_of_flags).and_then(|it| it.to_str()) {
        let name = word.split_once('=').map_or(word, |(name, _)| name);
        let Some((_, values)) = BEFORE_A_COMMAND.iter().find(|(flag, _)| *flag == name) else {
            break;
        };
        end_of_flags += if name == word { 1 + values } else { 1 };
    }
    let mut end_of_command = end_of_flags;
    while let Some(subcommand) = arguments
        .get(end_of_command)
        .and_then(|word| command.find_subcommand(word))
    {
        command = subcommand;
        end_of_command += 1;
    }
    if end_of_command > end_of_flags {
        arguments[1..end_of_command].rotate_left(end_of_flags - 1);
    }
    arguments
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;
    use crate::cli::Arguments;

    fn undescribed(command: &Command, words: &str) -> Vec<String> {
        let own = command
            .get_arguments()
            .filter(|arg| arg.get_help().is_none());
        let below = command
            .get_subcommands()
            .flat_map(|it| undescribed(it, &format!("{words} {}", it.get_name())));
        own.map(|arg| format!("{words}: {}", arg.get_id()))
            .chain(below)
            .collect()
    }

    #[test]
    fn help_describes_every_argument() {
        assert_eq!(undescribed(&Arguments::command(), ""), [""; 0]);
    }
}
