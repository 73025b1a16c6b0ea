use std::borrow::Cow;
use std::fmt;

use crate::syntax::{self, BARE_VALUE, TOKEN, quoted_length, same};

/// The `;name=value` parameters of a URI or a header. Names compare without regard to case.
#[derive(Clone, Copy, Debug, Default)]
pub struct Params<'a>(&'a str);

/// The parameters that are still to be read.
struct Pairs<'a>(&'a str);

impl<'a> Params<'a> {
    /// A view of `text`, which is empty or starts with a semicolon.
    pub fn new(text: &'a str) -> Self {
        Self(text.trim_ascii())
    }

    /// The same, of text that has no white space around it.
    pub(crate) fn of_trimmed(text: &'a str) -> Self {
        Self(text)
    }

    /// Each name with its value as written. A parameter without a value has an empty one.
    pub fn iter(self) -> impl Iterator<Item = (&'a str, &'a str)> {
        Pairs(self.0)
    }

    /// The value of `name` as written.
    #[inline]
    pub fn get(self, name: &str) -> Option<&'a str> {
        (self.0.len() >= name.len()).then(|| self.search(name))?
    }

    #[inline(never)]
    fn search(self, name: &str) -> Option<&'a str> {
        let mut pairs = Pairs(self.0);
        while pairs.0.len() >= name.len() {
            let (written, value) = pairs.next()?;
            if same(written, name) {
                return Some(value);
            }
        }
        None
    }

    /// What [`Self::get`] gives for each of `names`, in one pass.
    pub fn pick<const N: usize>(self, names: [&str; N]) -> [Option<&'a str>; N] {
        let mut values = [None; N];
        for (name, value) in self.iter() {
            if let Some(at) = names.iter().position(|wanted| same(wanted, name)) {
                values[at].get_or_insert(value);
            }
        }
        values
    }

    /// The value of `name`, without quotes.
    #[inline]
    pub fn text(self, name: &str) -> Option<Cow<'a, str>> {
        self.get(name).map(syntax::unquote)
    }

    /// Whether `name` is present.
    #[inline]
    pub fn contains(self, name: &str) -> bool {
        self.get(name).is_some()
    }

    /// Displays these parameters, apart from those in `names`.
    pub fn without(self, names: &'a [&'a str]) -> impl fmt::Display {
        Without(self, names)
    }

    pub(crate) fn as_str(self) -> &'a str {
        self.0
    }

    #[inline]
    pub(crate) fn are_well_formed(self) -> bool {
        self.0.is_empty() || self.follow_grammar()
    }

    #[inline(never)]
    fn follow_grammar(self) -> bool {
        let mut rest = self.0.as_bytes();
        while let Some(after) = rest.strip_prefix(b";").map(<[u8]>::trim_ascii_start) {
            let name = TOKEN.span_of_name(after);
            if name == 0 {
                return false;
            }
            rest = after[name..].trim_ascii_start();
            if let Some(after) = rest.strip_prefix(b"=").map(<[u8]>::trim_ascii_start) {
                let value = quoted_length(after).unwrap_or_else(|| BARE_VALUE.span(after));
                rest = after[value..].trim_ascii_start();
            }
        }
        rest.is_empty()
    }
}

impl<'a> Iterator for Pairs<'a> {
    type Item = (&'a str, &'a str);

    #[inline(never)]
    fn next(&mut self) -> Option<Self::Item> {
        let list = self.0.strip_prefix(';').unwrap_or(self.0);
        let (name, rest) = list.split_at(TOKEN.span_of_name(list.as_bytes()));
        let length = match rest.as_bytes() {
            [] if name.is_empty() => return None,
            [] | [b';', ..] if !name.is_empty() => 0,
            [b'=', ..] => syntax::end_of_item(rest.as_bytes(), b';'),
            _ => return self.next_of_any_form(),
        };
        let value;
        (value, self.0) = rest.split_at(length);
        Some((name, value.get(1..).unwrap_or_default().trim_ascii()))
    }
}

impl<'a> Pairs<'a> {
    /// Allows for white space, empty items, and names that are no tokens.
    #[cold]
    fn next_of_any_form(&mut self) -> Option<(&'a str, &'a str)> {
        loop {
            let list = self.0.strip_prefix(';').unwrap_or(self.0);
            if list.is_empty() {
                return None;
            }
            let item;
            (item, self.0) = list.split_at(syntax::end_of_item(list.as_bytes(), b';'));
            let (name, value) = syntax::split_before(item, |byte| byte == b'=');
            let name = name.trim_ascii();
            if !(name.is_empty() && value.is_empty()) {
                return Some((name, value.get(1..).unwrap_or_default().trim_ascii()));
            }
        }
    }
}

impl fmt::Display for Params<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }
}

struct Without<'a>(Params<'a>, &'a [&'a str]);

impl fmt::Display for Without<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (name, value) in self.0.iter() {
            if !self.1.iter().any(|omitted| same(omitted, name)) {
                let parts = [";", name, "=", value];
                let count = if value.is_empty() { 2 } else { 4 };
                parts[..count].iter().try_for_each(|part| f.write_str(part))?;
            }
        }
        Ok(())
    }
}
