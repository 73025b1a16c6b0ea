//! SIP over UDP.

use std::cell::Cell;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use sip_core::{Flow, Message, Protocol, Receiver};
use socket2::{Domain, Socket, Type};

use crate::Datagrams;

thread_local! {
    /// Which worker this thread is.
    static WORKER: Cell<usize> = const { Cell::new(0) };
}

pub(crate) struct UdpSocket {
    pub(crate) address: SocketAddr,
    /// Who reads it. Each worker has a socket at each address.
    pub(crate) worker: usize,
    pub(crate) datagrams: Datagrams,
}

impl UdpSocket {
    /// Among the sockets that share an address, the kernel gives each sender to one.
    pub(crate) fn bind(address: SocketAddr, worker: usize, is_shared: bool) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
        socket.set_reuse_port(is_shared)?;
        socket.bind(&address.into())?;
        let socket = std::net::UdpSocket::from(socket);
        Ok(Self { address: socket.local_addr()?, worker, datagrams: Datagrams::new(socket)? })
    }

    /// Whether this thread is the one to send on it.
    pub(crate) fn is_ours(&self) -> bool {
        self.worker == WORKER.get()
    }

    pub(crate) async fn serve(self: Arc<Self>, receiver: Weak<dyn Receiver>) {
        WORKER.set(self.worker);
        let take = |datagram: &mut [u8], remote, wait| {
            let Some(receiver) = receiver.upgrade() else { return };
            receiver.delayed(wait);
            // An answer that is lost is asked for again.
            let answer = |own: &[u8]| drop(self.datagrams.send(remote, own.to_vec().into()));
            take_datagram(
                datagram,
                Flow::new(Protocol::Udp, self.address, remote),
                &*receiver,
                answer,
            );
        };
        while receiver.strong_count() > 0 {
            self.datagrams.receive(take).await;
        }
    }
}

/// Hands a datagram to `receiver`, unless it is a keep-alive. One of STUN gets its `answer`.
pub fn take_datagram(
    datagram: &[u8],
    flow: Flow,
    receiver: &dyn Receiver,
    answer: impl FnOnce(&[u8]),
) {
    if let Some(mapping) = crate::stun::answer(datagram, flow.remote) {
        answer(&mapping);
    } else if !is_keep_alive(datagram) {
        receiver.receive(flow, Message::parse(Bytes::copy_from_slice(datagram)));
    }
}

/// Phones hold a NAT's mapping open with line ends, zeros or an empty datagram.
fn is_keep_alive(datagram: &[u8]) -> bool {
    datagram.iter().all(|byte| matches!(byte, b'\r' | b'\n' | b' ' | 0))
}
