//! The copy of a file that is being imported.
//!
//! Once the file has proved sound, the copy gets a name in `data_dir` that says so, until its last
//! row is synced. Whoever next opens the store and finds it there completes the import.

use std::fs::{self, File, OpenOptions};
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Seek, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use hss::{Import, ImportError, Imported};
use nix::sys::memfd::{MFdFlags, memfd_create};
use serde::{Deserialize, Serialize};

const DRAFT: &str = "import.draft";
const COMMITTED: &str = "import.committed";
const LARGEST_ON_DISK: u64 = 16 << 30;
const LARGEST_IN_MEMORY: u64 = 256 << 20;

pub(crate) struct Spool {
    /// A line with its terms, and then the file.
    file: Arc<File>,
    /// Without one, it is in memory.
    folder: Option<PathBuf>,
    room: u64,
}

/// How a file is to be imported.
#[derive(Clone, Copy, Default, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Terms {
    pub(crate) dry_run: bool,

    pub(crate) first_msisdn: Option<u64>,
}

/// Wraps the copy each time that it is read, as a progress bar does.
pub(crate) type Meter = Arc<dyn Fn(Box<dyn Read>) -> Box<dyn Read> + Send + Sync>;

impl Spool {
    /// Only the process that has the store of `data_dir` may make one, and only one at a time.
    pub(crate) fn create(data_dir: Option<&Path>, terms: Terms) -> io::Result<Self> {
        let mut file = match data_dir {
            Some(folder) => OpenOptions::new()
                .read(true)
                .write(true)
                .create(true)
                .truncate(true)
                .mode(0o600)
                .open(folder.join(DRAFT))?,
            None => memfd_create("import", MFdFlags::MFD_CLOEXEC)?.into(),
        };
        writeln!(file, "{}", serde_json::to_string(&terms)?)?;
        let room = if data_dir.is_some() { LARGEST_ON_DISK } else { LARGEST_IN_MEMORY };
        Ok(Self { file: file.into(), folder: data_dir.map(Into::into), room })
    }

    /// Completes the import that an earlier process has left in `data_dir`, if there is one.
    pub(crate) async fn recover(
        data_dir: Option<&Path>,
        run: impl AsyncFnOnce(&Import) -> Result<Imported, ImportError>,
    ) -> Result<(), crate::command::Failure> {
        let Some(folder) = data_dir else { return Ok(()) };
        let _ = fs::remove_file(folder.join(DRAFT));
        let file = match File::open(folder.join(COMMITTED)) {
            Err(cause) if cause.kind() == ErrorKind::NotFound => return Ok(()),
            opened => Arc::new(opened?),
        };
        let terms = serde_json::from_str(&start(&file)?.0).unwrap_or_default();
        let spool = Self { file, folder: None, room: 0 };
        match spool.import(terms, None, run).await {
            Ok(_) => tracing::info!("an import that was cut short has been completed"),
            Err(ImportError::Store(error)) => return Err(error.into()),
            Err(_) => tracing::error!(
                "an import that was cut short no longer fits the configuration; repeat it"
            ),
        }
        Ok(fs::remove_file(folder.join(COMMITTED))?)
    }

    pub(crate) async fn import(
        &self,
        terms: Terms,
        meter: Option<Meter>,
        run: impl AsyncFnOnce(&Import) -> Result<Imported, ImportError>,
    ) -> Result<Imported, ImportError> {
        let outcome = run(&self.prepare(terms, meter)).await;
        self.conclude(&outcome);
        outcome
    }

    pub(crate) fn prepare(&self, terms: Terms, meter: Option<Meter>) -> Import {
        let (file, committed) = (self.file.clone(), self.file.clone());
        let mut import = Import::new(move || {
            let rest = Box::new(start(&file)?.1);
            Ok(if let Some(meter) = &meter { meter(rest) } else { rest })
        });
        (import.is_dry_run, import.first_msisdn) = (terms.dry_run, terms.first_msisdn);
        if let Some(folder) = self.folder.clone() {
            import.commit = Some(Arc::new(move || {
                committed.sync_data()?;
                fs::rename(folder.join(DRAFT), folder.join(COMMITTED))?;
                File::open(&folder)?.sync_all()
            }));
        }
        import
    }

    pub(crate) fn conclude(&self, outcome: &Result<Imported, ImportError>) {
        // A copy that came back after a power cut would undo what has been changed since.
        if let (Ok(_), Some(folder)) = (outcome, &self.folder)
            && fs::remove_file(folder.join(COMMITTED)).is_ok()
        {
            let _ = File::open(folder).and_then(|folder| folder.sync_all());
        }
    }
}

/// The line of terms, and a reader of the rest.
fn start(file: &Arc<File>) -> io::Result<(String, impl Read + use<>)> {
    let (mut reader, mut line) = (BufReader::new(file.clone()), String::new());
    reader.rewind()?;
    reader.read_line(&mut line).map(|_| (line, reader))
}

impl Write for Spool {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let too_large = || {
            io::Error::new(
                ErrorKind::FileTooLarge,
                "the file is over 16 GiB, or without data_dir 256 MiB; split it",
            )
        };
        self.room = self.room.checked_sub(bytes.len() as u64).ok_or_else(too_large)?;
        (&*self.file).write_all(bytes).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Spool {
    fn drop(&mut self) {
        self.folder.iter().for_each(|folder| drop(fs::remove_file(folder.join(DRAFT))));
    }
}
