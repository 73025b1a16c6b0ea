use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use sip_core::{Flow, MAX_MESSAGE_SIZE, Message, Protocol, Receiver};
use socket2::SockRef;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

/// Room for a burst. The system may grant less (`net.core.rmem_max`).
const BUFFER_SIZE: usize = 4 << 20;

pub(crate) struct UdpSocket {
    pub(crate) address: SocketAddr,
    /// Polled for reading only: interest in writing would wake us after every datagram sent.
    socket: AsyncFd<std::net::UdpSocket>,
}

impl UdpSocket {
    pub(crate) fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = std::net::UdpSocket::bind(address)?;
        socket.set_nonblocking(true)?;
        SockRef::from(&socket).set_recv_buffer_size(BUFFER_SIZE)?;
        SockRef::from(&socket).set_send_buffer_size(BUFFER_SIZE)?;
        let address = socket.local_addr()?;
        // SAFETY: the socket owns its descriptor, and is neither replaced nor closed while it is
        // registered.
        #[expect(unsafe_code, reason = "epoll_ctl")]
        let socket = unsafe { AsyncFd::register_with_interest(socket, Interest::READABLE) }?;
        Ok(Self { address, socket })
    }

    pub(crate) fn send(&self, remote: SocketAddr, message: &[u8]) -> io::Result<()> {
        match self.socket.get_ref().send_to(message, remote) {
            // A full buffer is a lost datagram, which the transaction repeats.
            Err(error) if error.kind() != ErrorKind::WouldBlock => Err(error),
            _ => Ok(()),
        }
    }

    pub(crate) async fn serve(self: Arc<Self>, receiver: Weak<dyn Receiver>) {
        let mut buffer = vec![0; MAX_MESSAGE_SIZE];
        loop {
            let received =
                self.socket.async_io(Interest::READABLE, |socket| socket.recv_from(&mut buffer));
            let Ok((length, remote)) = received.await else { continue };
            let Some(receiver) = receiver.upgrade() else { return };
            let datagram = &buffer[..length];
            if let Some(mapping) = crate::stun::answer(datagram, remote) {
                // An answer that is lost is asked for again.
                let _ = self.send(remote, &mapping);
            } else if !is_keep_alive(datagram) {
                let flow = Flow::new(Protocol::Udp, self.address, remote);
                receiver.receive(flow, Message::parse(Bytes::copy_from_slice(datagram)));
            }
            tokio::task::coop::consume_budget().await;
        }
    }
}

/// Phones hold a NAT's mapping open with line ends, zeros or an empty datagram.
fn is_keep_alive(datagram: &[u8]) -> bool {
    datagram.iter().all(|byte| matches!(byte, b'\r' | b'\n' | b' ' | 0))
}
