//! Requests to XFRM. The kernel answers inside the call that asks, so nothing here waits.

use std::io;

use netlink_packet_core::{
    NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST, NetlinkHeader, NetlinkMessage, NetlinkPayload,
};
use netlink_packet_xfrm::XfrmMessage;
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_XFRM;
use parking_lot::Mutex;

pub(crate) struct Xfrm(Mutex<Socket>);

impl Xfrm {
    pub(super) fn open() -> io::Result<Self> {
        socket().map(|socket| Self(Mutex::new(socket)))
    }

    pub(super) fn request(&self, message: XfrmMessage) -> io::Result<()> {
        self.exchange(message, NLM_F_ACK, drop)
    }

    pub(super) fn ask(
        &self,
        message: XfrmMessage,
        take: impl FnMut(XfrmMessage),
    ) -> io::Result<()> {
        self.exchange(message, NLM_F_ACK, take)
    }

    pub(super) fn dump(
        &self,
        message: XfrmMessage,
        visit: impl FnMut(XfrmMessage),
    ) -> io::Result<()> {
        self.exchange(message, NLM_F_DUMP, visit)
    }

    fn exchange(
        &self,
        message: XfrmMessage,
        flags: u16,
        mut visit: impl FnMut(XfrmMessage),
    ) -> io::Result<()> {
        let mut request =
            NetlinkMessage::new(NetlinkHeader::default(), NetlinkPayload::InnerMessage(message));
        request.header.flags = NLM_F_REQUEST | flags;
        request.finalize();
        let mut bytes = vec![0; request.buffer_len()];
        request.serialize(&mut bytes);

        let socket = self.0.lock();
        socket.send(&bytes, 0)?;
        loop {
            for payload in receive(&socket)? {
                match payload {
                    NetlinkPayload::InnerMessage(message) => visit(message),
                    NetlinkPayload::Error(error) if error.code.is_some() => {
                        return Err(error.to_io());
                    }
                    NetlinkPayload::Error(_) | NetlinkPayload::Done(_) => return Ok(()),
                    _ => {}
                }
            }
        }
    }
}

pub(super) fn socket() -> io::Result<Socket> {
    let mut socket = Socket::new(NETLINK_XFRM)?;
    socket.bind_auto()?;
    socket.set_non_blocking(true)?;
    Ok(socket)
}

/// The messages of one datagram. One that cannot be read is another program's, and is left out.
pub(super) fn receive(socket: &Socket) -> io::Result<Vec<NetlinkPayload<XfrmMessage>>> {
    let ((datagram, sender), mut messages) = (socket.recv_from_full()?, Vec::new());
    let mut rest = if sender.port_number() == 0 { &datagram[..] } else { &[] };
    while let Some(length) = rest
        .first_chunk()
        .map(|&length| u32::from_ne_bytes(length) as usize)
        .filter(|&length| length > 0)
    {
        messages.extend(
            rest.get(..length)
                .and_then(|bytes| NetlinkMessage::deserialize(bytes).ok())
                .map(|message| message.payload),
        );
        rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
    }
    Ok(messages)
}
