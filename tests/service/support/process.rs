//! Running the real binary.

use std::io::{BufRead, BufReader};
use std::ops::Deref;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex};

use rustix::process::{Pid, Resource, Rlimit, Signal, kill_process, prlimit};

use super::*;

/// The binary under test. `POLICY_KEYS_TEST_BINARY` names another, to see that a test fails on it.
pub fn binary() -> PathBuf {
    let other = std::env::var_os("POLICY_KEYS_TEST_BINARY");
    other
        .unwrap_or(env!("CARGO_BIN_EXE_policy-keys").into())
        .into()
}

/// The real binary, set up for a database and with nothing else in its environment.
pub fn command(database: &Database) -> Command {
    command_of(&binary(), database)
}

pub fn command_of(program: &Path, database: &Database) -> Command {
    let mut command = Command::new(program);
    command
        .env_clear()
        .current_dir(database.scratch.path())
        .stdin(Stdio::null());
    command.envs([
        ("POLICY_KEYS_SEALING_KEY", SEALING_KEY),
        ("POLICY_KEYS_MASTER_KEY", MASTER_KEY),
        ("POLICY_KEYS_LISTEN", "127.0.0.1:0"),
    ]);
    command.envs(
        database
            .url
            .iter()
            .map(|url| ("POLICY_KEYS_DATABASE_URL", url)),
    );
    command
}

#[must_use]
pub struct Ran {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

pub fn run(command: &mut Command) -> Ran {
    let child = command
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    // A start that should have been refused would otherwise hang the test.
    let pid = Pid::from_child(&child);
    let (done, is_done) = std::sync::mpsc::channel::<()>();
    std::thread::spawn(move || {
        if is_done.recv_timeout(HUNG) == Err(std::sync::mpsc::RecvTimeoutError::Timeout) {
            kill_process(pid, Signal::KILL).ok();
        }
    });
    let output = child.wait_with_output().unwrap();
    drop(done);
    Ran {
        code: output.status.code(),
        stdout: String::from_utf8(output.stdout).unwrap(),
        stderr: String::from_utf8(output.stderr).unwrap(),
    }
}

impl Ran {
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, Some(0), "{}", self.stderr);
        self.stdout.trim_end().to_owned()
    }

    #[track_caller]
    pub fn fails(self, cause: &str) -> String {
        assert!(
            self.code.is_some_and(|code| code != 0 && code != 101),
            "{:?}: {}",
            self.code,
            self.stderr
        );
        assert!(
            self.stderr.contains(cause),
            "{:?} does not name {cause:?}",
            self.stderr
        );
        self.stderr
    }
}

/// A running server, killed on drop.
pub struct Process {
    api: Api,
    child: Child,
    output: Arc<Mutex<String>>,
}

impl Process {
    pub async fn on(database: &Database) -> Self {
        Self::start(&mut command(database)).await
    }

    pub async fn start(command: &mut Command) -> Self {
        let (reader, writer) = std::io::pipe().unwrap();
        let child = command
            .stdout(writer.try_clone().unwrap())
            .stderr(writer)
            .spawn()
            .unwrap();
        let mut process = Self {
            api: Api::new(""),
            child,
            output: Arc::default(),
        };
        let output = process.output.clone();
        std::thread::spawn(move || {
            BufReader::new(reader)
                .lines()
                .for_each(|line| output.lock().unwrap().push_str(&(line.unwrap() + "\n")))
        });
        eventually("the server listens", async || {
            assert!(
                !process.output().contains("error: "),
                "{}",
                process.output()
            );
            !process.logged("listening").is_empty()
        })
        .await;
        process.api.url = format!(
            "http://{}",
            process.logged("listening")[0]["address"]
                .text()
                .replace("0.0.0.0", "127.0.0.1")
                .replace("[::]", "127.0.0.1")
        );
        process
    }

    /// Standard output and the log.
    pub fn output(&self) -> String {
        self.output.lock().unwrap().clone()
    }

    /// The first line that holds `text`. Lines come through a pipe, so one can arrive after its
    /// request's answer.
    pub async fn wait_for_log(&self, text: &str) -> Value {
        let find = || {
            self.output()
                .lines()
                .find(|line| line.contains(text))
                .map(str::to_owned)
        };
        eventually(&format!("{text:?} is logged"), async || find().is_some()).await;
        serde_json::from_str(&find().unwrap()).unwrap()
    }

    pub fn logged(&self, message: &str) -> Vec<Value> {
        self.output()
            .lines()
            .filter_map(|line| serde_json::from_str::<Value>(line).ok())
            .filter(|line| line["message"] == message)
            .collect()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn limit_open_files(&self, most: u64) {
        let limit = Rlimit {
            current: Some(most),
            maximum: Some(most),
        };
        prlimit(Some(Pid::from_child(&self.child)), Resource::Nofile, limit).unwrap();
    }

    /// Sends SIGTERM, and gives the whole output of a clean stop.
    pub async fn stop(self) -> String {
        self.signal(Signal::TERM);
        self.wait_for_clean_stop().await
    }

    pub async fn wait_for_clean_stop(mut self) -> String {
        eventually("the server exits", async || {
            self.child.try_wait().unwrap().is_some()
        })
        .await;
        assert_eq!(
            self.child.wait().as_ref().map(ExitStatus::code).unwrap(),
            Some(0),
            "{}",
            self.output()
        );
        eventually("the log ends", async || !self.logged("stopped").is_empty()).await;
        self.output()
    }
}

impl Deref for Process {
    type Target = Api;

    fn deref(&self) -> &Api {
        &self.api
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
        if std::thread::panicking() {
            let output = self.output();
            let lines: Vec<_> = output.lines().collect();
            eprintln!(
                "The log of {} ends with:\n{}",
                self.api.url,
                lines[lines.len().saturating_sub(15)..].join("\n")
            );
        }
    }
}
