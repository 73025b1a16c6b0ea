use bytes::Bytes;

use super::{MAX_MESSAGE_SIZE, Message, Request, Response, VERSION};
use crate::header::{CALL_ID, CSEQ, FROM, Headers, MAX_FORWARDS, TO};
use crate::syntax::{TOKEN, split_before};
use crate::{Method, ParseError, StatusCode, Uri, scan};

/// Input that is not a SIP message, with the answer to it if one can be made.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{error}")]
pub struct Malformed {
    error: ParseError,
    answer: Option<Box<Response>>,
}

impl Malformed {
    /// What is wrong.
    pub fn error(&self) -> ParseError {
        self.error
    }

    /// The error response. There is none to a response, to an ACK, or without a readable Via.
    pub fn into_answer(self) -> Option<Response> {
        self.answer.map(|answer| *answer)
    }
}

impl From<ParseError> for Malformed {
    fn from(error: ParseError) -> Self {
        Self { error, answer: None }
    }
}

impl Message {
    /// Reads one datagram. Bytes after the body are discarded (RFC 3261 §18.3).
    ///
    /// The headers that every element needs are checked here; others only when they are read.
    pub fn parse(mut datagram: Bytes) -> Result<Self, Malformed> {
        /// With more around it, a message is copied, lest it hold memory that its size does not show.
        const MOST_PADDING: usize = 512;
        let blank = datagram.iter().take_while(|byte| matches!(byte, b'\r' | b'\n')).count();
        bytes::Buf::advance(&mut datagram, blank);
        if blank > MOST_PADDING {
            datagram = Bytes::copy_from_slice(&datagram);
        }
        if datagram.len() > MAX_MESSAGE_SIZE {
            return Err(Head::salvage(&datagram, ParseError::TooLarge));
        }
        let Some(end) = HeadEnd::find(&datagram, 0) else {
            return Err(Head::salvage(&datagram, ParseError::Unterminated));
        };
        let mut body = datagram.split_off(end.body);
        let head = Head::index(datagram, end.lines);
        match head.content_length() {
            Err(error) => return Err(head.refuse(error)),
            Ok(Some(length)) if length > body.len() => {
                return Err(head.refuse(ParseError::Truncated));
            }
            Ok(Some(length)) if body.len() - length > MOST_PADDING => {
                return Self::parse([head.headers.head(), &body[..length]].concat().into());
            }
            Ok(Some(length)) => body.truncate(length),
            Ok(None) => {}
        }
        head.with_body(body)
    }
}

/// The two sides of the empty line that ends a head.
#[derive(Clone, Copy)]
pub(crate) struct HeadEnd {
    pub(crate) lines: usize,
    pub(crate) body: usize,
}

impl HeadEnd {
    pub(crate) fn find(bytes: &[u8], from: usize) -> Option<Self> {
        let mut lines = from;
        loop {
            lines += scan::find_blank_line(&bytes[lines..])? + 1;
            match bytes[lines..] {
                [b'\r', b'\n', ..] => return Some(Self { lines, body: lines + 2 }),
                [b'\n', ..] => return Some(Self { lines, body: lines + 1 }),
                _ => {}
            }
        }
    }
}

/// A start line and indexed headers, not yet checked.
pub(super) struct Head {
    /// Where the start line ends.
    first_header: usize,
    headers: Headers,
    indexing: Result<(), ParseError>,
}

enum StartLine<'a> {
    Request(Method, Uri<'a>),
    Response(StatusCode, &'a [u8]),
}

impl Head {
    /// The lines of `head` go up to `end`.
    pub(super) fn index(head: Bytes, end: usize) -> Self {
        let first_header = scan::find(&head[..end], [b'\n']).map_or(end, |at| at + 1);
        let (headers, indexing) = Headers::index(head, first_header..end);
        Self { first_header, headers, indexing }
    }

    /// Refuses input whose head may have no end.
    #[cold]
    pub(super) fn salvage(input: &Bytes, error: ParseError) -> Malformed {
        let end = HeadEnd::find(input, 0).map_or(input.len(), |end| end.lines);
        let end = end.min(MAX_MESSAGE_SIZE);
        Self::index(input.slice(..end), end).refuse(error)
    }

    pub(super) fn content_length(&self) -> Result<Option<usize>, ParseError> {
        self.indexing.and_then(|()| self.headers.content_length())
    }

    #[cold]
    pub(super) fn refuse(&self, error: ParseError) -> Malformed {
        let is_answered = !self.is_response() && !self.start_line().starts_with(b"ACK ");
        let answer = (is_answered && self.headers.top_via().is_ok())
            .then(|| Box::new(Response::echoing(&self.headers, error.status())));
        Malformed { error, answer }
    }

    pub(super) fn with_body(mut self, body: Bytes) -> Result<Message, Malformed> {
        let (via, parties) = (self.headers.read_top_via(), self.headers.read_parties());
        match self.check([via, parties]).map_err(|error| self.refuse(error))? {
            StartLine::Request(method, uri) => Ok(Message::Request(Request {
                method,
                uri: uri.into(),
                headers: self.headers,
                body,
            })),
            StartLine::Response(status, reason) => {
                let reason = match status.reason() {
                    usual if usual.as_bytes() == reason => usual.into(),
                    _ => self.headers.head().slice_ref(reason),
                };
                Ok(Message::Response(Response { status, reason, headers: self.headers, body }))
            }
        }
    }

    fn start_line(&self) -> &[u8] {
        &self.headers.head()[..self.first_header]
    }

    fn is_response(&self) -> bool {
        self.start_line().get(..4).is_some_and(|start| start.eq_ignore_ascii_case(b"SIP/"))
    }

    fn check(
        &self,
        [via, parties]: [Result<(), ParseError>; 2],
    ) -> Result<StartLine<'_>, ParseError> {
        let line = self.start_line().strip_suffix(b"\n").unwrap_or(self.start_line());
        let line = line.strip_suffix(b"\r").unwrap_or(line);
        let start_line = if self.is_response() { status_line(line) } else { request_line(line) }?;

        let headers = &self.headers;
        for name in [CALL_ID, CSEQ, FROM, TO, MAX_FORWARDS] {
            headers.at_most_once(name)?;
        }
        via?;
        let call_id = headers.required(CALL_ID)?;
        if call_id.is_empty()
            || scan::find_mark(call_id.as_bytes(), |_, byte| !byte.is_ascii_graphic()).is_some()
        {
            return Err(ParseError::Invalid(CALL_ID));
        }
        parties?;
        let cseq = headers.cseq()?;
        headers.max_forwards()?;
        match start_line {
            StartLine::Request(method, _) if method != cseq.method => {
                Err(ParseError::MethodMismatch)
            }
            _ => Ok(start_line),
        }
    }
}

fn request_line(line: &[u8]) -> Result<StartLine<'_>, ParseError> {
    let line = str::from_utf8(line).map_err(|_| ParseError::StartLine)?;
    let is_space = |byte| byte == b' ';
    let (method, rest) = split_before(line, is_space);
    let last =
        rest.bytes().rposition(is_space).filter(|&at| at > 0).ok_or(ParseError::StartLine)?;
    let (uri, version) = (&rest[1..last], &rest[last + 1..]);
    check_version(version.as_bytes())?;
    let method = Method::parse(method).ok_or(ParseError::StartLine)?;
    let uri = Uri::parse(uri).ok().filter(|uri| !uri.has_headers());
    Ok(StartLine::Request(method, uri.ok_or(ParseError::RequestUri)?))
}

fn status_line(line: &[u8]) -> Result<StartLine<'_>, ParseError> {
    let mut parts = line.splitn(3, |&byte| byte == b' ');
    check_version(parts.next().unwrap_or_default())?;
    let code =
        parts.next().filter(|code| code.len() == 3).and_then(|code| str::from_utf8(code).ok());
    let status = code.and_then(|code| StatusCode::new(code.parse().ok()?));
    let reason = parts.next().unwrap_or_default();
    match status {
        Some(status) if !reason.contains(&b'\r') => Ok(StartLine::Response(status, reason)),
        _ => Err(ParseError::StartLine),
    }
}

fn check_version(version: &[u8]) -> Result<(), ParseError> {
    match version.strip_prefix(b"SIP/") {
        Some(b"2.0") => Ok(()),
        _ if version.eq_ignore_ascii_case(VERSION.as_bytes()) => Ok(()),
        Some(number) if TOKEN.span(number) == number.len() => Err(ParseError::Version),
        _ => Err(ParseError::StartLine),
    }
}
