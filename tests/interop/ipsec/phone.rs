//! A scripted phone on real sockets. It never repeats a message, so none may be lost.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};

use scripted::{Dialog, PATIENCE, Sip};

pub(crate) struct Phone {
    pub(crate) identity: String,
    pub(crate) sent_by: SocketAddr,
    /// By what its requests go, and its answers to what came over UDP.
    pub(crate) datagrams: Option<(Arc<UdpSocket>, SocketAddr)>,
    pub(crate) stream: Option<Arc<TcpStream>>,
    inbox: (Sender<Received>, Receiver<Received>),
    unread: Vec<Received>,
    read: Vec<Received>,
}

/// A message, the connection that it came by, and the port that it came from.
type Received = (Sip, Option<Arc<TcpStream>>, u16);

impl Phone {
    pub(crate) fn new(identity: String, sent_by: SocketAddr) -> Self {
        Self {
            identity,
            sent_by,
            datagrams: None,
            stream: None,
            inbox: channel(),
            unread: Vec::new(),
            read: Vec::new(),
        }
    }

    pub(crate) fn hears_datagrams(&self, socket: UdpSocket) -> Arc<UdpSocket> {
        let (socket, inbox) = (Arc::new(socket), self.inbox.0.clone());
        let (own, mut buffer) = (socket.clone(), vec![0; 65_536]);
        std::thread::spawn(move || {
            while let Ok((length, source)) = own.recv_from(&mut buffer) {
                let _ = inbox.send((Sip::parse(&buffer[..length]), None, source.port()));
            }
        });
        socket
    }

    pub(crate) fn hears_connections(&self, listener: TcpListener) {
        let inbox = self.inbox.0.clone();
        std::thread::spawn(move || {
            listener
                .incoming()
                .flatten()
                .for_each(|stream| drop(read_stream(stream, inbox.clone())))
        });
    }

    pub(crate) fn connected(&mut self, stream: TcpStream) {
        self.stream = Some(read_stream(stream, self.inbox.0.clone()));
    }

    pub(crate) fn request(&self, method: &str, uri: &str) -> Sip {
        Sip::new(format!("{method} {uri} SIP/2.0"))
            .plus("Max-Forwards", 70)
            .plus("From", format!("<{}>;tag=from", self.identity))
            .plus("To", format!("<{uri}>"))
            .plus("Call-ID", rand::random::<u64>())
            .plus("CSeq", format!("1 {method}"))
            .plus("Contact", format!("<sip:{}>", self.sent_by))
    }

    /// Sends a request, with a new Via unless it has one.
    pub(crate) fn sends(&self, mut request: Sip) -> Sip {
        if request.get("Via").is_empty() {
            let transport = if self.stream.is_some() { "TCP" } else { "UDP" };
            request.lines.insert(
                0,
                (
                    "Via".into(),
                    format!(
                        "SIP/2.0/{transport} {};branch=z9hG4bK{};rport",
                        self.sent_by,
                        rand::random::<u64>()
                    ),
                ),
            );
        }
        self.transmit(&request, self.stream.as_deref());
        request
    }

    #[track_caller]
    pub(crate) fn gets(&mut self, request: Sip, status: u16) -> Sip {
        let request = self.sends(request);
        self.outcome_of(&request, status)
    }

    #[track_caller]
    pub(crate) fn outcome_of(&mut self, request: &Sip, status: u16) -> Sip {
        let response = self.waits(|response| {
            response.status() >= Some(200)
                && ["Call-ID", "CSeq"].iter().all(|name| response.get(name) == request.get(name))
        });
        assert_eq!(response.status(), Some(status), "{response:?}");
        response
    }

    #[track_caller]
    pub(crate) fn receives(&mut self, method: &str) -> Sip {
        self.waits(|request| request.status().is_none() && request.method() == method)
    }

    /// Answers the next such request with 200 and its own body. Returns both.
    #[track_caller]
    pub(crate) fn accepts(&mut self, method: &str) -> (Sip, Sip) {
        let request = self.receives(method);
        let mut response =
            request.answer_as(200, "to").plus("Contact", format!("<sip:{}>", self.sent_by));
        if method == "INVITE" {
            response = Sip {
                body: request.body.clone(),
                ..response.plus("Content-Type", request.get("Content-Type"))
            };
        }
        self.transmit(&response, self.read[self.read.len() - 1].1.as_deref());
        (request, response)
    }

    /// The port that the last message came from, and whether it came over TCP.
    pub(crate) fn last_way(&self) -> (u16, bool) {
        let (_, stream, port) = &self.read[self.read.len() - 1];
        (*port, stream.is_some())
    }

    #[track_caller]
    pub(crate) fn delivers(&mut self, request: Sip, recipient: &mut Self) {
        let request = self.sends(request);
        recipient.accepts(request.method());
        self.outcome_of(&request, 200);
    }

    /// Sets up a call whose offer and answer each take three packets. Returns both sides of it.
    #[track_caller]
    pub(crate) fn calls(&mut self, callee: &mut Self) -> (Dialog, Dialog) {
        let offer = format!(
            "v=0\r\no=- 1 1 IN IP4 192.0.2.9\r\ns=-\r\nc=IN IP4 192.0.2.9\r\nt=0 0\r\nm=audio 9 RTP/AVP 0\r\n{}",
            "a=x-filler:0123456789abcdef\r\n".repeat(100)
        );
        let invite = self.sends(Sip {
            body: offer.into(),
            ..self.request("INVITE", &callee.identity).plus("Content-Type", "application/sdp")
        });
        let (offered, answer) = callee.accepts("INVITE");
        let ok = self.outcome_of(&invite, 200);
        assert_eq!(ok.body, invite.body);
        let ours = Dialog::of_caller(&invite, &ok);
        self.sends(ours.request("ACK"));
        callee.receives("ACK");
        (ours, Dialog::of_callee(&offered, &answer))
    }

    fn transmit(&self, message: &Sip, stream: Option<&TcpStream>) {
        match (stream, &self.datagrams) {
            (Some(mut stream), _) => stream.write_all(&message.to_bytes()).unwrap(),
            (None, way) => drop(
                way.as_ref().map(|(socket, to)| socket.send_to(&message.to_bytes(), to).unwrap()),
            ),
        }
    }

    #[track_caller]
    fn waits(&mut self, is_wanted: impl Fn(&Sip) -> bool) -> Sip {
        loop {
            let is_new = |message: &Sip| {
                self.read.iter().all(|(earlier, ..)| {
                    ["Via", "CSeq"].iter().any(|name| earlier.get(name) != message.get(name))
                })
            };
            if let Some(at) =
                self.unread.iter().position(|(message, ..)| is_wanted(message) && is_new(message))
            {
                self.read.push(self.unread.remove(at));
                return self.read[self.read.len() - 1].0.clone();
            }
            let Ok(received) = self.inbox.1.recv_timeout(PATIENCE) else {
                panic!("{} waits in vain, and has {:#?}", self.sent_by, self.unread)
            };
            self.unread.push(received);
        }
    }
}

fn read_stream(stream: TcpStream, inbox: Sender<Received>) -> Arc<TcpStream> {
    let (port, stream) = (stream.peer_addr().unwrap().port(), Arc::new(stream));
    let own = stream.clone();
    std::thread::spawn(move || {
        let (mut reader, mut head) = (BufReader::new(&*own), Vec::new());
        while reader.read_until(b'\n', &mut head).is_ok_and(|length| length > 0) {
            if head.ends_with(b"\r\n\r\n") {
                let mut message = Sip::parse(&std::mem::take(&mut head));
                message.body = vec![0; message.get("Content-Length").parse().unwrap()];
                reader.read_exact(&mut message.body).unwrap();
                let _ = inbox.send((message, Some(own.clone()), port));
            }
        }
    });
    stream
}
