//! Floods from many sources, while a registered user keeps calling.

use std::io::Write;
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::time::{Duration, Instant};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use scripted::{Crowd, Errand};
use socket2::{Domain, Socket, Type};

use crate::lab::{DOMAIN, Lab};
use crate::{NODE, configuration, memory};

/// In MiB, as `docs/limits.md` has it.
const CAP: u64 = 1536;
/// Longer than a transaction.
const LENGTH: Duration = Duration::from_secs(40);

pub(crate) fn run() {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, most, most).unwrap();
    let lab = Lab::new();
    let config = configuration(&lab, 1000);
    let floods = [
        ("garbage", garbage as fn() -> u64),
        ("challenges", challenges),
        ("connections", connections),
    ];
    for (name, flood) in floods {
        let (node, crowd) = (lab.cscfd(Some(&config)), Crowd::new("127.0.0.2:0", NODE));
        crowd.succeeds(100, [0, 1].map(Errand::Register));
        let count = std::thread::scope(|scope| {
            let flood = scope.spawn(flood);
            crowd.pace(
                5,
                std::iter::repeat(Errand::Call(0, 1)).take_while(|_| !flood.is_finished()),
            );
            flood.join().unwrap()
        });
        let (calls, peak) = (crowd.settle(), memory(&node, "VmHWM"));
        let served = calls.iter().filter(|own| own.status == 200).count();
        println!(
            "{name}: {count} in {LENGTH:?}; at most {peak} MiB; {served} of {} calls succeeded meanwhile",
            calls.len()
        );
        crowd.succeeds(100, [Errand::Call(0, 1)]);
        assert!(peak <= CAP);
    }
}

fn source(number: u64) -> SocketAddr {
    ([127, 1, 0, number as u8], 0).into()
}

fn repeatedly(mut act: impl FnMut(u64)) -> u64 {
    let end = Instant::now() + LENGTH;
    (0..).take_while(|_| Instant::now() < end).map(&mut act).count() as u64
}

fn datagrams(make: impl Fn(u64) -> Vec<u8>) -> u64 {
    let sockets: Vec<_> = (0..250).map(|number| UdpSocket::bind(source(number)).unwrap()).collect();
    let node: SocketAddr = NODE.parse().unwrap();
    repeatedly(|count| drop(sockets[count as usize % sockets.len()].send_to(&make(count), node)))
}

fn register(count: u64) -> Vec<u8> {
    let user = format!("<sip:u{}@{DOMAIN}>", count % 499 * 2 + 2);
    let lines = format!(
        "From: {user};tag=1\r\nTo: {user}\r\nCall-ID: {count}\r\nCSeq: 1 REGISTER\r\nContact: <sip:a>"
    );
    format!("REGISTER sip:{DOMAIN} SIP/2.0\r\nVia: SIP/2.0/UDP a;branch=z9hG4bK{count}\r\n{lines}\r\n\r\n").into()
}

fn garbage() -> u64 {
    datagrams(|count| {
        let mut bytes = register(count);
        for _ in 0..1 << (count % 8) {
            let at = rand::random_range(0..bytes.len());
            bytes[at] = rand::random();
        }
        bytes
    })
}

fn challenges() -> u64 {
    datagrams(register)
}

/// Half stay idle, and half stop 60 kB into a message. The newest 18,000 are kept open.
fn connections() -> u64 {
    let (mut open, half) =
        (std::collections::VecDeque::new(), [&register(0)[..60], &[b'a'; 60_000]].concat());
    repeatedly(|count| {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.set_linger(Some(Duration::ZERO)).unwrap();
        let node: SocketAddr = NODE.parse().unwrap();
        if socket
            .bind(&source(count % 250).into())
            .and_then(|()| socket.connect(&node.into()))
            .is_ok()
        {
            let mut stream = TcpStream::from(socket);
            let _ = stream.write_all(if count % 2 == 0 { &half } else { &[] });
            open.push_back(stream);
        }
        open.drain(..open.len().saturating_sub(18_000));
    })
}
