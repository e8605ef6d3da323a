//! The data directory, and writing files so that they are private and appear whole.

use std::fs::{self, DirBuilder, File, OpenOptions, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use zeroize::Zeroizing;

use super::Database;
use super::error::{Result, StoreError};
use crate::crypto::random;
use crate::crypto::seal::SealKey;
use crate::encoding::text;

const DATABASE: &str = "policy-keys.db";
const SEALING_KEY: &str = "sealing.key";
const SERVER_URL: &str = "server.url";

/// The directory that holds SQLite's files, and what commands need to find the server.
#[derive(Clone)]
pub struct DataDir(PathBuf);

impl DataDir {
    pub fn new(path: PathBuf) -> Self {
        Self(path)
    }

    /// A directory that cannot be entered may well have one, and opening it then names the cause.
    pub fn has_database(&self) -> bool {
        self.0.join(DATABASE).try_exists().unwrap_or(true)
    }

    /// Creates the directory and the database file if need be, both for the owner alone.
    pub fn database(&self) -> Result<Database> {
        self.prepare().map_err(StoreError::at(&self.0))?;
        let file = std::path::absolute(self.0.join(DATABASE)).map_err(StoreError::at(&self.0))?;
        // SQLite gives its log files the mode of this one.
        if !file.exists() {
            OpenOptions::new()
                .append(true)
                .create(true)
                .mode(0o600)
                .open(&file)
                .map_err(StoreError::at(&file))?;
        }
        Ok(Database::sqlite(&file))
    }

    /// Held while a process sets the database up, so that only one makes a sealing key.
    pub fn lock(&self) -> Option<File> {
        File::open(&self.0)
            .ok()
            .filter(|directory| directory.lock().is_ok())
    }

    /// What the sealing key's file holds, which may be a wrapped key.
    pub fn sealing_key_text(&self) -> Result<Option<Zeroizing<String>>> {
        let path = self.0.join(SEALING_KEY);
        let bytes = match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            read => Zeroizing::new(read.map_err(StoreError::at(&path))?),
        };
        Ok(Some(text::decode_ascii_parts(&bytes).into_owned().into()))
    }

    /// The key that a first start generated, if there is one.
    pub fn sealing_key(&self) -> Result<Option<SealKey>> {
        let Some(text) = self.sealing_key_text()? else {
            return Ok(None);
        };
        let malformed = || {
            StoreError::at(&self.0.join(SEALING_KEY))(io::Error::other(
                "the sealing key must be 32 bytes in base64 or hex",
            ))
        };
        SealKey::parse(&text).map(Some).ok_or_else(malformed)
    }

    /// The key reaches the disk before anything is sealed with it.
    pub fn generate_sealing_key(&self) -> Result<SealKey> {
        let path = self.0.join(SEALING_KEY);
        let file = NewFile::create(&path)?;
        writeln!(file.handle(), "{}", *SealKey::generate().to_base64())
            .map_err(StoreError::at(&path))?;
        file.keep_existing()?;
        tracing::info!(
            path = %path.display(),
            "generated a sealing key; keep a copy, for the data cannot be opened without it"
        );
        self.sealing_key()?
            .ok_or(StoreError::MissingSealingKey("its file vanished"))
    }

    /// Where the server that runs on this directory can be reached.
    pub fn server_url(&self) -> Option<String> {
        fs::read_to_string(self.0.join(SERVER_URL)).ok()
    }

    /// Tells commands where the server is, until `clear_server_url`.
    pub fn set_server_url(&self, url: &str) -> Result<()> {
        let path = self.0.join(SERVER_URL);
        let file = NewFile::create(&path)?;
        file.handle()
            .write_all(url.as_bytes())
            .map_err(StoreError::at(&path))?;
        file.replace()
    }

    pub fn clear_server_url(&self) {
        fs::remove_file(self.0.join(SERVER_URL)).ok();
    }

    fn prepare(&self) -> io::Result<()> {
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&self.0)?;
        if fs::metadata(&self.0)?.permissions().mode() & 0o077 == 0 {
            return Ok(());
        }
        // A directory that is shared with other things, such as /tmp, is not ours to close.
        let is_ours = |entry: &fs::DirEntry| {
            [DATABASE, SEALING_KEY, SERVER_URL]
                .iter()
                .any(|name| entry.file_name().to_string_lossy().starts_with(name))
        };
        let holds_only_ours = fs::read_dir(&self.0)?
            .flatten()
            .all(|entry| is_ours(&entry));
        if !holds_only_ours || fs::set_permissions(&self.0, Permissions::from_mode(0o700)).is_err()
        {
            tracing::warn!(
                path = %self.0.display(),
                "other users can enter the data directory; give it mode 0700"
            );
        }
        Ok(())
    }
}

/// A file that is written under a temporary name, and removed if it is never finished.
pub struct NewFile {
    file: File,
    temporary: PathBuf,
    path: PathBuf,
}

impl NewFile {
    pub fn create(path: &Path) -> Result<Self> {
        let temporary = path.with_added_extension(format!("{}.partial", random::id()));
        let file = OpenOptions::new()
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(&temporary)
            .map_err(StoreError::at(path))?;
        Ok(Self {
            file,
            temporary,
            path: path.to_owned(),
        })
    }

    pub fn handle(&self) -> &File {
        &self.file
    }

    pub fn replace(self) -> Result<()> {
        self.finish(|from, to| fs::rename(from, to))
    }

    /// If two processes race, the first file stays.
    pub fn keep_existing(self) -> Result<()> {
        self.finish(|from, to| match fs::hard_link(from, to) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
            linked => linked,
        })
    }

    fn finish(self, place: impl FnOnce(&Path, &Path) -> io::Result<()>) -> Result<()> {
        let directory = self
            .path
            .parent()
            .filter(|parent| !parent.as_os_str().is_empty())
            .unwrap_or(Path::new("."));
        let placed = self
            .file
            .sync_all()
            .and_then(|()| place(&self.temporary, &self.path));
        placed
            .and_then(|()| File::open(directory)?.sync_all())
            .map_err(StoreError::at(&self.path))
    }
}

impl Drop for NewFile {
    fn drop(&mut self) {
        fs::remove_file(&self.temporary).ok();
    }
}
