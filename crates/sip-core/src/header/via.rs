use std::net::{IpAddr, SocketAddr};

use nom::Parser;
use nom::character::complete::{space1, u16 as port_number};
use nom::combinator::{consumed, opt};
use nom::sequence::preceded;

use super::VIA;
use crate::host::host;
use crate::syntax::{separator, spaces, token};
use crate::uri::Part;
use crate::{DEFAULT_PORT, Host, Params, ParseError};

/// How every branch of RFC 3261 starts.
pub const MAGIC_COOKIE: &str = "z9hG4bK";

/// One value of Via.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Via<'a> {
    /// Everything before the parameters, as written.
    pub head: &'a str,
    /// The transport, which may be one that we do not know.
    pub transport: &'a str,
    /// The host of sent-by.
    pub host: Host<'a>,
    /// The port of sent-by.
    pub port: Option<u16>,
    /// The parameters. They are read leniently, so that a faulty request can be answered.
    pub params: Params<'a>,
}

/// Where the parts of one lie in its text.
#[derive(Clone, Copy)]
pub(super) struct Outline {
    head: Part,
    transport: Part,
    /// The address, or else where the name is.
    host: Result<IpAddr, Part>,
    port: Option<u16>,
    params: Part,
}

impl Outline {
    /// `via` has been read from `text`.
    pub(super) fn of(text: &str, via: &Via<'_>) -> Option<Self> {
        let part = |part| Part::of(text, part);
        (text.len() <= Part::LONGEST).then(|| Self {
            head: part(via.head),
            transport: part(via.transport),
            host: match via.host {
                Host::Ip(ip) => Ok(ip),
                Host::Name(name) => Err(part(name)),
            },
            port: via.port,
            params: part(via.params.as_str()),
        })
    }

    pub(super) fn via<'a>(&self, text: &'a str) -> Via<'a> {
        Via {
            head: self.head.within(text),
            transport: self.transport.within(text),
            host: self.host.map_or_else(|name| Host::Name(name.within(text)), Host::Ip),
            port: self.port,
            params: Params::of_trimmed(self.params.within(text)),
        }
    }
}

impl<'a> Via<'a> {
    /// Reads one value.
    pub fn parse(text: &'a str) -> Result<Self, ParseError> {
        let name_and_version = |input: &'a str| match input.strip_prefix("SIP/2.0/") {
            Some(rest) => spaces(rest),
            None => (token, separator('/'), token, separator('/')).map(drop).parse(input),
        };
        let protocol = preceded(name_and_version, token);
        let port = opt(preceded(separator(':'), port_number));
        let (rest, (head, (transport, _, name, port))) = consumed((protocol, space1, host, port))
            .parse(text)
            .map_err(|_| ParseError::Invalid(VIA))?;
        Ok(Self { head, transport, host: Host::classify(name), port, params: Params::new(rest) })
    }

    /// The `branch` parameter.
    pub fn branch(&self) -> Option<&'a str> {
        self.params.get("branch")
    }

    /// Sent-by, if its host is an address.
    pub fn sent_by(&self) -> Option<SocketAddr> {
        Some(SocketAddr::new(self.host.ip()?, self.port.unwrap_or(DEFAULT_PORT)))
    }
}
