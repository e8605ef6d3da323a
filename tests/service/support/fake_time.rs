//! A clock for a real process, through Debian's libfaketime.

use std::process::Command;

use tempfile::TempDir;

pub struct FakeClock(TempDir);

impl FakeClock {
    pub fn new(offset_seconds: i64) -> Self {
        let clock = Self(TempDir::new().unwrap());
        clock.set(offset_seconds);
        clock
    }

    /// It applies at once, in processes that are running too.
    pub fn set(&self, offset_seconds: i64) {
        let next = self.0.path().join("next");
        std::fs::write(&next, format!("{offset_seconds:+}\n")).unwrap();
        std::fs::rename(next, self.0.path().join("offset")).unwrap();
    }

    pub fn apply_to(&self, mut command: Command) -> Command {
        let architecture = std::env::consts::ARCH;
        let library = format!("/usr/lib/{architecture}-linux-gnu/faketime/libfaketimeMT.so.1");
        assert!(std::path::Path::new(&library).exists(), "install faketime");
        command.env("LD_PRELOAD", library);
        command.env("FAKETIME_TIMESTAMP_FILE", self.0.path().join("offset"));
        command.envs([
            ("FAKETIME_NO_CACHE", "1"),
            ("FAKETIME_DONT_FAKE_MONOTONIC", "1"),
        ]);
        command
    }
}
