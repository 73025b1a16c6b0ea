//! The order in which the messages of a batch are taken: kind by kind, so that the processor runs the
//! same code several times in a row, and first what a caller waits for in silence.
//!
//! What carries on work under way may pass anything: a response, a PRACK, an UPDATE, an ACK or a BYE. An
//! INVITE passes only such, and none that ends a call, since it may need that one's line. No message
//! passes one of its own Call-ID.

use std::collections::VecDeque;
use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use sip_core::{Message, Method};

/// Calls share these by a hash. A message may then wait for another call's too, which does no harm.
const CALLS: usize = 1024;
/// So many take about as long as the setting up of a call.
const FEW: usize = 4;

pub(super) struct Cohorts<T> {
    of_kinds: [VecDeque<T>; Kind::Other as usize + 1],
    /// The cohort that each call's last message has joined.
    of_calls: [Kind; CALLS],
    /// The latest cohort that holds what an INVITE may not pass.
    barrier: Kind,
    /// That of the last INVITE, until a helping has it.
    of_invite: Option<Kind>,
    hasher: RandomState,
}

/// In the order in which they are taken.
#[derive(Clone, Copy, Eq, Ord, PartialEq, PartialOrd)]
enum Kind {
    /// What stands between an INVITE and the ringing.
    Progress,
    Bye,
    /// The response to a BYE, or the failure of an INVITE.
    End,
    Invite,
    Answer,
    OtherResponse,
    Ack,
    Other,
}

impl Kind {
    fn of(message: &Message) -> Self {
        match message {
            Message::Request(request) => match request.method.as_str() {
                "INVITE" => Self::Invite,
                "PRACK" | "UPDATE" => Self::Progress,
                "ACK" => Self::Ack,
                "BYE" => Self::Bye,
                _ => Self::Other,
            },
            Message::Response(response) if !response.status().is_final() => Self::Progress,
            Message::Response(response) => {
                let method = response.headers.cseq().map(|cseq| cseq.method);
                match method.as_ref().map_or("", Method::as_str) {
                    "INVITE" if response.status().is_success() => Self::Answer,
                    "INVITE" | "BYE" => Self::End,
                    "PRACK" | "UPDATE" => Self::Progress,
                    // It must keep its place among the NOTIFYs that tell of the same registration.
                    "REGISTER" => Self::Other,
                    _ => Self::OtherResponse,
                }
            }
        }
    }
}

impl<T> Default for Cohorts<T> {
    fn default() -> Self {
        let (of_kinds, of_invite, hasher) = Default::default();
        Self {
            of_kinds,
            of_calls: [Kind::Progress; CALLS],
            barrier: Kind::Progress,
            of_invite,
            hasher,
        }
    }
}

impl<T> Cohorts<T> {
    pub(super) fn is_empty(&self) -> bool {
        self.of_kinds.iter().all(VecDeque::is_empty)
    }

    /// Adds `item`, which holds a `message` unless that is malformed.
    pub(super) fn push(&mut self, item: T, message: impl FnOnce(&T) -> Option<&Message>) {
        if self.is_empty() {
            self.of_calls.fill(Kind::Progress);
            (self.barrier, self.of_invite) = (Kind::Progress, None);
        }
        let cohort = message(&item).map_or(Kind::Other, |message| self.place(message));
        self.of_kinds[cohort as usize].push_back(item);
    }

    /// All in their turn.
    pub(super) fn iter(&self) -> impl Iterator<Item = &T> {
        self.of_kinds.iter().flatten()
    }

    /// The next in turn.
    pub(super) fn pop(&mut self) -> Option<T> {
        self.of_kinds.iter_mut().find_map(VecDeque::pop_front)
    }

    /// How many of the next are to be taken before the socket is looked at again: the progress of calls,
    /// else all up to the last INVITE, else a few. Other new requests stay together, to share a write.
    pub(super) fn next_helping(&mut self) -> usize {
        let up_to = |last: Kind| self.of_kinds[..=last as usize].iter().map(VecDeque::len).sum();
        if let progress @ 1.. = up_to(Kind::Progress) {
            return progress;
        }
        match self.of_invite.take() {
            Some(cohort) => up_to(cohort),
            None if up_to(Kind::Ack) > FEW => FEW,
            None => up_to(Kind::Other),
        }
    }

    fn place(&mut self, message: &Message) -> Kind {
        let call = self.hasher.hash_one(message.headers().call_id()) as usize % CALLS;
        let kind = Kind::of(message);
        let mut cohort = kind.max(self.of_calls[call]);
        if kind == Kind::Invite {
            cohort = cohort.max(self.barrier);
            self.of_invite = Some(cohort);
        }
        if matches!(kind, Kind::Bye | Kind::End | Kind::Invite | Kind::Other) {
            self.barrier = self.barrier.max(cohort);
        }
        self.of_calls[call] = cohort;
        cohort
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const UNDER_WAY: [&str; 6] =
        ["180 INVITE", "PRACK", "200 UPDATE", "200 INVITE", "200 NOTIFY", "ACK"];
    const ENDS: [&str; 3] = ["BYE", "200 BYE", "486 INVITE"];
    const NEW: [&str; 4] = ["INVITE", "CANCEL", "NOTIFY", "200 REGISTER"];

    type Numbered = Cohorts<(usize, Message)>;

    /// `call` is its Call-ID.
    fn push(cohorts: &mut Numbered, number: usize, (kind, call): (&str, u8)) {
        let (start, method) = match kind.split_once(' ') {
            Some((status, method)) => (format!("SIP/2.0 {status} Fine"), method),
            None => (format!("{kind} sip:h SIP/2.0"), kind),
        };
        let text = format!(
            "{start}\r\nVia: SIP/2.0/UDP u;branch=z9hG4bK1\r\nFrom: <sip:a@h>;tag=1\r\n\
             To: <sip:b@h>\r\nCall-ID: {call}\r\nCSeq: 1 {method}\r\n\r\n"
        );
        cohorts.push((number, Message::parse(text.into()).unwrap()), |own| Some(&own.1));
    }

    fn take_helping(cohorts: &mut Numbered) -> Vec<usize> {
        (0..cohorts.next_helping()).map(|_| cohorts.pop().unwrap().0).collect()
    }

    /// The places of `messages` in each helping. Their calls are given Call-IDs that share no hash.
    fn helpings(cohorts: &mut Numbered, messages: &[(&str, usize)]) -> Vec<Vec<usize>> {
        let mut calls = Vec::from_iter(0..=u8::MAX);
        let slot = |call: &u8| cohorts.hasher.hash_one(call.to_string()) as usize % CALLS;
        calls.sort_by_key(slot);
        calls.dedup_by_key(|call| slot(call));
        for (place, &(kind, call)) in messages.iter().enumerate() {
            push(cohorts, place, (kind, calls[call]));
        }
        std::iter::from_fn(|| Some(take_helping(cohorts)).filter(|own| !own.is_empty())).collect()
    }

    #[test]
    fn what_is_under_way_goes_ahead_whatever_the_last_batch_held() {
        let cohorts = &mut Cohorts::default();
        assert_eq!(helpings(cohorts, &[("NOTIFY", 0), ("BYE", 1)]), [[1, 0]]);
        assert_eq!(helpings(cohorts, &[("BYE", 1), ("180 INVITE", 0)]), [[1], [0]]);
        assert_eq!(helpings(cohorts, &[("ACK", 0), ("INVITE", 1)]), [[1], [0]]);
    }

    #[test]
    fn calls_are_set_up_first_and_the_rest_follows_a_few_at_a_time() {
        let mut messages = Vec::from_iter((0..6).map(|call| ("200 INVITE", call)));
        messages.extend([("INVITE", 6), ("NOTIFY", 7), ("PRACK", 8), ("BYE", 9)]);
        let expected = [&[8][..], &[9, 6], &[0, 1, 2, 3], &[4, 5, 7]];
        assert_eq!(helpings(&mut Cohorts::default(), &messages), expected);
    }

    #[test]
    fn an_invite_stays_behind_a_bye_that_has_to_wait() {
        let messages = [("ACK", 0), ("BYE", 0), ("INVITE", 1), ("NOTIFY", 2)];
        assert_eq!(helpings(&mut Cohorts::default(), &messages), [&[0, 1, 2][..], &[3]]);
    }

    proptest! {
        #[test]
        fn each_is_taken_once_and_passes_only_what_it_may(
            messages in prop::collection::vec((prop::sample::select([&UNDER_WAY[..], &ENDS, &NEW].concat()), 0..5_u8), 0..24),
            rounds in prop::collection::vec(0..24_usize, 0..4),
        ) {
            let (mut cohorts, mut taken) = (Cohorts::default(), Vec::new());
            for (place, &message) in messages.iter().enumerate() {
                push(&mut cohorts, place, message);
                if rounds.contains(&place) {
                    taken.extend(take_helping(&mut cohorts));
                }
            }
            taken.extend(std::iter::from_fn(|| cohorts.pop()).map(|own| own.0));
            for (turn, &place) in taken.iter().enumerate() {
                for &passed in taken[turn..].iter().filter(|&&other| other < place) {
                    let ((kind, call), (other_kind, other_call)) = (messages[place], messages[passed]);
                    prop_assert_ne!(call, other_call);
                    prop_assert!(!NEW.contains(&kind) || kind == "INVITE" && UNDER_WAY.contains(&other_kind));
                }
            }
            taken.sort();
            prop_assert!(taken.into_iter().eq(0..messages.len()));
        }
    }
}
