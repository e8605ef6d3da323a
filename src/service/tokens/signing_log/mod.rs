//! The signing log: one line for each token, written before its caller gets it.
//!
//! A write can block for good, as on a full pipe. So one thread of its own makes them all, and
//! callers wait for it with a time limit. It takes all that is waiting in one write.

mod file;
mod line;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use std::{io, iter, thread};

use crossbeam_channel::{Receiver, Sender};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tokio::task::yield_now;
use tokio::time::timeout;

use self::file::LogFile;
pub use self::line::Context;
use crate::error::{Code, Error, Result};
use crate::service::pool::Priority;

/// It leaves time to answer within five seconds.
const WRITE_TIMEOUT: Duration = Duration::from_millis(4500);
/// Bounds the memory that lines take while the log is stuck.
const MAX_WAITING_BYTES: u32 = 32 << 20;

/// The way to the thread that writes. The thread ends when this is dropped.
pub struct SigningLog {
    queue: Sender<Message>,
    room: Arc<Semaphore>,
}

enum Message {
    Lines(Waiting),
    Reopen,
}

struct Waiting {
    lines: Vec<u8>,
    written: oneshot::Sender<()>,
    _room: OwnedSemaphorePermit,
}

impl SigningLog {
    /// `-` is standard output.
    pub fn open(path: PathBuf) -> io::Result<Self> {
        let file = LogFile::open(path)?;
        let (queue, messages) = crossbeam_channel::unbounded();
        thread::Builder::new()
            .name("signing-log".to_owned())
            .spawn(move || keep_writing(file, &messages))?;
        Ok(Self {
            queue,
            room: Arc::new(Semaphore::new(MAX_WAITING_BYTES as usize)),
        })
    }

    /// Opens the file anew before the next line, for log rotation.
    pub fn reopen(&self) {
        self.queue.send(Message::Reopen).ok();
    }

    /// Has the lines written, while the caller goes on to sign.
    pub(super) async fn hand_over(&self, lines: Vec<u8>) -> Result<Receipt> {
        // The other requests that this thread has at hand go first, so that their lines follow
        // closely and share writes.
        yield_now().await;
        let size = u32::try_from(lines.len()).unwrap_or(u32::MAX);
        let room = self
            .room
            .clone()
            .try_acquire_many_owned(size.min(MAX_WAITING_BYTES));
        let (written, was_written) = oneshot::channel();
        let waiting = Waiting {
            lines,
            written,
            _room: room.map_err(|_| not_written())?,
        };
        self.queue
            .send(Message::Lines(waiting))
            .map_err(|_| not_written())?;
        Ok(Receipt(was_written))
    }
}

/// For lines that were handed over.
pub(super) struct Receipt(oneshot::Receiver<()>);

impl Receipt {
    /// Ends once the operating system has the lines, so they outlive a crash of this process.
    pub(super) async fn written(self) -> Result<()> {
        let outcome = timeout(WRITE_TIMEOUT, self.0).await;
        outcome.ok().and_then(Result::ok).ok_or_else(not_written)
    }
}

fn not_written() -> Error {
    Code::Unavailable.because(
        "the signing log cannot be written, so no token is handed out; try another replica, or try \
         again later",
    )
}

fn keep_writing(mut file: LogFile, messages: &Receiver<Message>) {
    // Or each line would interrupt a request thread, and get a write of its own.
    Priority::Low.apply_to_this_thread();
    let mut bytes = Vec::new();
    for first in messages {
        let mut callers = Vec::new();
        for message in iter::once(first).chain(messages.try_iter()) {
            match message {
                Message::Reopen => file.reopen(),
                // Its caller gave up, so its tokens never left.
                Message::Lines(waiting) if waiting.written.is_closed() => {}
                Message::Lines(waiting) => {
                    bytes.extend_from_slice(&waiting.lines);
                    callers.push(waiting);
                }
            }
        }
        // After a failure, dropping the callers tells them so.
        if !bytes.is_empty() && file.append(&bytes) {
            for waiting in callers {
                waiting.written.send(()).ok();
            }
        }
        bytes.clear();
    }
}
