//! A request inside a dialog (TS 24.229 §5.4.3.2, §5.4.3.3).

use ims_types::Rejection;
use sip_core::header::ROUTE;
use sip_core::{Method, Request, Response, StatusCode, UriBuf};

use super::SCscf;
use super::calls::{Key, callee_tag};
use super::identity::is_gruu;
use super::token::{Side, Token};
use crate::boundary;
use crate::proxy::{Hop, Next, Outcome};
use crate::settings::RoleKind;

const CLAUSE: &str = "TS 24.229 §5.4.3.3";

impl SCscf {
    /// It follows its Route. From outside the trust domain it needs the seal that our
    /// Record-Route had when the dialog left for there.
    pub(super) async fn follow_dialog(&self, mut request: Box<Request>, hop: &Hop<'_>) -> Outcome {
        let (Token { leg, outside }, signer) = (Token::parse(hop.route), &hop.proxy.signer);
        let is_from_outside = !hop.is_trusted()
            && outside == Some(Token::outside_seal(leg, &request.headers, ROUTE, signer));
        if is_from_outside {
            hop.admit();
            boundary::entering(&mut request.headers);
        } else {
            hop.require_trust()?;
        }
        if !request.headers.contains(ROUTE)
            && hop.proxy.sites.role_of(request.uri.as_uri()) == Some(RoleKind::SCscf)
        {
            if request.method == Method::SUBSCRIBE && leg.is_none() && !is_from_outside {
                return Box::pin(self.refresh(&request, hop)).await;
            }
            return Err(Rejection::new(
                StatusCode::CALL_DOES_NOT_EXIST,
                "RFC 3261 §12.2.2",
                "the S-CSCF is not a party to such a dialog",
            ));
        }

        let (mut refreshed, mut ending) = (None, None);
        if let Some(leg) = leg {
            let (key, sender) =
                (Key::new(leg, &request.headers, signer), leg.sender(&request.headers, signer));
            let gruu = self.calls.follow(key, sender, &request, hop.now())?;
            if sender != leg.side {
                self.translate_gruu(&mut request, gruu, hop).await?;
            }
            if [Method::INVITE, Method::UPDATE].contains(&request.method) {
                self.calls.retarget(key, sender, sender, &request.headers);
                refreshed = Some((key, sender));
            } else if request.method == Method::BYE {
                ending = Some((key, callee_tag(sender, &request.headers).map(str::to_owned)));
            }
        }
        self.record_route(&mut request, leg, outside.is_some() && !is_from_outside, signer);
        let edit = |response: &mut Response| {
            if let Some((key, sender)) = refreshed.filter(|_| response.status().is_success()) {
                self.calls.retarget(
                    key,
                    sender,
                    if sender == Side::Caller { Side::Callee } else { Side::Caller },
                    &response.headers,
                );
            }
            if is_from_outside {
                boundary::leaving(&mut response.headers);
            }
        };
        let outcome = hop.forward(request, Next::RouteAnywhere, edit).await;
        // RFC 3261 §15.1.1: a BYE that is refused for what it says leaves the call up.
        let is_refused = |response: &Response| {
            matches!(response.status().as_u16(), 300..500)
                && !matches!(response.status().as_u16(), 408 | 480 | 481)
        };
        if let Some((key, callee)) = ending
            && !outcome.iter().flatten().any(is_refused)
        {
            self.calls.end(key, callee.as_deref());
        }
        outcome
    }

    /// A request for a served user's GRUU goes to that device's contact. `given` is the GRUU that
    /// the device gave as its target in this call.
    async fn translate_gruu(
        &self,
        request: &mut Request,
        given: Option<UriBuf>,
        hop: &Hop<'_>,
    ) -> Result<(), Rejection> {
        let (target, domain) = (request.uri.as_uri(), &hop.proxy.domain);
        let given = given.as_ref().map(UriBuf::as_uri).filter(|given| is_gruu(*given, domain));
        if given.is_some_and(|given| !is_gruu(target, domain) || !given.is_equivalent(target)) {
            return Err(Rejection::new(
                StatusCode::BAD_REQUEST,
                CLAUSE,
                "the Request-URI is not the GRUU of this dialog",
            ));
        }
        if is_gruu(target, domain) {
            let bindings = self
                .registrar
                .resolve(target, hop.now())
                .await
                .map(|device| device.bindings)
                .unwrap_or_default();
            let gone = || {
                Rejection::new(
                    StatusCode::TEMPORARILY_UNAVAILABLE,
                    CLAUSE,
                    "the device behind the GRUU is not registered",
                )
            };
            request.uri =
                bindings.first().ok_or_else(gone)?.contact.as_uri().without_headers().into();
        }
        Ok(())
    }
}
