mod parties;
mod places;
mod search;
mod wire;

use std::fmt::{self, Display, Write};
use std::ops::Range;

use self::parties::{Party, TopVia};
use self::places::FirstPlaces;
use super::key::NameKey;
use super::{HeaderName, MAX_FORWARDS};
use crate::scan;
use crate::syntax::{self, TOKEN};
use bytes::Bytes;
use bytestring::ByteString;

/// The lines that the roles of a node add to a message.
const USUAL_ADDITIONS: usize = 8;
/// Room for the lines of most messages with those, and for the bytes of all the roles' edits.
const USUAL_FIELDS: usize = 32;
const USUAL_EDITS: usize = 2048;

/// The headers of a message, in order.
///
/// A *line* is one `Name: value` field; a line of a list header holds several comma-separated
/// *values*. Received lines stay in the received buffer, and edited ones go to a second buffer,
/// so a clone copies little and an edit allocates nothing of its own.
#[derive(Clone, Default)]
pub struct Headers(Box<Lines>);

/// Boxed, because a message is moved through many calls and futures on its way.
#[derive(Default)]
struct Lines {
    /// The head as it came, with folds and bytes that are not UTF-8 overwritten, offset for offset.
    text: ByteString,
    /// What came, if that differs.
    original: Option<Bytes>,
    /// Lines that we wrote. Their offsets continue where those of `text` end.
    edits: String,
    fields: Vec<Field>,
    places: FirstPlaces,
    parties: [Party; 2],
    via: TopVia,
}

/// A message is copied in order to be edited, so the copy has room for that.
impl Clone for Lines {
    fn clone(&self) -> Self {
        let mut copy = self.without_fields(self.fields.len() + USUAL_ADDITIONS);
        copy.fields.extend_from_slice(&self.fields);
        copy.places = self.places;
        copy
    }
}

#[derive(Clone, Copy)]
struct Field {
    key: NameKey,
    line: Span,
    /// Where the value starts, and how much white space follows it.
    value_start: u32,
    trailing: u16,
    /// If it is false, the line is surely one value.
    has_comma: bool,
    /// Whether values have been taken off its front, which `line` still holds.
    is_cut: bool,
}

#[derive(Clone, Copy, Eq, PartialEq)]
struct Span {
    start: u32,
    end: u32,
}

impl Headers {
    /// Every line, as its written name and its value.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.fields.iter().map(|field| (self.name(field), self.value(field)))
    }

    /// Adds a line after all others.
    pub fn append(&mut self, name: HeaderName, value: impl Display) {
        self.insert(self.0.fields.len(), name, &value);
    }

    /// Adds a line before the others of its name, or at the top if there are none.
    pub fn prepend(&mut self, name: HeaderName, value: impl Display) {
        self.insert(self.position(name).unwrap_or(0), name, &value);
    }

    /// Makes `value` the only line of `name`.
    #[inline]
    pub fn set(&mut self, name: HeaderName, value: impl Display) {
        let field = self.write(name, &value);
        self.put(name, field);
    }

    /// Sets Max-Forwards, which every hop does.
    pub fn set_max_forwards(&mut self, hops: u8) {
        let (start, mut digits) = (self.begin_line(MAX_FORWARDS), [0; 3]);
        let first = syntax::write_decimal(hops, &mut digits);
        self.0.edits.extend(digits[first..].iter().map(|&digit| char::from(digit & 0x7f)));
        self.put(MAX_FORWARDS, self.written(MAX_FORWARDS, start, false));
    }

    /// Replaces the lines of `name`, in the place of the first.
    #[inline]
    pub fn set_lines(&mut self, name: HeaderName, lines: impl IntoIterator<Item: Display>) {
        let (mut lines, former) = (lines.into_iter(), self.position(name));
        let Some(first) = lines.next() else { return self.remove(name) };
        let start = former.unwrap_or(self.0.fields.len());
        self.set(name, first);
        for (at, line) in (start + 1..).zip(lines) {
            self.insert(at, name, &line);
        }
    }

    /// Removes every line of `name`.
    #[inline]
    pub fn remove(&mut self, name: HeaderName) {
        if let Some(first) = self.position(name) {
            self.remove_others(first);
            self.remove_at(first);
        }
    }

    /// Removes every line of each of `names`.
    #[inline]
    pub fn remove_all(&mut self, names: &[HeaderName]) {
        if self.0.places.may_have(keys_of(names)) {
            self.remove_each(names);
        }
    }

    #[inline(never)]
    fn remove_each(&mut self, names: &[HeaderName]) {
        names.iter().for_each(|&name| self.remove(name));
    }

    /// Removes the values of the list header `name` that `keep` refuses.
    #[inline]
    pub fn retain_values(&mut self, name: HeaderName, keep: impl Fn(&str) -> bool) {
        if self.contains(name) {
            self.sift(name, &keep);
        }
    }

    #[inline(never)]
    fn sift(&mut self, name: HeaderName, keep: &dyn Fn(&str) -> bool) {
        if !self.values(name).all(keep) {
            let kept: Vec<_> = self.values(name).filter(|value| keep(value)).collect();
            let line = (!kept.is_empty()).then(|| kept.join(", "));
            self.set_lines(name, line);
        }
    }

    /// Removes the first value of the list header `name`.
    pub fn pop_first(&mut self, name: HeaderName) {
        while let Some(at) = self.position(name) {
            let field = self.0.fields[at];
            let (mut first, mut rest) = (self.value(&field), None);
            if field.has_comma {
                let line = first.trim_start_matches(|c: char| c == ',' || c.is_ascii_whitespace());
                (first, rest) = syntax::cut(line, b',');
            }
            let was_value = !first.is_empty();
            match rest.map_or(0, |rest| rest.len() as u32) {
                0 => self.remove_at(at),
                left => {
                    let value_start = field.value().end - left;
                    self.0.fields[at] = Field { value_start, is_cut: true, ..field };
                }
            }
            if was_value {
                return;
            }
        }
    }

    /// Replaces the first value of the list header `name`.
    pub fn replace_first(&mut self, name: HeaderName, value: impl Display) {
        let first = self.position(name);
        if let Some(at) = first.filter(|&at| self.0.fields[at].is_one_value()) {
            self.0.fields[at] = self.write(name, &value);
            return;
        }
        let at = first.unwrap_or(0);
        self.pop_first(name);
        self.insert(at, name, &value);
    }

    /// The ranges of addresses that it fills, for a holder who would have them fetched into the caches.
    #[inline]
    pub fn places_in_memory(&self) -> [Range<usize>; 4] {
        fn place<T: ?Sized>(value: &T) -> Range<usize> {
            let start = std::ptr::from_ref(value).addr();
            start..start + size_of_val(value)
        }
        let Lines { text, edits, fields, .. } = &*self.0;
        [place(&*self.0), place(&fields[..]), place::<str>(text), place::<str>(edits)]
    }

    /// A copy that has only the lines of `names`.
    pub(crate) fn only(&self, names: &[HeaderName]) -> Self {
        let mut copy = Self(Box::new(self.0.without_fields(names.len() + USUAL_ADDITIONS)));
        let keys = keys_of(names);
        let is_wanted = |field: &&Field| {
            keys & field.key.bit() != 0
                && (field.key.is_exact() || names.iter().any(|&name| self.is(field, name)))
        };
        self.0.fields.iter().filter(is_wanted).for_each(|&field| copy.0.push(field));
        copy
    }

    #[inline(never)]
    fn insert(&mut self, at: usize, name: HeaderName, value: &dyn Display) {
        let (field, Lines { fields, places, .. }) = (self.write(name, value), &mut *self.0);
        if at < fields.len() && fields.len() < FirstPlaces::MOST_LINES {
            fields.insert(at, field);
            places.make_room(at);
            return places.note(field.key, at);
        }
        self.0.push(field);
    }

    #[inline]
    fn put(&mut self, name: HeaderName, field: Field) {
        let Some(at) = self.position(name) else { return self.0.push(field) };
        self.0.fields[at] = field;
        self.remove_others(at);
    }

    /// Removes the further lines that have the name of the `first`.
    #[inline(never)]
    fn remove_others(&mut self, first: usize) {
        let mut next = self.following(first);
        while let Some(at) = next {
            next = self.following(at).map(|following| following - 1);
            self.remove_at(at);
        }
    }

    #[inline(never)]
    fn remove_at(&mut self, at: usize) {
        let Lines { fields, places, .. } = &mut *self.0;
        places.close_gap(fields.remove(at).key, at, fields);
    }

    fn name(&self, field: &Field) -> &str {
        let line = self.text(field.line);
        &line[..TOKEN.span(line.as_bytes())]
    }

    #[inline(never)]
    fn value_at(&self, at: usize) -> &str {
        self.value(&self.0.fields[at])
    }

    #[inline]
    fn value(&self, field: &Field) -> &str {
        self.text(field.value())
    }

    #[inline]
    fn text(&self, span: Span) -> &str {
        let (Range { start, end }, received) = (span.range(), self.0.text.len());
        if start < received {
            &self.0.text[start..end]
        } else {
            &self.0.edits[start - received..end - received]
        }
    }

    #[inline(never)]
    fn write(&mut self, name: HeaderName, value: &dyn Display) -> Field {
        let start = self.begin_line(name);
        let edits = &mut self.0.edits;
        // Only a faulty `Display` fails here, and then the line is merely cut short.
        let _ = write!(edits, "{value}");
        let has_marks = scan::find(&edits.as_bytes()[start..], [b'\r', b'\n', b',']).is_some();
        // No value may start a line of its own.
        if has_marks && scan::find(&edits.as_bytes()[start..], [b'\r', b'\n']).is_some() {
            let line = edits.split_off(start).replace(['\r', '\n'], " ");
            edits.push_str(&line);
        }
        self.written(name, start, has_marks)
    }

    /// Writes `name`, and says where in the edits it starts.
    fn begin_line(&mut self, name: HeaderName) -> usize {
        let (start, edits) = (self.0.edits.len(), &mut self.0.edits);
        if start == 0 {
            *edits = String::with_capacity(USUAL_EDITS);
        }
        edits.push_str(name.as_str());
        edits.push_str(": ");
        start
    }

    fn written(&self, name: HeaderName, start: usize, has_comma: bool) -> Field {
        let (line, colon) = (&self.0.edits.as_bytes()[start..], name.as_str().len());
        Field::new(name.key(), line, colon, self.0.text.len() + start, has_comma)
    }
}

/// A bit for each. For a list of constants the compiler works it out.
#[inline]
fn keys_of(names: &[HeaderName]) -> u128 {
    names.iter().fold(0, |keys, name| keys | name.key().bit())
}

impl Lines {
    #[inline]
    fn push(&mut self, field: Field) {
        if self.fields.len() < FirstPlaces::MOST_LINES {
            self.places.note(field.key, self.fields.len());
            self.fields.push(field);
        }
    }

    /// The same text, with room for so many fields and for more edits.
    #[inline]
    fn without_fields(&self, room: usize) -> Self {
        let mut edits = String::new();
        if !self.edits.is_empty() {
            edits = String::with_capacity(USUAL_EDITS.max(self.edits.len()));
            edits.push_str(&self.edits);
        }
        let (text, original) = (self.text.clone(), self.original.clone());
        let fields = Vec::with_capacity(USUAL_FIELDS.max(room));
        Self { text, original, edits, fields, places: FirstPlaces::default(), ..*self }
    }
}

impl Field {
    #[inline]
    fn value(&self) -> Span {
        Span { start: self.value_start, end: self.line.end - u32::from(self.trailing) }
    }

    fn is_one_value(&self) -> bool {
        !self.has_comma && !self.value().range().is_empty()
    }
    /// `line` stands at `start`, and its value behind its `colon`.
    #[inline]
    fn new(key: NameKey, line: &[u8], colon: usize, start: usize, has_comma: bool) -> Self {
        let (rest, trailing) = match &line[colon + 1..] {
            [b' ', value @ ..] if value.first() > Some(&b' ') && value.last() > Some(&b' ') => {
                (value, 0)
            }
            spaced => {
                let rest = spaced.trim_ascii_start();
                (rest, (rest.len() - rest.trim_ascii_end().len()).try_into().unwrap_or(u16::MAX))
            }
        };
        let end = start + line.len();
        Self {
            key,
            line: Span { start: start as u32, end: end as u32 },
            value_start: (end - rest.len()) as u32,
            trailing,
            has_comma,
            is_cut: false,
        }
    }
}

impl Span {
    fn range(self) -> Range<usize> {
        self.start as usize..self.end as usize
    }
}

/// Lists names only: values can hold keys and credentials.
impl fmt::Debug for Headers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter().map(|(name, _)| name)).finish()
    }
}
