use std::borrow::Cow;
use std::fmt;

use nom::Parser;
use nom::branch::alt;
use nom::combinator::{all_consuming, opt};
use nom::multi::many0_count;

use crate::syntax::{self, BARE_VALUE, quoted_string, same, separator, spaces, token};

/// The `;name=value` parameters of a URI or a header. Names compare without regard to case.
#[derive(Clone, Copy, Debug, Default)]
pub struct Params<'a>(&'a str);

impl<'a> Params<'a> {
    /// A view of `text`, which is empty or starts with a semicolon.
    pub fn new(text: &'a str) -> Self {
        Self(text.trim_ascii())
    }

    /// Each name with its value as written. A parameter without a value has an empty one.
    pub fn iter(self) -> impl Iterator<Item = (&'a str, &'a str)> {
        let list = self.0.strip_prefix(';').unwrap_or(self.0);
        let items = syntax::split(list, b';').filter(|item| !item.is_empty());
        items.map(|item| {
            let (name, value) = syntax::split_before(item, |byte| byte == b'=');
            (name.trim_ascii_end(), value.get(1..).unwrap_or_default().trim_ascii_start())
        })
    }

    /// The value of `name` as written.
    pub fn get(self, name: &str) -> Option<&'a str> {
        self.iter().find_map(|(n, value)| same(n, name).then_some(value))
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
    pub fn text(self, name: &str) -> Option<Cow<'a, str>> {
        self.get(name).map(syntax::unquote)
    }

    /// Whether `name` is present.
    pub fn contains(self, name: &str) -> bool {
        self.get(name).is_some()
    }

    /// Displays these parameters, apart from those in `names`.
    pub fn without(self, names: &'a [&'a str]) -> impl fmt::Display {
        Without(self, names)
    }

    pub(crate) fn are_well_formed(self) -> bool {
        let value = alt((quoted_string, |input| BARE_VALUE.take(input)));
        let param = (separator(';'), token, opt((separator('='), opt(value))));
        self.0.is_empty() || all_consuming((many0_count(param), spaces)).parse(self.0).is_ok()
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
            match value {
                _ if self.1.iter().any(|omitted| same(omitted, name)) => {}
                "" => [";", name].into_iter().try_for_each(|part| f.write_str(part))?,
                _ => [";", name, "=", value].into_iter().try_for_each(|part| f.write_str(part))?,
            }
        }
        Ok(())
    }
}
