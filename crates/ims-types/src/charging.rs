use std::fmt;

use sip_core::Params;
use sip_core::header::Headers;

use crate::header::P_CHARGING_VECTOR;

/// What stands before each part, as we write it.
const NAMES: [&str; 3] = ["icid-value=", ";orig-ioi=", ";term-ioi="];

/// The value of P-Charging-Vector (RFC 7315 §4.6). Each part is a token or a quoted string.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct ChargingVector<'a> {
    /// The identifier that ties together the records of one transaction or dialog.
    pub icid: &'a str,
    /// The network that sent the request.
    pub orig_ioi: Option<&'a str>,
    /// The network that answered it.
    pub term_ioi: Option<&'a str>,
}

impl<'a> ChargingVector<'a> {
    /// The vector of a request that leaves the network `orig_ioi`.
    pub fn new(icid: &'a str, orig_ioi: &'a str) -> Self {
        Self { icid, orig_ioi: Some(orig_ioi), term_ioi: None }
    }

    /// An ICID that no other node or run will make (TS 32.260 §5.1.2.2).
    pub fn new_icid() -> String {
        let digit = |half: u8| b"0123456789abcdef"[usize::from(half & 0xf)];
        let bytes = rand::random::<u128>().to_ne_bytes();
        let digits = bytes.map(|byte| [digit(byte >> 4), digit(byte)]);
        str::from_utf8(digits.as_flattened()).unwrap_or_default().into()
    }

    /// The vector in `headers`. Release 5's `icid` is read as `icid-value`.
    pub fn of(headers: &'a Headers) -> Option<Self> {
        let line = headers.get(P_CHARGING_VECTOR)?;
        Self::of_plain(line).or_else(|| Self::of_any(line))
    }

    /// One as we write it, without quotes. The roles read it eight times for a call.
    fn of_plain(line: &'a str) -> Option<Self> {
        let mut rest = line;
        let [icid, orig_ioi, term_ioi] = NAMES.map(|name| {
            let text = rest.strip_prefix(name)?;
            let end = memchr::memchr3(b';', b'"', b'<', text.as_bytes()).unwrap_or(text.len());
            rest = &text[end..];
            Some(text[..end].trim_ascii()).filter(|value| !value.is_empty())
        });
        rest.is_empty().then_some(Self { icid: icid?, orig_ioi, term_ioi })
    }

    fn of_any(line: &'a str) -> Option<Self> {
        let [icid, former_icid, orig_ioi, term_ioi] = Params::new(line)
            .pick(["icid-value", "icid", "orig-ioi", "term-ioi"])
            .map(|value| value.filter(|value| !value.is_empty()));
        Some(Self { icid: icid.or(former_icid)?, orig_ioi, term_ioi })
    }

    /// The vector of the response that the network `term_ioi` gives (TS 24.229 §4.5.4).
    pub fn answered_by(self, term_ioi: &'a str) -> Self {
        Self { term_ioi: Some(term_ioi), ..self }
    }

    /// What it displays as, in one allocation.
    pub fn to_line(self) -> String {
        self.parts().as_flattened().concat()
    }

    fn parts(self) -> [[&'a str; 2]; 3] {
        let param = |name, value: Option<&'a str>| value.map_or([""; 2], |value| [name, value]);
        let [icid, orig_ioi, term_ioi] = NAMES;
        [[icid, self.icid], param(orig_ioi, self.orig_ioi), param(term_ioi, self.term_ioi)]
    }
}

impl fmt::Display for ChargingVector<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts = self.parts();
        parts
            .as_flattened()
            .iter()
            .filter(|own| !own.is_empty())
            .try_for_each(|own| f.write_str(own))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn our_own_are_plain() {
        let request = ChargingVector::new("1f", "a.example");
        for vector in [request, request.answered_by("b.example")] {
            assert_eq!(ChargingVector::of_plain(&vector.to_line()), Some(vector));
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(3000))]

        #[test]
        fn a_plain_one_has_the_parts_that_the_whole_grammar_finds(
            line in "icid-value=[a \"<=]{0,3}(;(orig-ioi|term-ioi|icid)=[ab \"<>;]{0,2}){0,3}",
        ) {
            if let Some(plain) = ChargingVector::of_plain(&line) {
                prop_assert_eq!(ChargingVector::of_any(&line), Some(plain));
            }
        }
    }
}
