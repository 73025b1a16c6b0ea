use std::cell::{Cell, RefCell};
use std::io::{self, ErrorKind, IoSlice};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd};
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use rustix::net::{MMsgHdr, SendAncillaryBuffer, SendFlags, SocketAddrAny, sendmmsg};
use sip_core::{Flow, MAX_MESSAGE_SIZE, Message, Protocol, Receiver};

use socket2::{Domain, Socket, Type};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use crate::{Input, Intake, contained, moderation};

/// Input that has waited so long has more behind it, and loses nothing by a moment more.
const BACKLOG: Duration = Duration::from_millis(50);
/// How many datagrams of a backlog are taken before what they cause leaves, in one system call.
const BATCH: usize = 64;
/// The same without a backlog, where they are to wait no more than a millisecond or two.
const SMALL_BATCH: usize = 32;

thread_local! {
    /// The sockets of one thread share it, since a load generator has thousands.
    static BUFFER: RefCell<Vec<u8>> = RefCell::new(vec![0; MAX_MESSAGE_SIZE]);
    /// Which worker this thread is.
    static WORKER: Cell<usize> = const { Cell::new(0) };
    /// What is left to the end of the batch that is being taken, if one is.
    static CHORES: RefCell<Option<Vec<Chore>>> = const { RefCell::new(None) };
}

type Chore = Box<dyn FnOnce()>;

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
    /// Who reads it. Each worker has a socket at each address.
    pub(crate) worker: usize,
    socket: Readable<std::net::UdpSocket>,
    intake: Intake,
    /// What is to be sent at the end of the batch that is being taken, if one is.
    held: Mutex<Option<Vec<(SocketAddr, Bytes)>>>,
}

enum Taken {
    One,
    Batch,
}

impl UdpSocket {
    /// Among the sockets that share an address, the kernel gives each sender to one.
    pub(crate) fn bind(address: SocketAddr, worker: usize, is_shared: bool) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
        socket.set_reuse_port(is_shared)?;
        socket.bind(&address.into())?;
        let socket = std::net::UdpSocket::from(socket);
        let (address, intake) = (socket.local_addr()?, Intake::of_datagrams(&socket)?);
        Ok(Self { address, worker, intake, socket: Readable::new(socket)?, held: Mutex::default() })
    }

    /// Whether this thread is the one to send on it.
    pub(crate) fn is_ours(&self) -> bool {
        self.worker == WORKER.get()
    }

    /// The sender of a message that is held hears of no failure, until a timer sends a copy.
    pub(crate) fn send(&self, remote: SocketAddr, message: Bytes) -> io::Result<()> {
        if self.is_ours()
            && let Some(held) = &mut *self.held.lock()
        {
            held.push((remote, message));
            return Ok(());
        }
        self.send_now(remote, &message)
    }

    /// Sends what is held, if one is for `peer`.
    pub(crate) fn release(&self, peer: IpAddr) {
        if let Some(held) = &mut *self.held.lock()
            && held.iter().any(|own| own.0.ip() == peer)
        {
            self.send_all(&std::mem::take(held));
        }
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
            // One that fails is lost, and its transaction repeats it.
            let (peer, socket) = (datagrams[done].0, self.socket.get());
            let sent = sendmmsg(socket, &mut headers[done..], SendFlags::empty());
            let log = |error: &_| tracing::debug!(%peer, %error, "cannot send a datagram");
            done += sent.inspect_err(log).unwrap_or(0).max(1);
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
        WORKER.set(self.worker);
        while receiver.strong_count() > 0 {
            let take = |_: &_| BUFFER.with_borrow_mut(|buffer| self.take(buffer, &receiver));
            // A batch is as much as other tasks should wait for.
            if let Ok(Taken::Batch) = self.socket.read(take).await {
                tokio::task::yield_now().await;
            }
        }
    }

    /// Takes one datagram. If they have been left to gather, or it shows a backlog, it takes a batch.
    fn take(&self, buffer: &mut [u8], receiver: &Weak<dyn Receiver>) -> io::Result<Taken> {
        let mut is_behind = !moderation::is_on();
        if is_behind && self.take_one(buffer, receiver)? < BACKLOG {
            return Ok(Taken::One);
        }
        *self.held.lock() = Some(Vec::with_capacity(SMALL_BATCH));
        CHORES.set(Some(Vec::new()));

        let outcome = (0..BATCH).try_for_each(|taken| {
            if is_behind || taken < SMALL_BATCH {
                is_behind |= self.take_one(buffer, receiver)? >= BACKLOG;
            }
            Ok(())
        });
        CHORES.take().into_iter().flatten().for_each(|chore| _ = contained(chore));
        // The lock lasts until they have left, so that no other thread's message overtakes them.
        let mut held = self.held.lock();
        self.send_all(&held.take().unwrap_or_default());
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

/// Whether this thread is taking a batch of datagrams. What they cause at their socket leaves at its end.
pub fn is_in_batch() -> bool {
    CHORES.with_borrow(Option::is_some)
}

/// Does `chore` at the end of that batch, before what it holds leaves. Without a batch it does it now.
pub fn after_batch(chore: impl FnOnce() + 'static) {
    if !is_in_batch() {
        return chore();
    }
    CHORES.with_borrow_mut(|chores| chores.get_or_insert_default().push(Box::new(chore)));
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
