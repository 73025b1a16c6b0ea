//! Finds the lines and the values of one header.

use super::{Field, Headers};
use crate::header::{HeaderName, long_form};
use crate::syntax::{self, same};

/// The places of the lines of one name.
struct Places<'a> {
    headers: &'a Headers,
    next: Option<usize>,
}

/// The values in those lines.
struct Values<'a> {
    places: Places<'a>,
    rest_of_line: Option<&'a str>,
}

impl Headers {
    /// The value of the first line of `name`.
    #[inline]
    pub fn get(&self, name: HeaderName) -> Option<&str> {
        self.position(name).map(|at| self.value_at(at))
    }

    /// Whether there is a line of `name`.
    #[inline]
    pub fn contains(&self, name: HeaderName) -> bool {
        self.position(name).is_some()
    }

    /// The whole value of each line of `name`.
    #[inline]
    pub fn lines(&self, name: HeaderName) -> impl Iterator<Item = &str> {
        self.places(name).map(|at| self.value_at(at))
    }

    /// Each comma-separated value of `name`, over all its lines.
    #[inline]
    pub fn values(&self, name: HeaderName) -> impl Iterator<Item = &str> {
        Values { places: self.places(name), rest_of_line: None }
    }

    #[inline]
    pub(crate) fn is_repeated(&self, name: HeaderName) -> bool {
        self.0.places.may_repeat(name.key()) && self.places(name).nth(1).is_some()
    }

    #[inline]
    pub(super) fn first(&self, name: HeaderName) -> Option<&Field> {
        self.0.fields.get(self.position(name)?)
    }

    #[inline]
    pub(super) fn position(&self, name: HeaderName) -> Option<usize> {
        let first = self.0.places.first(name.key())?;
        if name.key().is_exact() { Some(first) } else { self.search(name, first) }
    }

    /// The place of the next line that has the name of the one `at`.
    #[inline]
    pub(super) fn following(&self, at: usize) -> Option<usize> {
        self.0.places.may_repeat(self.0.fields[at].key).then(|| self.search_twin(at))?
    }

    #[inline]
    pub(super) fn is(&self, field: &Field, name: HeaderName) -> bool {
        field.key == name.key() && (field.key.is_exact() || name.starts(self.text(field.line)))
    }

    #[inline]
    fn places(&self, name: HeaderName) -> Places<'_> {
        Places { headers: self, next: self.position(name) }
    }

    #[inline(never)]
    fn search(&self, name: HeaderName, start: usize) -> Option<usize> {
        (start..self.0.fields.len()).find(|&at| self.is(&self.0.fields[at], name))
    }

    #[inline(never)]
    fn search_twin(&self, at: usize) -> Option<usize> {
        let (own, others) = self.0.fields[at..].split_first()?;
        let name = |field| long_form(self.name(field));
        let spelling = (!own.key.is_exact()).then(|| name(own));
        let is_twin = |other| {
            let &Field { key, .. } = other;
            key == own.key && spelling.is_none_or(|spelling| same(spelling, name(other)))
        };
        Some(at + 1 + others.iter().position(is_twin)?)
    }
}

impl Iterator for Places<'_> {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        let at = self.next?;
        self.next = self.headers.following(at);
        Some(at)
    }
}

impl<'a> Iterator for Values<'a> {
    type Item = &'a str;

    #[inline]
    fn next(&mut self) -> Option<&'a str> {
        (self.places.next.is_some() || self.rest_of_line.is_some()).then(|| self.read())?
    }
}

impl<'a> Values<'a> {
    #[inline(never)]
    fn read(&mut self) -> Option<&'a str> {
        let headers = self.places.headers;
        loop {
            let (mut value, is_list) = match self.rest_of_line.take() {
                Some(rest) => (rest, true),
                None => {
                    let field = &headers.0.fields[self.places.next()?];
                    (headers.value(field), field.has_comma)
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
