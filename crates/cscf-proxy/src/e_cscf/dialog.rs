//! A request inside an emergency call. Its caller may be anyone, so it reaches only the PSAP.

use ims_types::Rejection;
use ims_types::header::{P_CHARGING_FUNCTION_ADDRESSES, P_CHARGING_VECTOR};
use sip_core::header::{CONTACT, Headers};
use sip_core::{Request, Response, StatusCode, Uri};
use sip_net::Destination;

use super::{CLAUSE, ECscf};
use crate::boundary;
use crate::calls::{Leg, Side, Token};
use crate::proxy::{Hop, Next, Outcome, Proxy};
use crate::seal::Seal;
use crate::settings::RoleKind;

impl ECscf {
    pub(super) async fn follow_dialog(&self, mut request: Box<Request>, hop: &Hop<'_>) -> Outcome {
        let (token, proxy) = (Token::parse(hop.route), hop.proxy);
        let is_from_psap = token.admits(&request.headers, &proxy.signer);
        if is_from_psap {
            hop.admit();
            boundary::entering(&mut request.headers);
        } else {
            hop.require_trust()?;
        }
        let target = request.uri.as_uri();
        let has_moved_there = |(leg, host)| {
            !target.params().contains("maddr") && self.calls.has_party_at(leg, host, &request, hop)
        };
        let is_on_course = is_from_psap
            || token.leg.zip(target.host()).is_some_and(has_moved_there)
            || token.outside == Some(target_seal(target, &request.headers, proxy))
            || Destination::literal(target)
                .is_some_and(|own| hop.routes().e_cscf.is_psap(own.address));
        let astray = || {
            Rejection::new(
                StatusCode::FORBIDDEN,
                CLAUSE,
                "the request is not for a party of an emergency call",
            )
        };
        let leg = token.leg.filter(|_| is_on_course).ok_or_else(astray)?;
        leg.allows(&request.method)?;

        let passage = self.calls.follow(leg, &mut request, hop)?;
        if passage.sender == Side::Caller {
            request.headers.remove_all(&[P_CHARGING_VECTOR, P_CHARGING_FUNCTION_ADDRESSES]);
            self.withhold(&mut request);
        }
        let edit = |response: &mut Response| {
            if is_from_psap {
                response.headers.remove_all(&[P_CHARGING_VECTOR, P_CHARGING_FUNCTION_ADDRESSES]);
            } else {
                boundary::entering(&mut response.headers);
            }
            passage.note(response, hop);
        };
        let outcome = hop.forward(request, Next::Route, edit).await;
        passage.conclude(&outcome, hop);
        outcome
    }
}

/// In a response, makes our entry good for the PSAP's Contact.
pub(super) fn seal_target(headers: &mut Headers, leg: Leg, behind: usize, proxy: &Proxy) {
    if let Ok(Some(contact)) = headers.first_address(CONTACT) {
        let token =
            Token { leg: Some(leg), outside: Some(target_seal(contact.uri, headers, proxy)) };
        token.replace_entry(headers, behind, RoleKind::ECscf, proxy);
    }
}

fn target_seal(target: Uri<'_>, headers: &Headers, proxy: &Proxy) -> Seal {
    let host =
        target.params().get("maddr").map(Into::into).or(target.host().map(|host| host.to_string()));
    let sealing = proxy.signer.seal("target").text(headers.call_id());
    sealing
        .text(&host.unwrap_or_default().to_ascii_lowercase())
        .number(target.port().unwrap_or(0).into())
        .finish()
}
