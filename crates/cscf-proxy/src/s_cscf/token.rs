//! The user part of the S-CSCF's Record-Route.

use std::fmt;

use registrar::BindingId;
use sip_core::header::{HeaderName, Headers, RECORD_ROUTE};
use sip_core::{Request, Uri};

use super::SCscf;
use crate::seal::{Seal, Signer};

const LEG_DIGITS: usize = 1 + Seal::DIGITS + 8;

#[derive(Clone, Copy, Default)]
pub(super) struct Token {
    pub(super) leg: Option<Leg>,
    /// Lets a peer outside the trust domain send along the rest of the route.
    pub(super) outside: Option<Seal>,
}

/// A dialog's passage through this S-CSCF on behalf of one contact of a served user.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub(super) struct Leg {
    pub(super) binding: BindingId,
    pub(super) side: Side,
    /// A hash of the caller's tag, which tells the direction of each later request.
    caller: u32,
}

/// Which party the served user is.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub(super) enum Side {
    Caller,
    Callee,
}

impl Leg {
    pub(super) fn new(binding: BindingId, side: Side, initial: &Headers, signer: &Signer) -> Self {
        Self { binding, side, caller: sender_of(initial, signer) }
    }

    pub(super) fn first_of(binding: BindingId) -> Self {
        Self { binding, side: Side::Caller, caller: 0 }
    }

    /// Which party has sent a request inside the dialog.
    pub(super) fn sender(self, request: &Headers, signer: &Signer) -> Side {
        if sender_of(request, signer) == self.caller { Side::Caller } else { Side::Callee }
    }
}

fn sender_of(request: &Headers, signer: &Signer) -> u32 {
    signer.seal("tag").text(request.sender_tag().unwrap_or_default()).finish().0 as u32
}

impl Token {
    pub(super) fn parse(route: Option<Uri<'_>>) -> Self {
        let user = route.and_then(Uri::user).unwrap_or_default();
        let (leg, seal) = user.split_at_checked(LEG_DIGITS).unwrap_or(("", user));
        let leg = || {
            let side = if leg.starts_with('o') { Side::Caller } else { Side::Callee };
            let (binding, caller) = leg.get(1..)?.split_at_checked(Seal::DIGITS)?;
            Some(Leg {
                binding: BindingId(Seal::parse(binding)?.0),
                side,
                caller: u32::from_str_radix(caller, 16).ok()?,
            })
        };
        Self { leg: leg(), outside: Seal::parse(seal) }
    }

    /// The seal for the entries of `onward`, in one dialog and on one leg.
    pub(super) fn outside_seal(
        leg: Option<Leg>,
        headers: &Headers,
        onward: HeaderName,
        signer: &Signer,
    ) -> Seal {
        let sealing = signer.seal("outside").text(&Self { leg, outside: None }.to_string());
        sealing.text(headers.call_id()).route(headers.values(onward)).finish()
    }
}

/// With its `@`, or nothing.
impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(Leg { binding, side, caller }) = self.leg {
            write!(
                f,
                "{}{}{caller:08x}",
                if side == Side::Caller { 'o' } else { 't' },
                Seal(binding.0)
            )?;
        }
        self.outside.iter().try_for_each(|seal| seal.fmt(f))?;
        if self.leg.is_some() || self.outside.is_some() { f.write_str("@") } else { Ok(()) }
    }
}

impl SCscf {
    /// Stays in the dialog that `request` creates, if it does.
    pub(super) fn record_route(
        &self,
        request: &mut Request,
        leg: Option<Leg>,
        may_leave: bool,
        signer: &Signer,
    ) {
        if request.is_record_routed() {
            let outside =
                may_leave.then(|| Token::outside_seal(leg, &request.headers, RECORD_ROUTE, signer));
            request.headers.prepend(
                RECORD_ROUTE,
                format_args!("<sip:{}{}>", Token { leg, outside }, self.record_route),
            );
        }
    }
}
