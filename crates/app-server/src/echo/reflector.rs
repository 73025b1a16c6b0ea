//! Returns RTP to the caller, and to nobody else.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::net::UdpSocket;
use tokio::time::Instant;

use super::description::Description;

const LARGEST_PACKET: usize = 1500;
/// Four times what a call with 20 ms in a packet has.
const PACKETS_PER_SECOND: usize = 200;
const BIND_ATTEMPTS: usize = 256;

pub(super) struct Reflector {
    socket: UdpSocket,
    pub(super) address: SocketAddr,
    /// Where the caller's signalling came from.
    source: Option<IpAddr>,
    /// Where the caller's SDP wants the audio, while it wants any.
    target: Mutex<Option<SocketAddr>>,
}

impl Reflector {
    pub(super) fn bind(
        ip: IpAddr,
        [first, last]: [u16; 2],
        source: Option<IpAddr>,
    ) -> io::Result<Self> {
        let even = (first..=last).filter(|port| port % 2 == 0 && *port > 0);
        let start = rand::random_range(0..=usize::from(last.saturating_sub(first) / 2));
        let mut attempts = even.clone().skip(start).chain(even).take(BIND_ATTEMPTS);
        let socket = attempts
            .find_map(|port| std::net::UdpSocket::bind((ip, port)).ok())
            .ok_or(io::ErrorKind::AddrInUse)?;
        socket.set_nonblocking(true)?;
        Ok(Self {
            address: socket.local_addr()?,
            socket: UdpSocket::from_std(socket)?,
            source,
            target: Mutex::default(),
        })
    }

    pub(super) fn aim(&self, description: &Description) {
        *self.target.lock() = description.is_receiving.then_some(description.address);
    }

    /// A packet goes only to the host that it came from, so a caller cannot aim us at a third
    /// party. `is_ours` keeps two calls from playing ball.
    pub(super) async fn run(&self, is_ours: impl Fn(SocketAddr) -> bool) {
        let (mut buffer, mut second, mut count) = ([0; LARGEST_PACKET], Instant::now(), 0);
        while let Ok((length, from)) = self.socket.recv_from(&mut buffer).await {
            let target = self.target.lock().and_then(|target| match from.ip() {
                ip if ip == target.ip() => Some(target),
                // Behind a NAT, only the way that it came leads back.
                ip => (Some(ip) == self.source).then_some(from),
            });
            // Version 2, and not RTCP (RFC 5761 §4).
            let is_rtp = length >= 12 && buffer[0] >> 6 == 2 && !(192..224).contains(&buffer[1]);
            let Some(target) = target.filter(|_| is_rtp && !is_ours(from)) else { continue };
            if second.elapsed() >= Duration::from_secs(1) {
                (second, count) = (Instant::now(), 0);
            }
            count += 1;
            if count <= PACKETS_PER_SECOND {
                // A phone takes its own SSRC for a loop (RFC 3550 §8.2).
                buffer[8..12].iter_mut().for_each(|byte| *byte = !*byte);
                let _ = self.socket.send_to(&buffer[..length], target).await;
            }
        }
    }
}
