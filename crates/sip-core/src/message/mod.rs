mod parse;
mod request;
mod response;
mod stream;

use bytes::Bytes;

pub(crate) use parse::HeadEnd;
pub use parse::Malformed;
pub use request::Request;
pub use response::Response;
pub use stream::{Frame, StreamDecoder};

use crate::header::Headers;

/// The largest message that is read, head and body together.
pub const MAX_MESSAGE_SIZE: usize = 64 * 1024;

/// The most header lines that a message may have.
pub const MAX_HEADERS: usize = 256;

const VERSION: &str = "SIP/2.0";

/// A request or a response.
#[derive(Clone, Debug)]
pub enum Message {
    /// A request.
    Request(Request),
    /// A response.
    Response(Response),
}

impl Message {
    /// Its headers.
    pub fn headers(&self) -> &Headers {
        match self {
            Self::Request(request) => &request.headers,
            Self::Response(response) => &response.headers,
        }
    }

    /// Its body.
    pub fn body(&self) -> &Bytes {
        match self {
            Self::Request(request) => &request.body,
            Self::Response(response) => &response.body,
        }
    }

    /// The message as it goes on the wire.
    pub fn to_bytes(&self) -> Bytes {
        match self {
            Self::Request(request) => request.to_bytes(),
            Self::Response(response) => response.to_bytes(),
        }
    }
}

fn encode(start_line: [&[u8]; 3], headers: &Headers, body: &[u8]) -> Bytes {
    let [first, second, third] = start_line;
    let line: [&[u8]; 6] = [first, b" ", second, b" ", third, b"\r\n"];
    let line_size: usize = line.iter().map(|part| part.len()).sum();
    let mut out = Vec::with_capacity(line_size + headers.encoded_size() + body.len());
    line.iter().for_each(|part| out.extend_from_slice(part));
    headers.encode(body, &mut out);
    out.into()
}
