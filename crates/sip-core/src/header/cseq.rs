use super::CSEQ;
use crate::syntax::split_before;
use crate::{Method, ParseError};

/// The value of CSeq.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct CSeq {
    /// The sequence number.
    pub number: u32,
    /// The method of the request.
    pub method: Method,
}

impl CSeq {
    pub(super) fn parse(text: &str) -> Result<Self, ParseError> {
        let (digits, rest) = split_before(text, |byte| !byte.is_ascii_digit());
        let (spaces, method) = split_before(rest, |byte| !matches!(byte, b' ' | b'\t'));
        let number = digits.parse().ok().filter(|_| !spaces.is_empty());
        let (number, method) =
            number.zip(Method::parse(method)).ok_or(ParseError::Invalid(CSEQ))?;
        Ok(Self { number, method })
    }
}
