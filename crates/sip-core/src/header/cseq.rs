use nom::Parser;
use nom::character::complete::{space1, u32 as number};
use nom::combinator::{map_opt, rest};

use super::CSEQ;
use crate::syntax::Parsed;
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
        let parsed: Parsed<'_, _> = (number, space1, map_opt(rest, Method::parse)).parse(text);
        let (_, (number, _, method)) = parsed.map_err(|_| ParseError::Invalid(CSEQ))?;
        Ok(Self { number, method })
    }
}
