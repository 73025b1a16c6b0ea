//! Work on a large file, in pieces between which the core is offered to others. In one system call it
//! takes a millisecond or two, and the kernel lets a thread with messages wait for that.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::thread::yield_now;

use nix::libc;

const PIECE: u64 = if cfg!(test) { 64 } else { 256 << 10 };

/// Puts all of `file` on the disk. `fresh` is the part that is not there yet.
pub(crate) fn sync(file: &File, fresh: Range<u64>) -> io::Result<()> {
    for piece in fresh.start / PIECE..fresh.end / PIECE {
        let (start, length) = ((piece * PIECE) as i64, PIECE as i64);
        // SAFETY: it takes no memory, and `file` keeps the descriptor open. It only starts the write,
        // whose failure the sync reports.
        #[expect(unsafe_code, reason = "sync_file_range")]
        unsafe {
            libc::sync_file_range(file.as_raw_fd(), start, length, libc::SYNC_FILE_RANGE_WRITE)
        };
        yield_now();
    }
    file.sync_data()
}

/// Frees the blocks of `file`, which is `length` bytes long.
pub(crate) fn empty(file: &File, length: u64) -> io::Result<()> {
    let mut starts = (0..length.div_ceil(PIECE)).rev().map(|piece| piece * PIECE);
    starts.try_for_each(|start| file.set_len(start).map(|()| yield_now()))
}
