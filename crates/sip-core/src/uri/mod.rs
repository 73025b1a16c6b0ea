mod layout;

use std::borrow::Cow;
use std::fmt;
use std::net::SocketAddr;
use std::str::FromStr;

use percent_encoding::percent_decode_str;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

pub(crate) use self::layout::{Layout, Part};
use crate::{DEFAULT_PORT, Host, Params, ParseError};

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
        Params::of_trimmed(self.part(self.layout.params))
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

    pub(crate) fn layout(self) -> Layout {
        self.layout
    }

    fn part(self, part: Part) -> &'a str {
        part.within(self.text)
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
        let text = Box::<str>::deserialize(deserializer)?;
        let layout = Uri::parse(&text).map_err(serde::de::Error::custom)?.layout;
        Ok(Self { text, layout })
    }
}
