//! A socket whose datagrams are taken in batches when it is busy. What a batch causes at its socket
//! leaves at its end, in one system call. If some of its work is [put off](put_off), it has several such rounds.

use std::cell::{Cell, RefCell};
use std::io::{self, ErrorKind, IoSlice};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use rustix::net::{MMsgHdr, SendAncillaryBuffer, SendFlags, SocketAddrAny, sendmmsg};

use crate::{Input, Intake, Readable, contained, moderation};

/// Input that has waited so long has more behind it.
const QUEUE: Duration = Duration::from_micros(100);
/// The most datagrams that are taken before what they cause leaves. That may all be for one peer, and the
/// usual buffer of a socket holds about 90 INVITEs.
const BATCH: usize = 96;
/// How many of them are read at once.
const READ: usize = 32;
/// The largest datagram, and so much more that the starts of several do not compete for the same
/// lines of a cache.
const BUFFER_SIZE: usize = (1 << 16) + 1152;

thread_local! {
    /// The sockets of one thread share them, since a load generator has thousands.
    static BUFFERS: RefCell<Vec<u8>> = RefCell::new(vec![0; READ * BUFFER_SIZE]);
    /// What is left to the end of the round that is being taken, if one is.
    static CHORES: RefCell<Option<Vec<Chore>>> = const { RefCell::new(None) };
    /// What is left to its next round, if it may have one.
    static PUT_OFF: RefCell<Option<Vec<Chore>>> = const { RefCell::new(None) };
    static HAS_QUEUE: Cell<bool> = const { Cell::new(false) };
}

type Chore = Box<dyn FnOnce()>;

/// A socket of UDP, or a raw one.
pub struct Datagrams {
    socket: Readable<UdpSocket>,
    intake: Intake,
    /// What is to be sent at the end of the round that is being taken, if one is.
    held: Mutex<Option<Vec<(SocketAddr, Bytes)>>>,
}

enum Taken {
    One,
    Batch,
}

impl Datagrams {
    /// Registers `socket`, which must not block, with the current tokio runtime.
    pub fn new(socket: UdpSocket) -> io::Result<Self> {
        let intake = Intake::of_datagrams(&socket)?;
        Ok(Self { intake, socket: Readable::new(socket)?, held: Mutex::default() })
    }

    /// The sender of a datagram that a batch holds hears of no failure.
    pub fn send(&self, remote: SocketAddr, datagram: Bytes) -> io::Result<()> {
        if let Some(held) = &mut *self.held.lock() {
            held.push((remote, datagram));
            return Ok(());
        }
        match self.socket.get().send_to(&datagram, remote) {
            // A full buffer is a lost datagram, which its transaction repeats.
            Err(error) if error.kind() != ErrorKind::WouldBlock => Err(error),
            _ => Ok(()),
        }
    }

    /// Sends what is held, if one is for `peer`.
    pub(crate) fn release(&self, peer: IpAddr) {
        if let Some(held) = &mut *self.held.lock()
            && held.iter().any(|own| own.0.ip() == peer)
        {
            self.send_all(&std::mem::take(held));
        }
    }

    /// Waits for a datagram or a batch, and gives each to `handle` with its sender and how long it has waited.
    pub async fn receive(&self, mut handle: impl FnMut(&mut [u8], SocketAddr, Duration)) {
        let take = |_: &_| BUFFERS.with_borrow_mut(|buffers| self.take(buffers, &mut handle));
        // A batch is as much as other tasks should wait for.
        if let Ok(Taken::Batch) = self.socket.read(take).await {
            tokio::task::yield_now().await;
        }
    }

    /// Takes one datagram. If they have been left to gather, or it shows a queue, it takes a batch.
    fn take(
        &self,
        buffers: &mut [u8],
        handle: &mut impl FnMut(&mut [u8], SocketAddr, Duration),
    ) -> io::Result<Taken> {
        let mut give = |Input { length, source, wait }, buffer: &mut [u8]| {
            source.map(|source| contained(|| handle(&mut buffer[..length], source, wait)));
            wait
        };
        HAS_QUEUE.set(false);
        if !moderation::is_on()
            && give(self.intake.read(self.socket.get(), buffers)?, buffers) < QUEUE
        {
            return Ok(Taken::One);
        }
        let mut buffers = Vec::from_iter(buffers.chunks_mut(BUFFER_SIZE));
        let (mut room, mut chores) = (BATCH, Vec::new());
        loop {
            *self.held.lock() = Some(Vec::with_capacity(READ));
            CHORES.set(Some(chores));
            let outcome = self.read(&mut buffers, &mut room, &mut give);
            HAS_QUEUE.set(outcome.is_ok());
            PUT_OFF.set((outcome.is_err() && !moderation::is_on()).then(Vec::new));
            do_chores();
            // The lock lasts until they have left, so that no other thread's message overtakes them.
            let mut held = self.held.lock();
            self.send_all(&held.take().unwrap_or_default());
            chores = PUT_OFF.take().unwrap_or_default();
            if chores.is_empty() {
                return outcome.map(|()| Taken::Batch);
            }
        }
    }

    /// Reads until the batch has no more `room`, or fails since the socket is empty.
    fn read(
        &self,
        buffers: &mut [&mut [u8]],
        room: &mut usize,
        give: &mut impl FnMut(Input, &mut [u8]) -> Duration,
    ) -> io::Result<()> {
        while *room > 0 {
            let buffers = &mut buffers[..READ.min(*room)];
            let inputs = self.intake.read_many(self.socket.get(), buffers)?;
            let is_empty = inputs.len() < buffers.len();
            *room -= inputs.len();
            inputs.into_iter().zip(buffers).for_each(|(input, buffer)| _ = give(input, buffer));
            if is_empty {
                return Err(ErrorKind::WouldBlock.into());
            }
        }
        Ok(())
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
}

/// Ends a round of the batch. The chores that chores leave are done together too.
fn do_chores() {
    while let Some(chores) = CHORES.replace(Some(Vec::new())).filter(|own| !own.is_empty()) {
        chores.into_iter().for_each(|chore| _ = contained(chore));
    }
    CHORES.set(None);
}

/// Whether this thread is taking a batch of datagrams. What they cause at their socket leaves at the end of its round.
pub fn is_in_batch() -> bool {
    CHORES.with_borrow(Option::is_some)
}

/// Whether this thread's latest read has filled its batch, and so may have left more in the socket.
pub fn has_queue() -> bool {
    HAS_QUEUE.get()
}

/// Does `chore` at the end of that round, before what it holds leaves. Without a batch it does it now.
pub fn after_batch(chore: impl FnOnce() + 'static) {
    if !is_in_batch() {
        return chore();
    }
    CHORES.with_borrow_mut(|chores| chores.get_or_insert_default().push(Box::new(chore)));
}

/// For a chore: leaves `chore` to another round of the batch, before which what is held leaves and the
/// socket is read again. That costs system calls, so it returns false and drops `chore` if the batch is
/// full, or if its thread lets datagrams gather in order to save those.
#[must_use]
pub fn put_off(chore: impl FnOnce() + 'static) -> bool {
    PUT_OFF.with_borrow_mut(|chores| chores.as_mut().map(|own| own.push(Box::new(chore))).is_some())
}
