use std::io::{Read, Write};
use std::net::TcpStream;

use crate::{PATIENCE, Sip};

/// A client of a node's HTTP interface.
pub struct Api {
    pub address: String,
    pub token: String,
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    /// The target of a Link to the next page.
    pub next: Option<String>,
    pub json: serde_json::Value,
}

impl Api {
    pub fn call(&self, method: &str, path: &str, body: &str) -> Reply {
        let Self { address, token } = self;
        let mut stream = TcpStream::connect(address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let head = format!(
            "Host: node\r\nConnection: close\r\nAuthorization: Bearer {token}\r\nContent-Length: {}",
            body.len()
        );
        stream
            .write_all(format!("{method} {path} HTTP/1.1\r\n{head}\r\n\r\n{body}").as_bytes())
            .unwrap();
        let mut bytes = Vec::new();
        // A node that refuses a body may reset the connection after its answer.
        let _ = stream.read_to_end(&mut bytes);

        let reply = Sip::parse(&bytes);
        let next = reply.all("Link").next().map(|link| crate::uri_of(link).to_owned());
        Reply {
            status: reply.uri().parse().unwrap(),
            next,
            json: serde_json::from_slice(&reply.body).unwrap_or_default(),
        }
    }

    pub fn status(&self, method: &str, path: &str) -> u16 {
        self.call(method, path, "").status
    }
}
