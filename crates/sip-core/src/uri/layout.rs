//! Checks a URI, and finds its parts.

use nom::Offset;

use super::{Scheme, Uri};
use crate::header::delta_seconds;
use crate::syntax::{Alphabet, same, split_at_mark, split_before};
use crate::{host, scan};

static SCHEME: Alphabet = Alphabet::alphanumeric_and(b"+");
/// RFC 2396's characters, with the `#` that phones leave unescaped in service codes.
static URI: Alphabet = Alphabet::alphanumeric_and(b"_!~*'()%;/?:@&=+$,[]#`");
static NUMBER: Alphabet = Alphabet::alphanumeric_and(b"+()*#%");

/// Where the parts lie in the text.
#[derive(Clone, Copy)]
pub(crate) struct Layout {
    pub(super) scheme: Scheme,
    pub(super) user: Part,
    pub(super) password: Part,
    pub(super) host: Part,
    pub(super) port: Option<u16>,
    pub(super) params: Part,
    pub(super) headers: Part,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Part(u16, u16);

impl Layout {
    pub(super) fn of(text: &str) -> Option<Self> {
        match text.as_bytes() {
            _ if text.len() > Part::LONGEST => None,
            [b's', b'i', b'p', b':', ..] => Self::of_sip(Scheme::Sip, text, "sip:".len()),
            _ => Self::of_any(text),
        }
    }

    /// The URI `text`, which this is the layout of.
    pub(crate) fn over(self, text: &str) -> Uri<'_> {
        Uri { text, layout: self }
    }

    fn blank(scheme: Scheme) -> Self {
        let (user, password, host, port, params, headers) = Default::default();
        Self { scheme, user, password, host, port, params, headers }
    }

    /// One pass checks the characters from `start` on, and finds the marks between the parts.
    #[inline(never)]
    fn of_sip(scheme: Scheme, text: &str, start: usize) -> Option<Self> {
        let (mut layout, end) = (Self::blank(scheme), text.len());
        let (mut host_start, mut host_end, mut colon, mut query) = (start, end, end, end);
        let is_foreign = |at: usize, byte: u8| {
            let at = start + at;
            match byte {
                _ if host::NAME.has(byte) => {}
                b'@' if host_start == start => (host_start, host_end, query) = (at + 1, end, end),
                b':' => (host_end, colon) = (host_end.min(at), colon.min(at)),
                b'?' => (host_end, query) = (host_end.min(at), query.min(at)),
                _ => host_end = host_end.min(at),
            }
            !URI.has(byte)
        };
        if scan::find_mark(&text.as_bytes()[start..], is_foreign).is_some() {
            return None;
        }
        if host_start > start {
            let user_end = Some(colon.min(host_start - 1)).filter(|&user_end| user_end > start)?;
            (layout.user, layout.password) =
                (Part::new(start, user_end), Part::new(user_end, host_start - 1));
        }
        if host_end == host_start {
            host_end += host::ipv6_reference(&text[host_start..]).ok()?.1.len();
        }
        let mut params = &text[host_end..query];
        if let Some(rest) = params.strip_prefix(':') {
            let port;
            (port, params) = split_before(rest, |byte| !byte.is_ascii_digit());
            layout.port = Some(delta_seconds(port)?.try_into().ok()?);
        }
        (layout.host, layout.headers) = (Part::new(host_start, host_end), Part::new(query, end));
        layout.params = Part::new(query - params.len(), query);
        (params.is_empty() || params.starts_with(';')).then_some(layout)
    }

    #[inline(never)]
    fn of_any(text: &str) -> Option<Self> {
        let (rest, name) = SCHEME.take(text).ok()?;
        let rest = rest.strip_prefix(':').filter(|rest| !rest.is_empty() && URI.covers(rest))?;
        name.starts_with(|c: char| c.is_ascii_alphabetic()).then_some(())?;
        let known = [
            ("sip", Scheme::Sip),
            ("tel", Scheme::Tel),
            ("sips", Scheme::Sips),
            ("urn", Scheme::Urn),
        ];
        let scheme = known.iter().find(|own| same(name, own.0)).map_or(Scheme::Other, |own| own.1);
        let mut layout = Self::blank(scheme);
        match scheme {
            Scheme::Sip | Scheme::Sips => return Self::of_sip(scheme, text, name.len() + 1),
            Scheme::Tel => {
                // Between two `!` a range of numbers has a regular expression (TS 23.003 §13.4A).
                let (number, params) = split_at_mark(rest, b';');
                let (fixed, _) = split_at_mark(number, b'!');
                (!fixed.is_empty() && NUMBER.covers(fixed)).then_some(())?;
                (layout.user, layout.params) = (Part::of(text, number), Part::of(text, params));
            }
            Scheme::Urn => {
                rest.split_once(':')
                    .filter(|(space, name)| !space.is_empty() && !name.is_empty())?;
            }
            Scheme::Other => {}
        }
        Some(layout)
    }
}

impl Part {
    /// The length of the longest text that it can be a part of.
    pub(crate) const LONGEST: usize = u16::MAX as usize;

    /// `part` is empty, or a slice of `text`.
    pub(crate) fn of(text: &str, part: &str) -> Self {
        let start = if part.is_empty() { 0 } else { text.offset(part) };
        Self::new(start, start + part.len())
    }

    #[inline]
    pub(crate) fn within(self, text: &str) -> &str {
        text.get(self.0.into()..self.1.into()).unwrap_or_default()
    }

    fn new(start: usize, end: usize) -> Self {
        Self(start as u16, end as u16)
    }
}
