use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::Duration;

use sip_net::Datagrams;
use socket2::{Domain, Socket, Type};

use super::channel::Envelope;
use crate::{BackendError, Mode};

/// RFC 3948 §2.3.
pub(super) const KEEP_ALIVE: [u8; 1] = [0xff];
const ESP: i32 = 50;

/// The socket for ESP of one mode at one of our addresses. The kernel fragments and reassembles.
pub(super) struct Outlet {
    pub(super) ip: IpAddr,
    pub(super) mode: Mode,
    /// A raw socket takes the same calls as one for UDP, with port 0.
    socket: Datagrams,
}

impl Outlet {
    pub(super) fn raw(ip: IpAddr) -> Result<Self, BackendError> {
        let address = SocketAddr::new(ip, 0);
        let socket =
            Socket::new(Domain::for_address(address), Type::RAW.nonblocking(), Some(ESP.into()));
        let socket =
            socket.map_err(BackendError::needing("NET_RAW", "the socket that carries ESP"))?;
        socket.bind(&address.into())?;
        Ok(Self::new(ip, Mode::Transport, socket.into())?)
    }

    pub(super) fn new(ip: IpAddr, mode: Mode, socket: UdpSocket) -> io::Result<Self> {
        Ok(Self { ip, mode, socket: Datagrams::new(socket)? })
    }

    pub(super) fn send(&self, to: IpAddr, outer_port: u16, packet: Vec<u8>) -> io::Result<()> {
        let port = if self.mode == Mode::Transport { 0 } else { outer_port };
        self.socket.send((to, port).into(), packet.into())
    }

    /// Waits for ESP packets, and gives each to `handle` with how long it has waited for us.
    pub(super) async fn receive(&self, handle: impl Fn(Envelope, &mut [u8], Duration)) {
        let unwrap = |packet: &mut [u8], source: SocketAddr, wait| {
            let start = match (self.mode, &*packet) {
                (Mode::UdpTunnel, packet) if packet == KEEP_ALIVE => return,
                // A raw socket of IPv4 gives the IP header too.
                (Mode::Transport, [first, ..]) if self.ip.is_ipv4() => {
                    packet.len().min(usize::from(first & 0xf) * 4)
                }
                _ => 0,
            };
            let outer_port = (self.mode == Mode::UdpTunnel).then_some(source.port());
            let envelope = Envelope { source: source.ip(), destination: self.ip, outer_port };
            handle(envelope, &mut packet[start..], wait);
        };
        self.socket.receive(unwrap).await;
    }
}
