//! One TCP or TLS connection: framing, keep-alives, and the limits on a slow or silent peer.

use std::io::{self, ErrorKind};
use std::net::Shutdown;
use std::sync::Weak;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use parking_lot::Mutex;
use sip_core::{Discard, Flow, Frame, Receiver, StreamDecoder};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::Interest;
use tokio::net::TcpStream;
use tokio::sync::{Notify, SetOnce};
use tokio::time::{Instant, sleep_until, timeout};

use crate::session::Session;
use crate::{Input, Intake, contained};

/// How long one message may take to arrive: as long as its transaction would wait.
const MESSAGE_TIMEOUT: Duration = Duration::from_secs(32);
/// Longer than timer C, so that a connection outlasts a ringing call.
const IDLE_TIMEOUT: Duration = Duration::from_secs(300);
/// How much may wait for a peer that does not read.
const MAX_BACKLOG: usize = 1 << 20;
/// How long a closing connection gets to deliver its last response.
const LINGER: Duration = Duration::from_secs(2);
const KEEP_ALIVE: TcpKeepalive = TcpKeepalive::new().with_time(Duration::from_secs(900));
const READ_SIZE: usize = 16 * 1024;
/// Once half-sent messages and backlogs take this much together, a stranger's connection that holds
/// more than a usual message is closed. At four times as much, anybody's is.
const MAX_HELD: usize = 64 << 20;
const USUAL_SIZE: usize = 4096;

/// What all connections of the process hold.
static HELD: AtomicUsize = AtomicUsize::new(0);

/// One connection's part of that.
struct Share(usize);

impl Share {
    /// Returns the new total.
    fn set(&mut self, bytes: usize) -> usize {
        let change = bytes.wrapping_sub(std::mem::replace(&mut self.0, bytes));
        HELD.fetch_add(change, Ordering::Relaxed).wrapping_add(change)
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.set(0);
    }
}

pub(crate) struct Connection {
    pub(crate) flow: Flow,
    stream: TcpStream,
    intake: Intake,
    pub(crate) tls: Option<Box<Session>>,
    backlog: Mutex<Backlog>,
    has_backlog: Notify,
    /// Set when nothing more will be read.
    pub(crate) ended: SetOnce<()>,
}

#[derive(Default)]
struct Backlog {
    bytes: BytesMut,
    is_closed: bool,
}

impl Connection {
    pub(crate) fn new(flow: Flow, stream: TcpStream, tls: Option<Session>) -> Self {
        // Both only tune a connection that works without them.
        let _ = stream.set_nodelay(true);
        let _ = SockRef::from(&stream).set_tcp_keepalive(&KEEP_ALIVE);
        Self {
            flow,
            intake: Intake::of_stream(&stream),
            stream,
            tls: tls.map(Box::new),
            backlog: Mutex::default(),
            has_backlog: Notify::new(),
            ended: SetOnce::new(),
        }
    }

    pub(crate) fn send(&self, message: &[u8]) -> io::Result<()> {
        match &self.tls {
            Some(tls) => tls.encrypt(message, |records| self.queue(records)),
            None => self.queue(message),
        }
    }

    /// Ends it at once, with a reset. That leaves its ports free for the next connection.
    pub(crate) fn abort(&self) {
        *self.backlog.lock() = Backlog { bytes: BytesMut::new(), is_closed: true };
        if rustix::net::connect_unspec(&self.stream).is_err() {
            let _ = SockRef::from(&self.stream).shutdown(Shutdown::Both);
        }
    }

    /// Writes at once what the socket takes, and leaves the rest to [`Self::serve`].
    fn queue(&self, mut message: &[u8]) -> io::Result<()> {
        let mut backlog = self.backlog.lock();
        if backlog.bytes.is_empty() && !backlog.is_closed && !message.is_empty() {
            match self.write(message) {
                Ok(written) => message = &message[written..],
                Err(_) => backlog.is_closed = true,
            }
        }
        if backlog.is_closed || backlog.bytes.len() > MAX_BACKLOG {
            *backlog = Backlog { bytes: BytesMut::new(), is_closed: true };
            let _ = SockRef::from(&self.stream).shutdown(Shutdown::Both);
            return Err(ErrorKind::NotConnected.into());
        }
        if !message.is_empty() {
            backlog.bytes.extend_from_slice(message);
            self.has_backlog.notify_one();
        }
        Ok(())
    }

    pub(crate) async fn serve(&self, receiver: Weak<dyn Receiver>) -> io::Result<()> {
        let outcome = self.converse(&receiver).await;
        let fault =
            self.tls.as_ref().and_then(|tls| tls.close(&outcome, |records| self.queue(records)));
        if let Some((fault, receiver)) = fault.zip(receiver.upgrade()) {
            let detail = format!("{}: {fault}", self.flow);
            receiver.discarded(
                Discard::new("TS 33.203 annex O", "the TLS handshake has failed", detail)
                    .of_kind(sip_core::DiscardKind::Tls)
                    .sent_by(self.flow.remote.ip()),
            );
        }
        self.backlog.lock().is_closed = true;
        let _ = self.ended.set(());
        // From here on it ends in order, even if it was to end with a reset.
        let _ = SockRef::from(&self.stream).set_linger(None);
        let _ = timeout(LINGER, self.close()).await;
        outcome
    }

    async fn converse(&self, receiver: &Weak<dyn Receiver>) -> io::Result<()> {
        let (mut decoder, mut share, mut of_handshake) = (StreamDecoder::default(), Share(0), 0);
        let is_needed = || receiver.upgrade().is_some_and(|receiver| receiver.needs(self.flow));
        let is_handshaking = || self.tls.as_ref().is_some_and(|tls| !tls.settled.initialized());
        let mut deadline =
            Instant::now() + if is_handshaking() { MESSAGE_TIMEOUT } else { IDLE_TIMEOUT };
        if is_handshaking() {
            self.send(&[])?;
        }
        loop {
            let backlog = self.backlog.lock().bytes.len();
            let (is_behind, total) =
                (backlog > 0, share.set(backlog + decoder.size() + of_handshake));
            if share.0 > USUAL_SIZE && (total > 4 * MAX_HELD || total > MAX_HELD && !is_needed()) {
                self.abort();
                let cause = "connections hold too many half-sent or unread messages";
                let discard = Discard::new("RFC 3261 §26.1.5", cause, self.flow);
                receiver.upgrade().inspect(|receiver| receiver.discarded(discard));
                return Err(ErrorKind::OutOfMemory.into());
            }
            tokio::select! {
                readable = self.stream.readable() => {
                    readable?;
                    let was_mid_message = decoder.is_mid_message();
                    let receiver = receiver.upgrade().ok_or(ErrorKind::BrokenPipe)?;
                    let take = |bytes: &[u8], wait| {
                        receiver.delayed(wait);
                        let taken = contained(|| self.take(bytes, &mut decoder));
                        of_handshake = if is_handshaking() { of_handshake + bytes.len() } else { 0 };
                        taken.ok_or(ErrorKind::InvalidData)?
                    };
                    if !self.read(take)? {
                        return Ok(());
                    }
                    // After a panic in the decoder, the framing is lost.
                    let delivered = contained(|| self.deliver(&mut decoder, &*receiver));
                    let has_progressed = delivered.ok_or(ErrorKind::InvalidData)??;
                    if decoder.is_mid_message() && (has_progressed || !was_mid_message) {
                        deadline = Instant::now() + MESSAGE_TIMEOUT;
                    } else if has_progressed {
                        deadline = Instant::now() + IDLE_TIMEOUT;
                    }
                }
                writable = self.stream.writable(), if is_behind => writable.and_then(|()| self.flush())?,
                () = self.has_backlog.notified() => {}
                () = sleep_until(deadline) => {
                    if decoder.is_mid_message() || is_handshaking() || !is_needed() {
                        return Err(ErrorKind::TimedOut.into());
                    }
                    deadline += IDLE_TIMEOUT;
                }
            }
            tokio::task::coop::consume_budget().await;
        }
    }

    fn take(&self, bytes: &[u8], decoder: &mut StreamDecoder) -> io::Result<()> {
        match &self.tls {
            Some(tls) => {
                tls.decrypt(bytes, |text| decoder.push(text), |records| self.queue(records))?
            }
            None => decoder.push(bytes),
        }
        Ok(())
    }

    /// Hands over every complete frame, and says whether one was a message. Pings alone keep a
    /// connection open only for a peer that the receiver needs.
    fn deliver(&self, decoder: &mut StreamDecoder, receiver: &dyn Receiver) -> io::Result<bool> {
        let mut has_progressed = false;
        loop {
            match decoder.next_frame() {
                Ok(None) => return Ok(has_progressed),
                Ok(Some(Frame::Message(message))) => {
                    receiver.receive(self.flow, message);
                    has_progressed = true;
                }
                Ok(Some(_ping)) => self.send(b"\r\n")?,
                Err(malformed) => {
                    let error = io::Error::new(ErrorKind::InvalidData, malformed.error());
                    receiver.receive(self.flow, Err(malformed));
                    return Err(error);
                }
            }
        }
    }

    /// Sends what is queued, then reads the peer out: closing with unread input would reset the
    /// connection, and could cost the peer our last response.
    async fn close(&self) -> io::Result<()> {
        while !self.backlog.lock().bytes.is_empty() {
            self.stream.writable().await?;
            self.flush()?;
        }
        SockRef::from(&self.stream).shutdown(Shutdown::Write)?;
        while self.read(|_, _| Ok(()))? {
            tokio::task::coop::consume_budget().await;
            self.stream.readable().await?;
        }
        Ok(())
    }

    /// Reads what has come, and says whether more can.
    fn read(&self, take: impl FnOnce(&[u8], Duration) -> io::Result<()>) -> io::Result<bool> {
        let mut buffer = [0; READ_SIZE];
        match self.stream.try_io(Interest::READABLE, || self.intake.read(&self.stream, &mut buffer))
        {
            Ok(Input { length: 0, .. }) => return Ok(false),
            Ok(Input { length, wait, .. }) => take(&buffer[..length], wait)?,
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(error) => return Err(error),
        }
        Ok(true)
    }

    fn flush(&self) -> io::Result<()> {
        let bytes = &mut self.backlog.lock().bytes;
        let written = self.write(bytes)?;
        bytes.advance(written);
        if bytes.is_empty() {
            *bytes = BytesMut::new();
        }
        Ok(())
    }

    fn write(&self, bytes: &[u8]) -> io::Result<usize> {
        match self.stream.try_write(bytes) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(0),
            outcome => outcome,
        }
    }
}
