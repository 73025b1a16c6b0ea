//! The user part of the Record-Route of an S-CSCF, an E-CSCF or an IBCF.

use std::fmt;

use sip_core::Uri;
use sip_core::header::{Headers, RECORD_ROUTE, ROUTE};

use super::Leg;
use crate::proxy::Proxy;
use crate::seal::{Seal, Signer};
use crate::settings::RoleKind;

#[derive(Clone, Copy, Default)]
pub(crate) struct Token {
    pub(crate) leg: Option<Leg>,
    /// Lets a peer outside the trust domain send along the rest of the route.
    pub(crate) outside: Option<Seal>,
}

impl Token {
    pub(crate) fn parse(route: Option<Uri<'_>>) -> Self {
        let user = route.and_then(Uri::user).unwrap_or_default();
        if let Some(leg) = Leg::parse(user) {
            return Self { leg: Some(leg), outside: None };
        }
        let (leg, seal) =
            user.split_at_checked(user.len().saturating_sub(Seal::DIGITS)).unwrap_or_default();
        Self { leg: Leg::parse(leg), outside: Seal::parse(seal) }
    }

    /// Keeps `role` in the dialog that a request creates.
    pub(crate) fn record_route(
        headers: &mut Headers,
        leg: Option<Leg>,
        may_leave: bool,
        role: RoleKind,
        proxy: &Proxy,
    ) {
        let outside = may_leave
            .then(|| Self::outside_seal(leg, headers, headers.values(RECORD_ROUTE), &proxy.signer));
        headers.prepend(RECORD_ROUTE, Self { leg, outside }.entry(role, proxy));
    }

    /// In a response, takes the place of the entry that is `behind` entries from the end.
    pub(crate) fn replace_entry(
        self,
        headers: &mut Headers,
        behind: usize,
        role: RoleKind,
        proxy: &Proxy,
    ) {
        let mut entries: Vec<_> = headers.values(RECORD_ROUTE).map(str::to_owned).collect();
        if let Some(own) = entries.len().checked_sub(behind).and_then(|at| entries.get_mut(at)) {
            *own = self.entry(role, proxy).to_string();
            headers.set_lines(RECORD_ROUTE, entries);
        }
    }

    fn entry(self, role: RoleKind, proxy: &Proxy) -> impl fmt::Display {
        fmt::from_fn(move |f| {
            f.write_str("<sip:")?;
            fmt::Display::fmt(&self, f)?;
            f.write_str(proxy.sites.record_route(role))?;
            f.write_str(">")
        })
    }

    /// Whether its seal is that of the rest of a request's Route.
    pub(crate) fn admits(self, headers: &Headers, signer: &Signer) -> bool {
        self.outside.is_some_and(|seal| {
            seal == Self::outside_seal(self.leg, headers, headers.values(ROUTE), signer)
        })
    }

    /// The seal for the entries of `onward`, in one dialog and on one leg.
    pub(crate) fn outside_seal<'a>(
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
