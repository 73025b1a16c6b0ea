use std::io;
use std::os::fd::{AsFd, AsRawFd};

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

/// A socket or device that does not block, polled for reading only: interest in writing would
/// wake us after every packet sent.
pub struct Readable<T: AsRawFd>(AsyncFd<T>);

impl<T: AsRawFd + AsFd> Readable<T> {
    /// Registers `source` with the current tokio runtime.
    pub fn new(source: T) -> io::Result<Self> {
        // SAFETY: `source` owns its descriptor, and no mutable reference to it is given out, so
        // it is neither replaced nor closed while it is registered.
        #[expect(unsafe_code, reason = "epoll_ctl")]
        Ok(Self(unsafe { AsyncFd::register_with_interest(source, Interest::READABLE) }?))
    }

    /// The source itself.
    pub fn get(&self) -> &T {
        self.0.get_ref()
    }

    /// Repeats `read` until it does not block.
    pub async fn read<R>(&self, read: impl FnMut(&T) -> io::Result<R>) -> io::Result<R> {
        tokio::task::coop::consume_budget().await;
        self.0.async_io(Interest::READABLE, read).await
    }
}
