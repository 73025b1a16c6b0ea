//! Multipart bodies (RFC 2046 §5.1, RFC 5621).

use bytes::Bytes;
use memchr::memmem;

use crate::ParseError;
use crate::header::{CONTENT_TYPE, Headers};
use crate::message::HeadEnd;

/// One part of a body. It can itself be multipart.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Part {
    /// Its own headers.
    pub headers: Headers,
    /// Its content, which may be binary.
    pub body: Bytes,
}

/// A body, or the first of its parts, that has the type `wanted`.
pub fn body_of_type(wanted: &str, headers: &Headers, body: &Bytes) -> Option<Bytes> {
    match parts(headers, body).ok()? {
        Some(parts) => {
            parts.into_iter().find(|part| part.headers.has_type(wanted)).map(|part| part.body)
        }
        None => (headers.has_type(wanted) && !body.is_empty()).then(|| body.clone()),
    }
}

/// The parts of `body`, or `None` if Content-Type in `headers` is not `multipart/*`.
pub fn parts(headers: &Headers, body: &Bytes) -> Result<Option<Vec<Part>>, ParseError> {
    const PREFIX: &str = "multipart/";
    let (content_type, params) = headers.word(CONTENT_TYPE).unwrap_or_default();
    if !content_type.get(..PREFIX.len()).is_some_and(|start| start.eq_ignore_ascii_case(PREFIX)) {
        return Ok(None);
    }

    let boundary = params.text("boundary").filter(|boundary| !boundary.is_empty());
    let delimiter = format!("--{}", boundary.ok_or(ParseError::Invalid(CONTENT_TYPE))?);

    let mut parts = Vec::new();
    let mut open_part: Option<usize> = None;
    for at in memmem::find_iter(body, &delimiter) {
        let after = &body[at + delimiter.len()..];
        let is_last = after.starts_with(b"--");
        let padding = after.iter().take_while(|byte| matches!(byte, b' ' | b'\t')).count();
        let starts_line = at == 0 || body[..at].ends_with(b"\r\n");
        if !starts_line || !(is_last || after[padding..].starts_with(b"\r\n")) {
            continue;
        }
        if let Some(start) = open_part {
            parts.push(part(body.slice(start..start.max(at - 2)))?);
        }
        if is_last {
            return Ok(Some(parts));
        }
        open_part = Some(at + delimiter.len() + padding + 2);
    }
    Err(ParseError::Multipart)
}

fn part(bytes: Bytes) -> Result<Part, ParseError> {
    let end = if bytes.starts_with(b"\r\n") {
        HeadEnd { lines: 0, body: 2 }
    } else if let Some(end) = HeadEnd::find(&bytes, 0) {
        end
    } else if bytes.is_empty() || bytes.ends_with(b"\r\n") {
        HeadEnd { lines: bytes.len(), body: bytes.len() }
    } else {
        return Err(ParseError::Multipart);
    };
    let (headers, indexing) = Headers::index(bytes.slice(..end.lines));
    indexing.map(|()| Part { headers, body: bytes.slice(end.body..) })
}
