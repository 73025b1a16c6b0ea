use std::borrow::Cow;

use crate::syntax::{self, quoted_string, split_at_mark, split_before};
use crate::uri::{Layout, Part};
use crate::{Params, Uri};

/// An address with an optional display name and parameters, as in From, Contact or Route.
#[derive(Clone, Copy, Debug)]
pub struct NameAddr<'a> {
    display_name: &'a str,
    /// The address.
    pub uri: Uri<'a>,
    /// The parameters of the header, as opposed to those of the URI.
    pub params: Params<'a>,
}

impl<'a> NameAddr<'a> {
    /// Reads one `name-addr` or `addr-spec` with its parameters (RFC 3261 §20.10).
    #[inline(never)]
    pub fn parse(text: &'a str) -> Option<Self> {
        let address = Self::of_plain(text).or_else(|| Self::of_any(text))?;
        address.params.are_well_formed().then_some(address)
    }

    /// The display name, without quotes.
    pub fn display_name(&self) -> Option<Cow<'a, str>> {
        (!self.display_name.is_empty()).then(|| syntax::unquote(self.display_name))
    }

    /// The `tag` parameter.
    pub fn tag(&self) -> Option<&'a str> {
        self.params.get("tag").filter(|tag| !tag.is_empty())
    }

    /// One that has a plain URI in brackets, and no display name.
    fn of_plain(text: &'a str) -> Option<Self> {
        let inside = text.strip_prefix('<')?;
        let (layout, length) = Layout::of_plain(inside)?;
        let (uri, rest) = inside.split_at_checked(length)?;
        let params = Params::new(rest.strip_prefix('>')?);
        Some(Self { display_name: "", uri: layout.over(uri), params })
    }

    #[inline(never)]
    fn of_any(text: &'a str) -> Option<Self> {
        let (params, (display_name, uri)) = bracketed(text).or_else(|| bare(text))?;
        Some(Self {
            display_name: display_name.trim_ascii(),
            uri: Uri::parse(uri.trim_ascii()).ok()?,
            params: Params::new(params),
        })
    }
}

/// Where the parts of an address lie in its text.
#[derive(Clone, Copy)]
pub(super) struct Outline {
    display_name: Part,
    uri: Part,
    layout: Layout,
    params: Part,
    tag: Part,
}

impl Outline {
    pub(super) fn of(text: &str) -> Option<Self> {
        let address = NameAddr::parse(text).filter(|_| text.len() <= Part::LONGEST)?;
        let part = |part| Part::of(text, part);
        Some(Self {
            display_name: part(address.display_name),
            uri: part(address.uri.as_str()),
            layout: address.uri.layout(),
            params: part(address.params.as_str()),
            tag: part(address.tag().unwrap_or_default()),
        })
    }

    pub(super) fn address<'a>(&self, text: &'a str) -> NameAddr<'a> {
        NameAddr {
            display_name: self.display_name.within(text),
            uri: self.layout.over(self.uri.within(text)),
            params: Params::of_trimmed(self.params.within(text)),
        }
    }

    pub(super) fn tag<'a>(&self, text: &'a str) -> Option<&'a str> {
        Some(self.tag.within(text)).filter(|tag| !tag.is_empty())
    }
}

/// The `tag` of a From or To that is known to be well-formed, without reading its URI.
pub(crate) fn tag_of(address: &str) -> Option<&str> {
    let (params, _) = bracketed(address).or_else(|| bare(address))?;
    Params::new(params).get("tag").filter(|tag| !tag.is_empty())
}

fn bracketed(input: &str) -> Option<(&str, (&str, &str))> {
    let (display_name, rest) = match quoted_string(input) {
        Ok((rest, quoted)) => (quoted, rest),
        Err(_) => split_before(input, |byte| matches!(byte, b'<' | b'"' | b';' | b',')),
    };
    let (uri, rest) = split_at_mark(rest.trim_ascii_start().strip_prefix('<')?, b'>');
    Some((rest.get(1..)?, (display_name, uri)))
}

/// Without brackets, parameters belong to the header, and the URI can hold no `?` or comma.
#[inline(never)]
fn bare(input: &str) -> Option<(&str, (&str, &str))> {
    let (uri, params) = split_at_mark(input, b';');
    (!uri.contains(['?', ','])).then_some((params, ("", uri)))
}
