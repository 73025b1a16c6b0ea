use crate::header::HeaderName;
use crate::{MAX_HEADERS, MAX_MESSAGE_SIZE, StatusCode};

/// Why some text is not SIP. The message never quotes the input, so it is safe to send back.
#[derive(Clone, Copy, Debug, Eq, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum ParseError {
    /// The first line is neither a request line nor a status line.
    #[error("the first line is malformed")]
    StartLine,
    /// The version is not SIP/2.0.
    #[error("the version is not SIP/2.0")]
    Version,
    /// A URI breaks its grammar.
    #[error("a URI is malformed")]
    Uri,
    /// The Request-URI breaks its grammar, or carries headers.
    #[error("the Request-URI is malformed")]
    RequestUri,
    /// A line of the head is not `name: value`.
    #[error("a header line is malformed")]
    HeaderLine,
    /// The empty line after the headers is missing.
    #[error("the empty line after the headers is missing")]
    Unterminated,
    /// A header's value breaks its grammar.
    #[error("the {0} header is malformed")]
    Invalid(HeaderName),
    /// A mandatory header is absent.
    #[error("the {0} header is missing")]
    Missing(HeaderName),
    /// A header that has one value stands twice.
    #[error("the {0} header is repeated")]
    Repeated(HeaderName),
    /// CSeq names another method than the request line.
    #[error("the method in CSeq is not that of the request")]
    MethodMismatch,
    /// The datagram ends before the body does.
    #[error("the body is shorter than Content-Length")]
    Truncated,
    /// A multipart body breaks RFC 2046.
    #[error("the multipart body is malformed")]
    Multipart,
    /// The message is over [`MAX_MESSAGE_SIZE`].
    #[error("the message is larger than {MAX_MESSAGE_SIZE} bytes")]
    TooLarge,
    /// The message has more than [`MAX_HEADERS`] header lines.
    #[error("the message has more than {MAX_HEADERS} headers")]
    TooManyHeaders,
}

impl ParseError {
    /// The answer to a request with this fault.
    pub fn status(self) -> StatusCode {
        match self {
            Self::Version => StatusCode::VERSION_NOT_SUPPORTED,
            Self::TooLarge | Self::TooManyHeaders => StatusCode::MESSAGE_TOO_LARGE,
            _ => StatusCode::BAD_REQUEST,
        }
    }
}
