//! What stands beside the database in its folder: the format, and a witness of the last sync.

use std::fs::{self, DirBuilder, File, OpenOptions, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;

use crate::StoreError;

/// It rises whenever a release writes a folder that the one before it cannot read. Format 1 had no
/// journal but the database's own.
pub(crate) const FORMAT: u32 = 2;

/// The place in the journal that the last sync has reached. Damage in the journal looks like a write
/// that a crash has cut short, and only this shows that more is missing.
pub(crate) struct Witness(File);

/// Makes the folder if there is none, and returns its format. A newer one is refused before anything
/// is written.
pub(crate) fn prepare(folder: &Path) -> Result<u32, StoreError> {
    let unusable = |cause| unusable(folder, &cause);
    match fs::read(folder.join("format")) {
        Ok(text) => match String::from_utf8_lossy(&text).trim().parse::<u32>() {
            Ok(format @ 1..=FORMAT) => Ok(format),
            Ok(format) if format > FORMAT => Err(StoreError::Newer("files")),
            _ => Err(StoreError::Damaged("files")),
        },
        Err(cause) if cause.kind() == ErrorKind::NotFound => {
            DirBuilder::new().recursive(true).mode(0o700).create(folder).map_err(unusable)?;
            note_format(folder).map(|()| FORMAT).map_err(unusable)
        }
        Err(cause) => Err(unusable(cause)),
    }
}

pub(crate) fn note_format(folder: &Path) -> io::Result<()> {
    let draft = folder.join("format.new");
    let file = private(&draft)?;
    file.write_all_at(format!("{FORMAT}\n").as_bytes(), 0)?;
    file.sync_all()?;
    fs::rename(draft, folder.join("format"))
}

/// Lets only their owner read `path` and all that is in it.
pub(crate) fn restrict(path: &Path) -> io::Result<()> {
    let found = fs::metadata(path)?;
    if found.permissions().mode() & 0o077 != 0 {
        let mode = if found.is_dir() { 0o700 } else { 0o600 };
        fs::set_permissions(path, Permissions::from_mode(mode))?;
    }
    for entry in found.is_dir().then(|| fs::read_dir(path)).transpose()?.into_iter().flatten() {
        // The database removes files as it goes.
        restrict(&entry?.path())
            .or_else(|own| if own.kind() == ErrorKind::NotFound { Ok(()) } else { Err(own) })?;
    }
    Ok(())
}

pub(crate) fn unusable(path: &Path, cause: &io::Error) -> StoreError {
    StoreError::Unavailable(format!("{}: {cause}", path.display()))
}

pub(crate) fn private(path: &Path) -> io::Result<File> {
    OpenOptions::new().read(true).write(true).create(true).truncate(false).mode(0o600).open(path)
}

impl Witness {
    pub(crate) fn open(folder: &Path) -> io::Result<Self> {
        private(&folder.join("synced")).map(Self)
    }

    /// It is 0 if nothing can be read, as after a power cut.
    pub(crate) fn last(&self) -> u64 {
        let mut digits = [0; 20];
        let _ = self.0.read_exact_at(&mut digits, 0);
        String::from_utf8_lossy(&digits).parse().unwrap_or(0)
    }

    /// It needs no sync of its own: a number that is too low only makes the check weaker.
    pub(crate) fn note(&self, number: u64) -> io::Result<()> {
        self.0.write_all_at(format!("{number:020}\n").as_bytes(), 0)
    }
}
