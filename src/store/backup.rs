//! Backup files, which either engine writes and reads.
//!
//! A header line holds a key made for this file, wrapped by the sealing key. Each further line is one
//! entry, sealed under that key with its line number. The last says `End`, so a cut file is noticed.

use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::path::{Path, PathBuf};

use futures_util::TryStreamExt;
use serde::{Deserialize, Serialize};
use sqlx::Row as _;
use zeroize::Zeroizing;

use super::connection::Begin;
use super::data_dir::NewFile;
use super::data_key::{DataKey, WrappedKey};
use super::error::{Result, StoreError};
use super::record::Row;
use super::write::append_revision;
use super::{AuditRow, Store, audit};
use crate::crypto::seal::SealKey;
use crate::encoding::{base64, json};

const MAGIC: &str = "policy-keys-backup";
const VERSION: &str = "1";

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Entry {
    Record {
        kind: String,
        name: String,
        content: Zeroizing<String>,
    },
    Damaged {
        kind: String,
        name: String,
        sealed: String,
    },
    Audit {
        revision: i64,
        ordinal: i64,
        event: AuditRow,
    },
    End,
}

#[derive(Default)]
pub struct Summary {
    pub records: u64,
    pub events: u64,
    /// Carried over as they are.
    pub damaged: Vec<String>,
}

impl Store {
    /// Writes one moment of the database. The file appears whole or not at all.
    pub async fn back_up(&self, path: &Path) -> Result<Summary> {
        if path
            .metadata()
            .is_ok_and(|existing| !existing.is_file() || existing.len() > 0)
            && !is_backup(path)
        {
            return Err(StoreError::BadBackup(
                "would overwrite something that is not a backup; choose another file name",
            ));
        }
        let mut transaction = self.reader.begin(&self.database, Begin::Read).await?;
        let connection = &mut transaction.connection;
        let data_key = WrappedKey::read(connection)
            .await?
            .ok_or(StoreError::Empty)?
            .open(&self.sealing_key)?;
        let file = NewFile::create(path)?;
        let mut backup = BackupWriter::new(file.handle(), path, &self.sealing_key)?;

        let mut rows =
            sqlx::query("SELECT kind, name, sealed FROM records").fetch(&mut *connection);
        while let Some(row) = rows.try_next().await? {
            let row = Row::read(&row);
            let opened = data_key.key.open(&row.identity(), &row.sealed);
            let Row { kind, name, sealed } = row;
            match opened {
                Some(deleted) if deleted.is_empty() => {}
                Some(content) => backup.write(&Entry::Record {
                    kind,
                    name,
                    content: Zeroizing::new(base64::standard(content)),
                })?,
                None => backup.write(&Entry::Damaged {
                    kind,
                    name,
                    sealed: base64::standard(sealed),
                })?,
            }
        }
        drop(rows);
        let mut rows = sqlx::query("SELECT * FROM audit").fetch(connection);
        while let Some(row) = rows.try_next().await? {
            backup.write(&Entry::Audit {
                revision: row.try_get("revision")?,
                ordinal: row.try_get("ordinal")?,
                event: AuditRow::read(&row)?,
            })?;
        }
        drop(rows);
        transaction.roll_back().await;
        let summary = backup.finish()?;
        file.replace()?;
        Ok(summary)
    }

    /// Fills an empty database in one transaction, under a new data key.
    pub async fn restore(&self, path: &Path, event: AuditRow) -> Result<Summary> {
        let mut backup = BackupReader::open(path, &self.sealing_key)?;
        let mut transaction = self.writer.begin(&self.database, Begin::Write).await?;
        let connection = &mut transaction.connection;
        if WrappedKey::read(connection).await?.is_some() {
            return Err(StoreError::NotEmpty);
        }
        let data_key = DataKey::generate();
        data_key.wrap(&self.sealing_key).write(connection).await?;

        let (mut summary, mut last_revision) = (Summary::default(), 0);
        loop {
            let entry = backup.next()?;
            summary.count(&entry);
            match entry {
                Entry::Record {
                    kind,
                    name,
                    content,
                } => {
                    let mut row = Row {
                        kind,
                        name,
                        sealed: Vec::new(),
                    };
                    row.sealed = data_key.key.seal(
                        &row.identity(),
                        &Zeroizing::new(base64::decode_standard(content).ok_or(DAMAGED)?),
                    );
                    row.write(connection, 0).await?;
                }
                Entry::Damaged { kind, name, sealed } => {
                    Row {
                        kind,
                        name,
                        sealed: base64::decode_standard(sealed).ok_or(DAMAGED)?,
                    }
                    .write(connection, 0)
                    .await?
                }
                Entry::Audit {
                    revision,
                    ordinal,
                    event,
                } => {
                    last_revision = revision.max(last_revision);
                    audit::insert(connection, revision, ordinal, &event).await?;
                }
                Entry::End => break,
            }
        }
        let (revision, _) = append_revision(connection, last_revision).await?;
        audit::insert(connection, revision, 0, &event).await?;
        transaction.commit(false).await?;
        Ok(summary)
    }
}

const DAMAGED: StoreError = StoreError::BadBackup("is damaged or cut short; nothing was restored");

impl Summary {
    fn count(&mut self, entry: &Entry) {
        match entry {
            Entry::Record { .. } => self.records += 1,
            Entry::Damaged { kind, name, .. } => self.damaged.push(format!("{kind}/{name}")),
            Entry::Audit { .. } => self.events += 1,
            Entry::End => {}
        }
    }
}

struct BackupWriter<'a> {
    out: BufWriter<&'a File>,
    path: &'a Path,
    key: SealKey,
    line: u64,
    summary: Summary,
}

impl<'a> BackupWriter<'a> {
    fn new(file: &'a File, path: &'a Path, sealing_key: &SealKey) -> Result<Self> {
        let file_key = DataKey::generate();
        let WrappedKey { id, wrapped } = file_key.wrap(sealing_key);
        let mut out = BufWriter::new(file);
        writeln!(out, "{MAGIC} {VERSION} {id} {}", base64::standard(wrapped))
            .map_err(StoreError::at(path))?;
        Ok(Self {
            out,
            path,
            key: file_key.key,
            line: 0,
            summary: Summary::default(),
        })
    }

    fn write(&mut self, entry: &Entry) -> Result<()> {
        self.summary.count(entry);
        self.line += 1;
        let sealed = self
            .key
            .seal(&identity(self.line), &Zeroizing::new(json::to_vec(entry)));
        writeln!(self.out, "{}", base64::standard(sealed)).map_err(StoreError::at(self.path))
    }

    fn finish(mut self) -> Result<Summary> {
        self.write(&Entry::End)?;
        self.out.flush().map_err(StoreError::at(self.path))?;
        Ok(self.summary)
    }
}

struct BackupReader {
    lines: std::io::Split<BufReader<File>>,
    path: PathBuf,
    key: SealKey,
    line: u64,
}

impl BackupReader {
    fn open(path: &Path, sealing_key: &SealKey) -> Result<Self> {
        let mut lines =
            BufReader::new(File::open(path).map_err(StoreError::at(path))?).split(b'\n');
        let header = lines
            .next()
            .transpose()
            .map_err(StoreError::at(path))?
            .unwrap_or_default();
        let key = match String::from_utf8_lossy(&header)
            .trim_start_matches('\u{feff}')
            .split_whitespace()
            .collect::<Vec<_>>()[..]
        {
            [MAGIC, VERSION, id, wrapped] => {
                WrappedKey {
                    id: id.to_owned(),
                    wrapped: base64::decode_standard(wrapped).ok_or(DAMAGED)?,
                }
                .open(sealing_key)?
                .key
            }
            [MAGIC, version, ..] if version != VERSION => {
                return Err(StoreError::BadBackup(
                    "was written by a newer release; restore it with that one",
                ));
            }
            [MAGIC, ..] => return Err(DAMAGED),
            _ => {
                return Err(StoreError::BadBackup(
                    "is not a file that `policy-keys backup` wrote",
                ));
            }
        };
        Ok(Self {
            lines,
            path: path.to_owned(),
            key,
            line: 0,
        })
    }

    fn next(&mut self) -> Result<Entry> {
        self.line += 1;
        let line = self
            .lines
            .next()
            .ok_or(DAMAGED)?
            .map_err(StoreError::at(&self.path))?;
        let plain = base64::decode_standard(line.trim_ascii())
            .and_then(|sealed| self.key.open(&identity(self.line), &sealed));
        plain
            .and_then(|plain| serde_json::from_slice(&plain).ok())
            .ok_or(DAMAGED)
    }
}

/// Whether `path` holds a backup, and so may be replaced by a newer one.
fn is_backup(path: &Path) -> bool {
    let mut start = [0; MAGIC.len()];
    File::open(path)
        .and_then(|mut file| std::io::Read::read_exact(&mut file, &mut start))
        .is_ok()
        && start == MAGIC.as_bytes()
}

fn identity(line: u64) -> String {
    format!("backup/{line}")
}
