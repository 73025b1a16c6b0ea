//! Searches in short text, 16 bytes at a time. The parts of a header are so short that a call of
//! `memchr` spends more on choosing its method than on the search.

use wide::u8x16;

const BLOCK: usize = 16;

/// The place of the first of `marks` in `text`.
#[inline]
pub(crate) fn find<const N: usize>(text: &[u8], marks: [u8; N]) -> Option<usize> {
    let marked = |block: u8x16| {
        marks.iter().fold(u8x16::splat(0), |any, &mark| any | block.simd_eq(u8x16::splat(mark)))
    };
    let Some(last) = text.len().checked_sub(BLOCK) else {
        if let (Some(&front), Some(&back)) = (text.first_chunk::<8>(), text.last_chunk()) {
            // The two halves overlap.
            let bits = marked(block_at([front, back].as_flattened(), 0)?).to_bitmask();
            let at = (bits != 0).then_some(bits.trailing_zeros() as usize)?;
            return Some(if at < 8 { at } else { at + text.len() - BLOCK });
        }
        return text
            .iter()
            .position(|&byte| marks.iter().fold(false, |any, &mark| any | (mark == byte)));
    };
    let mut start = 0;
    loop {
        let bits = marked(block_at(text, start)?).to_bitmask();
        if bits != 0 {
            return Some(start + bits.trailing_zeros() as usize);
        }
        if start == last {
            return None;
        }
        // The last block overlaps the one before it.
        start = last.min(start + BLOCK);
    }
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

/// The place of the first CR or LF, and whether a comma may stand before it.
#[inline]
pub(crate) fn find_line_end(text: &[u8]) -> Option<(usize, bool)> {
    let ([cr, lf, comma], (blocks, rest)) =
        ([b'\r', b'\n', b','].map(u8x16::splat), text.as_chunks());
    let mut commas = u8x16::splat(0);
    for (count, &block) in blocks.iter().enumerate() {
        let block = u8x16::from_array(block);
        commas |= block.simd_eq(comma);
        let ends = (block.simd_eq(cr) | block.simd_eq(lf)).to_bitmask();
        if ends != 0 {
            return Some((count * BLOCK + ends.trailing_zeros() as usize, commas.any()));
        }
    }
    let at = rest.iter().position(|byte| matches!(byte, b'\r' | b'\n'))?;
    Some((text.len() - rest.len() + at, commas.any() || rest[..at].contains(&b',')))
}

/// How many letters and hyphens `text` starts with, or fewer.
#[inline]
pub(crate) fn count_letters(text: &[u8]) -> usize {
    block_at(text, 0).map_or(0, |block| {
        let letters = within(block | u8x16::splat(0x20), b'a', b'z');
        (letters | block.simd_eq(u8x16::splat(b'-'))).to_bitmask().trailing_ones() as usize
    })
}

/// Where the letters, digits, dots, hyphens and `marks` end that follow `start`. `None` if `text` is
/// shorter than a block.
#[inline]
pub(crate) fn end_of_word<const N: usize>(
    text: &[u8],
    mut start: usize,
    marks: [u8; N],
) -> Option<usize> {
    let last = text.len().checked_sub(BLOCK)?;
    loop {
        // The last block overlaps the one before it.
        let from = start.min(last);
        let block = block_at(text, from)?;
        let members =
            marks.iter().fold(plain(block), |any, &own| any | block.simd_eq(u8x16::splat(own)));
        let end = start + (members.to_bitmask() >> (start - from)).trailing_ones() as usize;
        if end < from + BLOCK || from == last {
            return Some(end);
        }
        start = from + BLOCK;
    }
}

/// The place of the first LF that CR or LF follows.
pub(crate) fn find_blank_line(text: &[u8]) -> Option<usize> {
    let [cr, lf] = [b'\r', b'\n'].map(u8x16::splat);
    let blocks =
        |text| <[u8]>::as_chunks::<BLOCK>(text).0.iter().map(|&own| u8x16::from_array(own));
    let is_without = |(ends, next): &(u8x16, u8x16)| {
        !(ends.simd_eq(lf) & (next.simd_eq(cr) | next.simd_eq(lf))).any()
    };
    let start = BLOCK * blocks(text).zip(blocks(text.get(1..)?)).take_while(is_without).count();
    let is_blank = |pair: &[u8]| matches!(pair, [b'\n', b'\r' | b'\n']);
    Some(start + text[start..].windows(2).position(is_blank)?)
}

/// Shows `is_wanted` each byte that is no letter, digit, dot or hyphen, with its place, until it
/// picks one. It may be shown other bytes too.
#[inline]
pub(crate) fn find_mark(
    text: &[u8],
    mut is_wanted: impl FnMut(usize, u8) -> bool,
) -> Option<usize> {
    let mut start = 0;
    while start < text.len() {
        // The last block overlaps the one before it.
        let from = start.min(text.len().saturating_sub(BLOCK));
        let mut bits = match block_at(text, from) {
            Some(block) => (!plain(block)).to_bitmask() >> (start - from),
            None => (1 << text.len()) - 1,
        };
        while bits != 0 {
            let at = start + bits.trailing_zeros() as usize;
            if is_wanted(at, text[at]) {
                return Some(at);
            }
            bits &= bits - 1;
        }
        start += BLOCK;
    }
    None
}

/// Marks the letters, digits, dots and hyphens.
#[inline]
fn plain(block: u8x16) -> u8x16 {
    let lower = block | u8x16::splat(0x20);
    within(lower, b'a', b'z') | within(block, b'0', b'9') | within(block, b'-', b'.')
}

#[inline]
fn within(block: u8x16, first: u8, last: u8) -> u8x16 {
    (block - u8x16::splat(first)).simd_le(u8x16::splat(last - first))
}

#[inline]
fn block_at(text: &[u8], start: usize) -> Option<u8x16> {
    Some(u8x16::from_array(*text.get(start..)?.first_chunk()?))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn text() -> impl Strategy<Value = Vec<u8>> {
        let end = prop::sample::select(&b"\r\n"[..]);
        let byte = prop_oneof![20 => b'a'..=b'z', 1 => any::<u8>(), 1 => b' '..=b'A', 3 => end];
        proptest::collection::vec(byte, 0..70)
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(3000))]

        #[test]
        fn a_search_finds_what_a_plain_loop_finds(text in text(), mark in any::<u8>()) {
            let plainly = |is_wanted: &dyn Fn(u8) -> bool| text.iter().position(|&b| is_wanted(b));
            prop_assert_eq!(find(&text, [mark, b';']), plainly(&|b| b == mark || b == b';'));
            let is_wanted = |b: u8| !b.is_ascii_alphanumeric() && !b".-;=".contains(&b);
            prop_assert_eq!(find_mark(&text, |_, b| is_wanted(b)), plainly(&is_wanted));
            let blank = text.windows(2).position(|pair| pair == b"\n\r" || pair == b"\n\n");
            prop_assert_eq!(find_blank_line(&text), blank);
            let (end, has_comma) = find_line_end(&text).unzip();
            prop_assert_eq!(end, plainly(&|b| b == b'\r' || b == b'\n'));
            prop_assert!(has_comma != Some(false) || !text[..end.unwrap()].contains(&b','));
            prop_assert!(text[..count_letters(&text)].iter().all(|&b| b.is_ascii_alphabetic() || b == b'-'));
            let start = usize::from(mark) % (text.len() + 1);
            let word = text[start..].iter().take_while(|&&b| !is_wanted(b)).count();
            prop_assert_eq!(end_of_word(&text, start, *b";="), (text.len() >= BLOCK).then_some(start + word));
            let places = (0..text.len()).filter(|&at| text[at] == b'e');
            prop_assert!(find_each(&text, b'e').eq(places));
        }
    }
}
