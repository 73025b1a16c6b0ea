//! TP-UD with its coding and its header (TS 23.040 §9.2.3.24, TS 23.038 §4).

use serde::{Deserialize, Serialize};

use super::Reader;
use super::alphabet::{self, ESCAPE};

const MAX_OCTETS: usize = 140;
const SEPTETS: u8 = 0x00;
const UCS_2: u8 = 0x08;
/// The elements that number the parts of a message, with 8 and 16 bits of reference.
const CONCATENATION: [u8; 2] = [0x00, 0x08];
/// Those that address it to an application.
const PORTS: [u8; 2] = [0x04, 0x05];
const CONCATENATION_HEADER: usize = 6;

/// It goes from one handset to another unchanged.
#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub(in crate::sms) struct UserData {
    /// TP-DCS.
    pub(super) coding: u8,
    pub(super) has_header: bool,
    /// TP-UDL: septets or octets, as the coding has it.
    pub(super) length: u8,
    pub(super) octets: Vec<u8>,
}

/// A message's place in a longer one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::sms) struct Part {
    pub(in crate::sms) reference: u16,
    pub(in crate::sms) total: u8,
    /// From 1 to `total`.
    pub(in crate::sms) number: u8,
}

#[derive(Clone, Copy, Eq, PartialEq)]
enum Alphabet {
    Septets,
    Ucs2,
    /// Data, or compressed text.
    Octets,
}

impl UserData {
    pub(super) fn read(coding: u8, has_header: bool, reader: &mut Reader<'_>) -> Option<Self> {
        let (length, is_packed) = (reader.octet()?, Alphabet::of(coding) == Alphabet::Septets);
        let count = if is_packed { (usize::from(length) * 7).div_ceil(8) } else { length.into() };
        let data = Self {
            coding,
            has_header,
            length,
            octets: reader.octets(count).filter(|_| count <= MAX_OCTETS)?.into(),
        };
        let header = if is_packed {
            alphabet::septets_of(data.header_length())
        } else {
            data.header_length()
        };
        (header <= length.into()).then_some(data)
    }

    /// `text` in as few messages as hold it, unless those are more than `most`.
    pub(in crate::sms) fn of_text(text: &str, reference: u8, most: usize) -> Option<Vec<Self>> {
        let septets = alphabet::encode(text);
        let ucs_2: Vec<_> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
        // Neither an escape nor a surrogate is parted from what follows it.
        let (coding, pieces) = match &septets {
            Some(septets) => {
                (SEPTETS, split(septets, 160, 153, |piece| usize::from(piece.ends_with(&[ESCAPE]))))
            }
            None => (
                UCS_2,
                split(&ucs_2, MAX_OCTETS, MAX_OCTETS - CONCATENATION_HEADER, |piece| {
                    if matches!(piece, [.., 0xd8..=0xdb, _]) { 2 } else { 0 }
                }),
            ),
        };
        let total = u8::try_from(pieces.len()).ok().filter(|&total| usize::from(total) <= most)?;
        let part = |(number, piece): (u8, &[u8])| {
            let header = [5, CONCATENATION[0], 3, reference, total, number];
            let header = if total > 1 { &header[..] } else { &[] };
            let (length, octets) = match coding {
                SEPTETS => (
                    alphabet::septets_of(header.len()) + piece.len(),
                    alphabet::pack(header, piece),
                ),
                _ => (header.len() + piece.len(), [header, piece].concat()),
            };
            Self { coding, has_header: total > 1, length: length as u8, octets }
        };
        Some((1..=total).zip(pieces).map(part).collect())
    }

    /// The text that `parts` make together.
    pub(in crate::sms) fn text_of<'a>(parts: impl Iterator<Item = &'a Self>) -> String {
        let mut units = Vec::new();
        for part in parts {
            if Alphabet::of(part.coding) == Alphabet::Septets {
                let septets = alphabet::unpack(
                    &part.octets,
                    alphabet::septets_of(part.header_length())..part.length.into(),
                );
                units.extend(alphabet::decode(septets).encode_utf16());
            } else {
                let pairs =
                    part.octets.get(part.header_length()..).unwrap_or_default().as_chunks().0;
                units.extend(pairs.iter().map(|&pair| u16::from_be_bytes(pair)));
            }
        }
        String::from_utf16_lossy(&units)
    }

    pub(in crate::sms) fn is_text(&self) -> bool {
        Alphabet::of(self.coding) != Alphabet::Octets
            && self.elements().all(|(kind, _)| !PORTS.contains(&kind))
    }

    /// An element with impossible numbers is ignored (§9.2.3.24.1).
    pub(in crate::sms) fn part(&self) -> Option<Part> {
        let part = match *self.elements().filter(|(kind, _)| CONCATENATION.contains(kind)).last()?.1
        {
            [reference, total, number] => Part { reference: reference.into(), total, number },
            [high, low, total, number] => {
                Part { reference: u16::from_be_bytes([high, low]), total, number }
            }
            _ => return None,
        };
        (1..=part.total).contains(&part.number).then_some(part)
    }

    fn header_length(&self) -> usize {
        if self.has_header { 1 + usize::from(self.octets.first().copied().unwrap_or(0)) } else { 0 }
    }

    fn elements(&self) -> impl Iterator<Item = (u8, &[u8])> {
        let mut reader = Reader(self.octets.get(1..self.header_length()).unwrap_or_default());
        std::iter::from_fn(move || Some((reader.octet()?, reader.element()?)))
    }
}

/// One piece of up to `whole`, or several of up to `room`. `overhang` is how much of a piece's end
/// belongs to the next.
fn split(mut units: &[u8], whole: usize, room: usize, overhang: fn(&[u8]) -> usize) -> Vec<&[u8]> {
    let (mut pieces, room) = (Vec::new(), if units.len() <= whole { whole } else { room });
    while units.len() > room {
        let (piece, rest) = units.split_at(room - overhang(&units[..room]));
        pieces.push(piece);
        units = rest;
    }
    pieces.push(units);
    pieces
}

impl Alphabet {
    /// A coding that is reserved counts as the default alphabet.
    fn of(coding: u8) -> Self {
        const COMPRESSED: u8 = 0x20;
        match (coding >> 4, coding >> 2 & 3) {
            (0..8, _) if coding & COMPRESSED != 0 => Self::Octets,
            (0..8, 1) | (0xf, 1 | 3) => Self::Octets,
            (0..8, 2) | (0xe, _) => Self::Ucs2,
            _ => Self::Septets,
        }
    }
}
