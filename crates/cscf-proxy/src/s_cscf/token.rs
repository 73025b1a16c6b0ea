//! The S-CSCF's entry in Record-Route.

use sip_core::Request;
use sip_core::header::{Headers, RECORD_ROUTE};

use crate::calls::{Leg, Token};
use crate::proxy::Proxy;
use crate::settings::RoleKind;

/// Stays in the dialog that `request` creates, if it does.
pub(super) fn record_route(
    request: &mut Request,
    leg: Option<Leg>,
    may_leave: bool,
    proxy: &Proxy,
) {
    if request.is_record_routed() {
        Token::record_route(&mut request.headers, leg, may_leave, RoleKind::SCscf, proxy);
    }
}

/// In a response, seals our entry `behind` entries from the end for the route beyond it, which was
/// not known when a server outside the trust domain sent the request back.
pub(super) fn seal_onward(headers: &mut Headers, behind: usize, proxy: &Proxy) {
    let entries: Vec<_> = headers.values(RECORD_ROUTE).collect();
    let seal =
        Token::outside_seal(None, headers, entries.into_iter().rev().skip(behind), &proxy.signer);
    Token { leg: None, outside: Some(seal) }.replace_entry(headers, behind, RoleKind::SCscf, proxy);
}
