//! Sends the journal to the disk piece by piece as it is written, so that a sync finds little left to do.
//!
//! A second's worth at once takes milliseconds of the core, in the kernel or in the host of a virtual
//! machine, and messages would wait for that.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::mpsc::{SyncSender, sync_channel};

use nix::libc;

const PIECE: u64 = if cfg!(test) { 64 } else { 128 << 10 };
/// If the disk is further behind, a piece is left to the sync.
const MOST_WAITING: usize = 8;

/// A thread, since even the start of a write can block. It ends with this.
pub(crate) struct WriteBack(SyncSender<(Arc<File>, Range<u64>)>);

impl WriteBack {
    pub(crate) fn new() -> io::Result<Self> {
        let (pieces, waiting) = sync_channel::<(Arc<File>, _)>(MOST_WAITING);
        let work = move || waiting.into_iter().for_each(|(file, range)| start_write(&file, range));
        std::thread::Builder::new().name("write-back".into()).spawn(work).map(|_| Self(pieces))
    }

    /// Sends the pieces of `file` that a write of the range `written` has completed.
    pub(crate) fn note(&self, file: &Arc<File>, written: Range<u64>) {
        let [start, end] = [written.start, written.end].map(|at| at - at % PIECE);
        if start < end {
            let _ = self.0.try_send((file.clone(), start..end));
        }
    }
}

/// If it fails, so does the next sync.
fn start_write(file: &File, Range { start, end }: Range<u64>) {
    let (offset, length) = (start as i64, (end - start) as i64);
    // SAFETY: it takes no memory, and `file` keeps the descriptor open.
    #[expect(unsafe_code, reason = "sync_file_range")]
    unsafe {
        libc::sync_file_range(file.as_raw_fd(), offset, length, libc::SYNC_FILE_RANGE_WRITE)
    };
}
