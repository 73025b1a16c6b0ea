use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use nom::Parser;

use nom::bytes::complete::take_until;
use nom::character::complete::char;
use nom::combinator::{recognize, verify};
use nom::sequence::delimited;

use crate::syntax::{Alphabet, Parsed, same};

const NAME: Alphabet = Alphabet::alphanumeric_and(b"_");

/// The host of a URI or of a Via.
#[derive(Clone, Copy, Debug, Eq)]
pub enum Host<'a> {
    /// A domain name. Names compare without regard to case or a final dot.
    Name(&'a str),
    /// An address. An IPv4-mapped one counts as IPv4.
    Ip(IpAddr),
}

impl<'a> Host<'a> {
    /// Reads a name, an IPv4 address, or an IPv6 address in brackets.
    pub fn parse(text: &'a str) -> Option<Self> {
        matches!(host(text), Ok(("", _))).then(|| Self::classify(text))
    }

    /// The address, unless this is a name.
    pub fn ip(self) -> Option<IpAddr> {
        match self {
            Self::Name(_) => None,
            Self::Ip(ip) => Some(ip),
        }
    }

    /// Types text that [`host`] has accepted.
    pub(crate) fn classify(text: &'a str) -> Self {
        let ip = match text.as_bytes() {
            [b'[', .., b']'] => ipv6(&text[1..text.len() - 1]).map(|ip| ip.to_canonical()),
            [b'0'..=b'9', ..] => ipv4(text).map(IpAddr::V4),
            _ => None,
        };
        ip.map_or(Self::Name(text), Self::Ip)
    }
}

impl PartialEq for Host<'_> {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Name(a), Self::Name(b)) => {
                a == b || same(a.trim_end_matches('.'), b.trim_end_matches('.'))
            }
            (Self::Ip(a), Self::Ip(b)) => a == b,
            _ => false,
        }
    }
}

impl fmt::Display for Host<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name(name) => f.write_str(name),
            Self::Ip(IpAddr::V4(ip)) => ip.fmt(f),
            Self::Ip(IpAddr::V6(ip)) => write!(f, "[{ip}]"),
        }
    }
}

pub(crate) fn host(input: &str) -> Parsed<'_, &str> {
    let address = verify(take_until("]"), |text: &str| ipv6(text).is_some());
    let mut reference = recognize(delimited(char('['), address, char(']')));
    NAME.take(input).or_else(|_| reference.parse(input))
}

/// What the standard library accepts, in a fraction of its code.
fn ipv4(text: &str) -> Option<Ipv4Addr> {
    let (mut octets, mut at, mut is_started) = ([0_u8; 4], 0, false);
    for byte in text.bytes() {
        match byte {
            b'.' if is_started && at < 3 => (at, is_started) = (at + 1, false),
            b'0'..=b'9' if !is_started || octets[at] != 0 => {
                (octets[at], is_started) =
                    (octets[at].checked_mul(10)?.checked_add(byte - b'0')?, true);
            }
            _ => return None,
        }
    }
    (at == 3 && is_started).then(|| octets.into())
}

fn ipv6(text: &str) -> Option<Ipv6Addr> {
    // RFC 5118 §4.10: RFC 3261's grammar yields a third colon before an embedded IPv4 address.
    let repaired = || text.contains('.').then(|| text.replacen(":::", "::", 1))?.parse().ok();
    text.parse().ok().or_else(repaired)
}
