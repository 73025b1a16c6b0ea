//! TS 23.040 §9.1.2.5, TS 24.011 §8.2.5.1.

use serde::{Deserialize, Serialize};

use super::{Reader, alphabet};

const TYPE_OF_NUMBER: u8 = 0x70;
const UNKNOWN: u8 = 0x81;
const INTERNATIONAL: u8 = 0x91;
const ALPHANUMERIC: u8 = 0xd0;
const DIGITS: &[u8; 15] = b"0123456789*#abc";
const MAX_SEMI_OCTETS: usize = 20;
const MAX_CHARACTERS: usize = 11;

#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub(in crate::sms) struct Address {
    semi_octets: u8,
    kind: u8,
    octets: Vec<u8>,
}

impl Address {
    /// A number, or else the first 11 characters of a name.
    pub(in crate::sms) fn of(user: &str) -> Self {
        let digits = user.strip_prefix('+').unwrap_or(user);
        if (1..=MAX_SEMI_OCTETS).contains(&digits.len())
            && digits.bytes().all(|byte| byte.is_ascii_digit())
        {
            return Self::number(user);
        }
        let septets: Vec<_> =
            user.chars().filter_map(alphabet::basic).take(MAX_CHARACTERS).collect();
        Self {
            semi_octets: (septets.len() * 7).div_ceil(4) as u8,
            kind: ALPHANUMERIC,
            octets: alphabet::pack(&[], &septets),
        }
    }

    pub(in crate::sms) fn number(number: &str) -> Self {
        let digits: Vec<_> =
            number.bytes().filter(u8::is_ascii_digit).take(MAX_SEMI_OCTETS).collect();
        let octets =
            digits.chunks(2).map(|pair| pair[0] & 0xf | pair.get(1).map_or(0xf0, |high| high << 4));
        Self {
            semi_octets: digits.len() as u8,
            kind: if number.starts_with('+') { INTERNATIONAL } else { UNKNOWN },
            octets: octets.collect(),
        }
    }

    pub(super) fn read(reader: &mut Reader<'_>) -> Option<Self> {
        let (semi_octets, kind) = (
            reader.octet().filter(|&count| usize::from(count) <= MAX_SEMI_OCTETS)?,
            reader.octet()?,
        );
        Some(Self {
            semi_octets,
            kind,
            octets: reader.octets(semi_octets.div_ceil(2).into())?.into(),
        })
    }

    /// As it would be dialled.
    pub(in crate::sms) fn text(&self) -> String {
        let (count, is) = (usize::from(self.semi_octets), |kind: u8| {
            self.kind & TYPE_OF_NUMBER == kind & TYPE_OF_NUMBER
        });
        if is(ALPHANUMERIC) {
            return alphabet::decode(alphabet::unpack(&self.octets, 0..count * 4 / 7));
        }
        let digits = self.octets.iter().flat_map(|octet| [octet & 0xf, octet >> 4]).take(count);
        let digits = digits
            .filter_map(|digit| DIGITS.get(usize::from(digit)))
            .map(|&digit| char::from(digit));
        is(INTERNATIONAL).then_some('+').into_iter().chain(digits).collect()
    }

    pub(super) fn in_transfer_layer(&self) -> Vec<u8> {
        [&[self.semi_octets, self.kind], &self.octets[..]].concat()
    }

    pub(super) fn in_relay_layer(&self) -> Vec<u8> {
        [&[self.octets.len() as u8 + 1, self.kind], &self.octets[..]].concat()
    }
}
