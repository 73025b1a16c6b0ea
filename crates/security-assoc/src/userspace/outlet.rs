use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, UdpSocket};

use sip_net::Readable;
use socket2::{Domain, SockRef, Socket, Type};

use super::channel::Envelope;
use crate::{BackendError, Mode};

/// RFC 3948 §2.3.
pub(super) const KEEP_ALIVE: [u8; 1] = [0xff];
const ESP: i32 = 50;
/// Room for a burst. The system may grant less (`net.core.rmem_max`).
const BUFFER_SIZE: usize = 4 << 20;

/// The socket for ESP of one mode at one of our addresses. The kernel fragments and reassembles.
pub(super) struct Outlet {
    pub(super) ip: IpAddr,
    pub(super) mode: Mode,
    /// A raw socket takes the same calls as one for UDP, with port 0.
    socket: Readable<UdpSocket>,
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
        SockRef::from(&socket).set_recv_buffer_size(BUFFER_SIZE)?;
        SockRef::from(&socket).set_send_buffer_size(BUFFER_SIZE)?;
        Ok(Self { ip, mode, socket: Readable::new(socket)? })
    }

    pub(super) fn send(&self, to: IpAddr, outer_port: u16, packet: &[u8]) -> io::Result<()> {
        let port = if self.mode == Mode::Transport { 0 } else { outer_port };
        match self.socket.get().send_to(packet, (to, port)) {
            // A full buffer is a lost packet, which the transaction or TCP repeats.
            Err(error) if error.kind() != ErrorKind::WouldBlock => Err(error),
            _ => Ok(()),
        }
    }

    /// Waits for an ESP packet.
    pub(super) async fn receive<'a>(&self, buffer: &'a mut [u8]) -> (Envelope, &'a mut [u8]) {
        loop {
            let Ok((length, source)) = self.socket.read(|socket| socket.recv_from(buffer)).await
            else {
                continue;
            };
            let start = match self.mode {
                Mode::UdpTunnel if buffer[..length] == KEEP_ALIVE => continue,
                // A raw socket of IPv4 gives the IP header too.
                Mode::Transport if self.ip.is_ipv4() => {
                    length.min(usize::from(buffer[0] & 0xf) * 4)
                }
                _ => 0,
            };
            let outer_port = (self.mode == Mode::UdpTunnel).then_some(source.port());
            return (
                Envelope { source: source.ip(), destination: self.ip, outer_port },
                &mut buffer[start..length],
            );
        }
    }
}
