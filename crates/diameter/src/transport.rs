//! Where a peer is, and the stream that leads there.

use std::fmt;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};

use serde::Deserialize;
use sip_net::Tls;
use socket2::{Domain, Protocol, Socket, Type};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket, TcpStream};

const SCTP: i32 = 132;

/// A host and a port, or a Diameter URI (RFC 6733 §4.3.1) such as `aaas://hss.example;transport=sctp`.
#[derive(Clone, Debug, Deserialize, Eq, PartialEq)]
#[serde(try_from = "String")]
pub struct Endpoint {
    pub(crate) host: String,
    port: u16,
    is_sctp: bool,
    is_secure: bool,
}

/// Our end of a stream, and the peer's.
pub(crate) type Ends = [SocketAddr; 2];

pub(crate) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

impl Endpoint {
    /// Whether it is reached over TLS.
    pub fn is_secure(&self) -> bool {
        self.is_secure
    }

    /// Its address, if its host is one.
    pub fn address(&self) -> Option<SocketAddr> {
        Some((self.host.parse::<IpAddr>().ok()?, self.port).into())
    }

    pub(crate) async fn connect(&self, tls: Option<&Tls>) -> io::Result<(Box<dyn Stream>, Ends)> {
        let mut last = ErrorKind::NotFound.into();
        for address in tokio::net::lookup_host((&*self.host, self.port)).await? {
            match self.socket(address)?.connect(address).await {
                Ok(stream) => {
                    let own = prepare(&stream)?;
                    return Ok(match self.tls(tls)? {
                        Some(tls) => (Box::new(tls.connect(stream, &self.host).await?), own),
                        None => (Box::new(stream), own),
                    });
                }
                Err(error) => last = error,
            }
        }
        Err(last)
    }

    pub(crate) fn bind(&self) -> io::Result<TcpListener> {
        let address = self.address().ok_or(ErrorKind::AddrNotAvailable)?;
        let socket = self.socket(address)?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(128)
    }

    pub(crate) async fn accept(
        &self,
        stream: TcpStream,
        tls: Option<&Tls>,
    ) -> io::Result<(Box<dyn Stream>, Ends)> {
        let own = prepare(&stream)?;
        Ok(match self.tls(tls)? {
            Some(tls) => (Box::new(tls.accept(stream).await?), own),
            None => (Box::new(stream), own),
        })
    }

    fn tls<'a>(&self, tls: Option<&'a Tls>) -> io::Result<Option<&'a Tls>> {
        self.is_secure
            .then(|| tls.ok_or_else(|| io::Error::other("TLS needs [diameter.tls]")))
            .transpose()
    }

    /// A one-to-one socket of SCTP is used just like one of TCP (RFC 6458 §4).
    fn socket(&self, address: SocketAddr) -> io::Result<TcpSocket> {
        let socket = Socket::new(
            Domain::for_address(address),
            Type::STREAM,
            self.is_sctp.then_some(Protocol::from(SCTP)),
        )?;
        socket.set_nonblocking(true)?;
        Ok(TcpSocket::from_std_stream(socket.into()))
    }
}

fn prepare(stream: &TcpStream) -> io::Result<Ends> {
    // SCTP lacks the option.
    let _ = stream.set_nodelay(true);
    Ok([stream.local_addr()?, stream.peer_addr()?]
        .map(|end| (end.ip().to_canonical(), end.port()).into()))
}

impl TryFrom<String> for Endpoint {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, &'static str> {
        const EXPECTED: &str = r#"expected a host and a port, such as "192.0.2.5:3868", or a URI, such as "aaa://hss.example;transport=sctp""#;
        let (scheme, rest) = text.split_once("://").unwrap_or(("aaa", &text));
        let (mut parts, is_secure) = (rest.split(';'), scheme == "aaas");
        let authority = parts.next().unwrap_or_default();
        let (host, port) = match authority.rsplit_once(':').filter(|_| !authority.ends_with(']')) {
            Some((host, port)) => {
                (host, port.parse().ok().filter(|&port| port > 0).ok_or(EXPECTED)?)
            }
            None => (authority, if is_secure { 5868 } else { 3868 }),
        };
        let is_name = !host.is_empty()
            && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte));
        let host = host
            .strip_prefix('[')
            .and_then(|own| own.strip_suffix(']'))
            .filter(|own| own.parse::<IpAddr>().is_ok())
            .or(is_name.then_some(host));
        let params: Vec<_> = parts.collect();
        if !["aaa", "aaas"].contains(&scheme)
            || !params
                .iter()
                .all(|own| ["transport=tcp", "transport=sctp", "protocol=diameter"].contains(own))
        {
            return Err(EXPECTED);
        }
        Ok(Self {
            host: host.ok_or(EXPECTED)?.into(),
            port,
            is_sctp: params.contains(&"transport=sctp"),
            is_secure,
        })
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.address() {
            Some(address) => address.fmt(f)?,
            None => write!(f, "{}:{}", self.host, self.port)?,
        }
        write!(
            f,
            "{}{}",
            if self.is_secure { "/TLS" } else { "" },
            if self.is_sctp { "/SCTP" } else { "" }
        )
    }
}
