mod parties;
mod search;
mod wire;

use std::fmt::{self, Display, Write};
use std::ops::Range;

use self::parties::Party;
use super::name::{NameFilter, NameKey};
use super::{HeaderName, MAX_FORWARDS};
use crate::scan;
use crate::syntax::{self, TOKEN};
use bytes::Bytes;
use bytestring::ByteString;

/// The bytes and the lines that the roles of a node add to a message.
const USUAL_EDITS: usize = 1024;
const USUAL_ADDITIONS: usize = 8;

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
    /// The lines as they came.
    wire: Bytes,
    /// `wire` with folds and bytes that are not UTF-8 overwritten, offset for offset. For nearly
    /// every message the two are one buffer.
    text: ByteString,
    /// Lines that we wrote. Their offsets continue where those of `wire` end.
    edits: String,
    fields: Vec<Field>,
    /// The names that it has had. Most searches are for one that is absent.
    names: NameFilter,
    /// Those of which it may have had several lines.
    repeated: NameFilter,
    parties: [Party; 2],
}

/// A message is copied in order to be edited, so the copy has room for that.
impl Clone for Lines {
    fn clone(&self) -> Self {
        let mut fields = Vec::with_capacity(self.fields.len() + USUAL_ADDITIONS);
        fields.extend_from_slice(&self.fields);
        let mut edits = String::new();
        if !self.edits.is_empty() {
            edits.reserve_exact(USUAL_EDITS.max(self.edits.len() + USUAL_EDITS / 2));
            edits.push_str(&self.edits);
        }
        Self { wire: self.wire.clone(), text: self.text.clone(), edits, fields, ..*self }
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
    pub fn set_lines(&mut self, name: HeaderName, lines: impl IntoIterator<Item: Display>) {
        let first = self.take_out(name).unwrap_or(self.0.fields.len());
        for (at, line) in (first..).zip(lines) {
            self.insert(at, name, &line);
        }
    }

    /// Removes every line of `name`.
    pub fn remove(&mut self, name: HeaderName) {
        self.take_out(name);
    }

    /// Removes every line of each of `names`.
    pub fn remove_all(&mut self, names: &[HeaderName]) {
        for name in names {
            if self.0.names.may_have(name.key()) {
                self.remove(*name);
            }
        }
    }

    /// Removes the values of the list header `name` that `keep` refuses.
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
            let field = &self.0.fields[at];
            let (mut first, mut rest) = (self.value(field), None);
            if field.has_comma {
                let line = first.trim_start_matches(|c: char| c == ',' || c.is_ascii_whitespace());
                (first, rest) = syntax::cut(line, b',');
            }
            let was_value = !first.is_empty();
            match rest.map(str::to_owned) {
                Some(rest) if !rest.is_empty() => self.0.fields[at] = self.write(name, &rest),
                _ => drop(self.0.fields.remove(at)),
            }
            if was_value {
                return;
            }
        }
    }

    /// Replaces the first value of the list header `name`.
    pub fn replace_first(&mut self, name: HeaderName, value: impl Display) {
        let at = self.position(name).unwrap_or(0);
        self.pop_first(name);
        self.insert(at, name, &value);
    }

    /// A copy that has only the lines of `names`.
    pub(crate) fn only(&self, names: &[HeaderName]) -> Self {
        let mut copy = self.clone();
        copy.0.fields.retain(|field| names.iter().any(|&name| self.is(field, name)));
        copy
    }

    #[inline(never)]
    fn insert(&mut self, at: usize, name: HeaderName, value: &dyn Display) {
        let field = self.write(name, value);
        self.0.note(field.key);
        self.0.fields.insert(at, field);
    }

    #[inline(never)]
    fn put(&mut self, name: HeaderName, field: Field) {
        let Some(at) = self.position(name) else {
            self.0.note(field.key);
            return self.0.fields.push(field);
        };
        self.0.fields[at] = field;
        self.remove_others(name, at + 1);
    }

    /// Removes every line of `name`, and says where the first was.
    #[inline(never)]
    fn take_out(&mut self, name: HeaderName) -> Option<usize> {
        let first = self.position(name)?;
        self.0.fields.remove(first);
        self.remove_others(name, first);
        Some(first)
    }

    fn remove_others(&mut self, name: HeaderName, mut start: usize) {
        while let Some(at) = self.find_another(&name, start) {
            self.0.fields.remove(at);
            start = at;
        }
    }

    fn name(&self, field: &Field) -> &str {
        let line = self.text(field.line);
        &line[..TOKEN.span(line.as_bytes())]
    }

    fn value(&self, field: &Field) -> &str {
        self.text(Span {
            start: field.value_start,
            end: field.line.end - u32::from(field.trailing),
        })
    }

    #[inline(never)]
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

impl Lines {
    /// Notes that there is one more line of `key`.
    #[inline]
    fn note(&mut self, key: NameKey) {
        if self.names.may_have(key) {
            self.repeated.add(key);
        }
        self.names.add(key);
    }
}

impl Field {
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
