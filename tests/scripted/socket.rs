use std::net::UdpSocket;

use md5::{Digest, Md5};

use crate::{PATIENCE, Sip, param};

/// A UDP socket for the tests that send files as they are.
pub struct Socket(UdpSocket);

impl Socket {
    pub fn bind(address: &str) -> Self {
        let socket = UdpSocket::bind(address).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(socket)
    }

    pub fn send(&self, bytes: &[u8], to: &str) {
        self.0.send_to(bytes, to).unwrap();
    }

    /// The next datagram that is not a 100 (Trying), and whose Call-ID is `call_id`.
    pub fn receive_bytes(&self, call_id: &str) -> Vec<u8> {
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

    /// The next request, which it has answered with `status`.
    pub fn answers(&self, status: u16) -> Sip {
        let mut buffer = vec![0; 65_536];
        loop {
            let (length, sender) = self.0.recv_from(&mut buffer).expect("no request came");
            let request = Sip::parse(&buffer[..length]);
            if request.status().is_none() && request.method() != "ACK" {
                self.0.send_to(&request.answer_as(status, "socket").to_bytes(), sender).unwrap();
                return request;
            }
        }
    }

    pub fn ask(&self, request: &[u8], to: &str) -> Sip {
        self.send(request, to);
        Sip::parse(&self.receive_bytes(Sip::parse(request).get("Call-ID")))
    }

    /// Sends a REGISTER, and answers its challenge without `qop` as the user in its To.
    pub fn register(&self, request: Sip, password: &str, to: &str) -> Sip {
        let challenge = self.ask(&request.to_bytes(), to);
        let [realm, nonce] =
            ["realm", "nonce"].map(|name| param(challenge.get("WWW-Authenticate"), name).unwrap());
        let user = request.get("To").split([':', '@']).nth(1).unwrap().replace("%C3%AB", "ë");
        let (md5, uri) = (|text: String| hex::encode(Md5::digest(text)), request.uri());
        let response = md5(format!(
            "{}:{nonce}:{}",
            md5(format!("{user}:{realm}:{password}")),
            md5(format!("REGISTER:{uri}"))
        ));
        let credentials = format!(
            r#"Digest username="{user}", realm="{realm}", nonce="{nonce}", uri="{uri}", response="{response}""#
        );
        let answer = request
            .clone()
            .with("Via", format!("{}2", request.get("Via")))
            .plus("Authorization", credentials);
        self.ask(&answer.to_bytes(), to)
    }

    /// A request from this socket.
    pub fn request(&self, method: &str, uri: &str, identity: &str) -> Sip {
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
    pub fn assert_ignored(&self, bytes: &[u8], to: &str) {
        let probe = self.request("OPTIONS", &format!("sip:{to}"), "sip:probe@example.com");
        self.send(bytes, to);
        self.send(&probe.to_bytes(), to);
        let mut buffer = vec![0; 65_536];
        let length = self.0.recv(&mut buffer).unwrap();
        assert_eq!(Sip::parse(&buffer[..length]).get("Call-ID"), probe.get("Call-ID"));
    }
}
