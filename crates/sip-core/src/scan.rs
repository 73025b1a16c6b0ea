//! Searches in short text, 16 bytes at a time. The parts of a header are so short that a call of
//! `memchr` spends more on choosing its method than on the search.

use wide::u8x16;

const BLOCK: usize = 16;

/// The place of the first of `marks` in `text`.
pub(crate) fn find<const N: usize>(text: &[u8], marks: [u8; N]) -> Option<usize> {
    let marked = |block: u8x16| {
        marks.iter().fold(u8x16::splat(0), |any, &mark| any | block.simd_eq(u8x16::splat(mark)))
    };
    search(text, marked, |byte| marks.iter().fold(false, |any, &mark| any | (mark == byte)))
}

/// The place of each `mark` in `text`.
pub(crate) fn find_each(text: &[u8], mark: u8) -> impl Iterator<Item = usize> {
    let mut next = 0;
    std::iter::from_fn(move || {
        let at = next + find(&text[next..], [mark])?;
        next = at + 1;
        Some(at)
    })
}

/// Whether a line of `text` starts with white space, the first apart.
pub(crate) fn has_fold(text: &[u8]) -> bool {
    let is_fold = |(&end, &next): (&u8, &u8)| (end == b'\n') & ((next == b' ') | (next == b'\t'));
    // Without an early exit, the compiler does it in blocks.
    text.iter().zip(text.get(1..).unwrap_or_default()).fold(false, |any, pair| any | is_fold(pair))
}

/// The place of the first byte that `is_wanted` picks, which is no letter, digit, dot or hyphen.
pub(crate) fn find_mark(text: &[u8], is_wanted: impl Fn(u8) -> bool) -> Option<usize> {
    let within = |block: u8x16, first: u8, last: u8| {
        (block - u8x16::splat(first)).simd_le(u8x16::splat(last - first))
    };
    let marked = |block: u8x16| {
        let lower = block | u8x16::splat(0x20);
        !(within(lower, b'a', b'z') | within(block, b'0', b'9') | within(block, b'-', b'.'))
    };
    search(text, marked, is_wanted)
}

/// `suspects` picks from a block at least the bytes that `is_wanted` does.
#[inline]
fn search(
    text: &[u8],
    suspects: impl Fn(u8x16) -> u8x16,
    is_wanted: impl Fn(u8) -> bool,
) -> Option<usize> {
    let Some(last) = text.len().checked_sub(BLOCK) else {
        return text.iter().position(|&byte| is_wanted(byte));
    };
    let mut start = 0;
    loop {
        let block: &[u8; BLOCK] = text[start..].first_chunk()?;
        let mut bits = suspects(u8x16::from_array(*block)).to_bitmask();
        while bits != 0 {
            let at = bits.trailing_zeros() as usize % BLOCK;
            if is_wanted(block[at]) {
                return Some(start + at);
            }
            bits &= bits - 1;
        }
        if start == last {
            return None;
        }
        // The last block overlaps the one before it.
        start = last.min(start + BLOCK);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn text() -> impl Strategy<Value = Vec<u8>> {
        let byte = prop_oneof![20 => b'a'..=b'z', 1 => any::<u8>(), 1 => b' '..=b'A'];
        proptest::collection::vec(byte, 0..70)
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(3000))]

        #[test]
        fn a_search_finds_what_a_plain_loop_finds(text in text(), mark in any::<u8>()) {
            let plainly = |is_wanted: &dyn Fn(u8) -> bool| text.iter().position(|&b| is_wanted(b));
            prop_assert_eq!(find(&text, [mark, b';']), plainly(&|b| b == mark || b == b';'));
            let is_wanted = |b: u8| !b.is_ascii_alphanumeric() && !b".-;=".contains(&b);
            prop_assert_eq!(find_mark(&text, is_wanted), plainly(&is_wanted));
            let places = (0..text.len()).filter(|&at| text[at] == b'e');
            prop_assert!(find_each(&text, b'e').eq(places));
        }
    }
}
