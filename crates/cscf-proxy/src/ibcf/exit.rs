//! The IBCF as an exit point (TS 24.229 §5.10.2): tries each way out in turn.

use ims_types::Rejection;
use sip_core::header::ROUTE;
use sip_core::{Method, Protocol, Request, StatusCode};

use super::breakout::Way;
use super::crossing::Crossing;
use super::partner::{Likeness, Partner};
use super::{Ibcf, TRANSIT};
use crate::calls::Token;
use crate::emergency;
use crate::proxy::{
    Hop, Hunt, Next, Outcome, PATIENCE, Target, Vigil, route_strictly, without_503,
};

const CLAUSE: &str = "TS 24.229 §5.10.2";

/// What decides whether a request may leave for a server.
#[derive(Clone, Copy)]
struct Terms {
    /// Whether that may be a host that is no peer.
    is_free: bool,
    /// Whether a Route or a dialog names it, so that any port of a peer is that peer.
    is_routed: bool,
    is_transit: bool,
}

impl Ibcf {
    pub(super) async fn send_out(
        &self,
        mut request: Box<Request>,
        token: Token,
        hop: &Hop<'_>,
    ) -> Outcome {
        hop.admit();
        let peering = &hop.routes().ibcf;
        let source = hop.route.and_then(|own| {
            peering.partners.get(own.params().get(TRANSIT)?.parse::<usize>().ok()?)
        });
        let is_routed = request.headers.contains(ROUTE) || request.is_in_dialog();
        let ways = match request.headers.first_address(ROUTE)? {
            Some(next) if !next.uri.params().contains("lr") => {
                route_strictly(&mut request)?;
                vec![Way::direct(request.uri.clone())]
            }
            Some(next) => {
                vec![Way::Out { target: request.uri.clone(), next: next.uri.into(), partner: None }]
            }
            None if request.is_in_dialog() => vec![Way::direct(request.uri.clone())],
            None => peering.ways(&request, source.map(|own| &**own), hop).await?,
        };
        let hunt = if request.method == Method::REGISTER {
            Hunt::for_registration(&peering.home)
        } else {
            Hunt {
                goes_on: |status| matches!(status.as_u16(), 408 | 500 | 502 | 504),
                ..Hunt::of(&peering.home)
            }
        };
        let is_register = request.method == Method::REGISTER;
        let is_free =
            !peering.peers_only || request.is_in_dialog() || emergency::is_marked(&request.headers);
        let terms = Terms { is_free, is_routed, is_transit: source.is_some() };
        let outcome = self.try_each(request, &ways, token, terms, &hunt, hop).await;
        if is_register { hunt.concluded(outcome, CLAUSE) } else { without_503(outcome) }
    }

    async fn try_each(
        &self,
        mut request: Box<Request>,
        ways: &[Way<'_>],
        token: Token,
        terms: Terms,
        hunt: &Hunt<'_>,
        hop: &Hop<'_>,
    ) -> Outcome {
        let mut last = Err(Rejection::new(
            StatusCode::NOT_FOUND,
            "TS 24.229 §5.6.2",
            "no peer leads to the number or the domain",
        )
        .because(&request.uri));
        for (left, way) in (0..ways.len()).rev().zip(ways) {
            let (next, chosen) = match way {
                Way::Home(target) => {
                    request.uri = target.clone();
                    return hop.forward(request, Next::Hunt(hunt), |_| {}).await;
                }
                Way::Out { target, next, partner } => {
                    request.uri = target.clone();
                    (next, *partner)
                }
            };
            let servers = match hop.locate(next.as_uri()).await {
                Ok(servers) => servers,
                Err(rejection) => {
                    last = Err(rejection);
                    continue;
                }
            };
            for (more, server) in (0..servers.len()).rev().zip(&servers) {
                let (vigil, patience) = (
                    Vigil::default(),
                    (left + more > 0).then_some(PATIENCE).or(hunt.last_patience),
                );
                let watched = &vigil.over(hop);
                let crossing = match self.crossing(server, chosen, terms, watched) {
                    Ok(crossing) => crossing,
                    Err(rejection) => {
                        last = Err(rejection);
                        continue;
                    }
                };
                last = crossing.send(request.clone(), token, Next::Target(server, patience)).await;
                let goes_on = match &last {
                    Ok(response) => response.as_ref().is_some_and(|own| {
                        own.status() == StatusCode::SERVICE_UNAVAILABLE
                            || (hunt.goes_on)(own.status())
                    }),
                    Err(_) => !vigil.is_heard(),
                };
                if !goes_on || hop.is_cancelled() {
                    return last;
                }
            }
        }
        last
    }

    fn crossing<'a>(
        &'a self,
        server: &Target,
        chosen: Option<&'a Partner>,
        Terms { is_free, is_routed, is_transit }: Terms,
        hop: &'a Hop<'a>,
    ) -> Result<Crossing<'a>, Rejection> {
        let forbidden = |reason| Rejection::new(StatusCode::FORBIDDEN, CLAUSE, reason);
        let Target::Peer(peer) = server else {
            return Err(forbidden("the next hop is not outside this node"));
        };
        let likeness = |own: &Partner| {
            let is_safe = !own.settings.uri.needs_tls() || peer.flow.protocol == Protocol::Tls;
            own.is_at(peer.flow.remote)
                .filter(|&like| is_safe && !is_transit && (is_routed || like == Likeness::Exact))
        };
        let partner = chosen.or_else(|| Some(hop.routes().ibcf.partner_by(likeness)?.0));
        if partner.is_none() {
            (is_free && !is_transit)
                .then_some(())
                .ok_or_else(|| forbidden("the next hop is no `[[ibcf.peer]]`"))?;
            hop.may_reach(peer)?;
        }
        Ok(Crossing { ibcf: self, hop, partner, flow: peer.flow, is_transit })
    }
}

impl Crossing<'_> {
    async fn send(&self, request: Box<Request>, token: Token, next: Next<'_>) -> Outcome {
        if request.is_in_dialog() {
            if token.leg.is_some_and(|leg| !self.suits(leg)) {
                return Err(Rejection::new(
                    StatusCode::FORBIDDEN,
                    CLAUSE,
                    "the next hop is not the peer of this dialog",
                ));
            }
            return self.leave(request, token.leg, None, next).await;
        }
        let limited = self.partner.filter(|_| !emergency::is_marked(&request.headers));
        let place =
            limited.map(|own| own.admit(&request.method, true, self.hop.now())).transpose()?;
        self.leave(request, None, place.flatten(), next).await
    }
}
