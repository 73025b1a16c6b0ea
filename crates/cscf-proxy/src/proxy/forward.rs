//! Takes a request to its next hop, be that a role of this process or a peer (RFC 3261 §16.6).

use std::net::IpAddr;
use std::time::Duration;

use ims_types::Rejection;
use sip_core::header::{RECORD_ROUTE, RETRY_AFTER, ROUTE};
use sip_core::{Flow, Method, ParseError, Protocol, Request, Response, StatusCode, Uri, UriBuf};
use sip_net::{Destination, ResolveError};
use smallvec::{SmallVec, smallvec};

use super::frame::Frame;
use super::hop::Upstream;
use super::{Hop, Hunt, Outcome, Peer, Protection, Proxy, Vigil, boxed, client};
use crate::boundary;
use crate::settings::RoleKind;
use crate::sites::Sites;

/// How long one of several servers may stay silent: four copies of the request, and time for a
/// 100. The full 32 seconds would outlast the caller's own transaction.
pub(crate) const PATIENCE: Duration = Duration::from_secs(5);

/// The same among nodes on one store, where another serves just as well.
const SIBLING_PATIENCE: Duration = Duration::from_secs(2);
/// How long one of those that was silent is passed over, unless it is heard from.
const SILENCE_MEMORY: Duration = Duration::from_secs(5);

/// Where a request goes.
#[derive(Clone, Copy)]
pub(crate) enum Next<'a> {
    /// To its top Route, else its Request-URI, which the trust domain has written.
    Route,
    /// The same, but refused unless that is inside the trust domain.
    RouteInside,
    /// The same, but anywhere: what leaves or enters the trust domain is screened.
    RouteAnywhere,
    /// The same as the first, if its last server does not stay silent for so long. A 503 stays one.
    Within(Option<Duration>),
    /// To the first of some nodes that takes it.
    Hunt(&'a Hunt<'a>),
    /// The same, with that node in Route.
    Via(&'a Hunt<'a>),
    /// To one server that [`Hop::locate`] has found, which may stay silent for so long.
    Target(&'a Target, Option<Duration>),
    /// To one peer.
    Peer(&'a Peer),
}

#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum Target {
    Role(RoleKind),
    Peer(Peer),
}

type Targets = SmallVec<[Target; 1]>;

/// Applies a role's edit to each response on its way upstream.
struct Edited<'a, F>(&'a F, &'a dyn Upstream);

impl<F: Fn(&mut Response) + Sync> Upstream for Edited<'_, F> {
    fn relay(&self, mut response: Response) {
        self.0(&mut response);
        self.1.relay(response);
    }
}

impl Hop<'_> {
    /// Forwards `request`. Every response passes through `edit`.
    pub(crate) async fn forward(
        &self,
        request: Box<Request>,
        next: Next<'_>,
        edit: impl Fn(&mut Response) + Send + Sync,
    ) -> Outcome {
        let hop = Hop { upstream: &Edited(&edit, self.upstream), ..*self };
        let mut last = match next {
            Next::Via(hunt) => boxed(|| hunt.run(request, &hop)).await?,
            _ => hop.reach(request, next).await?,
        };
        last.iter_mut().for_each(edit);
        Ok(last)
    }

    pub(super) async fn reach(&self, mut request: Box<Request>, next: Next<'_>) -> Outcome {
        let mut hunt = &Hunt::of(&[]);
        let (mut targets, mut route) = (Targets::new(), None);
        match next {
            Next::Peer(peer) => targets.push(Target::Peer(*peer)),
            Next::Target(target, patience) => {
                route = top_route(&request).ok().flatten().map(UriBuf::from);
                return self.attempt(request, target, route, false, patience).await;
            }
            Next::Hunt(given) | Next::Via(given) => {
                (hunt, targets) = (given, self.locate_all(given.nodes).await?)
            }
            Next::Route | Next::RouteInside | Next::RouteAnywhere | Next::Within(_) => {
                let top = top_route(&request)?;
                targets = self.locate(top.unwrap_or(request.uri.as_uri())).await?;
                let is_loose = |top: &Uri<'_>| {
                    matches!(targets[..], [Target::Role(_)]) || top.params().contains("lr")
                };
                let has_role = targets.iter().any(|own| matches!(own, Target::Role(_)));
                match top.filter(is_loose) {
                    Some(top) => route = has_role.then(|| top.into()),
                    None => route_strictly(&mut request)?,
                }
            }
        }
        if let Next::RouteInside = next {
            targets.retain(|target| !self.is_outside(target));
        }
        let is_screened = matches!(next, Next::RouteAnywhere);
        let outside = || {
            Rejection::new(
                StatusCode::FORBIDDEN,
                "TS 24.229 §4.4",
                "the next hop is outside the trust domain",
            )
        };
        let (last, others) = targets.split_last().ok_or_else(outside)?;

        // RFC 3263 §4.3: silence, a failure of the transport and 503 all lead to the next server.
        let shared = self.vigil.and_then(|vigil| vigil.patience?.checked_div(targets.len() as u32));
        for target in others {
            match Box::pin(self.attempt(
                request.clone(),
                target,
                route.clone(),
                is_screened,
                Some(shared.unwrap_or(PATIENCE)),
            ))
            .await
            {
                Ok(Some(response))
                    if response.status() == StatusCode::SERVICE_UNAVAILABLE
                        || (hunt.goes_on)(response.status()) => {}
                Err(rejection) if !self.is_cancelled() => {
                    tracing::debug!("trying the next server: {rejection}")
                }
                outcome => return outcome,
            }
        }
        let patience =
            if let Next::Within(patience) = next { patience } else { hunt.last_patience };
        let outcome = self.attempt(request, last, route, is_screened, patience).await;
        if let Next::Within(_) = next { outcome } else { without_503(outcome) }
    }

    fn is_outside(&self, target: &Target) -> bool {
        matches!(target, Target::Peer(peer) if !self.proxy.trusted.contains(peer.flow.remote.ip()))
    }

    /// `route` is the URI of the top Route, if that is known to have led to `target`.
    async fn attempt(
        &self,
        request: Box<Request>,
        target: &Target,
        route: Option<UriBuf>,
        is_screened: bool,
        patience: Option<Duration>,
    ) -> Outcome {
        if self.is_cancelled() {
            return Err(self.cancelled());
        }
        match target {
            Target::Role(role) => {
                let route =
                    route.or_else(|| self.proxy.route_to(*role, top_route(&request).ok()??));
                Ok(self.enter(*role, request, route, None).await)
            }
            // Boxed, so that the hops that stay in the process do not carry their size.
            Target::Peer(peer) if is_screened && self.is_outside(target) => {
                boxed(|| self.send_outside(request, peer, patience)).await
            }
            Target::Peer(peer) if patience == Some(PATIENCE) && self.is_sibling(target) => {
                boxed(|| self.try_sibling(request, peer)).await
            }
            Target::Peer(peer) => {
                Frame::new(boxed(|| client::transact(self, request, peer, patience))).await
            }
        }
    }

    fn is_sibling(&self, target: &Target) -> bool {
        self.proxy.shared.is_some()
            && matches!(self.role, RoleKind::PCscf | RoleKind::ICscf | RoleKind::SCscf)
            && self.vigil.is_none_or(|vigil| vigil.patience.is_none())
            && !self.is_outside(target)
    }

    /// Sends to one of several nodes, unless that has lately been silent.
    async fn try_sibling(&self, request: Box<Request>, peer: &Peer) -> Outcome {
        let (silent, node) = (&self.proxy.silent_nodes, peer.flow.remote);
        if silent.with(&node, self.now(), |()| ()).is_some() {
            return Err(client::silent(peer.flow));
        }
        let vigil = Vigil::default();
        let outcome =
            client::transact(&vigil.over(self), request, peer, Some(SIBLING_PATIENCE)).await;
        if vigil.is_heard() {
            self.vigil.into_iter().for_each(Vigil::hear);
        } else if outcome.is_err() && !self.is_cancelled() {
            silent.insert(node, (), self.now() + SILENCE_MEMORY);
        }
        outcome
    }

    /// A user's URI must not reach the services that this host keeps to itself.
    pub(crate) fn may_reach(&self, peer: &Peer) -> Result<(), Rejection> {
        let is_from_afar =
            self.exchange.arrival.map_or(!peer.flow.local.ip().is_loopback(), |arrival| {
                !is_private_to_host(arrival.flow.remote.ip())
            });
        let ip = peer.flow.remote.ip();
        if is_from_afar && is_private_to_host(ip) && !self.proxy.trusted.contains(ip) {
            return Err(Rejection::new(
                StatusCode::FORBIDDEN,
                "TS 24.229 §4.4",
                "the next hop is a loopback or link-local address that is not trusted",
            ));
        }
        Ok(())
    }

    async fn send_outside(
        &self,
        mut request: Box<Request>,
        peer: &Peer,
        patience: Option<Duration>,
    ) -> Outcome {
        self.may_reach(peer)?;
        boundary::request_leaving(&mut request);
        let ours: Vec<_> = request.headers.values(RECORD_ROUTE).map(str::to_owned).collect();
        let screen = |response: &mut Response| {
            boundary::entering(&mut response.headers);
            boundary::restore_route(response, ours.len(), &ours);
        };
        let hop = Hop { upstream: &Edited(&screen, self.upstream), ..*self };
        let mut last = client::transact(&hop, request, peer, patience).await?;
        last.iter_mut().for_each(screen);
        Ok(last)
    }

    /// The servers of all `nodes`. It is an error only if none has any.
    async fn locate_all(&self, nodes: &[UriBuf]) -> Result<Targets, Rejection> {
        let (mut targets, mut failure) = (Targets::new(), None);
        for node in nodes {
            match self.locate(node.as_uri()).await {
                Ok(found) => targets.extend(found),
                Err(rejection) => failure = Some(rejection),
            }
        }
        failure.filter(|_| targets.is_empty()).map_or(Ok(targets), Err)
    }

    pub(crate) async fn locate(&self, uri: Uri<'_>) -> Result<Targets, Rejection> {
        let proxy = self.proxy;
        if let Some(role) = proxy.sites.role_of(uri) {
            return Ok(smallvec![Target::Role(role)]);
        }
        let destinations: SmallVec<[_; 1]> = match Destination::literal(uri) {
            Some(destination) => smallvec![destination],
            None => Box::pin(self.resolve(uri)).await?.into(),
        };
        let target = |Destination { protocol, address, .. }| {
            if let Some(role) = proxy.sites.role_at(address) {
                return Some(Target::Role(role));
            }
            let local = proxy
                .sites
                .source(self.role, protocol, address.ip())
                .filter(|_| !address.ip().is_multicast() && !address.ip().is_unspecified())?;
            let protection =
                if protocol == Protocol::Tls { proxy.certified(uri) } else { Protection::None };
            Some(Target::Peer(Peer {
                protection,
                ..Peer::new(Flow::new(protocol, local, address), Some(address))
            }))
        };
        let targets: Targets = destinations.into_iter().filter_map(target).collect();
        if targets.is_empty() {
            let reason = "no listener of this node can reach the next hop's address; over TLS that takes one with `ca`";
            return Err(Rejection::new(
                StatusCode::SERVER_INTERNAL_ERROR,
                "RFC 3261 §16.9",
                reason,
            )
            .because(uri));
        }
        Ok(targets)
    }

    async fn resolve(&self, uri: Uri<'_>) -> Result<Vec<Destination>, Rejection> {
        tokio::select! {
            biased;
            found = self.proxy.resolver.resolve(uri) => found.map_err(|error| unresolved(error.clone()).because(format_args!("{uri}: {error}"))),
            _ = self.cancellation.wait() => Err(self.cancelled()),
        }
    }
}

impl Target {
    /// A URI that names just this server.
    pub(crate) fn uri(self, sites: &Sites) -> Option<UriBuf> {
        match self {
            Self::Role(role) => sites.uri(role),
            // Its certificate need not name its address.
            Self::Peer(Peer { protection: Protection::Certified(Some(_)), .. }) => None,
            Self::Peer(Peer { flow, .. }) => {
                format!("sip:{}{}", flow.remote, flow.protocol.uri_param()).parse().ok()
            }
        }
    }
}

impl Proxy {
    /// A copy of `route`, if it names `role`.
    pub(super) fn route_to(&self, role: RoleKind, route: Uri<'_>) -> Option<UriBuf> {
        (self.sites.role_of(route) == Some(role)).then(|| route.into())
    }
}

pub(super) fn top_route(request: &Request) -> Result<Option<Uri<'_>>, ParseError> {
    Ok(request.headers.first_address(ROUTE)?.map(|route| route.uri))
}

/// §16.7 step 6: passed on, a 503 would say that this node is the one to avoid. That is true
/// of a REGISTER which every server has put off with Retry-After: the next would fare no better.
pub(crate) fn without_503(mut outcome: Outcome) -> Outcome {
    if let Ok(Some(response)) = &mut outcome
        && response.status() == StatusCode::SERVICE_UNAVAILABLE
        && !(response.headers.contains(RETRY_AFTER)
            && response.headers.cseq().is_ok_and(|cseq| cseq.method == Method::REGISTER))
    {
        response.set_status(StatusCode::SERVER_INTERNAL_ERROR);
    }
    outcome
}

/// Whether only this host, or only its link, can reach `ip`.
fn is_private_to_host(ip: IpAddr) -> bool {
    match ip {
        IpAddr::V4(ip) => ip.is_loopback() || ip.is_link_local(),
        IpAddr::V6(ip) => ip.is_loopback() || ip.is_unicast_link_local(),
    }
}

/// §16.6 step 6: a next hop that does not route loosely wants its URI as the Request-URI.
pub(crate) fn route_strictly(request: &mut Request) -> Result<(), Rejection> {
    if let Some(next) =
        request.headers.first_address(ROUTE)?.map(|route| UriBuf::from(route.uri.without_headers()))
    {
        request.headers.pop_first(ROUTE);
        request
            .headers
            .append(ROUTE, format_args!("<{}>", std::mem::replace(&mut request.uri, next)));
    }
    Ok(())
}

fn unresolved(error: ResolveError) -> Rejection {
    let (status, reason) = match error {
        ResolveError::Unavailable(_) => (StatusCode::SERVER_TIMEOUT, "DNS does not answer"),
        _ => (StatusCode::NOT_FOUND, "the next hop's URI leads to no server"),
    };
    Rejection::new(status, "RFC 3263 §4", reason).marked(ims_types::Trouble::NextHopSilent)
}
