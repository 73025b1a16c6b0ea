//! The hex digits of tokens, a few dozen of which are read and written for each call.

/// A number as 16 digits in lower case.
pub(crate) struct Hex([u8; 16]);

impl Hex {
    pub(crate) fn of(number: u64) -> Self {
        static PAIRS: [[u8; 2]; 256] = {
            let (mut pairs, mut byte) = ([[0; 2]; 256], 0);
            while byte < 256 {
                (pairs[byte], byte) = ([DIGITS[byte >> 4], DIGITS[byte & 0xf]], byte + 1);
            }
            pairs
        };
        let mut digits = [0; 16];
        let pairs = digits.as_chunks_mut().0.iter_mut().zip(number.to_be_bytes());
        pairs.for_each(|(pair, byte)| *pair = PAIRS[usize::from(byte)]);
        Self(digits)
    }

    pub(crate) fn as_str(&self) -> &str {
        str::from_utf8(&self.0).unwrap_or_default()
    }

    /// Reads exactly `N` digits of either case. Random digits make a branch on their kind costly.
    #[inline(never)]
    pub(crate) fn read<const N: usize>(text: &str) -> Option<u64> {
        static VALUES: [u8; 256] = {
            let (mut values, mut value) = ([u8::MAX; 256], 0);
            while value < DIGITS.len() {
                values[DIGITS[value] as usize] = value as u8;
                values[DIGITS[value].to_ascii_uppercase() as usize] = value as u8;
                value += 1;
            }
            values
        };
        let digits: &[u8; N] = text.as_bytes().try_into().ok()?;
        let values = digits.iter().map(|&digit| VALUES[usize::from(digit)]);
        let (number, all) = values
            .fold((0, 0), |(number, all), value| (number << 4 | u64::from(value), all | value));
        (all < 16).then_some(number)
    }
}

const DIGITS: &[u8; 16] = b"0123456789abcdef";

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn digits_are_those_of_the_standard_library() {
        for number in (0..1000_u64).map(|own| own.wrapping_mul(0x9e37_79b9_7f4a_7c15)) {
            assert_eq!(Hex::of(number).as_str(), format!("{number:016x}"));
            assert_eq!(Hex::read::<16>(&format!("{number:016x}")), Some(number));
            assert_eq!(Hex::read::<16>(&format!("{number:016X}")), Some(number));
        }
        for text in ["123", "12345", "+123", "123g", "12é"] {
            assert_eq!(Hex::read::<4>(text), None, "{text}");
        }
    }
}
