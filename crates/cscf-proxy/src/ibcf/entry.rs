//! The IBCF as an entry point (TS 24.229 §5.10.3): what a request from outside may do.

use ims_types::{PublicUserIdentity, Rejection};
use sip_core::header::ROUTE;
use sip_core::{Host, Method, Request, Scheme, StatusCode, Uri};

use super::crossing::{Crossing, Pass};
use super::partner::Partner;
use super::screening;
use crate::calls::Token;
use crate::proxy::{Hop, Hunt, Next, Outcome};
use crate::settings::RoleKind;
use crate::{boundary, emergency};

/// Where an initial request goes from here.
enum Way {
    /// Along a Route that we have sealed.
    Route,
    Home,
    Emergency,
    Transit,
}

fn forbidden(reason: &'static str) -> Rejection {
    Rejection::new(StatusCode::FORBIDDEN, "TS 24.229 §5.10.3", reason)
}

pub(super) fn stranger() -> Rejection {
    forbidden("the source is no `[[ibcf.peer]]`").telling("not a peer of this network")
}

impl Crossing<'_> {
    pub(super) async fn take(mut self, mut request: Box<Request>, token: Token) -> Outcome {
        let (ibcf, hop) = (&self.hop.routes().ibcf, self.hop);
        if request.method != Method::REGISTER && request.is_in_dialog() {
            return self.take_subsequent(request, token).await;
        }
        let partner =
            self.partner.filter(|_| request.method != Method::ACK).ok_or_else(stranger)?;
        let way = self.way(&mut request, token, partner).await?;
        self.is_transit = matches!(way, Way::Transit);
        let place = match way {
            Way::Emergency => None,
            _ => partner.admit(&request.method, false, hop.now())?,
        };
        hop.admit();
        self.screen(&mut request);
        let is_register = request.method == Method::REGISTER;
        let (home, e_cscfs) = (
            if is_register { Hunt::for_registration(&ibcf.home) } else { Hunt::of(&ibcf.home) },
            Hunt::of(&ibcf.e_cscfs),
        );
        let next = match way {
            Way::Route => Next::RouteInside,
            Way::Home if is_register => Next::Hunt(&home),
            Way::Home => Next::Via(&home),
            Way::Emergency => {
                emergency::mark(&mut request.headers);
                Next::Via(&e_cscfs)
            }
            Way::Transit => {
                let at = ibcf
                    .partners
                    .iter()
                    .position(|own| std::ptr::eq(&**own, partner))
                    .unwrap_or_default();
                let own = hop.proxy.sites.record_route(RoleKind::Ibcf);
                request.headers.set(ROUTE, format_args!("<sip:{own};{}={at}>", super::TRANSIT));
                Next::Route
            }
        };
        let outcome = self.enter(request, None, place, next).await;
        if is_register { home.concluded(outcome, "TS 24.229 §5.10.3.1") } else { outcome }
    }

    /// §5.10.3.3.
    async fn take_subsequent(&self, mut request: Box<Request>, token: Token) -> Outcome {
        // A stranger that we called may have been made a peer since. And a peer that does not
        // record-route leaves the dialog to a party of its own.
        let source = Host::Ip(self.flow.remote.ip());
        let is_party = || {
            token
                .leg
                .is_some_and(|leg| self.ibcf.calls.has_party_at(leg, source, &request, self.hop))
        };
        let any_peer = self.partner.or_else(|| {
            self.hop.routes().ibcf.partners.first().map(|own| &**own).filter(|_| is_party())
        });
        let admits = |partner| {
            Crossing { partner, ..*self }.admits(Pass::Dialog(token.leg), token, &request.headers)
        };
        if ![any_peer, None].into_iter().any(admits) {
            return Err(self.partner.map_or_else(stranger, |_| {
                forbidden("the Route is not that of a dialog with this Call-ID")
            }));
        }
        self.ibcf.hiding.reveal(&mut request)?;
        self.hop.admit();
        self.screen(&mut request);
        self.enter(request, token.leg, None, Next::RouteInside).await
    }

    /// §5.10.3.1 and §5.10.3.2.
    async fn way(
        &self,
        request: &mut Request,
        token: Token,
        partner: &Partner,
    ) -> Result<Way, Rejection> {
        let (ibcf, proxy, is_trusted) = (self.ibcf, self.hop.proxy, partner.settings.trusted);
        if request.method == Method::REGISTER {
            request.headers.remove(ROUTE);
            return is_trusted.then_some(Way::Home).ok_or_else(|| {
                forbidden("users can roam only in the network of a peer that is `trusted`")
            });
        }
        let top = request.headers.first_address(ROUTE)?.map(|own| own.uri);
        let is_originating =
            self.hop.route.into_iter().chain(top).any(|own| own.params().contains("orig"));
        if is_originating && !is_trusted {
            return Err(forbidden("only a peer that is `trusted` may act for a user"));
        }
        // A peer may name us by the domain, as it would an outbound proxy.
        if top.is_some_and(|own| own.user().is_none() && proxy.domain.is_host_of(own)) {
            request.headers.pop_first(ROUTE);
        }
        if request.headers.contains(ROUTE) {
            if !is_trusted
                || ![Pass::Path, Pass::ServiceRoute]
                    .into_iter()
                    .any(|pass| self.admits(pass, token, &request.headers))
            {
                return Err(forbidden(
                    "the Route is no Path or Service-Route that this border has given out",
                ));
            }
            return ibcf.hiding.reveal(request).map(|()| Way::Route);
        }
        if let Some(entry_point) = self.hop.routes().ibcf.home.first().filter(|_| is_originating) {
            partner.settings.transit.then_some(()).ok_or_else(|| {
                forbidden(
                    "without `transit`, a peer may act for a user only along their Service-Route",
                )
            })?;
            request.headers.set(ROUTE, format_args!("<{entry_point};lr;orig>"));
            return Ok(Way::Route);
        }

        let target = request.uri.as_uri();
        if target.scheme() == Scheme::Urn {
            let is_served = is_trusted
                && !self.hop.routes().ibcf.e_cscfs.is_empty()
                && proxy.emergency.service_of(target).is_some();
            return is_served.then_some(Way::Emergency).ok_or_else(|| {
                forbidden(
                    "only a `trusted` peer's emergency calls are taken, and only with an E-CSCF",
                )
            });
        }
        // A gateway knows us by our address.
        if let Some(user) = target.user().filter(|_| is_our_address(target, self.hop)) {
            request.uri = format!(
                "sip:{user}@{}{}",
                proxy.domain,
                target.params().without(&["transport", "maddr", "role"])
            )
            .parse()?;
        }
        let is_for_home = request.uri.as_uri().scheme() == Scheme::Tel
            || proxy.domain.is_host_of(request.uri.as_uri());
        if !partner.settings.transit {
            return is_for_home.then_some(Way::Home).ok_or_else(|| {
                forbidden("the request is for a third network, and the peer has no `transit`")
            });
        }
        proxy.numbers.normalise(&mut request.uri, &proxy.domain).await;
        Ok(match PublicUserIdentity::of(request.uri.as_uri()).filter(PublicUserIdentity::is_tel) {
            Some(number) if !proxy.numbers.is_known(&number).await => Way::Transit,
            _ if is_for_home => Way::Home,
            _ => Way::Transit,
        })
    }

    fn screen(&self, request: &mut Request) {
        screening::entering(&mut request.headers, self.partner);
        if !screening::is_trusted(self.partner) {
            boundary::strip_target(request);
        }
    }
}

fn is_our_address(target: Uri<'_>, hop: &Hop<'_>) -> bool {
    let sites = &hop.proxy.sites;
    sites.role_of(target) == Some(RoleKind::Ibcf)
        || target.port().is_none()
            && matches!(target.host(), Some(Host::Ip(ip)) if sites.has_ip(ip))
}
