mod wire;

use std::fmt::{self, Display, Write};
use std::ops::Range;

use bytes::Bytes;
use bytestring::ByteString;
use nom::Offset;

use super::HeaderName;
use super::name::{NameFilter, NameKey};
use crate::scan;
use crate::syntax::{self, TOKEN};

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
        Self { wire: self.wire.clone(), text: self.text.clone(), edits, fields, names: self.names }
    }
}

#[derive(Clone, Copy)]
struct Field {
    key: NameKey,
    line: Span,
    /// Without the white space around it.
    value: Span,
}

#[derive(Clone, Copy)]
struct Span {
    start: u32,
    end: u32,
}

impl Headers {
    /// The value of the first line of `name`.
    pub fn get(&self, name: HeaderName) -> Option<&str> {
        self.position(name).map(|at| self.value(&self.0.fields[at]))
    }

    /// Whether there is a line of `name`.
    pub fn contains(&self, name: HeaderName) -> bool {
        self.position(name).is_some()
    }

    /// The whole value of each line of `name`.
    pub fn lines(&self, name: HeaderName) -> impl Iterator<Item = &str> {
        let mut next = 0;
        std::iter::from_fn(move || {
            let at = self.find(name, next)?;
            next = at + 1;
            Some(self.value(&self.0.fields[at]))
        })
    }

    /// Each comma-separated value of `name`, over all its lines.
    pub fn values(&self, name: HeaderName) -> impl Iterator<Item = &str> {
        self.lines(name)
            .flat_map(|line| syntax::split(line, b','))
            .filter(|value| !value.is_empty())
    }

    /// Every line, as its written name and its value.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.fields.iter().map(|field| (self.name(field), self.value(field)))
    }

    /// Adds a line after all others.
    pub fn append(&mut self, name: HeaderName, value: impl Display) {
        let field = self.write(name, &value);
        self.0.fields.push(field);
    }

    /// Adds a line before the others of its name, or at the top if there are none.
    pub fn prepend(&mut self, name: HeaderName, value: impl Display) {
        let field = self.write(name, &value);
        self.0.fields.insert(self.position(name).unwrap_or(0), field);
    }

    /// Makes `value` the only line of `name`.
    pub fn set(&mut self, name: HeaderName, value: impl Display) {
        let field = self.write(name, &value);
        self.put(name, field);
    }

    fn put(&mut self, name: HeaderName, field: Field) {
        let Some(at) = self.position(name) else { return self.0.fields.push(field) };
        self.0.fields[at] = field;
        self.remove_from(name, at + 1);
    }

    /// Replaces the lines of `name`, in the place of the first.
    pub fn set_lines(&mut self, name: HeaderName, lines: impl IntoIterator<Item: Display>) {
        let first = self.position(name).unwrap_or(self.0.fields.len());
        self.remove_from(name, first);
        for (at, line) in (first..).zip(lines) {
            let field = self.write(name, &line);
            self.0.fields.insert(at, field);
        }
    }

    /// Removes every line of `name`.
    pub fn remove(&mut self, name: HeaderName) {
        self.remove_from(name, 0);
    }

    #[inline]
    fn remove_from(&mut self, name: HeaderName, mut start: usize) {
        while let Some(at) = self.find(name, start) {
            self.0.fields.remove(at);
            start = at;
        }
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
        if !self.values(name).all(&keep) {
            let kept: Vec<_> = self.values(name).filter(|value| keep(value)).collect();
            let line = (!kept.is_empty()).then(|| kept.join(", "));
            self.set_lines(name, line);
        }
    }

    /// Removes the first value of the list header `name`.
    pub fn pop_first(&mut self, name: HeaderName) {
        while let Some(at) = self.position(name) {
            let line = self
                .value(&self.0.fields[at])
                .trim_start_matches(|c: char| c == ',' || c.is_ascii_whitespace());
            let (first, rest) = syntax::cut(line, b',');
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
        let field = self.write(name, &value);
        self.0.fields.insert(at, field);
    }

    /// A copy that has only the lines of `names`.
    pub(crate) fn only(&self, names: &[HeaderName]) -> Self {
        let mut copy = self.clone();
        copy.0.fields.retain(|field| names.iter().any(|&name| self.is(field, name)));
        copy
    }

    fn position(&self, name: HeaderName) -> Option<usize> {
        self.find(name, 0)
    }

    /// The place of the first line of `name` at or after `start`.
    #[inline(never)]
    fn find(&self, name: HeaderName, start: usize) -> Option<usize> {
        let rest = self.0.fields.get(start..).filter(|_| self.0.names.may_have(name.key()))?;
        Some(start + rest.iter().position(|field| self.is(field, name))?)
    }

    #[inline]
    fn is(&self, field: &Field, name: HeaderName) -> bool {
        name.names(field.key, || self.text(field.line))
    }

    fn name(&self, field: &Field) -> &str {
        let line = self.text(field.line);
        &line[..TOKEN.span(line.as_bytes())]
    }

    fn value(&self, field: &Field) -> &str {
        self.text(field.value)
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

    fn write(&mut self, name: HeaderName, value: &dyn Display) -> Field {
        let start = self.0.edits.len();
        if start == 0 {
            self.0.edits.reserve(USUAL_EDITS);
        }
        self.0.edits.push_str(name.as_str());
        self.0.edits.push_str(": ");
        // Only a faulty `Display` fails here, and then the line is merely cut short.
        let _ = write!(self.0.edits, "{value}");
        // No value may start a line of its own.
        if scan::find(&self.0.edits.as_bytes()[start..], [b'\r', b'\n']).is_some() {
            let line = self.0.edits.split_off(start).replace(['\r', '\n'], " ");
            self.0.edits.push_str(&line);
        }
        self.0.names.add(name.key());
        let line = &self.0.edits[start..];
        Field::new(name.key(), line, &line[name.as_str().len() + 1..], self.0.text.len() + start)
    }
}

impl Field {
    /// `value` is a part of `line`, which stands at `start`.
    fn new(key: NameKey, line: &str, value: &str, start: usize) -> Self {
        let span = |part: &str| {
            let start = start + line.offset(part);
            Span { start: start as u32, end: (start + part.len()) as u32 }
        };
        Self { key, line: span(line), value: span(value.trim_ascii()) }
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
