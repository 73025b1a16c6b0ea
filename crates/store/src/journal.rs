//! Where each write goes first: to the end of a file. When that is full, a thread gives it to the
//! database. A busy node then writes it over as a later one, which takes no new pages and no new blocks.
//!
//! The database has a journal too. But it sorts each change into a list in memory on the writer's
//! thread, and holds the writer up while it empties that list.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crate::segment::{Change, Segment};
use crate::tree::Tree;
use crate::write_back::WriteBack;
use crate::{folder, priority};

/// A file's name is this and the place of its first byte. So the next is found only if it is whole.
const NAME: &str = "journal-";
/// The file that the database has taken in last, until it is written over.
const SPARE: &str = "journal-spare";
const SEGMENT_SIZE: usize = if cfg!(test) { 256 } else { 8 << 20 };
/// A segment grows up to this while the database is busy with the last. Then the writer waits.
const LARGEST_SEGMENT: usize = 4 * SEGMENT_SIZE;
/// If a file takes longer to fill, there is no spare. That could have left the cache, and be read to be written over.
const BUSY: Duration = Duration::from_secs(60);

pub(crate) struct Journal {
    folder: PathBuf,
    tree: Tree,
    pub(crate) open: Segment,
    file: Arc<File>,
    opened_at: Instant,
    /// The one before, and the thread that gives it to the database.
    closed: Arc<Segment>,
    handover: Option<JoinHandle<fjall::Result<()>>>,
    /// Whether that thread should stop offering its core to others.
    is_urgent: Arc<AtomicBool>,
    /// What the next sync must see to besides `file`: the one before, and the folder.
    unsynced: Vec<Arc<File>>,
    write_back: WriteBack,
}

/// The segments that follow the database's end, as far as they are whole. The last may be empty.
pub(crate) fn read(folder: &Path, mut start: u64) -> io::Result<Vec<Segment>> {
    let mut segments = Vec::new();
    loop {
        let mut bytes = room();
        match File::open(path(folder, start)) {
            Ok(mut file) => drop(file.read_to_end(&mut bytes)?),
            Err(cause) if cause.kind() != ErrorKind::NotFound => return Err(cause),
            Err(_) if segments.is_empty() => {}
            Err(_) => return Ok(segments),
        }
        let segment = Segment::new(start, bytes);
        let is_last = std::mem::replace(&mut start, segment.end()) == segment.end();
        segments.push(segment);
        if is_last {
            return Ok(segments);
        }
    }
}

impl Journal {
    /// Goes on at the end of what was [read], and removes all else.
    pub(crate) fn resume(folder: &Path, tree: Tree, mut read: Vec<Segment>) -> fjall::Result<Self> {
        let open = read.pop().unwrap_or_default();
        read.iter().try_for_each(|segment| tree.take_in(segment, || ()))?;
        let own = path(folder, open.start);
        for entry in fs::read_dir(folder)? {
            let entry = entry?;
            if entry.file_name().to_string_lossy().starts_with(NAME) && entry.path() != own {
                fs::remove_file(entry.path())?;
            }
        }
        let file = folder::private(&own)?;
        file.set_len(open.size() as u64)?;
        let unsynced = vec![File::open(folder)?.into()];
        let (closed, handover) = Default::default();
        Ok(Self {
            folder: folder.into(),
            tree,
            open,
            file: file.into(),
            opened_at: Instant::now(),
            closed,
            handover,
            is_urgent: Arc::default(),
            unsynced,
            write_back: WriteBack::new()?,
        })
    }

    /// Writes what is staged, all or none, in one system call.
    pub(crate) fn write(&mut self) -> io::Result<()> {
        let start = self.open.size() as u64;
        self.open.commit(|bytes, offset| self.file.write_all_at(bytes, offset))?;
        self.write_back.note(&self.file, start..self.open.size() as u64);
        Ok(())
    }

    /// Begins the next segment if that is due. It fails if the last handover has.
    pub(crate) fn tend(&mut self) -> fjall::Result<()> {
        if self.open.size() >= SEGMENT_SIZE / 2 {
            self.is_urgent.store(true, Ordering::Relaxed);
        }
        let is_late = self.open.size() >= LARGEST_SEGMENT;
        if let Some(handover) = self.handover.take_if(|own| is_late || own.is_finished()) {
            handover.join().unwrap_or(Err(fjall::Error::Poisoned))?;
        }
        if self.open.size() < SEGMENT_SIZE || self.handover.is_some() {
            return Ok(());
        }
        let (spare, next) = (self.folder.join(SPARE), path(&self.folder, self.open.end()));
        let is_busy = std::mem::replace(&mut self.opened_at, Instant::now()).elapsed() < BUSY;
        if is_busy {
            // Without a spare, it is a new file.
            let _ = fs::rename(&spare, &next);
        }
        let file = folder::private(&next)?;
        self.unsynced = vec![self.file.clone(), File::open(&self.folder)?.into()];
        let former = Arc::into_inner(std::mem::take(&mut self.closed));
        let former = former.filter(|own| (SEGMENT_SIZE..2 * SEGMENT_SIZE).contains(&own.size()));
        let next = Segment::new(self.open.end(), former.map_or_else(room, Segment::into_room));
        self.closed = std::mem::replace(&mut self.open, next).into();
        let full = std::mem::replace(&mut self.file, file.into());

        let (tree, segment) = (self.tree.clone(), self.closed.clone());
        self.is_urgent = Arc::default();
        let (path, is_urgent) = (path(&self.folder, segment.start), self.is_urgent.clone());
        let hand_over = move || {
            priority::lower();
            tree.take_in(&segment, priority::courtesy(is_urgent))?;
            let _ = fs::remove_file(&spare);
            // Another link to it is somebody's copy.
            let is_kept = is_busy && full.metadata()?.nlink() == 1;
            Ok(if is_kept { fs::rename(path, spare) } else { fs::remove_file(path) }?)
        };
        self.handover = Some(std::thread::Builder::new().name("journal".into()).spawn(hand_over)?);
        Ok(())
    }

    /// The work after which all that is written survives a power cut.
    pub(crate) fn sync(&self) -> impl FnOnce() -> io::Result<()> + use<> {
        let files = Vec::from_iter(self.unsynced.iter().chain([&self.file]).cloned());
        move || files.iter().try_for_each(|file| file.sync_data())
    }

    /// That work is done, and the journal had reached `end` when it was asked for. Returns the files
    /// that it needs no more. To close one that is removed frees its blocks, which takes milliseconds.
    pub(crate) fn note_synced(&mut self, end: u64) -> Vec<Arc<File>> {
        if end > self.open.start { std::mem::take(&mut self.unsynced) } else { Vec::new() }
    }

    /// The last change of `key`, unless only the database has that.
    pub(crate) fn last_of(&self, key: &[u8]) -> Option<Change<'_>> {
        self.open.last_of(key).or_else(|| self.closed.last_of(key))
    }

    /// A copy of the changes under `prefix` that the database may lack.
    pub(crate) fn copy(&self, prefix: &[u8]) -> Segment {
        let (mut copy, changes) =
            (Segment::default(), self.closed.changes().chain(self.open.changes()));
        for (key, value) in changes.filter(|change| change.0.starts_with(prefix)) {
            copy.stage(&[key], value);
        }
        let Ok(()) = copy.commit(|_, _| Ok::<_, std::convert::Infallible>(()));
        copy
    }
}

impl Drop for Journal {
    fn drop(&mut self) {
        self.is_urgent.store(true, Ordering::Relaxed);
        self.handover.take().map(JoinHandle::join);
        let _ = fs::remove_file(self.folder.join(SPARE));
    }
}

fn path(folder: &Path, start: u64) -> PathBuf {
    folder.join(format!("{NAME}{start}"))
}

/// Enough that a segment is not moved as it fills. The system provides each page when it is first written.
fn room() -> Vec<u8> {
    Vec::with_capacity(2 * SEGMENT_SIZE)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Fills the open file as if in so long a `time`, and waits until the database has it.
    fn fill(journal: &mut Journal, time: Duration) {
        journal.opened_at = Instant::now() - time;
        journal.open.stage(&[b"a/key"], Some(&[7; SEGMENT_SIZE]));
        journal.write().unwrap();
        journal.tend().unwrap();
        journal.handover.take().unwrap().join().unwrap().unwrap();
    }

    #[test]
    fn a_spare_is_written_over_only_if_it_has_not_waited_long() {
        let folder = tempfile::tempdir().unwrap();
        let tree = Tree::open(folder.path()).unwrap();
        let mut journal = Journal::resume(folder.path(), tree, Vec::new()).unwrap();
        let reuses =
            [Duration::ZERO, Duration::ZERO, BUSY, Duration::ZERO, Duration::ZERO].map(|time| {
                fill(&mut journal, time);
                journal.file.metadata().unwrap().len() > 0
            });
        assert_eq!(reuses, [false, true, false, false, true]);
    }
}
