use std::borrow::Cow;
use std::fmt;

use crate::scan;
use crate::syntax::{self, BARE_VALUE, quoted_string, same, split_before, token};

const MAX_PARAMS: usize = 32;

/// A challenge or credentials: a scheme, then comma-separated parameters (RFC 3261 §25.1).
#[derive(Clone)]
pub struct AuthParams<'a> {
    scheme: &'a str,
    params: Vec<(&'a str, &'a str)>,
    /// Whether no value has an escape.
    is_plain: bool,
}

impl<'a> AuthParams<'a> {
    /// Reads one line. A repeated parameter is a fault, since two nodes might each believe
    /// another of its values.
    pub fn parse(line: &'a str) -> Option<Self> {
        let (mut rest, scheme) = token(line).ok()?;
        let is_plain = scan::find(rest.as_bytes(), [b'\\']).is_none();
        let mut parsed = Self { scheme, params: Vec::with_capacity(12), is_plain };
        let value = |input| quoted_string(input).or_else(|_| BARE_VALUE.take(input));
        loop {
            (_, rest) = split_before(rest, |byte| !matches!(byte, b' ' | b'\t' | b','));
            if rest.is_empty() {
                return Some(parsed);
            }
            let (after, name) = token(rest).ok()?;
            let after = after.trim_ascii_start().strip_prefix('=')?.trim_ascii_start();
            let (after, value) = value(after).unwrap_or((after, ""));
            rest = after.trim_ascii_start();
            let is_separated = rest.is_empty() || rest.starts_with(',');

            if !is_separated || parsed.written(name).is_some() || parsed.params.len() == MAX_PARAMS
            {
                return None;
            }
            parsed.params.push((name, value));
        }
    }

    /// Whether the scheme of `line` is Digest, whatever follows it.
    pub fn is_digest(line: &str) -> bool {
        token(line).is_ok_and(|(_, scheme)| same(scheme, "Digest"))
    }

    /// The value of `name` without quotes, unless it is absent or empty.
    #[inline(never)]
    pub fn get(&self, name: &str) -> Option<Cow<'a, str>> {
        let value = self.written(name)?;
        let bare = value.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(value);
        let value = if self.is_plain { bare.into() } else { syntax::unquote(value) };
        Some(value).filter(|value| !value.is_empty())
    }

    /// Removes `name`, and says whether it was there.
    pub fn remove(&mut self, name: &str) -> bool {
        let before = self.params.len();
        self.params.retain(|(written, _)| !same(written, name));
        self.params.len() < before
    }

    /// Adds a parameter whose value is already a token or a quoted string.
    pub fn push(&mut self, name: &'a str, value: &'a str) {
        self.is_plain &= !value.contains('\\');
        self.params.push((name, value));
    }

    /// What it displays as, in one allocation.
    pub fn to_line(&self) -> String {
        let params = self.params.iter().map(|(name, value)| ", =".len() + name.len() + value.len());
        let mut line = String::with_capacity(self.scheme.len() + params.sum::<usize>());
        let _ = self.write(&mut line);
        line
    }

    fn write(&self, out: &mut impl fmt::Write) -> fmt::Result {
        out.write_str(self.scheme)?;
        for (at, (name, value)) in self.params.iter().enumerate() {
            if at > 0 {
                out.write_char(',')?;
            }
            out.write_char(' ')?;
            out.write_str(name)?;
            out.write_char('=')?;
            out.write_str(value)?;
        }
        Ok(())
    }

    fn written(&self, name: &str) -> Option<&'a str> {
        self.params.iter().find_map(|&(n, value)| same(n, name).then_some(value))
    }
}

impl fmt::Display for AuthParams<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.write(f)
    }
}

/// Lists names only: values can hold keys.
impl fmt::Debug for AuthParams<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.params.iter().map(|(name, _)| name)).finish()
    }
}
