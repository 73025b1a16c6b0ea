use bytes::Bytes;

use super::VERSION;
use crate::header::{CALL_ID, CSEQ, FROM, Headers, TIMESTAMP, TO, VIA};
use crate::{Request, StatusCode};

/// A SIP response.
#[derive(Clone, Debug)]
pub struct Response {
    pub(super) status: StatusCode,
    pub(super) reason: Bytes,
    /// The headers. Content-Length is put right when the response is written.
    pub headers: Headers,
    /// The body, which may be binary.
    pub body: Bytes,
}

impl Response {
    /// A response with the headers that RFC 3261 §8.2.6 copies from the request.
    pub fn to(request: &Request, status: StatusCode) -> Self {
        Self::echoing(&request.headers, status)
    }

    pub(super) fn echoing(request: &Headers, status: StatusCode) -> Self {
        let headers = request.only(&[VIA, FROM, TO, CALL_ID, CSEQ, TIMESTAMP]);
        Self { status, reason: status.reason().into(), headers, body: Bytes::new() }
    }

    /// The status code.
    pub fn status(&self) -> StatusCode {
        self.status
    }

    /// The reason phrase.
    pub fn reason(&self) -> &[u8] {
        &self.reason
    }

    /// Changes the status code, and the reason phrase with it.
    pub fn set_status(&mut self, status: StatusCode) {
        (self.status, self.reason) = (status, status.reason().into());
    }

    /// Gives To a tag, unless it has one.
    pub fn ensure_to_tag(&mut self, tag: impl std::fmt::Display) {
        if self.headers.recipient_tag().is_none() && self.headers.to().is_ok() {
            let to = self.headers.get(TO).unwrap_or_default().to_owned();
            self.headers.set(TO, format_args!("{to};tag={tag}"));
        }
    }

    /// About how many bytes it has on the wire.
    pub fn size(&self) -> usize {
        self.reason().len() + self.headers.encoded_size() + self.body.len()
    }

    /// The response as it goes on the wire.
    pub fn to_bytes(&self) -> Bytes {
        let code = self.status.as_u16();
        let digits = [code / 100, code / 10 % 10, code % 10].map(|digit| b'0' + digit as u8);
        super::encode([VERSION.as_bytes(), &digits, &self.reason], &self.headers, &self.body)
    }
}
