//! All records of an embedded store as one file.
//!
//! It is a line with the format, the time as eight bytes, each key and value behind four bytes of
//! length, an empty key, and the SHA-256 of all that. Numbers have their highest byte first.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, BufWriter, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use ims_types::Timestamp;
use sha2::{Digest, Sha256};

use crate::folder::unusable;
use crate::tree::END;
use crate::{EmbeddedStore, FORMAT, Store, StoreError};

const TITLE: &str = "cscfd backup, format ";
const LARGEST_RECORD: u32 = 16 << 20;

/// What a backup holds.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Backup {
    /// When it was taken.
    pub taken_at: Timestamp,
    /// How many records.
    pub records: u64,
}

/// A store that has been made from a backup, and is not yet in its place.
pub struct Restoration {
    /// What it holds.
    pub backup: Backup,
    store: Arc<EmbeddedStore>,
    data_dir: PathBuf,
    /// Keeps a node from starting on the store that is to be replaced.
    _lock: Option<File>,
}

impl EmbeddedStore {
    /// Writes all records, as they are at one moment. It blocks, and writes may go on meanwhile.
    pub fn back_up(&self, to: impl Write, now: Timestamp) -> io::Result<()> {
        let (mut to, mut hash) = (BufWriter::new(to), Sha256::new());
        let mut write = |bytes: &[u8]| {
            hash.update(bytes);
            to.write_all(bytes)
        };
        write(format!("{TITLE}{FORMAT}\n").as_bytes())?;
        write(&(now.remaining(Timestamp::default()).as_millis() as u64).to_be_bytes())?;
        let copied = self.with_entries(b"", |entries| {
            for entry in entries.filter(|own| !own.as_ref().is_ok_and(|own| own.0 == END)) {
                for part in <[_; 2]>::from(entry.map_err(io::Error::other)?) {
                    write(&(part.len() as u32).to_be_bytes())?;
                    write(&part)?;
                }
            }
            io::Result::Ok(())
        });
        copied.map_err(io::Error::other)??;
        write(&[0; 4])?;
        to.write_all(&hash.finalize())?;
        to.flush()
    }
}

impl Backup {
    /// Reads the whole of the file at `path`, and checks it.
    pub fn check(path: &Path) -> Result<Self, StoreError> {
        Self::read(path, |_, _| Ok(()))
    }

    fn read(
        path: &Path,
        mut take: impl FnMut(Vec<u8>, Vec<u8>) -> Result<(), StoreError>,
    ) -> Result<Self, StoreError> {
        let fault = |text: &str| StoreError::Backup(format!("{} {text}", path.display()));
        let file = File::open(path).map_err(|cause| fault(&format!("cannot be read: {cause}")))?;
        let (mut from, mut title) = (BufReader::new(file), String::new());
        let _ = from.by_ref().take(64).read_line(&mut title);
        match title.strip_prefix(TITLE).and_then(|rest| rest.trim().parse::<u32>().ok()) {
            Some(FORMAT) => {}
            Some(_) => return Err(fault("was written by a newer release; restore it with that")),
            None => return Err(fault("is not a backup of cscfd")),
        }
        let mut from = Hashing { from, hash: Sha256::new_with_prefix(title) };
        let damaged = |_| fault("is damaged or cut short");
        let time = Duration::from_millis(u64::from_be_bytes(from.array().map_err(damaged)?));
        let mut backup = Self { taken_at: Timestamp::default() + time, records: 0 };
        while let Some(key) = Some(from.part().map_err(damaged)?).filter(|key| !key.is_empty()) {
            take(key, from.part().map_err(damaged)?)?;
            backup.records += 1;
        }
        let expected = from.hash.clone().finalize();
        let is_whole = from.array::<32>().map_err(damaged)? == expected[..];
        is_whole.then_some(backup).ok_or_else(|| damaged(ErrorKind::InvalidData.into()))
    }
}

impl Restoration {
    /// Makes a store from the backup at `path`, beside that of `data_dir`, which no node may have open.
    pub fn begin(path: &Path, data_dir: &Path) -> Result<Self, StoreError> {
        Backup::check(path)?;
        let lock = File::open(data_dir.join("store/lock")).ok();
        if lock.as_ref().is_some_and(|lock| lock.try_lock().is_err()) {
            return Err(StoreError::Locked(data_dir.into()));
        }
        let _ = fs::remove_dir_all(data_dir.join("restoring"));
        let store = Arc::new(EmbeddedStore::open(&data_dir.join("restoring"))?);
        let take = |key: Vec<u8>, value: Vec<u8>| match key == END {
            // It is of the store that an earlier release has copied.
            true => Ok(()),
            false => store.change(&[&key], Some(&value)),
        };
        let backup = Backup::read(path, take)?;
        Ok(Self { backup, store, data_dir: data_dir.into(), _lock: lock })
    }

    /// The new store, for what must change in it because time has passed.
    pub fn store(&self) -> Arc<dyn Store> {
        self.store.clone()
    }

    /// Puts it in its place. Returns the folder to which the former store has moved, if there was one.
    pub async fn finish(self, now: Timestamp) -> Result<Option<PathBuf>, StoreError> {
        self.store.sync().await?;
        drop(self.store);
        let (place, draft) = (self.data_dir.join("store"), self.data_dir.join("restoring"));
        let aside = format!("store.until-{}", now.to_calendar().strftime("%Y%m%dT%H%M%S%.3fZ"));
        let aside = place.exists().then(|| self.data_dir.join(aside));
        (aside.iter().try_for_each(|aside| fs::rename(&place, aside)))
            .and_then(|()| fs::rename(draft.join("store"), &place))
            .and_then(|()| fs::remove_dir(draft))
            .and_then(|()| File::open(&self.data_dir)?.sync_all())
            .map_err(|cause| unusable(&place, &cause))?;
        Ok(aside)
    }
}

struct Hashing<R> {
    from: R,
    hash: Sha256,
}

impl<R: Read> Hashing<R> {
    fn array<const N: usize>(&mut self) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        self.fill(&mut bytes).map(|()| bytes)
    }

    fn part(&mut self) -> io::Result<Vec<u8>> {
        let length = Some(u32::from_be_bytes(self.array()?)).filter(|&own| own <= LARGEST_RECORD);
        let mut bytes = vec![0; length.ok_or(ErrorKind::InvalidData)? as usize];
        self.fill(&mut bytes).map(|()| bytes)
    }

    fn fill(&mut self, bytes: &mut [u8]) -> io::Result<()> {
        self.from.read_exact(bytes).map(|()| self.hash.update(bytes))
    }
}
