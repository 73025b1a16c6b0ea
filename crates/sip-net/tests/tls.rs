//! TLS between two sets of sockets.

use std::net::SocketAddr;
use std::sync::Arc;

use sip_core::{Flow, Malformed, Message, Protocol, Receiver, Transport};
use sip_net::{SocketOptions, Sockets, Tls, TlsFiles};
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};

struct Inbox(UnboundedSender<(Flow, usize)>);

impl Receiver for Inbox {
    fn receive(&self, flow: Flow, message: Result<Message, Malformed>) {
        let Ok(Message::Request(request)) = message else { panic!("no request") };
        self.0.send((flow, request.body.len())).unwrap();
    }

    fn needs(&self, _flow: Flow) -> bool {
        false
    }
}

#[tokio::test]
async fn a_server_must_prove_each_name_that_it_is_used_for_and_each_session_has_its_own_id() {
    let (folder, identity) = (
        tempfile::tempdir().unwrap(),
        rcgen::generate_simple_self_signed(["a.example".to_owned(), "b.example".to_owned()])
            .unwrap(),
    );
    let path = folder.path().join("node.pem");
    std::fs::write(
        &path,
        format!("\u{feff}{}{}", identity.cert.pem(), identity.signing_key.serialize_pem())
            .replace('\n', "\r\n"),
    )
    .unwrap();
    let mut files = TlsFiles::new(path.clone(), path.clone());
    files.ca = Some(path);

    let (sender, mut received) = unbounded_channel();
    let (tls, inbox) = (Arc::new(Tls::load(files, |_| true).unwrap()), Arc::new(Inbox(sender)));
    let bind = |_| {
        let address: SocketAddr =
            std::net::TcpListener::bind("127.0.0.1:0").ok()?.local_addr().ok()?;
        let mut options = SocketOptions::new(16);
        options.tls.push((address, tls.clone()));
        let sockets = Sockets::bind(&[], options).ok()?;
        sockets.serve(Arc::downgrade(&inbox) as _);
        Some((sockets, address))
    };
    let [(client, local), (server, remote)] = [(); 2].map(|()| (0..20).find_map(bind).unwrap());
    let flow = Flow::new(Protocol::Tls, local, remote);
    let head = "MESSAGE sip:a SIP/2.0\r\nVia: SIP/2.0/TLS a\r\nFrom: <sip:a>\r\nTo: <sip:a>\r\nCall-ID: 1\r\nCSeq: 1 MESSAGE";

    let mut sessions = Vec::new();
    for _ in 0..2 {
        for (name, is_proved) in [
            (Some("a.example"), true),
            (Some("b.example."), true),
            (Some("c.example"), false),
            (None, false),
        ] {
            assert_eq!(client.connect(flow, name).await.is_ok(), is_proved, "{name:?}");
        }
        client
            .send(
                flow,
                format!("{head}\r\nContent-Length: 60000\r\n\r\n{}", "x".repeat(60_000)).into(),
            )
            .unwrap();
        let (inbound, length) = received.recv().await.unwrap();
        assert_eq!((inbound.protocol, length), (Protocol::Tls, 60_000));
        sessions.push(server.session(inbound).unwrap());
        client.abort(flow);
        server.closed(inbound).await;
    }
    assert_ne!(sessions[0], sessions[1]);
    assert!(client.connect(flow, Some("c.example")).await.is_err());
}
