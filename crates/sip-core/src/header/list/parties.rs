//! From, To and the top Via. They are read again and again, so what the parser has found in them is kept.

use super::{Headers, Span};
use crate::ParseError;
use crate::header::name_addr::{self, Outline};
use crate::header::via;
use crate::header::{FROM, HeaderName, NameAddr, TO, VIA, Via};

/// What is in the value at a span. Written text never changes, so this cannot go out of date.
pub(super) type Party = Option<(Span, Outline)>;

pub(super) type TopVia = Option<(Span, via::Outline)>;

const NAMES: [HeaderName; 2] = [FROM, TO];

impl Headers {
    /// From.
    pub fn from(&self) -> Result<NameAddr<'_>, ParseError> {
        self.address(0)
    }

    /// To.
    pub fn to(&self) -> Result<NameAddr<'_>, ParseError> {
        self.address(1)
    }

    /// The tag of From.
    pub fn sender_tag(&self) -> Option<&str> {
        self.tag(0)
    }

    /// The tag of To.
    pub fn recipient_tag(&self) -> Option<&str> {
        self.tag(1)
    }

    /// The topmost Via.
    #[inline(never)]
    pub fn top_via(&self) -> Result<Via<'_>, ParseError> {
        match (self.first(VIA), &self.0.via) {
            (Some(field), Some((span, outline))) if field.value() == *span => {
                Ok(outline.via(self.value(field)))
            }
            _ => Via::parse(self.values(VIA).next().ok_or(ParseError::Missing(VIA))?),
        }
    }

    /// Checks it, and keeps what it finds.
    pub(crate) fn read_top_via(&mut self) -> Result<(), ParseError> {
        let via = self.top_via()?;
        if !via.params.are_well_formed() {
            return Err(ParseError::Invalid(VIA));
        }
        let line = self.first(VIA).map(|field| (field.value(), self.value(field)));
        // A line can be empty, or start with a comma.
        self.0.via = line
            .filter(|(_, line)| std::ptr::eq(line.as_ptr(), via.head.as_ptr()))
            .and_then(|(span, line)| Some((span, via::Outline::of(line, &via)?)));
        Ok(())
    }

    /// Checks From and To, and keeps what it finds.
    pub(crate) fn read_parties(&mut self) -> Result<(), ParseError> {
        for (party, name) in NAMES.into_iter().enumerate() {
            let field = self.first(name).ok_or(ParseError::Missing(name))?;
            let outline = Outline::of(self.value(field)).ok_or(ParseError::Invalid(name))?;
            self.0.parties[party] = Some((field.value(), outline));
        }
        Ok(())
    }

    #[inline(never)]
    fn address(&self, party: usize) -> Result<NameAddr<'_>, ParseError> {
        match self.party(party).ok_or(ParseError::Missing(NAMES[party]))? {
            (text, Some(outline)) => Ok(outline.address(text)),
            (text, None) => NameAddr::parse(text).ok_or(ParseError::Invalid(NAMES[party])),
        }
    }

    #[inline(never)]
    fn tag(&self, party: usize) -> Option<&str> {
        match self.party(party)? {
            (text, Some(outline)) => outline.tag(text),
            (text, None) => name_addr::tag_of(text),
        }
    }

    fn party(&self, party: usize) -> Option<(&str, Option<&Outline>)> {
        let field = if party == 0 { self.first(FROM) } else { self.first(TO) }?;
        let known = self.0.parties[party].as_ref().filter(|(span, _)| *span == field.value());
        Some((self.value(field), known.map(|(_, outline)| outline)))
    }
}
