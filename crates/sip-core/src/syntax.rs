//! The lexical rules of RFC 3261 §25.1 that all headers share. Input is already unfolded.

use std::borrow::Cow;
use std::fmt::{self, Write};

use nom::Parser;
use nom::error::{Error, ErrorKind};

use crate::scan;

pub(crate) type Parsed<'a, T> = nom::IResult<&'a str, T>;

const LONGEST_WORD: usize = 16;

/// A set of ASCII characters: the letters, the digits, the dot, the hyphen and some marks.
pub(crate) struct Alphabet([bool; 256]);

pub(crate) static TOKEN: Alphabet = Alphabet::alphanumeric_and(b"!%*_+`'~");
/// A token or a host, and the marks that real peers leave unquoted in URNs and base64.
pub(crate) static BARE_VALUE: Alphabet = Alphabet::alphanumeric_and(b"!%*_+`'~[]:/=@");

impl Alphabet {
    pub(crate) const fn alphanumeric_and(marks: &[u8]) -> Self {
        let mut members = [false; 256];
        let mut i = 0;
        while i < 128 {
            members[i] = matches!(i as u8, b'a'..=b'z' | b'A'..=b'Z' | b'0'..=b'9' | b'.' | b'-');
            i += 1;
        }
        i = 0;
        while i < marks.len() {
            members[marks[i] as usize] = true;
            i += 1;
        }
        Self(members)
    }

    /// The length of the longest prefix of `text` within this alphabet.
    #[inline(never)]
    pub(crate) fn span(&self, text: &[u8]) -> usize {
        if text.len() < LONGEST_WORD {
            return self.span_of_word(text);
        }
        scan::find_mark(text, |_, byte| !self.has(byte)).unwrap_or(text.len())
    }

    /// The same, where that is a few characters.
    #[inline]
    pub(crate) fn span_of_word(&self, text: &[u8]) -> usize {
        text.iter().position(|&byte| !self.has(byte)).unwrap_or(text.len())
    }

    /// The same, where those are mostly letters.
    #[inline]
    pub(crate) fn span_of_name(&self, text: &[u8]) -> usize {
        let letters = scan::count_letters(text);
        letters + self.span_of_word(&text[letters..])
    }

    #[inline]
    pub(crate) fn has(&self, byte: u8) -> bool {
        self.0[usize::from(byte)]
    }

    pub(crate) fn covers(&self, text: &str) -> bool {
        self.span(text.as_bytes()) == text.len()
    }

    /// Takes one or more characters of this alphabet.
    pub(crate) fn take<'a>(&self, input: &'a str) -> Parsed<'a, &'a str> {
        match self.span(input.as_bytes()) {
            0 => mismatch(input),
            length => Ok((&input[length..], &input[..length])),
        }
    }
}

/// Equality without regard to case. For words as short as ours, the standard library's is several
/// kilobytes of code too many.
#[inline]
pub(crate) fn same(a: &str, b: &str) -> bool {
    #[inline(never)]
    fn letters_agree(a: &str, b: &str) -> bool {
        a == b
            || a.bytes()
                .zip(b.bytes())
                .all(|(a, b)| a == b || a ^ b == 0x20 && a.is_ascii_alphabetic())
    }
    let initial = |text: &str| text.bytes().next().map(|byte| byte | 0x20);
    a.len() == b.len() && initial(a) == initial(b) && letters_agree(a, b)
}

pub(crate) fn mismatch<T>(input: &str) -> Parsed<'_, T> {
    Err(nom::Err::Error(Error::new(input, ErrorKind::Verify)))
}

pub(crate) fn token(input: &str) -> Parsed<'_, &str> {
    match TOKEN.span_of_name(input.as_bytes()) {
        0 => mismatch(input),
        length => Ok((&input[length..], &input[..length])),
    }
}

pub(crate) fn spaces(input: &str) -> Parsed<'_, ()> {
    Ok((input.trim_ascii_start(), ()))
}

/// Splits before the first `mark`, which is ASCII.
pub(crate) fn split_at_mark(text: &str, mark: u8) -> (&str, &str) {
    text.split_at(scan::find(text.as_bytes(), [mark]).unwrap_or(text.len()))
}

/// Splits before the first ASCII character that `is_mark` picks. Where that comes early, a plain
/// loop beats any searcher.
#[inline]
pub(crate) fn split_before(text: &str, is_mark: impl Fn(u8) -> bool) -> (&str, &str) {
    text.split_at(text.bytes().position(is_mark).unwrap_or(text.len()))
}

/// `mark`, with optional white space on both sides.
pub(crate) fn separator<'a>(
    mark: char,
) -> impl Parser<&'a str, Output = (), Error = Error<&'a str>> {
    move |input: &'a str| match input.trim_ascii_start().strip_prefix(mark) {
        Some(rest) => spaces(rest),
        None => mismatch(input),
    }
}

/// A quoted string, quotes included.
pub(crate) fn quoted_string(input: &str) -> Parsed<'_, &str> {
    match quoted_length(input.as_bytes()) {
        Some(length) => Ok((&input[length..], &input[..length])),
        None => mismatch(input),
    }
}

pub(crate) fn quoted_length(text: &[u8]) -> Option<usize> {
    if text.first() != Some(&b'"') {
        return None;
    }
    let mut at = 1;
    loop {
        at += scan::find(text.get(at..)?, [b'"', b'\\'])?;
        if text[at] == b'"' {
            return Some(at + 1);
        }
        at += 2;
    }
}

/// The content of a quoted string. Other text is returned as it is.
pub(crate) fn unquote(text: &str) -> Cow<'_, str> {
    let Some(inner) = text.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) else {
        return text.into();
    };
    if scan::find(inner.as_bytes(), [b'\\']).is_none() {
        return inner.into();
    }
    let mut chars = inner.chars();
    let next = || chars.next().and_then(|c| if c == '\\' { chars.next() } else { Some(c) });
    std::iter::from_fn(next).collect()
}

/// Cuts at the first `mark` that stands outside quotes and angle brackets.
pub(crate) fn cut(text: &str, mark: u8) -> (&str, Option<&str>) {
    let (item, rest) = text.split_at(end_of_item(text.as_bytes(), mark));
    (item.trim_ascii(), rest.get(1..).map(str::trim_ascii))
}

/// The place of that mark, or else the end.
#[inline(never)]
pub(crate) fn end_of_item(text: &[u8], mark: u8) -> usize {
    let mut at = 0;
    while let Some(&byte) = text.get(at) {
        let rest = &text[at..];
        let passed = match byte {
            b'"' => quoted_length(rest),
            b'<' => scan::find(rest, [b'>']).map(|end| end + 1),
            _ if byte == mark => return at,
            _ => scan::find(rest, [mark, b'"', b'<']),
        };
        let Some(length) = passed else { break };
        at += length;
    }
    text.len()
}

/// Writes `number` to the end of `digits`, and returns where it starts. It is a tenth of the work of
/// `Display`, which has to mind padding and signs.
pub(crate) fn write_decimal(mut number: u8, digits: &mut [u8]) -> usize {
    let mut at = digits.len();
    loop {
        at -= 1;
        (digits[at], number) = (b'0' + number % 10, number / 10);
        if number == 0 {
            return at;
        }
    }
}

/// The items of a list separated by `mark`, empty ones included.
pub(crate) fn split(text: &str, mark: u8) -> impl Iterator<Item = &str> {
    let mut rest = Some(text).filter(|text| !text.is_empty());
    std::iter::from_fn(move || {
        let item;
        (item, rest) = cut(rest?, mark);
        Some(item)
    })
}

/// Displays any text as one quoted string, so that it stays text inside a header.
#[derive(Clone, Copy, Debug)]
pub struct Quoted<'a>(pub &'a str);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_char('"')?;
        let mut rest = self.0;
        while let Some(at) =
            rest.bytes().position(|b| b == b'"' || b == b'\\' || b.is_ascii_control())
        {
            f.write_str(&rest[..at])?;
            f.write_str(match rest.as_bytes()[at] {
                b'"' => "\\\"",
                b'\\' => "\\\\",
                _ => " ",
            })?;
            rest = &rest[at + 1..];
        }
        f.write_str(rest)?;
        f.write_char('"')
    }
}
