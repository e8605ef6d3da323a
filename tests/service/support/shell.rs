//! Typing commands beside a running server.

use std::process::Command;
use std::sync::Arc;

use super::*;

/// A running server, and commands typed beside its data dir.
pub struct Shell {
    pub database: Arc<Database>,
    pub server: Process,
}

impl Shell {
    pub async fn new() -> Self {
        let database = Database::sqlite();
        Self {
            server: Process::on(&database).await,
            database,
        }
    }

    pub fn command(&self, line: &str) -> Command {
        let mut command = command(&self.database);
        command.args(line.split(' '));
        command
    }

    pub fn piping(&self, input: &str, line: &str) -> Command {
        std::fs::write(self.database.path("input"), input).unwrap();
        let mut command = self.command(line);
        command.stdin(std::fs::File::open(self.database.path("input")).unwrap());
        command
    }

    #[track_caller]
    pub fn ok(&self, line: &str) -> String {
        run(&mut self.command(line)).ok()
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.ok(&format!("{line} --json"))).unwrap()
    }
}
