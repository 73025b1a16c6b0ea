//! The user part of the S-CSCF's Record-Route.

use std::fmt;

use sip_core::header::{Headers, RECORD_ROUTE};
use sip_core::{Request, Uri};

use super::SCscf;
use crate::calls::Leg;
use crate::seal::{Seal, Signer};

#[derive(Clone, Copy, Default)]
pub(super) struct Token {
    pub(super) leg: Option<Leg>,
    /// Lets a peer outside the trust domain send along the rest of the route.
    pub(super) outside: Option<Seal>,
}

impl Token {
    pub(super) fn parse(route: Option<Uri<'_>>) -> Self {
        let user = route.and_then(Uri::user).unwrap_or_default();
        if let Some(leg) = Leg::parse(user) {
            return Self { leg: Some(leg), outside: None };
        }
        let (leg, seal) =
            user.split_at_checked(user.len().saturating_sub(Seal::DIGITS)).unwrap_or_default();
        Self { leg: Leg::parse(leg), outside: Seal::parse(seal) }
    }

    /// The seal for the entries of `onward`, in one dialog and on one leg.
    pub(super) fn outside_seal<'a>(
        leg: Option<Leg>,
        headers: &Headers,
        onward: impl Iterator<Item = &'a str>,
        signer: &Signer,
    ) -> Seal {
        let sealing = signer.seal("outside").text(&Self { leg, outside: None }.to_string());
        sealing.text(headers.call_id()).route(onward).finish()
    }
}

/// With its `@`, or nothing.
impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.leg.iter().try_for_each(|leg| leg.fmt(f))?;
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
            let outside = may_leave.then(|| {
                Token::outside_seal(
                    leg,
                    &request.headers,
                    request.headers.values(RECORD_ROUTE),
                    signer,
                )
            });
            self.record_route_with(Token { leg, outside }, &mut request.headers);
        }
    }

    /// In a response, seals our entry `behind` entries from the end for the route beyond it, which
    /// was not known when a server outside the trust domain sent the request back.
    pub(super) fn seal_onward(&self, headers: &mut Headers, behind: usize, signer: &Signer) {
        let mut entries: Vec<_> = headers.values(RECORD_ROUTE).map(str::to_owned).collect();
        if let Some(at) = entries.len().checked_sub(behind) {
            let onward = entries[..at].iter().rev().map(String::as_str);
            let token = Token {
                leg: None,
                outside: Some(Token::outside_seal(None, headers, onward, signer)),
            };
            entries[at] = format!("<sip:{token}{}>", self.record_route);
            headers.set_lines(RECORD_ROUTE, entries);
        }
    }

    fn record_route_with(&self, token: Token, headers: &mut Headers) {
        headers.prepend(RECORD_ROUTE, format_args!("<sip:{token}{}>", self.record_route));
    }
}
