//! The file, pipe or terminal that the signing log goes to.

use std::fs::{File, OpenOptions, Permissions};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use crate::log_output;
use crate::log_throttle::LogThrottle;

const STANDARD_OUTPUT: &str = "-";
const OWNER_ONLY: u32 = 0o600;

pub struct LogFile {
    path: PathBuf,
    file: File,
    is_shared_with_the_log: bool,
    /// Whether its last line was cut short, so that the next must begin with a line break.
    is_in_mid_line: bool,
    failure: LogThrottle,
}

impl LogFile {
    /// Creates it, or appends to it.
    pub fn open(path: PathBuf) -> io::Result<Self> {
        let mut is_in_mid_line = false;
        let file = if path == Path::new(STANDARD_OUTPUT) {
            io::stdout().as_fd().try_clone_to_owned()?.into()
        } else {
            let mut options = OpenOptions::new();
            let file = options
                .append(true)
                .create(true)
                .mode(OWNER_ONLY)
                .open(&path)?;
            let metadata = file.metadata()?;
            if metadata.is_file() {
                // One that belongs to another user keeps the mode that they chose.
                file.set_permissions(Permissions::from_mode(OWNER_ONLY))
                    .ok();
                is_in_mid_line = metadata.len() > 0 && !ends_a_line(&path, metadata.len());
            }
            file
        };
        Ok(Self {
            path,
            is_shared_with_the_log: log_output::is_standard_error(&file),
            file,
            is_in_mid_line,
            failure: LogThrottle::once(),
        })
    }

    /// If the path cannot be opened, the file that is open stays in use.
    pub fn reopen(&mut self) {
        if self.path == Path::new(STANDARD_OUTPUT) {
            return;
        }
        match Self::open(self.path.clone()) {
            Ok(reopened) => {
                *self = reopened;
                tracing::info!("reopened the signing log");
            }
            Err(error) => tracing::error!(
                %error,
                "cannot reopen the signing log; going on with the file that is open"
            ),
        }
    }

    /// Says whether all of `lines` was written. Only the start and the end of a failure are logged.
    pub fn append(&mut self, lines: &[u8]) -> bool {
        let turn = self.is_shared_with_the_log.then(log_output::turn);
        let written = self.end_the_line().and_then(|()| self.write_all(lines));
        drop(turn);
        match &written {
            Err(error) if self.failure.admit().is_some() => {
                tracing::error!(%error, "cannot write the signing log, so nothing is signed");
            }
            Ok(()) if self.failure.reset() => {
                tracing::info!("the signing log can be written again")
            }
            Ok(()) | Err(_) => {}
        }
        written.is_ok()
    }

    fn end_the_line(&mut self) -> io::Result<()> {
        // Log rotation may have emptied the file since.
        let is_emptied = |file: &File| {
            file.metadata()
                .is_ok_and(|it| it.is_file() && it.len() == 0)
        };
        if self.is_in_mid_line && !is_emptied(&self.file) {
            self.write_all(b"\n")?;
        }
        Ok(())
    }

    /// Unlike `Write::write_all`, it keeps track of where a failure left off.
    fn write_all(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            let count = log_output::write_some(&self.file, bytes)?;
            self.is_in_mid_line = bytes[count - 1] != b'\n';
            bytes = &bytes[count..];
        }
        Ok(())
    }
}

/// False if that cannot be found out, since an empty line does less harm than a spoilt one.
fn ends_a_line(path: &Path, length: u64) -> bool {
    let mut last = [0];
    let read = File::open(path).and_then(|file| file.read_exact_at(&mut last, length - 1));
    read.is_ok() && last == *b"\n"
}
