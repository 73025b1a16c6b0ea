//! The TLS of one connection. It has no socket: it is given bytes, and hands bytes on.

use std::io::{self, BufRead, ErrorKind, Write};
use std::net::IpAddr;

use parking_lot::Mutex;
use rustls::pki_types::ServerName;
use rustls::server::ParsedCertificate;
use sip_core::SessionId;
use tokio::sync::SetOnce;

pub(crate) struct Session {
    pub(crate) id: SessionId,
    state: Mutex<rustls::Connection>,
    /// How the handshake has ended.
    pub(crate) settled: SetOnce<Result<(), String>>,
}

impl Session {
    pub(crate) fn new(mut state: rustls::Connection) -> Self {
        // The connection's backlog has the limit.
        state.set_buffer_limit(None);
        Self { id: SessionId(rand::random()), state: Mutex::new(state), settled: SetOnce::new() }
    }

    pub(crate) fn encrypt(
        &self,
        text: &[u8],
        send: impl FnOnce(&[u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut state = self.state.lock();
        if state.is_handshaking() && !text.is_empty() {
            return Err(ErrorKind::NotConnected.into());
        }
        state.writer().write_all(text)?;
        flush(&mut state, send)
    }

    pub(crate) fn decrypt(
        &self,
        mut records: &[u8],
        mut take: impl FnMut(&[u8]),
        send: impl FnOnce(&[u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut state = self.state.lock();
        while !records.is_empty() && state.read_tls(&mut records)? > 0 {
            state
                .process_new_packets()
                .map_err(|error| io::Error::new(ErrorKind::InvalidData, error))?;
            let mut reader = state.reader();
            while let Ok(text @ [_, ..]) = reader.fill_buf() {
                take(text);
                let length = text.len();
                reader.consume(length);
            }
        }
        if !state.is_handshaking() {
            let _ = self.settled.set(Ok(()));
        }
        flush(&mut state, send)
    }

    /// Waits for the handshake, and checks the name, which may not be the one that opened it.
    pub(crate) async fn verify(&self, address: IpAddr, server: Option<&str>) -> io::Result<()> {
        self.settled.wait().await.clone().map_err(io::Error::other)?;
        self.proves(address, server)
    }

    /// Checks that the peer's certificate has `name`, or without that `address`.
    pub(crate) fn proves(&self, address: IpAddr, name: Option<&str>) -> io::Result<()> {
        let state = self.state.lock();
        let certificate =
            state.peer_certificates().and_then(<[_]>::first).ok_or(ErrorKind::PermissionDenied)?;
        let certificate = ParsedCertificate::try_from(certificate).map_err(io::Error::other)?;
        rustls::client::verify_server_name(&certificate, &server_name(address, name)?)
            .map_err(io::Error::other)
    }

    /// Sends the last alert. Returns the fault of the handshake, if it is that which has `ended`.
    pub(crate) fn close(
        &self,
        ended: &io::Result<()>,
        send: impl FnOnce(&[u8]) -> io::Result<()>,
    ) -> Option<String> {
        let mut state = self.state.lock();
        state.send_close_notify();
        let _ = flush(&mut state, send);
        let fault = ended.as_ref().err().map(ToString::to_string);
        let cause = fault.clone().unwrap_or_else(|| "the peer has closed the connection".into());
        self.settled.set(Err(cause)).ok().and(fault)
    }
}

pub(crate) fn server_name(address: IpAddr, name: Option<&str>) -> io::Result<ServerName<'static>> {
    name.map_or(Ok(address.into()), |name| {
        name.trim_end_matches('.').to_owned().try_into().map_err(io::Error::other)
    })
}

fn flush(
    state: &mut rustls::Connection,
    send: impl FnOnce(&[u8]) -> io::Result<()>,
) -> io::Result<()> {
    let mut records = Vec::new();
    while state.wants_write() {
        state.write_tls(&mut records)?;
    }
    send(&records)
}
