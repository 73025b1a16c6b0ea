//! The order in which the messages of a batch are taken: kind by kind, so that the processor runs the
//! same code several times in a row.
//!
//! Only what carries on work under way goes ahead: a response, an ACK or a BYE. And none of them passes a
//! message of its own Call-ID.

use std::collections::VecDeque;
use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use sip_core::{Message, Method};

/// Calls share these by a hash. A message may then wait for another call's too, which does no harm.
const CALLS: usize = 1024;

pub(super) struct Cohorts<T> {
    of_kinds: [VecDeque<T>; Kind::Other as usize + 1],
    /// The cohort that each call's last message has joined.
    of_calls: [Kind; CALLS],
    hasher: RandomState,
}

/// In the order in which they are taken.
#[derive(Clone, Copy, Eq, Ord, PartialEq, PartialOrd)]
enum Kind {
    Provisional,
    EndOfInvite,
    OtherResponse,
    Ack,
    Bye,
    Other,
}

impl Kind {
    fn of(message: &Message) -> Self {
        match message {
            Message::Response(response) if !response.status().is_final() => Self::Provisional,
            Message::Response(response) => match response.headers.cseq() {
                Ok(cseq) if cseq.method == Method::INVITE => Self::EndOfInvite,
                // It must keep its place among the NOTIFYs that tell of the same registration.
                Ok(cseq) if cseq.method == Method::REGISTER => Self::Other,
                _ => Self::OtherResponse,
            },
            Message::Request(request) if request.method == Method::ACK => Self::Ack,
            Message::Request(request) if request.method == Method::BYE => Self::Bye,
            Message::Request(_) => Self::Other,
        }
    }
}

impl<T> Default for Cohorts<T> {
    fn default() -> Self {
        let (of_kinds, hasher) = Default::default();
        Self { of_kinds, of_calls: [Kind::Provisional; CALLS], hasher }
    }
}

impl<T> Cohorts<T> {
    pub(super) fn is_empty(&self) -> bool {
        self.of_kinds.iter().all(VecDeque::is_empty)
    }

    /// Adds `item`, which holds a `message` unless that is malformed.
    pub(super) fn push(&mut self, item: T, message: impl FnOnce(&T) -> Option<&Message>) {
        let kind = message(&item).map_or(Kind::Other, |message| {
            let call = self.hasher.hash_one(message.headers().call_id()) as usize % CALLS;
            self.of_calls[call] = self.of_calls[call].max(Kind::of(message));
            self.of_calls[call]
        });
        self.of_kinds[kind as usize].push_back(item);
    }

    /// All in their turn.
    pub(super) fn iter(&self) -> impl Iterator<Item = &T> {
        self.of_kinds.iter().flatten()
    }

    /// The next in turn. With `None`, the batch is over.
    pub(super) fn pop(&mut self) -> Option<T> {
        let next = self.of_kinds.iter_mut().find_map(VecDeque::pop_front);
        if next.is_none() {
            self.of_calls.fill(Kind::Provisional);
        }
        next
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const KINDS: [&str; 9] = [
        "180 INVITE",
        "200 INVITE",
        "200 BYE",
        "ACK",
        "BYE",
        "INVITE",
        "CANCEL",
        "NOTIFY",
        "200 REGISTER",
    ];

    /// The places of `messages`, each a kind and a Call-ID, in the order in which they are taken.
    fn order(cohorts: &mut Cohorts<(usize, Message)>, messages: &[(&str, u8)]) -> Vec<usize> {
        for (place, (kind, call)) in messages.iter().enumerate() {
            let (start, method) = match kind.split_once(' ') {
                Some((status, method)) => (format!("SIP/2.0 {status} Fine"), method),
                None => (format!("{kind} sip:h SIP/2.0"), *kind),
            };
            let text = format!(
                "{start}\r\nVia: SIP/2.0/UDP u;branch=z9hG4bK1\r\nFrom: <sip:a@h>;tag=1\r\n\
                 To: <sip:b@h>\r\nCall-ID: {call}\r\nCSeq: 1 {method}\r\n\r\n"
            );
            cohorts.push((place, Message::parse(text.into()).unwrap()), |own| Some(&own.1));
        }
        std::iter::from_fn(|| cohorts.pop()).map(|own| own.0).collect()
    }

    #[test]
    fn what_is_under_way_goes_ahead_whatever_the_last_batch_held() {
        let mut cohorts = Cohorts::default();
        let slot = |call: u8| cohorts.hasher.hash_one(call.to_string()) as usize % CALLS;
        let other = (1..).find(|&call| slot(call) != slot(0)).unwrap();
        assert_eq!(order(&mut cohorts, &[("INVITE", 0), ("BYE", other)]), [1, 0]);
        assert_eq!(order(&mut cohorts, &[("BYE", other), ("180 INVITE", 0)]), [1, 0]);
    }

    proptest! {
        #[test]
        fn each_is_taken_once_and_a_call_and_all_that_is_new_keep_their_order(
            messages in prop::collection::vec((prop::sample::select(&KINDS[..]), 0..5_u8), 0..24),
        ) {
            let mut taken = order(&mut Cohorts::default(), &messages);
            let keep_order = |is_of_them: &dyn Fn((&str, u8)) -> bool| {
                taken.iter().filter(|&&place| is_of_them(messages[place])).is_sorted()
            };
            prop_assert!((0..5).all(|call| keep_order(&|own| own.1 == call)));
            prop_assert!(keep_order(&|own| KINDS[5..].contains(&own.0)));
            taken.sort();
            prop_assert!(taken.into_iter().eq(0..messages.len()));
        }
    }
}
