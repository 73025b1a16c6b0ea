//! A request inside a dialog (TS 24.229 §5.4.3.2, §5.4.3.3).

use ims_types::Rejection;

use sip_core::{Method, Request, Response, StatusCode, UriBuf};

use super::identity::is_gruu;
use super::{SCscf, token};
use crate::boundary;
use crate::calls::Token;
use crate::proxy::{Hop, Next, Outcome};

const CLAUSE: &str = "TS 24.229 §5.4.3.3";

impl SCscf {
    /// It follows its Route. From outside the trust domain it needs the seal that our
    /// Record-Route had when the dialog left for there.
    pub(super) async fn follow_dialog(&self, mut request: Box<Request>, hop: &Hop<'_>) -> Outcome {
        let own @ Token { leg, outside } = Token::parse(hop.route);
        let is_from_outside = !hop.is_trusted() && own.admits(&request.headers, &hop.proxy.signer);
        if is_from_outside {
            hop.admit();
            boundary::entering(&mut request.headers);
        } else {
            hop.require_trust()?;
        }
        if leg.is_none() && self.is_addressed(&request, hop) {
            if request.method == Method::SUBSCRIBE && !is_from_outside {
                return Box::pin(self.refresh(&request, hop)).await;
            }
            return Box::pin(self.answer(&request, hop)).await;
        }

        leg.iter().try_for_each(|leg| leg.allows(&request.method))?;
        let mut passage = leg.map(|leg| self.calls.follow(leg, &mut request, hop)).transpose()?;
        if let (Some(leg), Some(passage)) = (leg, &mut passage)
            && leg.has_device
            && passage.sender != leg.side
        {
            self.translate_gruu(&mut request, passage.gruu.take(), hop).await?;
        }
        token::record_route(&mut request, leg, outside.is_some() && !is_from_outside, hop.proxy);
        let edit = |response: &mut Response| {
            passage.iter().for_each(|passage| passage.note(response, hop));
            if is_from_outside {
                boundary::response_leaving(response);
            }
        };
        let outcome = hop.forward(request, Next::RouteAnywhere, edit).await;
        passage.iter().for_each(|passage| passage.conclude(&outcome, hop));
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
