//! The server's log on its way to standard error.
//!
//! A write to a pipe that nobody reads blocks for good. So one thread makes them all, and whoever logs
//! only adds a line to a buffer. When that is full, lines are dropped and counted.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;
use std::{mem, thread};

use parking_lot::{Condvar, Mutex, MutexGuard};

const MAX_WAITING_BYTES: usize = 1 << 20;
/// How long the end of the process waits for the last lines.
const LAST_WAIT: Duration = Duration::from_secs(1);
const RETRY_FULL_PIPE_AFTER: Duration = Duration::from_millis(2);

static BUFFER: Mutex<Buffer> = Mutex::new(Buffer {
    lines: Vec::new(),
    is_writing: false,
});
static HAS_CHANGED: Condvar = Condvar::new();
static DROPPED: AtomicU64 = AtomicU64::new(0);
/// Held during a write. A pipe takes a long one in pieces, and another must not come between them.
static STANDARD_ERROR: Mutex<()> = Mutex::new(());

struct Buffer {
    lines: Vec<u8>,
    /// Whether the thread has taken lines that it has not written yet.
    is_writing: bool,
}

/// Takes one whole line in each `write`, and never waits.
#[derive(Clone, Copy)]
pub struct LogOutput(());

impl LogOutput {
    /// Call it once.
    pub fn start() -> io::Result<Self> {
        // Not through `Stderr`, whose lock a blocked write would keep from everyone else.
        let file = standard_error()?;
        thread::Builder::new()
            .name("log".to_owned())
            .spawn(move || keep_writing(file))?;
        Ok(Self(()))
    }
}

impl Write for LogOutput {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut buffer = BUFFER.lock();
        if buffer.lines.len() + line.len() > MAX_WAITING_BYTES {
            DROPPED.fetch_add(1, Ordering::Relaxed);
        } else {
            buffer.lines.extend_from_slice(line);
            HAS_CHANGED.notify_all();
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// How many lines were not written.
pub fn dropped_lines() -> u64 {
    DROPPED.load(Ordering::Relaxed)
}

/// For the end of the process: waits a moment for the lines that are left.
pub fn finish() {
    let is_behind = |buffer: &mut Buffer| buffer.is_writing || !buffer.lines.is_empty();
    HAS_CHANGED.wait_while_for(&mut BUFFER.lock(), is_behind, LAST_WAIT);
}

/// Whether `file` leads to the same place as standard error. If so, write to it in a `turn`.
pub fn is_standard_error(file: &File) -> bool {
    let identity = |file: &File| file.metadata().ok().map(|it| (it.dev(), it.ino()));
    standard_error().is_ok_and(|ours| identity(&ours) == identity(file))
}

/// Keeps the log from writing until the result is dropped.
pub fn turn() -> MutexGuard<'static, ()> {
    STANDARD_ERROR.lock()
}

/// Like `Write::write`, but it writes at least one byte or fails.
pub fn write_some(mut file: &File, bytes: &[u8]) -> io::Result<usize> {
    loop {
        match file.write(bytes) {
            Ok(0) => return Err(ErrorKind::WriteZero.into()),
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            // Whoever shares the pipe with us may have made it non-blocking.
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                thread::sleep(RETRY_FULL_PIPE_AFTER)
            }
            outcome => return outcome,
        }
    }
}

fn standard_error() -> io::Result<File> {
    Ok(io::stderr().as_fd().try_clone_to_owned()?.into())
}

fn keep_writing(file: File) {
    loop {
        let mut buffer = BUFFER.lock();
        buffer.is_writing = false;
        HAS_CHANGED.notify_all();
        HAS_CHANGED.wait_while(&mut buffer, |buffer| buffer.lines.is_empty());
        buffer.is_writing = true;
        let lines = mem::take(&mut buffer.lines);
        drop(buffer);

        // One at a time, so that the signing log waits for one line and not for all.
        for mut line in lines.split_inclusive(|byte| *byte == b'\n') {
            let turn = turn();
            while !line.is_empty() {
                // A log that cannot be written, as on a full disk, must not stop the service.
                let Ok(count) = write_some(&file, line) else {
                    DROPPED.fetch_add(1, Ordering::Relaxed);
                    break;
                };
                line = &line[count..];
            }
            MutexGuard::unlock_fair(turn);
        }
    }
}
