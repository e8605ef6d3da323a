//! Backup files, which either engine writes and reads.
//!
//! A header line holds the format that the file needs, and a key made for this file, wrapped by the
//! sealing key. Each further line is one entry, sealed under that key with its line number. The
//! last says `End`, so a cut file is noticed.

use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::data_dir::NewFile;
use super::data_key::{DataKey, WrappedKey};
use super::database::{Begin, Connection};
use super::envelope::{self, FIRST_FORMAT, NEWEST_FORMAT};
use super::error::{Result, StoreError};
use super::record::{self, Row};
use super::{AuditRow, LastUses, Place, Store, audit, last_use, revision, schema};
use crate::clock::Timestamp;
use crate::crypto::seal::SealKey;
use crate::encoding::{base64, json};

const MAGIC: &str = "policy-keys-backup";
/// A restore inserts the events of this much of the file together. A round trip for each would take
/// most of its time, and all at once would take memory without bound.
const BYTES_IN_A_STEP: usize = 1 << 20;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Entry {
    Record {
        kind: String,
        name: String,
        content: Zeroizing<String>,
        /// Those of all credentials, with the first record. The first release passes over a member
        /// that it does not know, and would refuse an entry.
        #[serde(default, skip_serializing_if = "LastUses::is_empty")]
        last_uses: LastUses,
    },
    Damaged {
        kind: String,
        name: String,
        sealed: String,
    },
    Audit {
        revision: i64,
        ordinal: i64,
        event: Box<AuditRow>,
    },
    End,
}

/// What a backup file holds.
#[derive(Default)]
pub struct Summary {
    pub records: u64,
    pub events: u64,
    /// Carried over as they are.
    pub damaged: Vec<String>,
    /// Rows of a newer release that do not open here. They are carried over as they are, too.
    pub unknown: Vec<String>,
}

/// Is told after each entry how far a backup or a restore has come.
pub type Progress<'a> = &'a (dyn Fn(&Summary) + Sync);

impl Store {
    /// Writes one moment of the database. The file appears whole or not at all.
    pub async fn back_up(&self, path: &Path, progress: Progress<'_>) -> Result<Summary> {
        if path
            .metadata()
            .is_ok_and(|existing| !existing.is_file() || existing.len() > 0)
            && !is_backup(path)
        {
            return Err(StoreError::BadBackup(
                "would overwrite something that is not a backup; choose another file name",
            ));
        }
        let mut transaction = self.reader.begin(&self.database, Begin::Backup).await?;
        let connection = &mut transaction.connection;
        let wrapped = schema::check_whole_or_empty(&self.database, connection).await?;
        let data_key = wrapped.ok_or(StoreError::Empty)?.open(&self.sealing_key)?;
        let format = format_needed(connection, &data_key).await?;
        let file = NewFile::create(path)?;
        let mut backup =
            BackupWriter::new(file.handle(), path, format, &self.sealing_key, progress)?;
        let has_side_tables = schema::has_side_tables(&self.database, connection).await?;
        let mut last_uses = LastUses::new();
        if has_side_tables {
            last_uses = last_use::read(connection).await?;
        }
        backup
            .write_records(connection, &data_key, last_uses)
            .await?;
        backup
            .write_audit_trail(connection, has_side_tables)
            .await?;
        transaction.roll_back().await;
        let summary = backup.finish()?;
        file.replace()?;
        Ok(summary)
    }

    /// Fills an empty database in one transaction, under a new data key.
    pub async fn restore(
        &self,
        path: &Path,
        event: AuditRow,
        progress: Progress<'_>,
    ) -> Result<Summary> {
        let mut backup = BackupReader::open(path, &self.sealing_key)?;
        let mut transaction = self.writer.begin(&self.database, Begin::Restore).await?;
        let connection = &mut transaction.connection;
        if schema::check_whole_or_empty(&self.database, connection)
            .await?
            .is_some()
        {
            return Err(StoreError::NotEmpty);
        }
        let data_key = DataKey::generate();
        data_key.wrap(&self.sealing_key).write(connection).await?;

        schema::require_side_tables(&self.database, connection).await?;

        let mut summary = Summary::default();
        let mut last_revision = 0;
        let mut waiting = Vec::new();
        let mut inserted_up_to = 0;
        loop {
            if backup.bytes_read - inserted_up_to >= BYTES_IN_A_STEP {
                insert_events(connection, &mut waiting).await?;
                inserted_up_to = backup.bytes_read;
            }
            let entry = backup.next()?;
            // The first release copies rows of any kind into its backups.
            if !entry.travels() {
                continue;
            }
            summary.count(&entry);
            progress(&summary);
            match entry {
                Entry::Record {
                    kind,
                    name,
                    content,
                    last_uses,
                } => {
                    last_use::write(connection, &last_uses, Timestamp::MAX).await?;
                    let content = Zeroizing::new(base64::decode_standard(content).ok_or(DAMAGED)?);
                    let row = Row::holding(&kind, &name, &content, &data_key);
                    row.write(connection, 0).await?;
                }
                Entry::Damaged { kind, name, sealed } => {
                    let sealed = base64::decode_standard(sealed).ok_or(DAMAGED)?;
                    Row { kind, name, sealed }.write(connection, 0).await?;
                }
                Entry::Audit {
                    revision,
                    ordinal,
                    event,
                } => {
                    last_revision = revision.max(last_revision);
                    waiting.push((Place { revision, ordinal }, *event));
                }
                Entry::End => break,
            }
        }
        let (revision, _) = revision::append(connection, last_revision).await?;
        waiting.extend(Place::all_in(revision).zip([event]));
        insert_events(connection, &mut waiting).await?;
        transaction.commit().await?;
        Ok(summary)
    }
}

/// Leaves `waiting` empty.
async fn insert_events(
    connection: &mut Connection,
    waiting: &mut Vec<(Place, AuditRow)>,
) -> Result<()> {
    let events = Vec::from_iter(waiting.iter().map(|(place, event)| (*place, event)));
    audit::insert(connection, &events).await?;
    audit::insert_details(connection, &events).await?;
    waiting.clear();
    Ok(())
}

/// The highest format among the records. Those that this release only carries count as its own
/// format, or it could not restore its own backup.
async fn format_needed(connection: &mut Connection, data_key: &DataKey) -> Result<u32> {
    let mut highest = FIRST_FORMAT;
    let mut rows = connection.stream(ALL_RECORDS);
    while let Some(row) = rows.next().await? {
        let row = Row::from(row);
        if let Some(content) = row.unseal(data_key)
            && record::travels_in_backups(&row.kind)
        {
            highest = highest.max(envelope::format_of(&content));
        }
    }
    Ok(highest.min(NEWEST_FORMAT))
}

const ALL_RECORDS: &str = "SELECT kind, name, sealed FROM records";
const DAMAGED: StoreError = StoreError::BadBackup("is damaged or cut short; nothing was restored");

impl Entry {
    fn travels(&self) -> bool {
        match self {
            Self::Record { kind, .. } | Self::Damaged { kind, .. } => {
                record::travels_in_backups(kind)
            }
            Self::Audit { .. } | Self::End => true,
        }
    }
}

impl Summary {
    fn count(&mut self, entry: &Entry) {
        match entry {
            Entry::Record { .. } => self.records += 1,
            Entry::Damaged { kind, name, .. } if record::is_known_kind(kind) => {
                self.damaged.push(format!("{kind}/{name}"))
            }
            Entry::Damaged { kind, name, .. } => self.unknown.push(format!("{kind}/{name}")),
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
    progress: Progress<'a>,
}

impl<'a> BackupWriter<'a> {
    fn new(
        file: &'a File,
        path: &'a Path,
        format: u32,
        sealing_key: &SealKey,
        progress: Progress<'a>,
    ) -> Result<Self> {
        let file_key = DataKey::generate();
        let WrappedKey { id, wrapped } = file_key.wrap(sealing_key);
        let mut out = BufWriter::new(file);
        writeln!(out, "{MAGIC} {format} {id} {}", base64::standard(wrapped))
            .map_err(StoreError::at(path))?;
        Ok(Self {
            out,
            path,
            key: file_key.key,
            line: 0,
            summary: Summary::default(),
            progress,
        })
    }

    async fn write_records(
        &mut self,
        connection: &mut Connection,
        data_key: &DataKey,
        mut last_uses: LastUses,
    ) -> Result<()> {
        let mut rows = connection.stream(ALL_RECORDS);
        while let Some(row) = rows.next().await? {
            let row = Row::from(row);
            let content = row.unseal(data_key);
            let Row { kind, name, sealed } = row;
            match content {
                _ if !record::travels_in_backups(&kind) => {}
                Some(deleted) if deleted.is_empty() => {}
                Some(content) => {
                    let content = Zeroizing::new(base64::standard(content));
                    self.write(&Entry::Record {
                        kind,
                        name,
                        content,
                        last_uses: std::mem::take(&mut last_uses),
                    })?;
                }
                None => {
                    let sealed = base64::standard(sealed);
                    self.write(&Entry::Damaged { kind, name, sealed })?;
                }
            }
        }
        Ok(())
    }

    async fn write_audit_trail(
        &mut self,
        connection: &mut Connection,
        has_side_tables: bool,
    ) -> Result<()> {
        let mut rows = connection.stream(&audit::all_events(has_side_tables));
        while let Some(row) = rows.next().await? {
            // An event that has lost its place goes before all others, under a number of its own.
            let Place { revision, ordinal } = AuditRow::place(&row).unwrap_or(Place {
                revision: 0,
                ordinal: -self.line.cast_signed(),
            });
            self.write(&Entry::Audit {
                revision,
                ordinal,
                event: AuditRow::read(&row).into(),
            })?;
        }
        Ok(())
    }

    fn write(&mut self, entry: &Entry) -> Result<()> {
        self.summary.count(entry);
        (self.progress)(&self.summary);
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
    bytes_read: usize,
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
        let wrapped = read_header(&String::from_utf8_lossy(&header))?;
        let key = wrapped.open(sealing_key)?.key;
        Ok(Self {
            lines,
            path: path.to_owned(),
            key,
            line: 0,
            bytes_read: 0,
        })
    }

    fn next(&mut self) -> Result<Entry> {
        self.line += 1;
        let line = self
            .lines
            .next()
            .ok_or(DAMAGED)?
            .map_err(StoreError::at(&self.path))?;
        self.bytes_read += line.len();
        let plain = base64::decode_standard(line.trim_ascii())
            .and_then(|sealed| self.key.open(&identity(self.line), &sealed));
        plain
            .and_then(|plain| serde_json::from_slice(&plain).ok())
            .ok_or(DAMAGED)
    }
}

fn read_header(line: &str) -> Result<WrappedKey> {
    let words: Vec<_> = line
        .trim_start_matches('\u{feff}')
        .split_whitespace()
        .collect();
    let [MAGIC, after_magic @ ..] = &words[..] else {
        return Err(StoreError::BadBackup(
            "is not a file that `policy-keys backup` wrote",
        ));
    };
    let format: u32 = after_magic
        .first()
        .and_then(|word| word.parse().ok())
        .ok_or(DAMAGED)?;
    if format > NEWEST_FORMAT {
        return Err(StoreError::BadBackup(
            "was written by a newer release; restore it with that one",
        ));
    }
    let [_format, id, wrapped] = after_magic else {
        return Err(DAMAGED);
    };
    Ok(WrappedKey {
        id: (*id).to_owned(),
        wrapped: base64::decode_standard(wrapped).ok_or(DAMAGED)?,
    })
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
