/// The sequence numbers that one inbound association has seen lately (RFC 4303 §3.4.3).
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Window {
    pub(super) highest: u32,
    /// Bit `n` stands for `highest - n`.
    seen: u64,
}

impl Window {
    /// One that has seen every number up to `highest`.
    pub(super) fn past(highest: u32) -> Self {
        Self { highest, seen: u64::MAX }
    }
    pub(super) fn admits(self, sequence: u32) -> bool {
        self.highest
            .checked_sub(sequence)
            .is_none_or(|age| sequence != 0 && age < u64::BITS && self.seen >> age & 1 == 0)
    }

    /// Notes a packet that was admitted and is authentic. Says whether it is the newest.
    pub(super) fn note(&mut self, sequence: u32) -> bool {
        let is_newest = sequence > self.highest;
        if is_newest {
            self.seen = self.seen.unbounded_shl(sequence - self.highest);
            self.highest = sequence;
        }
        self.seen |= 1 << (self.highest - sequence);
        is_newest
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;

    proptest::proptest! {
        #[test]
        fn a_number_is_admitted_once_and_only_within_64_of_the_highest(
            start in proptest::sample::select(&[0, u32::MAX - 200][..]),
            steps in vec(0..=200_u32, 0..300),
        ) {
            let (mut window, mut seen) = (super::Window::default(), std::collections::BTreeSet::from([0_u32]));
            for sequence in steps.into_iter().map(|step| start + step) {
                let is_fresh = seen.last().unwrap().saturating_sub(sequence) < 64 && seen.insert(sequence);
                proptest::prop_assert_eq!(window.admits(sequence), is_fresh);
                if is_fresh {
                    window.note(sequence);
                }
            }
        }
    }
}
