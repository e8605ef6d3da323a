//! The command line.

mod admin;
mod environment;
mod examples;
mod health;
mod listen;
mod logging;
mod maintenance;
mod provider;
mod remote;
mod secrets;
mod serve;
mod storage;
mod terminal;
mod usage;
mod wording;

use std::io::Write;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use tracing_subscriber::fmt::MakeWriter;

use self::wording::Wording;
use crate::error::may_be_a_key;
use crate::log_output::{self, LogOutput};

/// Whatever stops a command. Its text is printed, so it never holds a secret.
type Failure = Box<dyn std::error::Error + Send + Sync>;

/// Keeps token-signing keys, publishes their JWKS and signs tokens.
///
/// Without a command it runs the service.
#[derive(Parser)]
#[command(name = "policy-keys", version, args_conflicts_with_subcommands = true)]
struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    serve: serve::Serve,
}

#[derive(Subcommand)]
enum Command {
    /// Run the service
    Serve(serve::Serve),
    #[command(flatten)]
    Admin(admin::Command),
    #[command(flatten)]
    Maintenance(maintenance::Command),
    /// Look after keys in an HSM or KMS
    #[command(subcommand)]
    Provider(provider::Command),
    /// Ask the server on this machine whether it is ready; exits with 1 if it is not
    Health(health::Health),
    /// Print a completion script for a shell
    Completions {
        /// The shell that is to read it
        shell: clap_complete::Shell,
    },
}

/// Runs the `policy-keys` command with this process's arguments.
pub fn run() -> ExitCode {
    let (arguments, wording) = parse_arguments();
    forbid_core_dumps();
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .thread_name("background")
        .enable_all()
        .build();
    let command = arguments.command.unwrap_or(Command::Serve(arguments.serve));
    let result = runtime
        .map_err(Failure::from)
        .and_then(|runtime| runtime.block_on(execute(command)));
    result.unwrap_or_else(|failure| {
        if let Some(usage) = failure.downcast_ref::<clap::Error>() {
            usage.exit();
        }
        match failure.downcast_ref::<remote::client::Refusal>() {
            Some(refusal) => print_failure(&wording.translate(&refusal.to_string()).into()),
            None => print_failure(&failure),
        }
        ExitCode::FAILURE
    })
}

fn parse_arguments() -> (Arguments, Wording) {
    let command = environment::without_empty_variables(Arguments::command());
    let mut command = examples::add_to(usage::hide_flags_that_do_not_apply(command));
    let arguments = usage::with_flags_behind_the_command(&command, std::env::args_os().collect());
    let parsed = command.try_get_matches_from_mut(arguments);
    let read = |matches| {
        Ok((
            Arguments::from_arg_matches(&matches)?,
            Wording::of(&command, &matches),
        ))
    };
    parsed
        .and_then(read)
        .unwrap_or_else(|error| exit_for(&error))
}

/// Prints help or a usage error.
fn exit_for(error: &clap::Error) -> ! {
    let arguments: Vec<_> = std::env::args_os()
        .skip(1)
        .map(|argument| argument.to_string_lossy().into_owned())
        .collect();
    // clap quotes a stray argument, which may be a key or a URL with a password.
    let message = error.render().to_string();
    let secrets = arguments
        .iter()
        .filter(|argument| may_be_a_key(argument) || argument.contains('@'));
    let discreet = secrets.fold(message.clone(), |message, secret| {
        message.replace(secret, "(not shown)")
    });
    if discreet == message {
        error.print().ok();
    } else {
        write!(std::io::stderr(), "{discreet}").ok();
    }
    // For these two commands, clap's 2 would mean something else.
    let commands = Arguments::command();
    let mut words = arguments.iter().map(String::as_str);
    let command = words.find(|word| commands.find_subcommand(word).is_some());
    std::process::exit(match command {
        Some("status") if error.use_stderr() => admin::STATUS_UNKNOWN.into(),
        Some("apply") if error.use_stderr() => 1,
        _ => error.exit_code(),
    })
}

fn print_failure(failure: &Failure) {
    // A reader such as `head` that has seen enough is no fault.
    if failure
        .downcast_ref::<std::io::Error>()
        .is_none_or(|error| error.kind() != std::io::ErrorKind::BrokenPipe)
    {
        let label = terminal::paint(&std::io::stderr(), terminal::BAD, "error:");
        writeln!(std::io::stderr(), "{label} {failure}").ok();
    }
}

async fn execute(command: Command) -> Result<ExitCode, Failure> {
    match command {
        Command::Serve(serve) => {
            let output = LogOutput::start()?;
            start_logging(serve.log_level, move || output);
            let stopped = serve.run().await;
            log_output::finish();
            stopped?;
        }
        Command::Admin(command) => {
            for name in unknown_variables() {
                writeln!(
                    std::io::stderr(),
                    "warning: no setting has the variable {name}"
                )?;
            }
            return command.run().await;
        }
        Command::Health(health) => health.run().await?,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "policy-keys", &mut script);
            std::io::stdout().write_all(&script)?;
        }
        Command::Provider(command) => {
            start_logging(tracing::Level::WARN, std::io::stderr);
            command.run().await?;
        }
        Command::Maintenance(command) => {
            start_logging(tracing::Level::WARN, std::io::stderr);
            command.run().await?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn start_logging(
    level: tracing::Level,
    output: impl for<'a> MakeWriter<'a> + Send + Sync + 'static,
) {
    logging::start(level, output);
    for variable in unknown_variables() {
        tracing::warn!(
            variable,
            "no setting has this variable, so it has no effect"
        );
    }
}

fn unknown_variables() -> Vec<String> {
    environment::unknown_variables(&Arguments::command(), &secrets::VARIABLES)
}

/// A core file would hold every key, unsealed.
fn forbid_core_dumps() {
    use rustix::process::{Resource, Rlimit, setrlimit};
    setrlimit(
        Resource::Core,
        Rlimit {
            current: Some(0),
            maximum: Some(0),
        },
    )
    .ok();
}
