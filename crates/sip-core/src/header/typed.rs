//! Typed access to the headers of RFC 3261.

use super::*;
use crate::syntax::{same, split_at_mark};
use crate::{Params, ParseError};

impl Headers {
    /// The Call-ID. A parsed message always has one.
    #[inline]
    pub fn call_id(&self) -> &str {
        self.get(CALL_ID).unwrap_or_default()
    }

    /// CSeq.
    pub fn cseq(&self) -> Result<CSeq, ParseError> {
        CSeq::parse(self.required(CSEQ)?)
    }

    /// The address of whoever made the request: that which the next hop noted in the last Via.
    pub fn origin(&self) -> Option<std::net::IpAddr> {
        let via = Via::parse(self.values(VIA).last()?).ok()?;
        let received = |text: &str| text.trim_matches(['[', ']']).parse().ok();
        via.params.get("received").map_or(via.host.ip(), received)
    }

    /// Each address of a list header, such as Contact, Route or Path.
    pub fn addresses(
        &self,
        name: HeaderName,
    ) -> impl Iterator<Item = Result<NameAddr<'_>, ParseError>> {
        self.values(name).map(move |value| NameAddr::parse(value).ok_or(ParseError::Invalid(name)))
    }

    /// The first address of a list header.
    #[inline]
    pub fn first_address(&self, name: HeaderName) -> Result<Option<NameAddr<'_>>, ParseError> {
        let parse = |value| NameAddr::parse(value).ok_or(ParseError::Invalid(name));
        self.values(name).next().map(parse).transpose()
    }

    /// Whether a list of tokens, such as Supported or Require, holds `token`.
    #[inline]
    pub fn has_token(&self, name: HeaderName, token: &str) -> bool {
        self.values(name).any(|value| same(value, token))
    }

    /// The first word of a header such as Event or Content-Type, and its parameters.
    pub fn word(&self, name: HeaderName) -> Option<(&str, Params<'_>)> {
        let value = self.get(name)?;
        let (word, params) = split_at_mark(value, b';');
        Some((word.trim_ascii_end(), Params::new(params)))
    }

    /// Max-Forwards.
    pub fn max_forwards(&self) -> Result<Option<u8>, ParseError> {
        self.number(MAX_FORWARDS, |text| delta_seconds(text)?.try_into().ok())
    }

    /// Expires, in seconds.
    pub fn expires(&self) -> Result<Option<u32>, ParseError> {
        self.number(EXPIRES, delta_seconds)
    }

    /// Retry-After, in seconds, without its comment and parameters.
    pub fn retry_after(&self) -> Option<u32> {
        delta_seconds(self.get(RETRY_AFTER)?.split([' ', '\t', ';', '(']).next()?)
    }

    pub(crate) fn content_length(&self) -> Result<Option<usize>, ParseError> {
        self.at_most_once(CONTENT_LENGTH)?;
        self.number(CONTENT_LENGTH, |text| Some(delta_seconds(text)? as usize))
    }

    pub(crate) fn at_most_once(&self, name: HeaderName) -> Result<(), ParseError> {
        if self.is_repeated(name) { Err(ParseError::Repeated(name)) } else { Ok(()) }
    }

    pub(crate) fn required(&self, name: HeaderName) -> Result<&str, ParseError> {
        self.get(name).ok_or(ParseError::Missing(name))
    }

    fn number<T>(
        &self,
        name: HeaderName,
        read: fn(&str) -> Option<T>,
    ) -> Result<Option<T>, ParseError> {
        self.get(name).map(|text| read(text).ok_or(ParseError::Invalid(name))).transpose()
    }
}

/// Reads a run of digits. A number past 2³² − 1 counts as that (RFC 3261 §20.19).
pub fn delta_seconds(text: &str) -> Option<u32> {
    let add = |number: u32, byte: u8| {
        byte.is_ascii_digit()
            .then(|| number.saturating_mul(10).saturating_add((byte - b'0').into()))
    };
    text.bytes().try_fold(0, add).filter(|_| !text.is_empty())
}

impl Headers {
    /// Whether Content-Type is `wanted`, whatever its case and parameters.
    pub fn has_type(&self, wanted: &str) -> bool {
        self.word(CONTENT_TYPE).is_some_and(|(kind, _)| kind.eq_ignore_ascii_case(wanted))
    }
}
