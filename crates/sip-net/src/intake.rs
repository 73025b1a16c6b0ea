//! Reads from a socket, and learns from the kernel how long the input has waited there.

use std::io::{self, IoSliceMut};
use std::net::{SocketAddr, SocketAddrV4, SocketAddrV6};
use std::os::fd::{AsFd, AsRawFd};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::time::{Duration, SystemTime};

use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, MultiHeaders, RecvMsg, SockaddrStorage, recvmmsg, recvmsg,
    setsockopt, sockopt,
};

/// Room for a burst. Without CAP_NET_ADMIN the system may grant less (`net.core.rmem_max`).
const BUFFER_SIZE: usize = 4 << 20;
/// A small buffer overflows before its input is late. Until it is empty again, all counts as this late.
const OVERFLOW_WAIT: Duration = Duration::from_millis(200);

/// Room for a time and a count, each behind its header.
const CONTROL_SIZE: usize = 64;

/// What is known of one socket's backlog.
#[derive(Default)]
pub struct Intake {
    drops: AtomicU32,
    has_overflowed: AtomicBool,
}

/// One read.
#[non_exhaustive]
pub struct Input {
    /// How many bytes.
    pub length: usize,
    /// The sender of a datagram.
    pub source: Option<SocketAddr>,
    /// How long it has been in the socket.
    pub wait: Duration,
}

impl Intake {
    /// Prepares a stream.
    pub(crate) fn of_stream(socket: &impl AsFd) -> Self {
        // Without the time, nothing seems late.
        let _ = setsockopt(socket, sockopt::ReceiveTimestamp, &true);
        Self::default()
    }

    /// Prepares a socket of datagrams, and gives it large buffers.
    pub fn of_datagrams(socket: &impl AsFd) -> io::Result<Self> {
        setsockopt(socket, sockopt::RcvBufForce, &BUFFER_SIZE)
            .or_else(|_| setsockopt(socket, sockopt::RcvBuf, &BUFFER_SIZE))?;
        setsockopt(socket, sockopt::SndBuf, &BUFFER_SIZE)?;
        let _ = setsockopt(socket, sockopt::RxqOvfl, &1);
        Ok(Self::of_stream(socket))
    }

    /// Reads once.
    pub fn read(&self, socket: &impl AsRawFd, buffer: &mut [u8]) -> io::Result<Input> {
        #[repr(align(8))]
        struct Control([u8; CONTROL_SIZE]);
        let (mut parts, mut control) = ([IoSliceMut::new(buffer)], Control([0; _]));
        let (socket, control) = (socket.as_raw_fd(), Some(&mut control.0[..]));
        let read = recvmsg(socket, &mut parts, control, MsgFlags::empty())
            .inspect_err(|_| self.note_empty())?;
        Ok(self.input(&read, now()))
    }

    /// Reads a datagram into each of `buffers`. With fewer, the socket is empty.
    pub(crate) fn read_many(
        &self,
        socket: &impl AsRawFd,
        buffers: &mut [&mut [u8]],
    ) -> io::Result<Vec<Input>> {
        // The kernel writes in them how much room it has used, so they serve only once.
        let (most, control) = (buffers.len(), Vec::with_capacity(CONTROL_SIZE));
        let mut headers = MultiHeaders::preallocate(most, Some(control));
        let mut parts = Vec::from_iter(buffers.iter_mut().map(|own| [IoSliceMut::new(own)]));
        let reads = recvmmsg(socket.as_raw_fd(), &mut headers, &mut parts, MsgFlags::empty(), None)
            .inspect_err(|_| self.note_empty())?;
        let (now, mut inputs) = (now(), Vec::with_capacity(most));
        inputs.extend(reads.map(|read| self.input(&read, now)));
        if inputs.len() < most {
            self.note_empty();
        }
        Ok(inputs)
    }

    fn note_empty(&self) {
        self.has_overflowed.store(false, Ordering::Relaxed);
    }

    fn input(&self, read: &RecvMsg<'_, '_, SockaddrStorage>, now: Duration) -> Input {
        let mut wait = Duration::ZERO;
        for message in read.cmsgs().into_iter().flatten() {
            match message {
                ControlMessageOwned::ScmTimestamp(time) => {
                    let came = Duration::from_secs(time.tv_sec().try_into().unwrap_or(0))
                        + Duration::from_micros(time.tv_usec().try_into().unwrap_or(0));
                    crate::moderation::note(came, now);
                    wait = now.saturating_sub(came);
                }
                ControlMessageOwned::RxqOvfl(drops) => {
                    let has_grown = self.drops.swap(drops, Ordering::Relaxed) != drops;
                    self.has_overflowed.fetch_or(has_grown, Ordering::Relaxed);
                }
                _ => {}
            }
        }
        if self.has_overflowed.load(Ordering::Relaxed) {
            wait = wait.max(OVERFLOW_WAIT);
        }
        let source = read.address.and_then(|address| {
            let v4 = address.as_sockaddr_in().map(|&own| SocketAddrV4::from(own).into());
            v4.or_else(|| address.as_sockaddr_in6().map(|&own| SocketAddrV6::from(own).into()))
        });
        Input { length: read.bytes, source, wait }
    }
}

/// As the kernel's stamps count it.
fn now() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// Handles one input, so that a panic costs that input and not its socket.
pub fn contained<T>(handle: impl FnOnce() -> T) -> Option<T> {
    catch_unwind(AssertUnwindSafe(handle)).ok()
}
