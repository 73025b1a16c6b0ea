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
        match Self::of_plain(text) {
            Some((layout, length)) if length == text.len() => Some(layout),
            _ => Self::of_any(text),
        }
    }

    /// Reads the commonest form, `sip:user@host:port;params` in letters and digits, from the start of
    /// `text`, and says how far that goes. It counts only if the URI is known to end there.
    #[inline(never)]
    pub(crate) fn of_plain(text: &str) -> Option<(Self, usize)> {
        let (bytes, mut layout) = (text.as_bytes(), Self::blank(Scheme::Sip));
        let rest = bytes.strip_prefix(b"sip:").filter(|_| bytes.len() <= Part::LONGEST)?;
        let (mut start, is_signed) = ("sip:".len(), rest.starts_with(b"+"));
        let mut end = scan::end_of_word(bytes, start + usize::from(is_signed), [])?;
        if end > start && bytes.get(end) == Some(&b'@') {
            (layout.user, start) = (Part::new(start, end), end + 1);
            end = scan::end_of_word(bytes, start, [])?;
        } else if is_signed {
            return None;
        }
        layout.host = (end > start).then(|| Part::new(start, end))?;
        if let Some(rest) = text.get(end..)?.strip_prefix(':') {
            let (port, _) = split_before(rest, |byte| !byte.is_ascii_digit());
            (layout.port, end) =
                (Some(delta_seconds(port)?.try_into().ok()?), end + 1 + port.len());
        }
        if bytes.get(end) == Some(&b';') {
            (start, end) = (end, scan::end_of_word(bytes, end, *b";=")?);
            layout.params = Part::new(start, end);
        }
        Some((layout, end))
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
        let (rest, name) = SCHEME.take(text).ok().filter(|_| text.len() <= Part::LONGEST)?;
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

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn parts(text: &str, own: Layout) -> (Scheme, Option<u16>, [&str; 5]) {
        let parts = [own.user, own.password, own.host, own.params, own.headers];
        (own.scheme, own.port, parts.map(|part| part.within(text)))
    }

    #[test]
    fn the_usual_uris_are_plain() {
        for text in ["sip:+15550100@example.org;user=phone", "sip:192.0.2.1:5060;lr"] {
            assert_eq!(Layout::of_plain(text).unwrap().1, text.len());
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(5000))]

        #[test]
        fn a_plain_uri_has_the_parts_that_the_whole_grammar_finds(
            text in "sip:(\\+?[aZ1.-]{0,20}@)?\\+?[aZ1.-]{0,20}(:[0-9]{0,6})?(;[a;=]{0,20})?[@:?_%é>;a]{0,2}",
        ) {
            if let Some((plain, length)) = Layout::of_plain(&text) {
                let text = &text[..length];
                prop_assert_eq!(Layout::of_any(text).map(|own| parts(text, own)), Some(parts(text, plain)));
            }
        }
    }
}
