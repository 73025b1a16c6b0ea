//! An open connection: requests both ways, and the watchdog of RFC 3539 §3.4.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::sync::{Notify, Semaphore, mpsc, oneshot};

use crate::capabilities::Peer;
use crate::message::{HEADER, VERSION};
use crate::transport::Stream;
use crate::{Application, Avps, Fault, Message, Node, RequestError, Status};

const DEVICE_WATCHDOG: u32 = 280;
const DISCONNECT_PEER: u32 = 282;
/// Room for a large service profile.
const LARGEST_MESSAGE: usize = 256 << 10;
/// In each direction.
const MAX_OPEN_REQUESTS: usize = 1024;

pub(crate) struct Connection {
    pub(crate) peer: Peer,
    outbox: mpsc::Sender<Vec<u8>>,
    waiting: Mutex<HashMap<u32, oneshot::Sender<Message>>>,
    next_id: AtomicU32,
    answering: Arc<Semaphore>,
    /// Whether a request has gone unanswered, and none has been answered since.
    is_suspect: AtomicBool,
    heard: Notify,
}

/// Forgets a request when its sender stops waiting.
struct Waiting<'a>(&'a Connection, u32);

impl Connection {
    /// Returns the connection, and what runs it until it closes.
    pub(crate) fn open(
        peer: Peer,
        stream: Box<dyn Stream>,
        node: Arc<Node>,
    ) -> (Arc<Self>, impl Future<Output = io::Error>) {
        let (outbox, mut written) = mpsc::channel(2 * MAX_OPEN_REQUESTS + 2);
        let connection = Arc::new(Self {
            peer,
            outbox,
            waiting: Mutex::default(),
            next_id: rand::random::<u32>().into(),
            answering: Semaphore::new(MAX_OPEN_REQUESTS).into(),
            is_suspect: false.into(),
            heard: Notify::new(),
        });
        let own = connection.clone();
        (connection, async move {
            let (reader, mut writer) = tokio::io::split(stream);
            let show = |bytes: &[u8]| {
                node.show(&own.peer, true, || Message::parse(bytes.to_vec().into()).0)
            };
            let error = tokio::select! {
                biased;
                error = write_all(&mut written, &mut writer, show) => error,
                error = own.read_all(BufReader::new(reader), &node) => error,
                error = own.watch(&node) => error,
            };
            written.close();
            own.waiting.lock().clear();
            // The last answer says why it closes.
            let _ = tokio::time::timeout(
                Duration::from_secs(1),
                write_all(&mut written, &mut writer, show),
            )
            .await;
            error
        })
    }

    pub(crate) fn is_open(&self) -> bool {
        !self.outbox.is_closed()
    }

    pub(crate) fn is_suspect(&self) -> bool {
        self.is_suspect.load(Ordering::Relaxed)
    }

    /// Answers are matched by their hop-by-hop id alone: some peers get the rest of the header wrong.
    pub(crate) async fn ask(
        &self,
        mut request: Message,
        patience: Duration,
    ) -> Result<Message, RequestError> {
        let ((sender, answer), host) = (oneshot::channel(), || self.peer.host.clone());
        request.hop_by_hop = self.next_id.fetch_add(1, Ordering::Relaxed);
        let _waiting = Waiting(self, request.hop_by_hop);
        let count = {
            let mut waiting = self.waiting.lock();
            waiting.insert(request.hop_by_hop, sender);
            waiting.len()
        };
        if count > MAX_OPEN_REQUESTS || self.outbox.try_send(request.to_bytes()).is_err() {
            return Err(if self.is_open() {
                RequestError::Busy(host())
            } else {
                RequestError::Closed(host())
            });
        }
        let outcome = tokio::time::timeout(patience, answer).await;
        self.is_suspect.store(outcome.is_err(), Ordering::Relaxed);
        outcome.map_err(|_| RequestError::Silent(host()))?.map_err(|_| RequestError::Closed(host()))
    }

    async fn read_all(
        self: &Arc<Self>,
        mut reader: impl AsyncRead + Unpin,
        node: &Arc<Node>,
    ) -> io::Error {
        loop {
            let (message, fault) = match read(&mut reader).await {
                Ok(read) => read,
                Err(error) => return error,
            };
            self.heard.notify_one();
            node.show(&self.peer, false, || message.clone());
            let ending = match &fault {
                Some(Fault { status: Status::UNSUPPORTED_VERSION, .. }) => {
                    Some("it speaks another version, or no Diameter")
                }
                Some(_) if !message.is_request() => Some("it has sent a malformed answer"),
                _ => (message.is_request() && message.command == DISCONNECT_PEER)
                    .then_some("it has asked to disconnect"),
            };
            if message.is_request() {
                self.take(message, fault, node);
            } else if let Some(sender) =
                self.waiting.lock().remove(&message.hop_by_hop).filter(|_| fault.is_none())
            {
                let _ = sender.send(message);
            }
            if let Some(ending) = ending {
                return io::Error::other(ending);
            }
        }
    }

    fn take(self: &Arc<Self>, request: Message, fault: Option<Fault>, node: &Arc<Node>) {
        let outcome = match (fault, request.application, request.command) {
            (Some(fault), ..) => Err(fault),
            (None, Application::BASE, DEVICE_WATCHDOG | DISCONNECT_PEER) => {
                Ok((Status::SUCCESS, Avps::default()))
            }
            (None, Application::BASE, _) => Err(Status::COMMAND_UNSUPPORTED.into()),
            _ => match self.answering.clone().try_acquire_owned() {
                Err(_) => Err(Status::TOO_BUSY.into()),
                Ok(turn) => {
                    let (own, node) = (self.clone(), node.clone());
                    return drop(tokio::spawn(async move {
                        own.answer(&request, node.dispatch(&request, &own).await, &node);
                        drop(turn);
                    }));
                }
            },
        };
        self.answer(&request, outcome, node);
    }

    /// A peer that does not read loses its answers.
    fn answer(&self, request: &Message, outcome: Result<(Status, Avps), Fault>, node: &Node) {
        let _ = self.outbox.try_send(request.answer(outcome, node.origin()).to_bytes());
    }

    async fn watch(&self, node: &Node) -> io::Error {
        let interval = node.options.watchdog;
        let is_silent = async || {
            tokio::time::timeout(
                interval.mul_f32(rand::random_range(0.95..1.05)),
                self.heard.notified(),
            )
            .await
            .is_err()
        };
        loop {
            if is_silent().await {
                let _ = self.outbox.try_send(
                    Message::request(Application::BASE, DEVICE_WATCHDOG, node.origin()).to_bytes(),
                );
                if is_silent().await {
                    return io::Error::new(ErrorKind::TimedOut, "it does not answer the watchdog");
                }
                self.is_suspect.store(false, Ordering::Relaxed);
            }
        }
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.waiting.lock().remove(&self.1);
    }
}

/// Each message is one write, since some peers cannot join what two reads give them.
async fn write_all(
    messages: &mut mpsc::Receiver<Vec<u8>>,
    writer: &mut (impl AsyncWrite + Unpin),
    show: impl Fn(&[u8]),
) -> io::Error {
    while let Some(message) = messages.recv().await {
        show(&message);
        if let Err(error) =
            async { writer.write_all(&message).await.and(writer.flush().await) }.await
        {
            return error;
        }
    }
    ErrorKind::BrokenPipe.into()
}

/// An error leaves the stream at no message's start, and so ends the connection.
pub(crate) async fn read(
    reader: &mut (impl AsyncRead + Unpin + ?Sized),
) -> io::Result<(Message, Option<Fault>)> {
    let closed = |error: io::Error| {
        if error.kind() == ErrorKind::UnexpectedEof {
            io::Error::other("it has closed the connection")
        } else {
            error
        }
    };
    let mut bytes = vec![0; HEADER];
    reader.read_exact(&mut bytes).await.map_err(closed)?;
    let length = u32::from_be_bytes([0, bytes[1], bytes[2], bytes[3]]) as usize;
    if bytes[0] == VERSION {
        if !(HEADER..=LARGEST_MESSAGE).contains(&length) || !length.is_multiple_of(4) {
            return Err(io::Error::other(format!(
                "it has sent a message of {length} bytes, which is no multiple of 4 from 20 to 256 KiB"
            )));
        }
        bytes.resize(length, 0);
        reader.read_exact(&mut bytes[HEADER..]).await.map_err(closed)?;
    }
    Ok(Message::parse(bytes.into()))
}
