use std::fmt;

use sip_core::Params;
use sip_core::header::Headers;

use crate::header::P_CHARGING_VECTOR;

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
        let [icid, former_icid, orig_ioi, term_ioi] = Params::new(headers.get(P_CHARGING_VECTOR)?)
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
        [
            ["icid-value=", self.icid],
            param(";orig-ioi=", self.orig_ioi),
            param(";term-ioi=", self.term_ioi),
        ]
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
