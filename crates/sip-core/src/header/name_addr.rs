use std::borrow::Cow;

use crate::syntax::{self, quoted_string, split_at_mark, split_before};
use crate::uri::{Layout, Part};
use crate::{Params, Uri, scan};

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
        Self::outline(text).filter(|address| address.params.are_well_formed())
    }

    /// The display name, without quotes.
    pub fn display_name(&self) -> Option<Cow<'a, str>> {
        (!self.display_name.is_empty()).then(|| syntax::unquote(self.display_name))
    }

    /// The `tag` parameter.
    pub fn tag(&self) -> Option<&'a str> {
        self.params.get("tag").filter(|tag| !tag.is_empty())
    }

    /// Its parameters are not checked.
    #[inline]
    fn outline(text: &'a str) -> Option<Self> {
        Self::of_plain(text).or_else(|| Self::of_any(text))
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
        let address = NameAddr::outline(text).filter(|_| text.len() <= Part::LONGEST)?;
        let tag = match lone_tag(text, address.params) {
            Some(tag) => tag,
            None => address.params.are_well_formed().then(|| address.tag().unwrap_or_default())?,
        };
        let part = |part| Part::of(text, part);
        Some(Self {
            display_name: part(address.display_name),
            uri: part(address.uri.as_str()),
            layout: address.uri.layout(),
            params: part(address.params.as_str()),
            tag: part(tag),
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

/// The tag, if the `params` that end `text` are just that, in letters and digits.
fn lone_tag<'a>(text: &str, params: Params<'a>) -> Option<&'a str> {
    let tag = params.as_str().strip_prefix(";tag=").filter(|tag| text.ends_with(tag))?;
    let end = scan::end_of_word(text.as_bytes(), text.len() - tag.len(), [])?;
    (end == text.len()).then_some(tag)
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

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(3000))]

        #[test]
        fn the_short_ways_find_what_the_whole_grammar_finds(
            text in "<sip:[a1]{0,12}@[a.]{0,12}(;lr)?[ >_]?> ?(;tag=[a1-]{0,20})?[ ;=a\"é]{0,2}",
        ) {
            let whole = NameAddr::of_any(&text).filter(|own| own.params.are_well_formed());
            let outline = Outline::of(&text);
            prop_assert_eq!(format!("{:?}", NameAddr::parse(&text)), format!("{whole:?}"));
            prop_assert_eq!(format!("{:?}", outline.map(|own| own.address(&text))), format!("{whole:?}"));
            prop_assert_eq!(outline.and_then(|own| own.tag(&text)), whole.and_then(|own| own.tag()));
        }
    }
}
