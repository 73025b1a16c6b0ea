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

/// `body` with `new` in the place of `old`, which [`body_of_type`] or [`parts`] has taken from it.
pub fn with_part(body: &Bytes, old: &Bytes, new: &[u8]) -> Bytes {
    let start = old.as_ptr().addr().wrapping_sub(body.as_ptr().addr());
    match body.get(start..).and_then(|rest| rest.get(old.len()..)) {
        Some(after) => [&body[..start], new, after].concat().into(),
        None => body.clone(),
    }
}

/// Takes out whatever has the type `unwanted`. A part that is left alone becomes the body.
pub fn remove_type(
    unwanted: &str,
    headers: &mut Headers,
    body: &mut Bytes,
) -> Result<(), ParseError> {
    let whole = || vec![Part { headers: headers.clone(), body: body.clone() }];
    let mut kept = parts(headers, body)?.unwrap_or_else(whole);
    if kept.extract_if(.., |part| part.headers.has_type(unwanted)).count() == 0 {
        return Ok(());
    }
    if kept.len() < 2 {
        let only = kept.pop();
        headers
            .set_lines(CONTENT_TYPE, only.as_ref().and_then(|part| part.headers.get(CONTENT_TYPE)));
        *body = only.map(|part| part.body).unwrap_or_default();
        return Ok(());
    }
    let boundary = headers
        .word(CONTENT_TYPE)
        .and_then(|(_, params)| params.text("boundary"))
        .unwrap_or_default();
    let mut joined = Vec::new();
    for part in kept {
        let head: String =
            part.headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        joined.extend(
            [format!("--{boundary}\r\n{head}\r\n").as_bytes(), &part.body, b"\r\n"].concat(),
        );
    }
    joined.extend(format!("--{boundary}--\r\n").bytes());
    *body = joined.into();
    Ok(())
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
    let (headers, indexing) = Headers::index(bytes.slice(..end.lines), 0..end.lines);
    indexing.map(|()| Part { headers, body: bytes.slice(end.body..) })
}
