//! The file in which a USIM keeps its sequence numbers. It holds no key.

use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};
use std::{fmt, fs};

use ims_types::PrivateUserIdentity;
use serde::{Deserialize, Serialize};

use super::{INDICES, LARGEST_SQN};

const VERSION: u32 = 1;
const LARGEST_FILE: u64 = 1 << 16;

#[derive(Clone, Debug)]
pub(super) struct SqnFile {
    path: PathBuf,
    owner: PrivateUserIdentity,
}

/// Why the file cannot be used. It is left as it is, and never quoted.
#[derive(Debug, thiserror::Error)]
#[error("{}: {fault}", path.display())]
pub struct SqnFileError {
    path: PathBuf,
    fault: String,
}

#[derive(Deserialize)]
struct Head {
    version: u32,
}

#[derive(Deserialize, Serialize)]
struct Content {
    version: u32,
    private_identity: String,
    sqn: [u64; INDICES],
}

impl SqnFile {
    pub(super) fn new(path: &Path, owner: &PrivateUserIdentity) -> Self {
        // Writing replaces the file, which must not be a link's fate.
        Self { path: fs::canonicalize(path).unwrap_or(path.into()), owner: owner.clone() }
    }

    /// A file that is absent or empty is that of a new card.
    pub(super) fn read(&self) -> Result<[u64; INDICES], SqnFileError> {
        let mut bytes = Vec::new();
        match fs::metadata(&self.path) {
            Err(cause) if cause.kind() == ErrorKind::NotFound => {}
            Ok(kind) if !kind.is_file() => return Err(self.error("it is not a plain file")),
            _ => drop(
                fs::File::open(&self.path)
                    .and_then(|file| file.take(LARGEST_FILE).read_to_end(&mut bytes))
                    .map_err(|cause| self.error(cause))?,
            ),
        }
        if bytes.trim_ascii().is_empty() {
            return Ok([0; INDICES]);
        }
        let foreign =
            || self.error("it is no SQN file in UTF-8; name a file that does not exist yet");
        if toml::from_slice::<Head>(&bytes).map_err(|_| foreign())?.version != VERSION {
            return Err(self.error("it is from a later release"));
        }
        let content: Content = toml::from_slice(&bytes).map_err(|_| foreign())?;
        if content.private_identity != self.owner.as_str() {
            return Err(self.error("it is of another SIM; give each SIM a file of its own"));
        }
        content.sqn.iter().all(|&sqn| sqn <= LARGEST_SQN).then_some(content.sqn).ok_or_else(foreign)
    }

    pub(super) fn write(&self, &sqn: &[u64; INDICES]) -> Result<(), SqnFileError> {
        let content = Content { version: VERSION, private_identity: self.owner.to_string(), sqn };
        let replace = || {
            let mut file =
                tempfile::NamedTempFile::new_in(self.path.parent().unwrap_or(".".as_ref()))?;
            file.write_all(toml::to_string(&content).map_err(io::Error::other)?.as_bytes())?;
            file.as_file().sync_all()?;
            file.persist(&self.path).map(drop).map_err(io::Error::from)
        };
        replace()
            .map_err(|cause| self.error(format_args!("it cannot be written: {}", cause.kind())))
    }

    fn error(&self, fault: impl fmt::Display) -> SqnFileError {
        SqnFileError { path: self.path.clone(), fault: fault.to_string() }
    }
}
