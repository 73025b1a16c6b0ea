//! The GSM 7-bit default alphabet, and its packing (TS 23.038 §6.1.2.1, §6.2.1).

use std::ops::Range;

pub(super) const ESCAPE: u8 = 0x1b;
/// The space at `ESCAPE` is what a receiver shows for it where it escapes nothing.
const BASIC: &str = "@£$¥èéùìòÇ\nØø\rÅåΔ_ΦΓΛΩΠΨΣΘΞ ÆæßÉ !\"#¤%&'()*+,-./0123456789:;<=>?\
    ¡ABCDEFGHIJKLMNOPQRSTUVWXYZÄÖÑÜ§¿abcdefghijklmnopqrstuvwxyzäöñüà";
const EXTENSION: [(u8, char); 10] = [
    (0x0a, '\x0c'),
    (0x14, '^'),
    (0x28, '{'),
    (0x29, '}'),
    (0x2f, '\\'),
    (0x3c, '['),
    (0x3d, '~'),
    (0x3e, ']'),
    (0x40, '|'),
    (0x65, '€'),
];

pub(super) fn basic(character: char) -> Option<u8> {
    (0..)
        .zip(BASIC.chars())
        .find(|&(septet, own)| own == character && septet != ESCAPE)
        .map(|(septet, _)| septet)
}

/// `None` if the alphabet lacks one of its characters.
pub(super) fn encode(text: &str) -> Option<Vec<u8>> {
    let mut septets = Vec::new();
    for character in text.chars() {
        match basic(character) {
            Some(septet) => septets.push(septet),
            None => {
                septets.extend([ESCAPE, EXTENSION.iter().find(|(_, own)| *own == character)?.0])
            }
        }
    }
    Some(septets)
}

/// An unknown escape shows as the basic character.
pub(super) fn decode(mut septets: impl Iterator<Item = u8>) -> String {
    let plain = |septet: u8| BASIC.chars().nth(septet.into());
    let escaped = |septet| {
        EXTENSION
            .iter()
            .find(|(own, _)| *own == septet)
            .map(|&(_, character)| character)
            .or(plain(septet))
    };
    std::iter::from_fn(|| match septets.next()? {
        ESCAPE => escaped(septets.next().unwrap_or(ESCAPE)),
        septet => plain(septet),
    })
    .collect()
}

/// How many septets a header of so many octets takes up, with its fill bits.
pub(super) fn septets_of(header: usize) -> usize {
    (header * 8).div_ceil(7)
}

pub(super) fn pack(header: &[u8], septets: &[u8]) -> Vec<u8> {
    let (first, mut octets) = (septets_of(header.len()), header.to_vec());
    octets.resize(((first + septets.len()) * 7).div_ceil(8), 0);
    for (bit, &septet) in (first * 7..).step_by(7).zip(septets) {
        let shifted = (u16::from(septet) << (bit % 8)).to_le_bytes();
        octets[bit / 8..].iter_mut().zip(shifted).for_each(|(octet, bits)| *octet |= bits);
    }
    octets
}

pub(super) fn unpack(octets: &[u8], septets: Range<usize>) -> impl Iterator<Item = u8> {
    let octet = |at| octets.get(at).copied().unwrap_or(0);
    septets.map(move |at| {
        (u16::from_le_bytes([octet(at * 7 / 8), octet(at * 7 / 8 + 1)]) >> (at * 7 % 8)) as u8
            & 0x7f
    })
}
