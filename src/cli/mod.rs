//! The command line.

mod logging;
mod maintenance;
mod secrets;
mod serve;
mod storage;

use std::io::Write;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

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
    Maintenance(maintenance::Command),
}

/// Runs the `policy-keys` command with this process's arguments.
pub fn run() -> ExitCode {
    let arguments = Arguments::parse();
    forbid_core_dumps();
    let runtime = tokio::runtime::Builder::new_multi_thread().thread_name("background").enable_all().build();
    let command = arguments.command.unwrap_or(Command::Serve(arguments.serve));
    match runtime.map_err(Failure::from).and_then(|runtime| runtime.block_on(execute(command))) {
        Ok(code) => code,
        Err(failure) => {
            writeln!(std::io::stderr(), "error: {failure}").ok();
            ExitCode::FAILURE
        }
    }
}

async fn execute(command: Command) -> Result<ExitCode, Failure> {
    match command {
        Command::Serve(serve) => serve.run().await?,
        Command::Maintenance(command) => command.run().await?,
    }
    Ok(ExitCode::SUCCESS)
}

/// A core file would hold every key, unsealed.
fn forbid_core_dumps() {
    use rustix::process::{Resource, Rlimit, setrlimit};
    setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) }).ok();
}
