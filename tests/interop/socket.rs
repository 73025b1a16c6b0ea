use std::net::UdpSocket;

use crate::lab::PATIENCE;
use text::Sip;

/// A UDP socket for the tests that send files as they are.
pub(crate) struct Socket(UdpSocket);

impl Socket {
    pub(crate) fn bind(address: &str) -> Self {
        let socket = UdpSocket::bind(address).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(socket)
    }

    pub(crate) fn send(&self, bytes: &[u8], to: &str) {
        self.0.send_to(bytes, to).unwrap();
    }

    /// The next datagram that is not a 100 (Trying), and whose Call-ID is `call_id`.
    pub(crate) fn receive_bytes(&self, call_id: &str) -> Vec<u8> {
        let mut buffer = vec![0; 65_536];
        loop {
            let length =
                self.0.recv(&mut buffer).unwrap_or_else(|_| panic!("nothing came for {call_id}"));
            let message = Sip::parse(&buffer[..length]);
            if message.status() != Some(100) && message.get("Call-ID") == call_id {
                return buffer[..length].to_vec();
            }
        }
    }

    pub(crate) fn ask(&self, request: &[u8], to: &str) -> Sip {
        self.send(request, to);
        Sip::parse(&self.receive_bytes(Sip::parse(request).get("Call-ID")))
    }

    /// A request from this socket.
    pub(crate) fn request(&self, method: &str, uri: &str, identity: &str) -> Sip {
        let (address, id) = (self.0.local_addr().unwrap(), rand::random::<u64>());
        Sip::new(format!("{method} {uri} SIP/2.0"))
            .plus("Via", format!("SIP/2.0/UDP {address};branch=z9hG4bK{id}"))
            .plus("From", format!("<{identity}>;tag=1"))
            .plus("To", format!("<{identity}>"))
            .plus("Call-ID", id)
            .plus("CSeq", format!("1 {method}"))
            .plus("Contact", format!("<sip:{address}>"))
    }

    /// Checks that the node at `to` has nothing to say: the next that comes answers a later probe.
    pub(crate) fn assert_ignored(&self, bytes: &[u8], to: &str) {
        let probe = self.request("OPTIONS", &format!("sip:{to}"), "sip:probe@example.com");
        self.send(bytes, to);
        self.send(&probe.to_bytes(), to);
        let mut buffer = vec![0; 65_536];
        let length = self.0.recv(&mut buffer).unwrap();
        assert_eq!(Sip::parse(&buffer[..length]).get("Call-ID"), probe.get("Call-ID"));
    }
}
