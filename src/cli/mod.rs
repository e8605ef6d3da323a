//! The command line.

mod admin;
mod environment;
mod listen;
mod logging;
mod maintenance;
mod provider;
mod secrets;
mod serve;
mod storage;

use std::io::Write;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::error::may_be_a_key;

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
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

/// Runs the `policy-keys` command with this process's arguments.
pub fn run() -> ExitCode {
    let arguments = parse_arguments();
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
        print_failure(&failure);
        ExitCode::FAILURE
    })
}

fn parse_arguments() -> Arguments {
    let matches = environment::without_empty_variables(Arguments::command()).try_get_matches();
    matches
        .and_then(|matches| Arguments::from_arg_matches(&matches))
        .unwrap_or_else(|error| {
            // clap quotes a stray argument, which may be a key or a URL with a password.
            let message = error.render().to_string();
            let arguments = std::env::args_os()
                .skip(1)
                .map(|argument| argument.to_string_lossy().into_owned());
            let secrets =
                arguments.filter(|argument| may_be_a_key(argument) || argument.contains('@'));
            let discreet = secrets.fold(message.clone(), |message, secret| {
                message.replace(&secret, "(not shown)")
            });
            if discreet == message {
                error.exit()
            }
            write!(std::io::stderr(), "{discreet}").ok();
            std::process::exit(error.exit_code())
        })
}

fn print_failure(failure: &Failure) {
    // A reader such as `head` that has seen enough is no fault.
    if failure
        .downcast_ref::<std::io::Error>()
        .is_none_or(|error| error.kind() != std::io::ErrorKind::BrokenPipe)
    {
        writeln!(std::io::stderr(), "error: {failure}").ok();
    }
}

async fn execute(command: Command) -> Result<ExitCode, Failure> {
    match command {
        Command::Serve(serve) => {
            start_logging(serve.log_level);
            serve.run().await?;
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
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "policy-keys", &mut script);
            std::io::stdout().write_all(&script)?;
        }
        Command::Provider(command) => {
            start_logging(tracing::Level::WARN);
            command.run().await?;
        }
        Command::Maintenance(command) => {
            start_logging(tracing::Level::WARN);
            command.run().await?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn start_logging(level: tracing::Level) {
    logging::start(level);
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
