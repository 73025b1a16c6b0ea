//! ENUM (RFC 6116): from a global number to the URIs that DNS gives for it.

use regex_lite::RegexBuilder;
use sip_core::{Scheme, Uri, UriBuf};

const LARGEST_PROGRAM: usize = 1 << 14;
const MAX_RULES: usize = 8;

/// A terminal NAPTR record.
pub(crate) struct Rule {
    /// Order, then preference.
    pub(crate) rank: (u16, u16),
    pub(crate) services: String,
    pub(crate) substitution: String,
}

/// §3.2.
pub(crate) fn name_of(number: &str, suffix: &str) -> String {
    let labels = number.chars().rev().filter(char::is_ascii_digit).flat_map(|digit| [digit, '.']);
    labels.chain(suffix.chars()).collect()
}

/// What the rules for SIP, and those for portability (RFC 4769), make of `number`, the best first.
pub(crate) fn apply(mut rules: Vec<Rule>, number: &str) -> Vec<UriBuf> {
    rules.retain(|rule| {
        let services = rule.services.to_ascii_lowercase();
        let has = |wanted| services.split(['+', ':']).any(|word| word == wanted);
        has("e2u") && (has("sip") || has("pstn"))
    });
    rules.sort_by_key(|rule| rule.rank);
    rules.iter().take(MAX_RULES).filter_map(|rule| substitute(&rule.substitution, number)).collect()
}

/// RFC 3402 §3.2.
fn substitute(substitution: &str, number: &str) -> Option<UriBuf> {
    let mut parts = substitution.split(substitution.chars().next()?).skip(1);
    let (expression, mut replacement) = (parts.next()?, parts.next()?.chars());
    // Zones that were written by hand leave the plus unescaped.
    let expression = RegexBuilder::new(&expression.replace("^+", r"^\+"))
        .size_limit(LARGEST_PROGRAM)
        .build()
        .ok()?;
    let (found, mut text) = (expression.captures(number)?, String::new());
    while let Some(next) = replacement.next() {
        match (next == '\\').then(|| replacement.next()).flatten() {
            Some(group @ '1'..='9') => text += found.get(group.to_digit(10)? as usize)?.as_str(),
            escaped => text.push(escaped.unwrap_or(next)),
        }
    }
    let uri =
        Uri::parse(&text).ok().filter(|uri| matches!(uri.scheme(), Scheme::Sip | Scheme::Tel))?;
    Some(uri.without_headers().into())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rule(preference: u16, services: &str, substitution: &str) -> Rule {
        Rule {
            rank: (100, preference),
            services: services.into(),
            substitution: substitution.into(),
        }
    }

    #[test]
    fn the_example_of_rfc_6116_gives_its_sip_uri() {
        assert_eq!(name_of("+441632960083", "e164.arpa"), "3.8.0.0.6.9.2.3.6.1.4.4.e164.arpa");
        let rules = vec![
            rule(52, "E2U+email:mailto", "!^.*$!mailto:info@example.com!"),
            rule(51, "E2U+h323", r"!^\+441632960083$!h323:operator@example.com!"),
            rule(50, "E2U+sip", r"!^(\+441632960083)$!sip:\1@example.com!"),
            rule(40, "E2U+sip", r"!^\+1.*$!sip:elsewhere@example.com!"),
        ];
        let found: Vec<_> = apply(rules, "+441632960083").iter().map(ToString::to_string).collect();
        assert_eq!(found, ["sip:+441632960083@example.com"]);
    }

    proptest::proptest! {
        #[test]
        fn no_record_gives_more_than_a_uri(expression in r"[.*^$()+\\0-9é!]{0,8}", replacement in r"[a-z@\\1 \r\n?=é!]{0,12}") {
            for uri in apply(vec![rule(0, "E2U+sip", &format!("!{expression}!sip:{replacement}!"))], "+15550100") {
                proptest::prop_assert!(uri.to_string().bytes().all(|byte| byte.is_ascii_graphic()));
            }
        }
    }
}
