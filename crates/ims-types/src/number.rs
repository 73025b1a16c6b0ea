//! Numbers as phones dial them (RFC 3966 §5.1, TS 24.229 §5.1.2A.1.5).

use std::borrow::Cow;
use std::str::FromStr;

use percent_encoding::percent_decode_str;
use serde::Deserialize;
use sip_core::{Host, Params, Scheme, Uri};
use smallvec::SmallVec;

use crate::{Domain, PublicUserIdentity};

/// Fewer digits are a short code, which has no global form.
const SHORTEST_NUMBER: usize = 7;
/// More digits than this, if they start with the country code, are likely to include it.
const LONGEST_NATIONAL: usize = 10;

/// What turns a local number into a global one. The default knows only the prefix 00.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct DialPlan {
    /// The home country's.
    pub country_code: Option<Digits>,
    /// That of a number that is dialled with no prefix, without the national prefix.
    pub area_code: Option<Digits>,
    /// Without one, it is 0, and also 1 where that is the country code.
    pub national_prefix: Option<Digits>,
    /// Without one, it is 00, and also 011 where the country code is 1.
    pub international_prefix: Option<Digits>,
}

/// A part of a number. It may be empty.
#[derive(Clone, Debug, Deserialize, Eq, Ord, PartialEq, PartialOrd)]
#[serde(try_from = "String")]
pub struct Digits(String);

/// Text that is no part of a number.
#[derive(Debug, thiserror::Error)]
#[error("expected only digits, such as \"44\"")]
#[non_exhaustive]
pub struct InvalidDigits;

/// The global numbers that some digits can stand for.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Readings {
    /// All of them, the likeliest first. One that a subscriber has is the one that was meant.
    pub candidates: SmallVec<[PublicUserIdentity; 4]>,
    is_first_sure: bool,
}

impl DialPlan {
    /// How `uri` reads as a number: a tel URI, a number at `domain`, or a number in place of a host.
    pub fn readings(&self, uri: Uri<'_>, domain: &Domain) -> Readings {
        let Some((number, context)) = dialled(uri, domain) else { return Readings::default() };
        self.read(&number, context.as_deref().and_then(|context| context.strip_prefix('+')))
    }

    /// The same for a number that is not in a URI.
    pub fn readings_of(&self, number: &str) -> Readings {
        self.read(number, None)
    }

    /// Whether `uri` can be the number `identity` to someone in that number's country.
    pub fn is_at_home(uri: Uri<'_>, identity: &PublicUserIdentity, domain: &Domain) -> bool {
        let codes = (2..=4).filter_map(|end| identity.user().get(1..end)?.parse().ok());
        let mut plans = codes.map(|code| Self { country_code: Some(code), ..Self::default() });
        identity.is_tel()
            && plans.any(|plan| plan.readings(uri, domain).candidates.contains(identity))
    }

    fn read(&self, number: &str, context: Option<&str>) -> Readings {
        let (mut readings, dialled) = (Readings::default(), without_separators(number));
        if let Some(global) = dialled.strip_prefix('+') {
            readings.add(&[global], true);
            return readings;
        }
        let Ok(Digits(digits)) = dialled.parse() else { return readings };
        let (country, is_long) =
            (self.country_code.as_ref().map(Digits::as_str), digits.len() >= SHORTEST_NUMBER);
        let is_american = country == Some("1");
        let past = |own: &Option<Digits>, usual: &str, american: &str| match own {
            Some(Digits(own)) => digits.strip_prefix(own).filter(|_| !own.is_empty()),
            None => {
                digits.strip_prefix(usual).or(digits.strip_prefix(american).filter(|_| is_american))
            }
        };
        let context = context.map(without_separators);
        let national = past(&self.national_prefix, "0", "1");
        if let Some(global) = past(&self.international_prefix, "00", "011") {
            readings.add(&[global], is_long);
        }
        if let Some(context) =
            context.as_deref().filter(|context| country.is_none_or(|own| !context.starts_with(own)))
        {
            readings.add(&[context, national.unwrap_or(&digits)], is_long);
        }
        if let (Some(country), Some(national)) = (country, national) {
            readings.add(&[country, national], is_long);
        }
        if country.is_some_and(|country| digits.starts_with(country))
            && digits.len() > LONGEST_NATIONAL
        {
            readings.add(&[&digits], true);
        }
        let own_area = country
            .zip(self.area_code.as_ref())
            .map(|(country, area)| [country, area.as_str()].concat());
        for area in context.iter().chain(&own_area).filter(|_| digits.len() < LONGEST_NATIONAL) {
            readings.add(&[area, &digits], is_long);
        }
        if let Some(country) = country {
            readings.add(&[country, &digits], is_long);
        }
        // Labs provision numbers just as they dial them.
        readings.add(&[&digits], false);
        readings
    }
}

impl Readings {
    /// The one to take if no subscriber has any. A short code has none, nor has a local number
    /// whose country is not known.
    pub fn presumed(&self) -> Option<&PublicUserIdentity> {
        self.candidates.first().filter(|_| self.is_first_sure)
    }

    fn add(&mut self, parts: &[&str], is_sure: bool) {
        let number = PublicUserIdentity::number(&format!("+{}", parts.concat()));
        if let Some(number) = number.filter(|number| !self.candidates.contains(number)) {
            self.is_first_sure |= is_sure && self.candidates.is_empty();
            self.candidates.push(number);
        }
    }
}

/// The number in `uri`, and its `phone-context`.
fn dialled<'a>(uri: Uri<'a>, domain: &Domain) -> Option<(Cow<'a, str>, Option<Cow<'a, str>>)> {
    // Handsets that were given a number for an identity take it for their domain.
    let number_as_host = || match uri.host() {
        Some(Host::Name(name)) if name.bytes().all(|byte| byte.is_ascii_digit()) => Some(name),
        _ => None,
    };
    let user = uri.user().or_else(number_as_host)?;
    let is_ours =
        || uri.scheme() == Scheme::Tel || domain.is_host_of(uri) || number_as_host().is_some();
    if !user.starts_with(|first| matches!(first, '0'..='9' | '+' | '%' | '(')) || !is_ours() {
        return None;
    }
    let (number, own_params) = user.split_at(user.find(';').unwrap_or(user.len()));
    let context = [Params::new(own_params), uri.params()]
        .into_iter()
        .find_map(|params| params.get("phone-context"));
    let decoded = |text| percent_decode_str(text).decode_utf8_lossy();
    Some((decoded(number), context.map(decoded)))
}

/// RFC 3966 §5.1.1, and the spaces that people type.
pub(crate) fn without_separators(number: &str) -> String {
    number.replace(['-', '.', '(', ')', ' '], "")
}

impl Digits {
    /// Its text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Digits {
    type Err = InvalidDigits;

    fn from_str(text: &str) -> Result<Self, InvalidDigits> {
        const MOST: usize = 20;
        let digits = text.strip_prefix('+').unwrap_or(text);
        let is_valid = digits.len() <= MOST && digits.bytes().all(|byte| byte.is_ascii_digit());
        is_valid.then(|| Self(digits.into())).ok_or(InvalidDigits)
    }
}

impl TryFrom<String> for Digits {
    type Error = InvalidDigits;

    fn try_from(text: String) -> Result<Self, InvalidDigits> {
        text.parse()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn plan(country: &str, area: &str) -> DialPlan {
        let digits = |text: &str| text.parse().ok().filter(|_| !text.is_empty());
        DialPlan { country_code: digits(country), area_code: digits(area), ..DialPlan::default() }
    }

    fn readings(plan: &DialPlan, uri: &str) -> Readings {
        plan.readings(Uri::parse(uri).unwrap(), &"example.org".parse().unwrap())
    }

    fn presumed(plan: &DialPlan, uri: &str) -> Option<String> {
        readings(plan, uri).presumed().map(|number| number.user().into())
    }

    #[test]
    fn every_way_to_dial_a_number_gives_its_global_form() {
        let (london, washington) = (plan("44", "20"), plan("1", ""));
        for uri in [
            "tel:+44-20-7946-0000",
            "tel:00442079460000;phone-context=example.org",
            "tel:020-7946-0000",
            "tel:442079460000",
            "tel:79460000",
            "tel:7946.0000;phone-context=+44-20",
            "tel:02079460000;phone-context=+44",
            "sip:(020)%207946%200000@example.org",
            "sip:%2B442079460000@example.org;user=phone",
            "sip:02079460000;phone-context=0711@0711;user=phone",
            "sip:02079460000",
        ] {
            assert_eq!(presumed(&london, uri).as_deref(), Some("+442079460000"), "{uri}");
        }
        for uri in [
            "tel:2025550102",
            "tel:12025550102",
            "tel:01112025550102",
            "tel:5550102;phone-context=+1-202",
        ] {
            assert_eq!(presumed(&washington, uri).as_deref(), Some("+12025550102"), "{uri}");
        }
        assert_eq!(
            presumed(&washington, "tel:02079460000;phone-context=+44").unwrap(),
            "+442079460000"
        );
    }

    #[test]
    fn prefixes_can_be_set_or_done_without() {
        let (mut russia, mut italy) = (plan("7", ""), plan("39", ""));
        (russia.national_prefix, russia.international_prefix) =
            ("8".parse().ok(), "810".parse().ok());
        italy.national_prefix = "".parse().ok();
        assert_eq!(presumed(&russia, "tel:84951234567").unwrap(), "+74951234567");
        assert_eq!(presumed(&russia, "tel:810442079460000").unwrap(), "+442079460000");
        assert_eq!(presumed(&italy, "tel:0612345678").unwrap(), "+390612345678");
    }

    #[test]
    fn codes_names_and_other_domains_are_left_alone() {
        for uri in
            ["tel:112", "tel:*100%23", "sip:1st@example.org", "sip:02079460000@other.example"]
        {
            assert_eq!(presumed(&plan("44", ""), uri), None, "{uri}");
        }
        let unplanned = readings(&DialPlan::default(), "tel:02079460000");
        assert_eq!((unplanned.presumed(), unplanned.candidates[0].user()), (None, "+02079460000"));
    }

    proptest::proptest! {
        #[test]
        fn a_reading_ends_as_it_was_dialled_and_reads_as_itself(digits in "[0-9]{1,18}", country in "[1-9]{0,3}") {
            let plan = plan(&country, "");
            for number in plan.readings_of(&digits).candidates {
                proptest::prop_assert!(number.user().ends_with(&digits[digits.len().min(3)..]));
                proptest::prop_assert_eq!(presumed(&plan, number.as_str()).unwrap(), number.user());
            }
        }
    }
}
