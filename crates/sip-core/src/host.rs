use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use nom::Parser;

use nom::bytes::complete::take_until;
use nom::character::complete::char;
use nom::combinator::{recognize, verify};
use nom::sequence::delimited;

use crate::syntax::{Alphabet, Parsed, same, write_decimal};

pub(crate) static NAME: Alphabet = Alphabet::alphanumeric_and(b"_");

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
    #[inline]
    pub(crate) fn classify(text: &'a str) -> Self {
        let may_be_address = matches!(text.as_bytes().last(), Some(b'0'..=b'9' | b']'));
        if may_be_address { Self::address_or_name(text) } else { Self::Name(text) }
    }

    #[inline(never)]
    fn address_or_name(text: &'a str) -> Self {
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
            Self::Ip(IpAddr::V4(ip)) => {
                let (mut text, mut start) = ([b'.'; 16], 17);
                for octet in ip.octets().into_iter().rev() {
                    start = write_decimal(octet, &mut text[..start - 1]);
                }
                f.pad(str::from_utf8(&text[start..]).map_err(|_| fmt::Error)?)
            }
            Self::Ip(IpAddr::V6(ip)) => write!(f, "[{ip}]"),
        }
    }
}

pub(crate) fn host(input: &str) -> Parsed<'_, &str> {
    NAME.take(input).or_else(|_| ipv6_reference(input))
}

#[inline(never)]
pub(crate) fn ipv6_reference(input: &str) -> Parsed<'_, &str> {
    let address = verify(take_until("]"), |text: &str| ipv6(text).is_some());
    recognize(delimited(char('['), address, char(']'))).parse(input)
}

/// What the standard library accepts, in a fraction of its code.
fn ipv4(text: &str) -> Option<Ipv4Addr> {
    let (mut rest, mut bits) = (text.as_bytes(), 0);
    for place in 0..4 {
        if place > 0 {
            rest = rest.strip_prefix(b".")?;
        }
        let digit = |byte: &u8| u32::from(byte - b'0');
        let octet;
        (octet, rest) = match rest {
            [a @ b'1'..=b'9', b @ b'0'..=b'9', c @ b'0'..=b'9', rest @ ..] => {
                (100 * digit(a) + 10 * digit(b) + digit(c), rest)
            }
            [a @ b'1'..=b'9', b @ b'0'..=b'9', rest @ ..] => (10 * digit(a) + digit(b), rest),
            [a @ b'0'..=b'9', rest @ ..] => (digit(a), rest),
            _ => return None,
        };
        bits = bits << 8 | Some(octet).filter(|&octet| octet < 256)?;
    }
    rest.is_empty().then(|| Ipv4Addr::from_bits(bits))
}

#[inline(never)]
fn ipv6(text: &str) -> Option<Ipv6Addr> {
    // RFC 5118 §4.10: RFC 3261's grammar yields a third colon before an embedded IPv4 address.
    let repaired = || text.contains('.').then(|| text.replacen(":::", "::", 1))?.parse().ok();
    text.parse().ok().or_else(repaired)
}
