//! Finds the lines and the values of one header.

use super::{Field, Headers};
use crate::header::HeaderName;
use crate::syntax;

/// The lines of one name.
pub(super) struct Fields<'a> {
    headers: &'a Headers,
    name: HeaderName,
    next: usize,
}

/// The values in those lines.
struct Values<'a> {
    fields: Fields<'a>,
    rest_of_line: Option<&'a str>,
}

impl Headers {
    /// The value of the first line of `name`.
    #[inline(never)]
    pub fn get(&self, name: HeaderName) -> Option<&str> {
        self.first(name).map(|field| self.value(field))
    }

    /// Whether there is a line of `name`.
    pub fn contains(&self, name: HeaderName) -> bool {
        self.position(name).is_some()
    }

    /// The whole value of each line of `name`.
    pub fn lines(&self, name: HeaderName) -> impl Iterator<Item = &str> {
        self.fields(name).map(|field| self.value(field))
    }

    /// Each comma-separated value of `name`, over all its lines.
    pub fn values(&self, name: HeaderName) -> impl Iterator<Item = &str> {
        Values { fields: self.fields(name), rest_of_line: None }
    }

    pub(crate) fn is_repeated(&self, name: HeaderName) -> bool {
        self.0.repeated.may_have(name.key()) && self.fields(name).nth(1).is_some()
    }

    pub(super) fn first(&self, name: HeaderName) -> Option<&Field> {
        self.0.fields.get(self.position(name)?)
    }

    pub(super) fn position(&self, name: HeaderName) -> Option<usize> {
        self.find(&name, 0)
    }

    /// The place of the next line of `name` at or after `start`, when one has come before that.
    pub(super) fn find_another(&self, name: &HeaderName, start: usize) -> Option<usize> {
        self.0.repeated.may_have(name.key()).then(|| self.find(name, start))?
    }

    #[inline]
    pub(super) fn is(&self, field: &Field, name: HeaderName) -> bool {
        field.key == name.key() && (field.key.is_exact() || self.is_spelt(field, &name))
    }

    fn fields(&self, name: HeaderName) -> Fields<'_> {
        Fields { headers: self, name, next: 0 }
    }

    /// The place of the first line of `name` at or after `start`.
    #[inline(never)]
    fn find(&self, name: &HeaderName, start: usize) -> Option<usize> {
        let key = Some(name.key()).filter(|&key| self.0.names.may_have(key))?;
        let at = start + self.0.fields.get(start..)?.iter().position(|field| field.key == key)?;
        if key.is_exact() { Some(at) } else { self.confirm(name, at) }
    }

    /// The same, from a line that has the digest of `name`.
    #[inline(never)]
    fn confirm(&self, name: &HeaderName, start: usize) -> Option<usize> {
        (start..self.0.fields.len()).find(|&at| self.is(&self.0.fields[at], *name))
    }

    #[inline(never)]
    fn is_spelt(&self, field: &Field, name: &HeaderName) -> bool {
        name.starts(self.text(field.line))
    }
}

impl<'a> Iterator for Fields<'a> {
    type Item = &'a Field;

    #[inline(never)]
    fn next(&mut self) -> Option<&'a Field> {
        let at = match self.next {
            0 => self.headers.find(&self.name, 0),
            next => self.headers.find_another(&self.name, next),
        }?;
        self.next = at + 1;
        self.headers.0.fields.get(at)
    }
}

impl<'a> Iterator for Values<'a> {
    type Item = &'a str;

    #[inline(never)]
    fn next(&mut self) -> Option<&'a str> {
        loop {
            let (mut value, is_list) = match self.rest_of_line.take() {
                Some(rest) => (rest, true),
                None => {
                    self.fields.next().map(|own| (self.fields.headers.value(own), own.has_comma))?
                }
            };
            if is_list {
                (value, self.rest_of_line) = syntax::cut(value, b',');
            }
            if !value.is_empty() {
                return Some(value);
            }
        }
    }
}
