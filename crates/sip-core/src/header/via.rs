use std::net::{IpAddr, SocketAddr};

use nom::Parser;
use nom::character::complete::{space1, u16 as port_number};
use nom::combinator::{consumed, opt};
use nom::sequence::preceded;

use super::{VIA, delta_seconds};
use crate::host::host;
use crate::syntax::{separator, spaces, split_before, token};
use crate::uri::Part;
use crate::{DEFAULT_PORT, Host, Params, ParseError, scan};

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
        Self::of_plain(text).map_or_else(|| Self::of_any(text), Ok)
    }

    /// The `branch` parameter.
    pub fn branch(&self) -> Option<&'a str> {
        // Nearly always it comes first, and is letters and digits.
        let first = self.params.as_str().strip_prefix(";branch=").and_then(|rest| {
            let (branch, after) = rest.split_at(scan::end_of_word(rest.as_bytes(), 0, [])?);
            (after.is_empty() || after.starts_with(';')).then_some(branch)
        });
        first.or_else(|| self.params.get("branch"))
    }

    /// Sent-by, if its host is an address.
    pub fn sent_by(&self) -> Option<SocketAddr> {
        Some(SocketAddr::new(self.host.ip()?, self.port.unwrap_or(DEFAULT_PORT)))
    }

    /// One with no white space but that before its host, which is not in brackets.
    fn of_plain(text: &'a str) -> Option<Self> {
        let (transport, rest) = text.strip_prefix("SIP/2.0/")?.split_at_checked("UDP".len())?;
        let start = text.len() - rest.strip_prefix(' ')?.len();
        let (mut end, mut port) = (scan::end_of_word(text.as_bytes(), start, [])?, None);
        let name = &text[start..end];
        if let Some(rest) = text[end..].strip_prefix(':') {
            let (digits, _) = split_before(rest, |byte| !byte.is_ascii_digit());
            (port, end) = (Some(delta_seconds(digits)?.try_into().ok()?), end + 1 + digits.len());
        }
        let ((head, rest), host) = (text.split_at(end), Host::classify(name));
        (matches!(transport, "UDP" | "TCP" | "TLS") && !name.is_empty() && rest.starts_with(';'))
            .then(|| Self { head, transport, host, port, params: Params::new(rest) })
    }

    #[inline(never)]
    fn of_any(text: &'a str) -> Result<Self, ParseError> {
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
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(3000))]

        #[test]
        fn the_short_ways_find_what_the_whole_grammar_finds(
            text in "SIP/2.0/(UDP|TLS|U/P) {1,2}([a1.]{0,9}|192\\.0\\.2\\.1)_?(:[0-9]{0,6})? ?;branch=[z9.-]{0,24}[ ;\"<é]{0,2}",
        ) {
            let parts = |via: Via<'_>| format!("{via:?}");
            prop_assert_eq!(Via::parse(&text).map(parts), Via::of_any(&text).map(parts));
            if let Ok(via) = Via::parse(&text) {
                prop_assert_eq!(via.branch(), via.params.get("branch"));
            }
        }
    }
}
