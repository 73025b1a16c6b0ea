use std::cell::RefCell;
use std::io::{self, ErrorKind, IoSlice};
use std::net::SocketAddr;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use rustix::net::{MMsgHdr, SendAncillaryBuffer, SendFlags, SocketAddrAny, sendmmsg};
use sip_core::{Flow, MAX_MESSAGE_SIZE, Message, Protocol, Receiver};

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use crate::{Input, Intake, contained};

/// Input that has waited so long has more behind it, and loses nothing by a moment more.
const BACKLOG: Duration = Duration::from_millis(50);
/// How many datagrams of a backlog are taken before their responses leave, in one system call.
const BATCH: usize = 64;

thread_local! {
    /// The sockets of one thread share it, since a load generator has thousands.
    static BUFFER: RefCell<Vec<u8>> = RefCell::new(vec![0; MAX_MESSAGE_SIZE]);
}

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

pub(crate) struct UdpSocket {
    pub(crate) address: SocketAddr,
    socket: Readable<std::net::UdpSocket>,
    intake: Intake,
    /// The responses to the batch that is being taken, if one is.
    held: Mutex<Option<Vec<(SocketAddr, Bytes)>>>,
}

enum Taken {
    One,
    Batch,
}

impl UdpSocket {
    pub(crate) fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = std::net::UdpSocket::bind(address)?;
        socket.set_nonblocking(true)?;
        let (address, intake) = (socket.local_addr()?, Intake::of_datagrams(&socket)?);
        Ok(Self { address, intake, socket: Readable::new(socket)?, held: Mutex::default() })
    }

    pub(crate) fn send(&self, remote: SocketAddr, message: Bytes) -> io::Result<()> {
        if let Some(held) = &mut *self.held.lock() {
            if message.starts_with(b"SIP/") {
                held.push((remote, message));
                return Ok(());
            }
            // The sender of a request must hear of a failure, and a peer must get its messages in order.
            if held.iter().any(|own| own.0 == remote) {
                self.send_all(&std::mem::take(held));
            }
        }
        self.send_now(remote, &message)
    }

    /// A peer that many are for is woken once.
    fn send_all(&self, datagrams: &[(SocketAddr, Bytes)]) {
        let mut parts: Vec<_> = datagrams
            .iter()
            .map(|own| {
                (SocketAddrAny::from(own.0), [IoSlice::new(&own.1)], SendAncillaryBuffer::default())
            })
            .collect();
        let headers = parts
            .iter_mut()
            .map(|(remote, bytes, control)| MMsgHdr::new_with_addr(remote, bytes, control));
        let (mut headers, mut done) = (headers.collect::<Vec<_>>(), 0);
        while done < headers.len() {
            // One that fails is lost, and its request comes again.
            done += sendmmsg(self.socket.get(), &mut headers[done..], SendFlags::empty())
                .unwrap_or(0)
                .max(1);
        }
    }

    fn send_now(&self, remote: SocketAddr, message: &[u8]) -> io::Result<()> {
        match self.socket.get().send_to(message, remote) {
            // A full buffer is a lost datagram, which the transaction repeats.
            Err(error) if error.kind() != ErrorKind::WouldBlock => Err(error),
            _ => Ok(()),
        }
    }

    pub(crate) async fn serve(self: Arc<Self>, receiver: Weak<dyn Receiver>) {
        while receiver.strong_count() > 0 {
            let take = |_: &_| BUFFER.with_borrow_mut(|buffer| self.take(buffer, &receiver));
            // A batch is as much as other tasks should wait for.
            if let Ok(Taken::Batch) = self.socket.read(take).await {
                tokio::task::yield_now().await;
            }
        }
    }

    /// Takes one datagram, and if that shows a backlog, a batch of those behind it.
    fn take(&self, buffer: &mut [u8], receiver: &Weak<dyn Receiver>) -> io::Result<Taken> {
        if self.take_one(buffer, receiver)? < BACKLOG {
            return Ok(Taken::One);
        }
        *self.held.lock() = Some(Vec::with_capacity(BATCH));
        let outcome = (0..BATCH).try_for_each(|_| self.take_one(buffer, receiver).map(drop));
        self.send_all(&self.held.lock().take().unwrap_or_default());
        outcome.map(|()| Taken::Batch)
    }

    /// Returns how long it has waited.
    fn take_one(&self, buffer: &mut [u8], receiver: &Weak<dyn Receiver>) -> io::Result<Duration> {
        let Input { length, source, wait } = self.intake.read(self.socket.get(), buffer)?;
        let (receiver, remote) = receiver.upgrade().zip(source).ok_or(ErrorKind::BrokenPipe)?;
        receiver.delayed(wait);
        let flow = Flow::new(Protocol::Udp, self.address, remote);
        // An answer that is lost is asked for again.
        let answer = |answer: &[u8]| drop(self.send_now(remote, answer));
        contained(|| take_datagram(&buffer[..length], flow, &*receiver, answer));
        Ok(wait)
    }
}

/// Hands a datagram to `receiver`, unless it is a keep-alive. One of STUN gets its `answer`.
pub fn take_datagram(
    datagram: &[u8],
    flow: Flow,
    receiver: &dyn Receiver,
    answer: impl FnOnce(&[u8]),
) {
    if let Some(mapping) = crate::stun::answer(datagram, flow.remote) {
        answer(&mapping);
    } else if !is_keep_alive(datagram) {
        receiver.receive(flow, Message::parse(Bytes::copy_from_slice(datagram)));
    }
}

/// Phones hold a NAT's mapping open with line ends, zeros or an empty datagram.
fn is_keep_alive(datagram: &[u8]) -> bool {
    datagram.iter().all(|byte| matches!(byte, b'\r' | b'\n' | b' ' | 0))
}
