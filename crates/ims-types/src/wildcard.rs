use percent_encoding::percent_decode_str;
use regex_lite::{Regex, RegexBuilder};

use crate::PublicUserIdentity;

/// Matching takes time in proportion to this, whatever the expression.
const LARGEST_PROGRAM: usize = 1 << 16;

/// A range of public identities, written with a regular expression between two `!` in the user
/// part or the number: `tel:+1555020![0-9]{2}!` (TS 23.003 §13.4A).
#[derive(Clone, Debug)]
pub struct Wildcard {
    identity: PublicUserIdentity,
    before: String,
    expression: Regex,
    after: String,
}

impl Wildcard {
    /// The range that `identity` stands for, if it has the form and its expression is valid.
    pub fn new(identity: &PublicUserIdentity) -> Option<Self> {
        let text = percent_decode_str(identity.as_str()).decode_utf8().ok()?;
        let (before, rest) = text.split_once('!')?;
        let (expression, after) = rest.rsplit_once('!')?;
        let compile = |expression: &str| {
            RegexBuilder::new(expression).size_limit(LARGEST_PROGRAM).build().ok()
        };
        // On its own first, so that a stray bracket cannot undo the anchors.
        let expression =
            compile(expression).and_then(|_| compile(&format!("^(?:{expression})$")))?;
        Some(Self {
            identity: identity.clone(),
            before: before.into(),
            expression,
            after: after.into(),
        })
    }

    /// Its name in a profile.
    pub fn identity(&self) -> &PublicUserIdentity {
        &self.identity
    }

    /// Whether `identity` is in the range.
    pub fn matches(&self, identity: &PublicUserIdentity) -> bool {
        let text = percent_decode_str(identity.as_str()).decode_utf8_lossy();
        let variable =
            text.strip_prefix(&self.before).and_then(|rest| rest.strip_suffix(&self.after));
        variable.is_some_and(|variable| self.expression.is_match(variable))
    }

    /// An identity in the range, if a simple one is. Else the wildcard itself.
    pub fn example(&self) -> PublicUserIdentity {
        let fillings = (1..=15)
            .flat_map(|length| ('0'..='9').chain(['a']).map(move |c| c.to_string().repeat(length)));
        let mut examples = fillings.filter_map(|filling| {
            PublicUserIdentity::parse(&[&*self.before, &filling, &self.after].concat())
        });
        examples.find(|example| self.matches(example)).unwrap_or_else(|| self.identity.clone())
    }

    /// As TS 23.003 writes it, with nothing escaped.
    pub fn to_plain(&self) -> String {
        percent_decode_str(self.identity.as_str()).decode_utf8_lossy().into_owned()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn identity(text: &str) -> PublicUserIdentity {
        PublicUserIdentity::parse(text).unwrap()
    }

    /// The example of TS 23.003 §13.5, and a range of numbers.
    #[test]
    fn the_expression_must_match_all_between_the_fixed_parts() {
        let lists = Wildcard::new(&identity("sip:chatlist!.*!@Example.com")).unwrap();
        for user in ["chatlist1", "chatlistAbC", "chatlist!1"] {
            assert!(lists.matches(&identity(&format!("sip:{user}@example.com"))));
        }
        assert!(
            !lists.matches(&identity("sip:chatlist1@example.org"))
                && !lists.matches(&identity("sip:chat@example.com"))
        );

        let numbers = Wildcard::new(&identity("tel:+1555![1-9]{2}!")).unwrap();
        assert_eq!(
            [1, 12, 123].map(|end| numbers.matches(&identity(&format!("tel:+1555{end}")))),
            [false, true, false]
        );
        assert_eq!(
            (numbers.example().as_str(), numbers.to_plain().as_str()),
            ("tel:+155511", "tel:+1555![1-9]{2}!")
        );
        assert_eq!(
            PublicUserIdentity::of(sip_core::Uri::parse(numbers.identity().as_str()).unwrap())
                .as_ref(),
            Some(numbers.identity())
        );
    }

    #[test]
    fn a_broken_or_huge_expression_is_refused() {
        for expression in ["[", "1)|(.*", "((1{100}){100}){100}"] {
            assert!(
                Wildcard::new(&identity(&format!("sip:a!{expression}!@b"))).is_none(),
                "{expression}"
            );
        }
    }
}
