use bytes::Bytes;

use super::VERSION;
use crate::header::{CALL_ID, CSEQ, FROM, Headers, MAX_FORWARDS, ROUTE, TO, VIA};
use crate::{Method, Response, UriBuf};

/// A SIP request.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Request {
    /// The method.
    pub method: Method,
    /// The Request-URI.
    pub uri: UriBuf,
    /// The headers. Content-Length is put right when the request is written.
    pub headers: Headers,
    /// The body, which may be binary.
    pub body: Bytes,
}

impl Request {
    /// The Max-Forwards that a request starts with (RFC 3261 §8.1.1.6).
    pub const INITIAL_MAX_FORWARDS: u8 = 70;

    /// A request with no headers yet.
    pub fn new(method: Method, uri: UriBuf) -> Self {
        Self { method, uri, headers: Headers::default(), body: Bytes::new() }
    }

    /// Whether To has a tag.
    pub fn is_in_dialog(&self) -> bool {
        self.headers.recipient_tag().is_some()
    }

    /// Whether a proxy that wants to stay in the dialog adds Record-Route to it. A NOTIFY can
    /// create the dialog that it seems to be in (RFC 6665 §4.3).
    pub fn is_record_routed(&self) -> bool {
        self.method == Method::NOTIFY || self.method.creates_dialog() && !self.is_in_dialog()
    }

    /// About how many bytes it has on the wire.
    pub fn size(&self) -> usize {
        self.uri.as_uri().as_str().len() + self.headers.encoded_size() + self.body.len()
    }

    /// The CANCEL for this request (RFC 3261 §9.1).
    pub fn cancel(&self) -> Self {
        self.companion(Method::CANCEL)
    }

    /// The ACK for a failure response to this INVITE (RFC 3261 §17.1.1.3).
    pub fn acknowledge(&self, failure: &Response) -> Self {
        let mut ack = self.companion(Method::ACK);
        ack.headers.set_lines(TO, failure.headers.get(TO));
        ack
    }

    /// The request as it goes on the wire.
    pub fn to_bytes(&self) -> Bytes {
        let line = [self.method.as_str(), self.uri.as_uri().as_str(), VERSION];
        super::encode(line.map(str::as_bytes), &self.headers, &self.body)
    }

    /// A request that travels the same hop, with the same branch.
    fn companion(&self, method: Method) -> Self {
        let mut headers = self.headers.only(&[VIA, ROUTE, FROM, TO, CALL_ID]);
        headers.set_lines(VIA, self.headers.values(VIA).take(1));
        let number = self.headers.cseq().map_or(0, |cseq| cseq.number);
        headers.append(CSEQ, format_args!("{number} {method}"));
        headers.append(MAX_FORWARDS, Self::INITIAL_MAX_FORWARDS);
        Self { headers, ..Self::new(method, self.uri.clone()) }
    }
}
