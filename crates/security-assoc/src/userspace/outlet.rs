use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::Duration;

use sip_net::{Input, Intake, Readable};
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
    socket: Readable<UdpSocket>,
    intake: Intake,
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
        Ok(Self {
            ip,
            mode,
            intake: Intake::of_datagrams(&socket)?,
            socket: Readable::new(socket)?,
        })
    }

    pub(super) fn send(&self, to: IpAddr, outer_port: u16, packet: &[u8]) -> io::Result<()> {
        let port = if self.mode == Mode::Transport { 0 } else { outer_port };
        match self.socket.get().send_to(packet, (to, port)) {
            // A full buffer is a lost packet, which the transaction or TCP repeats.
            Err(error) if error.kind() != ErrorKind::WouldBlock => Err(error),
            _ => Ok(()),
        }
    }

    /// Waits for an ESP packet, and says how long that has waited for us.
    pub(super) async fn receive<'a>(
        &self,
        buffer: &'a mut [u8],
    ) -> (Envelope, &'a mut [u8], Duration) {
        loop {
            let Ok(Input { length, source: Some(source), wait, .. }) =
                self.socket.read(|socket| self.intake.read(socket, buffer)).await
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
                wait,
            );
        }
    }
}
