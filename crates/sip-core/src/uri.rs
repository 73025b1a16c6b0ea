use std::borrow::Cow;
use std::fmt;
use std::net::SocketAddr;
use std::str::FromStr;

use nom::Offset;
use percent_encoding::percent_decode_str;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::host::host;
use crate::syntax::{Alphabet, split_at_mark, split_before};
use crate::{DEFAULT_PORT, Host, Params, ParseError};

const SCHEME: Alphabet = Alphabet::alphanumeric_and(b"+");
/// RFC 2396's characters, with the `#` that phones leave unescaped in service codes.
const URI: Alphabet = Alphabet::alphanumeric_and(b"_!~*'()%;/?:@&=+$,[]#`");
const NUMBER: Alphabet = Alphabet::alphanumeric_and(b"+()*#%");

/// The kind of a URI.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Scheme {
    /// `sip:`
    Sip,
    /// `sips:`
    Sips,
    /// `tel:` (RFC 3966)
    Tel,
    /// `urn:` (RFC 8141)
    Urn,
    /// Any other absolute URI.
    Other,
}

/// A view of a well-formed URI. It displays exactly as it was written.
#[derive(Clone, Copy)]
pub struct Uri<'a> {
    text: &'a str,
    layout: Layout,
}

/// Where the parts lie in the text.
#[derive(Clone, Copy)]
struct Layout {
    scheme: Scheme,
    user: Part,
    password: Part,
    host: Part,
    port: Option<u16>,
    params: Part,
    headers: Part,
}

#[derive(Clone, Copy, Default)]
struct Part(u16, u16);

impl<'a> Uri<'a> {
    /// Reads a URI that fills all of `text`.
    pub fn parse(text: &'a str) -> Result<Self, ParseError> {
        let layout = Layout::of(text).ok_or(ParseError::Uri)?;
        Ok(Self { text, layout })
    }

    /// The URI as written.
    pub fn as_str(self) -> &'a str {
        self.text
    }

    /// Its kind.
    pub fn scheme(self) -> Scheme {
        self.layout.scheme
    }

    /// The user of a SIP URI or the number of a tel URI, still escaped.
    pub fn user(self) -> Option<&'a str> {
        Some(self.part(self.layout.user)).filter(|user| !user.is_empty())
    }

    /// The host of a SIP URI.
    pub fn host(self) -> Option<Host<'a>> {
        let text = self.part(self.layout.host);
        (!text.is_empty()).then(|| Host::classify(text))
    }

    /// The port, if one is written.
    pub fn port(self) -> Option<u16> {
        self.layout.port
    }

    /// The address and port, if the host is an address.
    pub fn socket_addr(self) -> Option<SocketAddr> {
        Some(SocketAddr::new(self.host()?.ip()?, self.port().unwrap_or(DEFAULT_PORT)))
    }

    /// The parameters of a SIP or tel URI.
    pub fn params(self) -> Params<'a> {
        Params::new(self.part(self.layout.params))
    }

    /// Whether a SIP URI ends in `?name=value` headers.
    pub fn has_headers(self) -> bool {
        !self.part(self.layout.headers).is_empty()
    }

    /// The same URI without `?name=value` headers, fit to be a Request-URI.
    pub fn without_headers(mut self) -> Self {
        self.text = &self.text[..self.text.len() - self.part(self.layout.headers).len()];
        self.layout.headers = Part::default();
        self
    }

    /// Equality by RFC 3261 §19.1.4. Other schemes compare as text, without regard to case.
    pub fn is_equivalent(self, other: Uri<'_>) -> bool {
        if self.text == other.text {
            return true;
        }
        if !matches!(self.scheme(), Scheme::Sip | Scheme::Sips) {
            return self.text.eq_ignore_ascii_case(other.text);
        }
        let (a, b) = (self.layout, other.layout);
        a.scheme == b.scheme
            && unescape(self.part(a.user)) == unescape(other.part(b.user))
            && unescape(self.part(a.password)) == unescape(other.part(b.password))
            && (self.host(), a.port) == (other.host(), b.port)
            && params_agree(self.params(), other.params())
            && params_agree(other.params(), self.params())
            && self.sorted_headers() == other.sorted_headers()
    }

    fn sorted_headers(self) -> Vec<Vec<u8>> {
        let items = self.part(self.layout.headers).split(['?', '&']);
        let mut headers: Vec<_> = items.map(|item| unescape(item).to_ascii_lowercase()).collect();
        headers.sort();
        headers
    }

    fn part(self, Part(start, end): Part) -> &'a str {
        &self.text[usize::from(start)..usize::from(end)]
    }
}

fn unescape(text: &str) -> Cow<'_, [u8]> {
    percent_decode_str(text).into()
}

fn params_agree(ours: Params<'_>, theirs: Params<'_>) -> bool {
    const NEVER_IGNORED: [&str; 5] = ["transport", "user", "ttl", "method", "maddr"];
    ours.iter().all(|(name, value)| match theirs.get(name) {
        Some(other) => unescape(value).eq_ignore_ascii_case(&unescape(other)),
        None => !NEVER_IGNORED.iter().any(|known| known.eq_ignore_ascii_case(name)),
    })
}

impl Layout {
    fn of(text: &str) -> Option<Self> {
        let (rest, name) = SCHEME.take(text).ok()?;
        let rest = rest.strip_prefix(':').filter(|rest| !rest.is_empty() && URI.covers(rest))?;
        if text.len() > usize::from(u16::MAX)
            || !name.starts_with(|c: char| c.is_ascii_alphabetic())
        {
            return None;
        }
        let known = [
            ("sip", Scheme::Sip),
            ("tel", Scheme::Tel),
            ("sips", Scheme::Sips),
            ("urn", Scheme::Urn),
        ];
        let scheme = known.iter().find(|(known, _)| name.eq_ignore_ascii_case(known));
        let part =
            |part: &str| Part(text.offset(part) as u16, (text.offset(part) + part.len()) as u16);
        let mut layout = Self {
            scheme: scheme.map_or(Scheme::Other, |&(_, scheme)| scheme),
            user: Part::default(),
            password: Part::default(),
            host: Part::default(),
            port: None,
            params: Part::default(),
            headers: Part::default(),
        };
        let params = match layout.scheme {
            Scheme::Sip | Scheme::Sips => {
                let mut rest = rest;
                let (userinfo, after) = split_at_mark(rest, b'@');
                if let Some(after) = after.get(1..) {
                    let (user, password) = split_at_mark(userinfo, b':');
                    layout.user = part(Some(user).filter(|user| !user.is_empty())?);
                    layout.password = part(password);
                    rest = after;
                }
                let (mut rest, name) = host(rest).ok()?;
                if let Some(after) = rest.strip_prefix(':') {
                    let port;
                    (port, rest) = split_before(after, |byte| !byte.is_ascii_digit());
                    layout.port = Some(port.parse().ok()?);
                }
                let (params, headers) = split_before(rest, |byte| byte == b'?');
                (layout.host, layout.headers) = (part(name), part(headers));
                params
            }
            Scheme::Tel => {
                // Between two `!` a range of numbers has a regular expression (TS 23.003 §13.4A).
                let (number, params) = split_at_mark(rest, b';');
                let fixed = number.split('!').next().filter(|fixed| !fixed.is_empty())?;
                NUMBER.covers(fixed).then_some(())?;
                layout.user = part(number);
                params
            }
            Scheme::Urn => {
                let (namespace, name) = rest.split_once(':')?;
                return (!namespace.is_empty() && !name.is_empty()).then_some(layout);
            }
            Scheme::Other => return Some(layout),
        };
        layout.params = part(params);
        (params.is_empty() || params.starts_with(';')).then_some(layout)
    }
}

impl fmt::Display for Uri<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.text)
    }
}

impl fmt::Debug for Uri<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.text.fmt(f)
    }
}

/// A [`Uri`] that owns its text. `==` compares the text; see also [`Uri::is_equivalent`].
#[derive(Clone)]
pub struct UriBuf {
    text: Box<str>,
    layout: Layout,
}

impl UriBuf {
    /// A view of it.
    pub fn as_uri(&self) -> Uri<'_> {
        Uri { text: &self.text, layout: self.layout }
    }
}

impl From<Uri<'_>> for UriBuf {
    fn from(uri: Uri<'_>) -> Self {
        Self { text: uri.text.into(), layout: uri.layout }
    }
}

impl FromStr for UriBuf {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        Uri::parse(text).map(Self::from)
    }
}

impl PartialEq for UriBuf {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

impl Eq for UriBuf {}

impl fmt::Display for UriBuf {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl fmt::Debug for UriBuf {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.text.fmt(f)
    }
}

impl Serialize for UriBuf {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.text)
    }
}

impl<'de> Deserialize<'de> for UriBuf {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}
