//! Header lines as they come from the wire and go to it.

use std::ops::Range;

use bytes::Bytes;
use bytestring::ByteString;

use super::{Field, Headers, Lines, USUAL_FIELDS};
use crate::header::key::NameKey;
use crate::header::{CONTENT_LENGTH, delta_seconds};
use crate::syntax::TOKEN;
use crate::{MAX_HEADERS, ParseError, scan};

impl Headers {
    /// Indexes the whole header lines at `lines` of a `head`. After a fault it keeps what it can, for
    /// the sake of an answer.
    pub(crate) fn index(head: Bytes, lines: Range<usize>) -> (Self, Result<(), ParseError>) {
        let mut own = Box::<Lines>::default();
        own.fields = Vec::with_capacity(USUAL_FIELDS);
        // The conversion would lose the bytes if it failed, and a second handle on them has its cost.
        own.original = (!head.is_ascii()).then(|| head.clone());
        let mut outcome = None;
        if let Ok(text) = ByteString::try_from(head) {
            own.text = text;
            outcome = own.index(lines.clone());
        }
        let outcome = outcome.or_else(|| own.make_readable(lines.start).index(lines));
        (Self(own), outcome.unwrap_or(Err(ParseError::HeaderLine)))
    }

    /// The head that it was made from, as that came.
    pub(crate) fn head(&self) -> &Bytes {
        self.0.original.as_ref().unwrap_or(self.0.text.as_bytes())
    }

    /// Writes the lines, a true Content-Length, the empty line and `body`.
    pub(crate) fn encode(&self, body: &[u8], out: &mut Vec<u8>) {
        let (wire, mut length_written) = (self.head(), false);
        // Received lines that still follow each other are copied as one.
        let mut run = 0..0;
        for field in &self.0.fields {
            if self.is(field, CONTENT_LENGTH) {
                if length_written || delta_seconds(self.value(field)) != body.len().try_into().ok()
                {
                    continue;
                }
                length_written = true;
            }
            let Range { start, end } = field.line.range();
            let has_line_end = !field.is_cut && wire.get(end..end + 2) == Some(b"\r\n");
            if has_line_end && start == run.end {
                run.end = end + 2;
                continue;
            }
            out.extend_from_slice(&wire[run]);
            run = if has_line_end { start..end + 2 } else { 0..0 };
            if field.is_cut {
                for part in [self.name(field), ": ", self.value(field), "\r\n"] {
                    out.extend_from_slice(part.as_bytes());
                }
            } else if !has_line_end {
                let received = wire.get(start..end);
                out.extend_from_slice(received.unwrap_or_else(|| self.text(field.line).as_bytes()));
                out.extend_from_slice(b"\r\n");
            }
        }
        out.extend_from_slice(&wire[run]);
        if !length_written {
            let _ = std::io::Write::write_fmt(
                out,
                format_args!("{CONTENT_LENGTH}: {}\r\n", body.len()),
            );
        }
        out.extend_from_slice(b"\r\n");
        out.extend_from_slice(body);
    }

    /// An upper bound of what [`Self::encode`] writes before the body.
    pub(crate) fn encoded_size(&self) -> usize {
        const CONTENT_LENGTH_AND_END: usize = 32;
        let length = |field: &Field| match field.is_cut {
            true => self.name(field).len() + ": ".len() + field.value().range().len(),
            false => field.line.range().len(),
        };
        self.0.fields.iter().map(|field| length(field) + 2).sum::<usize>() + CONTENT_LENGTH_AND_END
    }
}

impl Lines {
    /// `None` if one of those lines is folded.
    #[inline(never)]
    fn index(&mut self, lines: Range<usize>) -> Option<Result<(), ParseError>> {
        let text = std::mem::take(&mut self.text);
        let outcome = self.index_text(&str::as_bytes(&text)[..lines.end], lines.start);
        self.text = text;
        outcome
    }

    fn index_text(&mut self, text: &[u8], first: usize) -> Option<Result<(), ParseError>> {
        let (mut outcome, mut rest) = (Ok(()), &text[first..]);
        loop {
            let start = text.len() - rest.len();
            if matches!(rest, [b' ' | b'\t', ..]) && start > first {
                return None;
            }
            let Some((length, field)) = first_line(rest, start) else { break };
            if self.fields.len() == MAX_HEADERS {
                outcome = Err(ParseError::TooManyHeaders);
                break;
            }
            match field {
                Some(field) => self.push(field),
                None => outcome = Err(ParseError::HeaderLine),
            }
            rest = &rest[length..];
        }
        Some(outcome)
    }

    /// Starts again, with text that has one line per header from `first` on.
    #[cold]
    fn make_readable(&mut self, first: usize) -> &mut Self {
        let original = self.original.get_or_insert_with(|| self.text.as_bytes().clone());
        (self.text, (self.fields, self.places)) = (readable(original, first), Default::default());
        self
    }
}

/// The length of the first line with its end, and its field. One that holds a lone CR has none: the
/// next hop might take that for the end of the line, and read a header we did not.
#[inline]
fn first_line(text: &[u8], start: usize) -> Option<(usize, Option<Field>)> {
    let (end, has_comma) = scan::find_line_end(text)?;
    let length = match &text[end..] {
        [b'\r', b'\n', ..] => end + 2,
        [b'\n', ..] => end + 1,
        rest => return Some((end + scan::find(rest, [b'\n'])? + 1, None)),
    };
    let (line, mut name) = (&text[..end], scan::count_letters(text));
    let mut colon = name;
    if text[colon] != b':' {
        name += TOKEN.span_of_word(&text[name..]);
        colon = end - line[name..].trim_ascii_start().len();
    }
    let field = || Field::new(NameKey::of_written(&line[..name]), line, colon, start, has_comma);
    Some((length, (name > 0 && text[colon] == b':').then(field)))
}

/// The same bytes as text without the folds that follow `first`, each offset unchanged.
fn readable(wire: &Bytes, first: usize) -> ByteString {
    let is_fold = |&at: &usize| at >= first && matches!(wire.get(at + 1), Some(b' ' | b'\t'));
    let folds = scan::find_each(wire, b'\n').filter(is_fold);
    let mut bytes = wire.to_vec();
    for at in folds {
        bytes[at] = b' ';
        if at > 0 && bytes[at - 1] == b'\r' {
            bytes[at - 1] = b' ';
        }
    }
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(chunk.invalid().iter().map(|_| '?'));
    }
    text.into()
}
