use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use crate::{CallRecord, Charging};

/// A file with one line of JSON for each call. Once it is moved or removed, a new one is begun.
pub struct RecordFile {
    path: PathBuf,
    /// `None` after a failure, which may have left half a line.
    open: Mutex<Option<Open>>,
}

struct Open {
    file: File,
    inode: u64,
}

impl RecordFile {
    /// Opens the file, or makes one that only its owner can read.
    pub fn open(path: &Path) -> io::Result<Self> {
        let named = |cause: io::Error| {
            io::Error::new(
                cause.kind(),
                format!("cannot write call records to {}: {cause}", path.display()),
            )
        };
        Ok(Self { path: path.into(), open: Mutex::new(Some(Open::at(path).map_err(named)?)) })
    }

    fn append(&self, line: &str) -> io::Result<()> {
        let (mut slot, inode) =
            (self.open.lock(), fs::metadata(&self.path).map(|found| found.ino()).ok());
        let mut open = slot
            .take()
            .filter(|open| Some(open.inode) == inode)
            .map_or_else(|| Open::at(&self.path), Ok)?;
        open.file.write_all(line.as_bytes())?;
        *slot = Some(open);
        Ok(())
    }
}

impl Open {
    fn at(path: &Path) -> io::Result<Self> {
        let mut file = OpenOptions::new().create(true).append(true).mode(0o600).open(path)?;
        let (found, mut last) = (file.metadata()?, [b'\n']);
        if let Some(end) = found.len().checked_sub(1) {
            let _ = File::open(path).and_then(|file| file.read_at(&mut last, end));
        }
        if last != [b'\n'] {
            file.write_all(b"\n")?;
        }
        Ok(Self { file, inode: found.ino() })
    }
}

impl Charging for RecordFile {
    fn record(&self, record: &CallRecord) {
        let line =
            serde_json::to_string(record).expect("a record has only text and numbers") + "\n";
        if let Err(error) = self.append(&line) {
            tracing::error!(%error, record = %line.trim_end(), "cannot write to {}", self.path.display());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_record_is_one_line_after_a_crash_and_after_a_rotation() {
        let folder = tempfile::tempdir().unwrap();
        let (path, rotated) = (folder.path().join("calls"), folder.path().join("calls.1"));
        fs::write(&path, r#"{"icid":"ha"#).unwrap();
        let (file, record) = (
            RecordFile::open(&path).unwrap(),
            CallRecord { call_id: "a\"\n".into(), ..CallRecord::default() },
        );
        file.record(&record);
        fs::rename(&path, &rotated).unwrap();
        file.record(&record);

        let (old, new) = (fs::read_to_string(rotated).unwrap(), fs::read_to_string(&path).unwrap());
        assert_eq!(old.split_once('\n').unwrap().1, new);
        assert_eq!(serde_json::from_str::<serde_json::Value>(&new).unwrap()["call_id"], "a\"\n");
        assert_eq!((new.lines().count(), fs::metadata(path).unwrap().mode() & 0o777), (1, 0o600));
    }
}
