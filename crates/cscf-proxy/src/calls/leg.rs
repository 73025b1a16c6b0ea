use std::fmt::{self, Write};
use std::str::FromStr;

use ims_types::Rejection;
use sip_core::header::Headers;
use sip_core::{Method, Request, StatusCode};

use super::Calls;
use crate::digits::Hex;
use crate::privacy::Veil;
use crate::seal::{Seal, Signer};

/// A dialog's passage through a role. It is short enough to stand in Record-Route.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub(crate) struct Leg {
    /// The binding or flow of the served user's device. Without one, a random number.
    pub(crate) owner: u64,
    pub(crate) has_device: bool,
    /// Which party the served user is.
    pub(crate) side: Side,
    /// A hash of the caller's tag, which tells the direction of each later request.
    caller: u32,
    /// The run of the node that tracks it, if it is a call's.
    pub(super) run: Option<u32>,
    /// What is hidden of the caller past it.
    pub(crate) veil: Veil,
}

/// A party to a dialog.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub(crate) enum Side {
    Caller,
    Callee,
}

/// Names a call at one node. It is written as letters and digits.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct CallKey {
    /// First, so that the tables of calls are in the order of their keys.
    pub(super) leg: Leg,
    call_id: Seal,
}

const OPEN: Veil = Veil { user: false, header: false };
const LETTERS: [(char, Side, bool, Veil); 7] = [
    ('o', Side::Caller, true, OPEN),
    ('t', Side::Callee, true, OPEN),
    ('a', Side::Caller, false, OPEN),
    ('b', Side::Callee, false, OPEN),
    ('u', Side::Caller, false, Veil { user: true, header: false }),
    ('h', Side::Caller, false, Veil { user: false, header: true }),
    ('v', Side::Caller, false, Veil { user: true, header: true }),
];

impl Calls {
    /// The leg that an initial request begins, for a device or for none.
    pub(crate) fn leg(
        &self,
        device: Option<u64>,
        side: Side,
        request: &Request,
        signer: &Signer,
    ) -> Leg {
        let leg = Leg::new(
            device.unwrap_or_else(rand::random),
            side,
            request.headers.sender_tag(),
            signer,
        );
        Leg {
            has_device: device.is_some(),
            run: (request.method == Method::INVITE).then_some(self.run),
            ..leg
        }
    }
}

impl Leg {
    /// One that can be made again from any request of its dialog.
    pub(crate) fn new(owner: u64, side: Side, caller_tag: Option<&str>, signer: &Signer) -> Self {
        Self {
            owner,
            has_device: true,
            side,
            caller: hash(caller_tag, signer),
            run: None,
            veil: OPEN,
        }
    }

    /// Which party has sent a request inside the dialog. `None` if neither tag is the caller's.
    pub(crate) fn sender(self, request: &Headers, signer: &Signer) -> Option<Side> {
        let tags = [(Side::Caller, request.sender_tag()), (Side::Callee, request.recipient_tag())];
        tags.into_iter().find(|&(_, tag)| hash(tag, signer) == self.caller).map(|(side, _)| side)
    }

    /// Refuses a call that would begin inside another dialog, unrecorded.
    pub(crate) fn allows(self, method: &Method) -> Result<(), Rejection> {
        let reason = "a call cannot begin inside the dialog of a subscription";
        (*method != Method::INVITE || self.is_of_call())
            .then_some(())
            .ok_or_else(|| Rejection::new(StatusCode::FORBIDDEN, "RFC 6665 §4.5.2", reason))
    }

    pub(super) fn is_of_call(self) -> bool {
        self.run.is_some()
    }

    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (_, side, has_device, veil) =
            LETTERS.into_iter().find(|&(letter, ..)| text.starts_with(letter))?;
        let (owner, rest) = text[1..].split_at_checked(Seal::DIGITS)?;
        let (caller, run) = rest.split_at_checked(8)?;
        let number = |digits| Hex::read::<8>(digits).map(|own| own as u32);
        let run = if run.is_empty() { None } else { Some(number(run)?) };
        Some(Self {
            owner: Seal::parse(owner)?.0,
            has_device,
            side,
            caller: number(caller)?,
            run,
            veil,
        })
    }
}

fn hash(tag: Option<&str>, signer: &Signer) -> u32 {
    signer.seal("tag").text(tag.unwrap_or_default()).finish().0 as u32
}

impl Side {
    pub(crate) fn other(self) -> Self {
        if self == Self::Caller { Self::Callee } else { Self::Caller }
    }

    /// The callee's tag in a request that this party has sent, or in its response.
    pub(super) fn callee_tag(self, headers: &Headers) -> Option<&str> {
        if self == Self::Caller { headers.recipient_tag() } else { headers.sender_tag() }
    }
}

impl CallKey {
    pub(super) fn new(leg: Leg, headers: &Headers, signer: &Signer) -> Self {
        Self { leg, call_id: signer.seal("call").text(headers.call_id()).finish() }
    }
}

impl fmt::Display for Leg {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let own = LETTERS.into_iter().find(|&(_, side, has_device, veil)| {
            (side, has_device, veil) == (self.side, self.has_device, self.veil)
        });
        f.write_char(own.ok_or(fmt::Error)?.0)?;
        Seal(self.owner).fmt(f)?;
        let rest = Seal(u64::from(self.caller) << 32 | u64::from(self.run.unwrap_or(0))).digits();
        f.write_str(&rest.as_str()[..if self.run.is_some() { 16 } else { 8 }])
    }
}

impl fmt::Display for CallKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.call_id.fmt(f).and_then(|()| self.leg.fmt(f))
    }
}

impl FromStr for CallKey {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, &'static str> {
        let read =
            |(call_id, leg)| Some(Self { call_id: Seal::parse(call_id)?, leg: Leg::parse(leg)? });
        text.split_at_checked(Seal::DIGITS).and_then(read).ok_or("that is not the id of a call")
    }
}
