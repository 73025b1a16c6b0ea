//! Header lines as they come from the wire and go to it.

use std::ops::Range;

use bytes::Bytes;
use bytestring::ByteString;

use super::{Field, Headers, Lines};
use crate::header::CONTENT_LENGTH;
use crate::header::name::{NameFilter, NameKey};
use crate::syntax::TOKEN;
use crate::{MAX_HEADERS, ParseError, scan};

impl Headers {
    /// Indexes whole header lines. After a fault it keeps what it can, for the sake of an answer.
    pub(crate) fn index(wire: Bytes) -> (Self, Result<(), ParseError>) {
        let text = readable(&wire);
        let mut fields = Vec::with_capacity(32);
        let mut outcome = Ok(());
        let mut start = 0;
        while let Some((line, length)) = first_line(&text[start..]) {
            if fields.len() == MAX_HEADERS {
                outcome = Err(ParseError::TooManyHeaders);
                break;
            }
            match line.and_then(|line| Field::of(line, start)) {
                Some(field) => fields.push(field),
                None => outcome = Err(ParseError::HeaderLine),
            }
            start += length;
        }
        let mut names = NameFilter::default();
        fields.iter().for_each(|field| names.add(field.key));
        (Self(Box::new(Lines { wire, text, edits: String::new(), fields, names })), outcome)
    }

    /// Writes the lines, a true Content-Length, the empty line and `body`.
    pub(crate) fn encode(&self, body: &[u8], out: &mut Vec<u8>) {
        let mut length_written = false;
        // Received lines that still follow each other are copied as one.
        let mut run = 0..0;
        for field in &self.0.fields {
            if self.is(field, CONTENT_LENGTH) {
                if length_written || self.value(field).parse() != Ok(body.len()) {
                    continue;
                }
                length_written = true;
            }
            let Range { start, end } = field.line.range();
            let has_line_end = self.0.wire.get(end..end + 2) == Some(b"\r\n");
            if has_line_end && start == run.end {
                run.end = end + 2;
                continue;
            }
            out.extend_from_slice(&self.0.wire[run]);
            run = if has_line_end { start..end + 2 } else { 0..0 };
            if !has_line_end {
                let received = self.0.wire.get(start..end);
                out.extend_from_slice(received.unwrap_or_else(|| self.text(field.line).as_bytes()));
                out.extend_from_slice(b"\r\n");
            }
        }
        out.extend_from_slice(&self.0.wire[run]);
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
        self.0.fields.iter().map(|field| field.line.range().len() + 2).sum::<usize>()
            + CONTENT_LENGTH_AND_END
    }
}

impl Field {
    fn of(line: &str, start: usize) -> Option<Self> {
        let (rest, name) = TOKEN.take(line).ok()?;
        let value = rest.trim_ascii_start().strip_prefix(':')?;
        Some(Self::new(NameKey::of_written(name), line, value, start))
    }
}

/// The first line, and its length with its end. One that holds a lone CR is unusable: the next hop
/// might take that for the end of the line, and read a header we did not.
fn first_line(text: &str) -> Option<(Option<&str>, usize)> {
    let end = scan::find(text.as_bytes(), [b'\r', b'\n'])?;
    match &text.as_bytes()[end..] {
        [b'\r', b'\n', ..] => Some((Some(&text[..end]), end + 2)),
        [b'\n', ..] => Some((Some(&text[..end]), end + 1)),
        rest => Some((None, end + scan::find(rest, [b'\n'])? + 1)),
    }
}

/// The same bytes as text with one line per header, each offset unchanged.
fn readable(wire: &Bytes) -> ByteString {
    let folds =
        || scan::find_each(wire, b'\n').filter(|at| matches!(wire.get(at + 1), Some(b' ' | b'\t')));
    if !scan::has_fold(wire)
        && let Ok(text) = ByteString::try_from(wire.clone())
    {
        return text;
    }
    let mut bytes = wire.to_vec();
    for at in folds() {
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
