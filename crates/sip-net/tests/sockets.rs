//! The transport, against the standard library's sockets on loopback.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use sip_core::{Flow, Malformed, Message, ParseError, Protocol, Receiver, Transport};
use sip_net::{SocketOptions, Sockets};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::sync::mpsc;

const OPTIONS: &[u8] =
    b"OPTIONS sip:a SIP/2.0\r\nv: SIP/2.0/TCP h;branch=z9hG4bK1\r\nf: sip:a;tag=1\r\n\
                         t: sip:a\r\ni: 1\r\nCSeq: 1 OPTIONS\r\nl: 0\r\n\r\n";

/// Where the peers are that the receiver needs.
const REGISTERED: &str = "127.0.0.2:0";

type Received = (Flow, Result<Message, Malformed>);

struct Inbox(mpsc::UnboundedSender<Received>);

impl Receiver for Inbox {
    fn receive(&self, flow: Flow, message: Result<Message, Malformed>) {
        self.0.send((flow, message)).unwrap();
    }

    fn needs(&self, flow: Flow) -> bool {
        flow.remote.ip() == REGISTERED.parse::<SocketAddr>().unwrap().ip()
    }
}

struct Server {
    sockets: Arc<Sockets>,
    address: SocketAddr,
    received: mpsc::UnboundedReceiver<Received>,
    _inbox: Arc<dyn Receiver>,
}

fn server(max_connections: usize) -> Server {
    server_with(SocketOptions::new(max_connections))
}

fn server_with(options: SocketOptions) -> Server {
    // The port that is free for UDP can be taken for TCP.
    let bind = |_| Sockets::bind(&["127.0.0.1:0".parse().unwrap()], options.clone()).ok();
    let sockets = (0..10).find_map(bind).unwrap();
    let (sender, received) = mpsc::unbounded_channel();
    let inbox: Arc<dyn Receiver> = Arc::new(Inbox(sender));
    sockets.serve(Arc::downgrade(&inbox));
    let address = sockets.addresses().next().unwrap();
    Server { sockets, address, received, _inbox: inbox }
}

#[tokio::test]
async fn a_datagram_is_answered_from_the_port_that_took_it_and_keep_alives_are_skipped() {
    let (mut server, peer) = (server(8), UdpSocket::bind("127.0.0.1:0").await.unwrap());
    for datagram in [b"\r\n\r\n", b"\0\0\0\0", OPTIONS] {
        peer.send_to(datagram, server.address).await.unwrap();
    }
    let (flow, message) = server.received.recv().await.unwrap();
    assert_eq!(message.unwrap().to_bytes(), OPTIONS);

    server.sockets.send(flow, "answer".into()).unwrap();
    assert_eq!(peer.recv_from(&mut [0; 9]).await.unwrap(), (6, server.address));
}

#[tokio::test]
async fn a_stun_keep_alive_learns_its_address() {
    let (server, peer, mut answer) =
        (server(8), UdpSocket::bind("127.0.0.1:0").await.unwrap(), [0; 64]);
    peer.send_to(b"\x00\x01\x00\x00\x21\x12\xa4\x42transaction1", server.address).await.unwrap();
    let length = peer.recv(&mut answer).await.unwrap();
    let port = (peer.local_addr().unwrap().port() ^ 0x2112).to_be_bytes();
    assert_eq!(
        (&answer[..2], &answer[26..length]),
        (&[1, 1][..], &[port[0], port[1], 0x5e, 0x12, 0xa4, 0x43][..])
    );
}

#[tokio::test]
async fn a_ping_gets_a_pong_and_lost_framing_gets_its_answer_before_the_close() {
    let mut server = server(8);
    let mut peer = TcpStream::connect(server.address).await.unwrap();
    peer.write_all(&[b"\r\n\r\n", OPTIONS, &[b'x'; 100_000]].concat()).await.unwrap();

    assert!(server.received.recv().await.unwrap().1.is_ok());
    assert_eq!(server.received.recv().await.unwrap().1.unwrap_err().error(), ParseError::TooLarge);
    let mut answer = Vec::new();
    peer.read_to_end(&mut answer).await.unwrap();
    assert_eq!(answer, b"\r\n");
}

#[tokio::test]
async fn one_connection_serves_all_who_ask_and_both_directions() {
    let (mut server, listener) = (server(8), TcpListener::bind("127.0.0.1:0").await.unwrap());
    let flow = Flow::new(Protocol::Tcp, server.address, listener.local_addr().unwrap());
    assert_eq!(server.sockets.send(flow, "x".into()).unwrap_err().kind(), ErrorKind::NotConnected);

    let connect_and_send = async || {
        server.sockets.connect(flow, None).await.unwrap();
        server.sockets.send(flow, "x".into()).unwrap();
    };
    tokio::join!(connect_and_send(), connect_and_send());
    let (mut peer, _) = listener.accept().await.unwrap();
    assert_eq!(peer.read_u16().await.unwrap().to_be_bytes(), *b"xx");

    peer.write_all(OPTIONS).await.unwrap();
    assert_eq!(server.received.recv().await.unwrap().0, flow);
    drop(peer);
    server.sockets.closed(flow).await;
    assert_eq!(server.sockets.send(flow, "x".into()).unwrap_err().kind(), ErrorKind::NotConnected);
}

#[tokio::test]
async fn a_connection_from_a_fixed_port_ends_in_order_but_is_reset_if_its_process_dies() {
    let mut options = SocketOptions::new(8);
    options.keeps_port = true;
    let server = server_with(options);
    let connect = async || {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let flow = Flow::new(Protocol::Tcp, server.address, listener.local_addr().unwrap());
        server.sockets.connect(flow, None).await.unwrap();
        listener.accept().await.unwrap().0
    };
    let (mut leaving, mut staying) = (connect().await, connect().await);
    leaving.shutdown().await.unwrap();
    assert_eq!(leaving.read(&mut [0]).await.unwrap(), 0);
    // That only closes the descriptors, as a kill does.
    drop(server);
    assert_eq!(staying.read(&mut [0]).await.unwrap_err().kind(), ErrorKind::ConnectionReset);
}

#[tokio::test]
async fn a_peer_that_does_not_read_is_cut_off() {
    let mut server = server(8);
    let mut peer = TcpStream::connect(server.address).await.unwrap();
    peer.write_all(OPTIONS).await.unwrap();
    let (flow, _) = server.received.recv().await.unwrap();

    let chunk = bytes::Bytes::from(vec![0; 60_000]);
    let refused = (0..1000).find_map(|_| server.sockets.send(flow, chunk.clone()).err());
    assert_eq!(refused.unwrap().kind(), ErrorKind::NotConnected);
}

#[tokio::test]
async fn a_half_sent_message_ends_its_connection() {
    let mut server = server(8);
    let mut peer = TcpStream::connect(server.address).await.unwrap();
    peer.write_all(&[OPTIONS, &OPTIONS[..20]].concat()).await.unwrap();
    server.received.recv().await.unwrap().1.unwrap();

    tokio::time::pause();
    tokio::time::sleep(Duration::from_secs(31)).await;
    assert_eq!(peer.try_read(&mut [0]).unwrap_err().kind(), ErrorKind::WouldBlock);
    tokio::time::sleep(Duration::from_secs(2)).await;
    tokio::time::resume();
    let closed = tokio::time::timeout(Duration::from_secs(60), peer.read_u8()).await;
    assert_eq!(closed.unwrap().unwrap_err().kind(), ErrorKind::UnexpectedEof);
}

#[tokio::test]
async fn at_the_limit_a_stranger_makes_way_and_then_a_new_connection_is_closed() {
    let mut server = server(1);
    let mut stranger = TcpStream::connect(server.address).await.unwrap();
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind(REGISTERED.parse().unwrap()).unwrap();
    let mut first = socket.connect(server.address).await.unwrap();
    assert_eq!(stranger.read(&mut [0]).await.unwrap_err().kind(), ErrorKind::ConnectionReset);
    let mut second = TcpStream::connect(server.address).await.unwrap();
    assert_eq!(second.read(&mut [0]).await.unwrap(), 0);
    first.write_all(OPTIONS).await.unwrap();
    assert!(server.received.recv().await.unwrap().1.is_ok());
}

#[tokio::test]
async fn a_port_in_use_is_named() {
    let server = server(8);
    let error = Sockets::bind(&[server.address], SocketOptions::new(8)).err().unwrap().to_string();
    assert!(error.contains(&format!("port {} is in use", server.address.port())), "{error}");
}

/// Answers each message with its number: every tenth as a request, and every seventh to nowhere too.
struct Counter(Arc<Sockets>, std::sync::atomic::AtomicUsize);

impl Receiver for Counter {
    fn receive(&self, flow: Flow, _: Result<Message, Malformed>) {
        let number = self.1.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
        if number.is_multiple_of(7) {
            let nowhere = Flow::new(Protocol::Udp, flow.local, (flow.remote.ip(), 0).into());
            let _ = self.0.send(nowhere, "SIP/2.0".into());
        }
        let start = if number.is_multiple_of(10) { "NOTIFY" } else { "SIP/2.0" };
        self.0.send(flow, format!("{start} {number}").into()).unwrap();
    }

    fn needs(&self, _: Flow) -> bool {
        false
    }
}

#[tokio::test]
async fn the_answers_to_a_backlog_all_leave_and_keep_their_order() {
    let sockets = Sockets::bind(&["127.0.0.1:0".parse().unwrap()], SocketOptions::new(8)).unwrap();
    let (peer, mut answer) = (UdpSocket::bind("127.0.0.1:0").await.unwrap(), [0; 64]);
    // The kernel takes a moment to begin noting when datagrams come.
    tokio::time::sleep(Duration::from_millis(50)).await;
    for _ in 0..100 {
        peer.send_to(OPTIONS, sockets.addresses().next().unwrap()).await.unwrap();
    }
    tokio::time::sleep(Duration::from_millis(100)).await;
    let counter: Arc<dyn Receiver> = Arc::new(Counter(sockets.clone(), 0.into()));
    sockets.serve(Arc::downgrade(&counter));
    for number in 0..100 {
        let length = tokio::time::timeout(Duration::from_secs(60), peer.recv(&mut answer))
            .await
            .unwrap()
            .unwrap();
        assert!(answer[..length].ends_with(format!(" {number}").as_bytes()));
    }
}
