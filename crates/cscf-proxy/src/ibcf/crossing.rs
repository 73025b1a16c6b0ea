//! One request's way over the border, and the IBCF's entries in its routing headers.
//!
//! Each entry has two faces. The inner one is plain. The outer one has a seal over the entries that
//! follow it, which is all that lets a request from outside take a Route of its own choosing.

use std::pin::pin;

use ims_types::header::{FEATURE_CAPS, P_ASSERTED_IDENTITY};
use sip_core::header::{
    CONTENT_TYPE, HeaderName, Headers, NameAddr, PATH, RECORD_ROUTE, ROUTE, SERVICE_ROUTE,
};
use sip_core::sdp::sdp_in;
use sip_core::{Flow, Method, Request, Response, Uri};
use tokio::sync::OwnedSemaphorePermit;

use super::partner::Partner;
use super::{Ibcf, screening};
use crate::anchor::Anchoring;
use crate::calls::{Leg, Near, Opening, Side, Token};
use crate::proxy::{Hop, Next, Outcome};
use crate::seal::Seal;
use crate::settings::RoleKind;
use crate::{boundary, emergency};

pub(super) struct Crossing<'a> {
    pub(super) ibcf: &'a Ibcf,
    pub(super) hop: &'a Hop<'a>,
    /// `None` for a host that is no peer, and that one of our users has called.
    pub(super) partner: Option<&'a Partner>,
    /// The flow to or from outside.
    pub(super) flow: Flow,
    /// Whether an initial request goes from one peer to another.
    pub(super) is_transit: bool,
}

/// What a seal lets in.
#[derive(Clone, Copy)]
pub(super) enum Pass {
    /// The requests of one dialog.
    Dialog(Option<Leg>),
    /// Requests for a user who roams here.
    Path,
    /// The requests of a user of ours who roams elsewhere.
    ServiceRoute,
}

impl Crossing<'_> {
    /// §5.10.2. `leg` is that of a request inside a dialog.
    pub(super) async fn leave(
        &self,
        request: Box<Request>,
        leg: Option<Leg>,
        place: Option<OwnedSemaphorePermit>,
        next: Next<'_>,
    ) -> Outcome {
        self.cross(request, leg, place, true, next).await
    }

    /// §5.10.3.
    pub(super) async fn enter(
        &self,
        request: Box<Request>,
        leg: Option<Leg>,
        place: Option<OwnedSemaphorePermit>,
        next: Next<'_>,
    ) -> Outcome {
        self.cross(request, leg, place, false, next).await
    }

    /// Whether the seal in our entry is that of `pass` and of the rest of Route.
    pub(super) fn admits(&self, pass: Pass, token: Token, headers: &Headers) -> bool {
        token.outside == Some(self.seal(pass, headers, &entries(headers, ROUTE)))
    }

    /// Whether the requests of `leg` may leave this way.
    pub(super) fn suits(&self, leg: Leg) -> bool {
        let bound = leg.owner as u16;
        bound == 0 || self.partner.is_some_and(|own| own.tag(self.hop.proxy) == bound)
    }

    /// No seal covers the Request-URI. So where that must not lead just anywhere, the last bits of
    /// the leg's random number name its peer.
    fn new_leg(&self, side: Side, request: &Request) -> Leg {
        let (mut leg, proxy) =
            (self.ibcf.calls.leg(None, side, request, &self.hop.proxy.signer), self.hop.proxy);
        let bound = self
            .partner
            .filter(|_| self.is_transit || self.hop.routes().ibcf.peers_only)
            .map_or(0, |own| own.tag(proxy));
        leg.owner = leg.owner << u16::BITS | u64::from(bound);
        leg
    }

    async fn cross(
        &self,
        mut request: Box<Request>,
        leg: Option<Leg>,
        place: Option<OwnedSemaphorePermit>,
        is_outward: bool,
        next: Next<'_>,
    ) -> Outcome {
        let &Self { ibcf, hop, .. } = self;
        leg.iter().try_for_each(|leg| leg.allows(&request.method))?;
        let passage = leg.map(|leg| ibcf.calls.follow(leg, &mut request, hop)).transpose()?;
        let side = if is_outward { Side::Caller } else { Side::Callee };
        let leg = leg.unwrap_or_else(|| self.new_leg(side, &request));
        let opening = (!request.is_in_dialog()).then(|| Opening {
            leg,
            near: place.map_or(Near::Nobody, |_place| Near::Peer { _place }),
            claim: ibcf
                .calls
                .claim(side.other(), &request, hop)
                .filter(|_| ibcf.keeps_records || self.is_transit),
        });
        let plan = ibcf.anchor.as_ref().map(|anchor| Anchoring {
            anchor,
            relay: anchor.settings.as_ref(),
            bearers: None,
            call: None,
            icid: None,
            passage: leg.owner,
            outer: self.flow.remote.ip(),
            is_outward,
            is_emergency: emergency::is_marked(&request.headers),
        });

        // The call is followed as the core sees it, so the edit that faces outside comes last.
        let came = Came::with(&request, leg);
        let setup = ibcf.calls.set_up(opening, &mut request, hop, |response| {
            passage.iter().for_each(|passage| passage.note(response, hop));
            if !is_outward {
                self.response_leaving(response, &came);
            }
        })?;
        let sent = if is_outward {
            self.request_leaving(&mut request, &came)
        } else {
            self.request_entering(&mut request, &came)
        };
        let edit = |response: &mut Response| {
            if is_outward {
                self.response_entering(response, &came, sent);
            }
        };
        let outcome =
            setup.run(pin!(setup.hop().forward_anchored(plan, request, next, edit))).await;
        passage.iter().for_each(|passage| passage.conclude(&outcome, hop));
        outcome
    }

    /// Returns how many entries Record-Route then has.
    fn request_leaving(&self, request: &mut Request, came: &Came) -> usize {
        let (hiding, proxy) = (&self.ibcf.hiding, self.hop.proxy);
        screening::leaving(&mut request.headers, self.partner);
        if !screening::is_trusted(self.partner) {
            boundary::strip_target(request);
        }
        if !request.is_in_dialog() {
            self.hide_way_back(&mut request.headers);
        }
        let headers = &mut request.headers;
        hiding.via(headers, proxy);
        hiding.charging(headers);
        match came.kind {
            Kind::Register => {
                headers.set_lines(PATH, self.facing_out(Pass::Path, headers, &came.entries))
            }
            Kind::Dialog(leg) => headers.set_lines(
                RECORD_ROUTE,
                self.facing_out(Pass::Dialog(Some(leg)), headers, &came.entries),
            ),
            Kind::Other => headers.remove(RECORD_ROUTE),
        }
        if came.kind != Kind::Register {
            hiding.contact(headers, &self.face(), proxy);
            self.hide_node_identity(headers);
        }
        headers.values(RECORD_ROUTE).count()
    }

    fn request_entering(&self, Request { headers, .. }: &mut Request, came: &Came) -> usize {
        match came.kind {
            Kind::Register => headers.prepend(PATH, self.facing_in(None)),
            Kind::Dialog(leg) => headers.prepend(RECORD_ROUTE, self.facing_in(Some(leg))),
            Kind::Other => {}
        }
        headers.values(RECORD_ROUTE).count()
    }

    /// Our part of each route is put back as it was, whatever the peer has echoed.
    fn response_entering(&self, response: &mut Response, came: &Came, sent: usize) {
        screening::entering(&mut response.headers, self.partner);
        match came.kind {
            Kind::Dialog(leg) => boundary::restore_route(
                response,
                sent,
                &[&[self.facing_in(Some(leg))], &came.entries[..]].concat(),
            ),
            Kind::Register if response.status().is_success() => {
                let headers = &mut response.headers;
                if let [own, hidden] = &self.facing_out(Pass::Path, headers, &came.entries)[..]
                    && !came.entries.contains(hidden)
                {
                    headers.append(FEATURE_CAPS, format_args!("*;+g.3gpp.thig-path=\"{own}\""));
                }
                headers.set_lines(PATH, &came.entries);
                if headers.contains(SERVICE_ROUTE) {
                    headers.prepend(SERVICE_ROUTE, self.facing_in(None));
                }
            }
            Kind::Register | Kind::Other => {}
        }
    }

    fn response_leaving(&self, response: &mut Response, came: &Came) {
        // SDP that is no answer has not passed the relay, and shows an inner address.
        let is_answer = !response.status().is_failure()
            && response.headers.cseq().is_ok_and(|own| own.method != Method::OPTIONS);
        if self.ibcf.anchor.is_some()
            && !is_answer
            && sdp_in(&response.headers, &response.body).is_some()
        {
            response.headers.remove(CONTENT_TYPE);
            response.body.clear();
        }
        let (is_failure, headers) = (response.status().is_failure(), &mut response.headers);
        self.ibcf.hiding.charging(headers);
        screening::response_leaving(headers, self.partner);
        self.hide_node_identity(headers);
        let mut route = entries(headers, RECORD_ROUTE);
        headers.remove(RECORD_ROUTE);
        if came.kind == Kind::Register {
            // Another vendor's S-CSCF may have named us already.
            let is_ours = |entry: &&String| {
                NameAddr::parse(entry).and_then(|own| self.hop.proxy.sites.role_of(own.uri))
                    == Some(RoleKind::Ibcf)
            };
            let service: Vec<_> =
                entries(headers, SERVICE_ROUTE).iter().skip_while(is_ours).cloned().collect();
            if !service.is_empty() {
                headers.set_lines(
                    SERVICE_ROUTE,
                    self.facing_out(Pass::ServiceRoute, headers, &service),
                );
            }
            return headers.set_lines(PATH, came.entries.iter().filter(|_| !is_failure));
        }
        self.ibcf.hiding.contact(headers, &self.face(), self.hop.proxy);
        if let (Kind::Dialog(leg), false) = (came.kind, is_failure) {
            route.truncate(route.len().saturating_sub(came.entries.len() + 1));
            route.reverse();
            let ours = self.facing_out(Pass::Dialog(Some(leg)), headers, &route);
            headers.set_lines(RECORD_ROUTE, ours.iter().rev().chain(&came.entries));
        }
    }

    /// §5.10.4.1: a P-CSCF asserts its entry in Path, for which ours stands outside.
    fn hide_node_identity(&self, headers: &mut Headers) {
        let asserted = headers.first_address(P_ASSERTED_IDENTITY).ok().flatten();
        let proxy = self.hop.proxy;
        let is_node = |uri: Uri<'_>| {
            uri.params().contains("lr") && proxy.sites.role_of(uri) != Some(RoleKind::Ibcf)
        };
        if asserted.is_some_and(|own| is_node(own.uri) && self.ibcf.hiding.hides(own.uri, proxy)) {
            let ours = self.facing_out(Pass::Path, headers, &entries(headers, P_ASSERTED_IDENTITY));
            headers.set_lines(P_ASSERTED_IDENTITY, ours.first());
        }
    }

    /// §5.10.4.2 step 7: a Route that is to bring the request back does so through us.
    fn hide_way_back(&self, headers: &mut Headers) {
        let (mut route, proxy) = (entries(headers, ROUTE), self.hop.proxy);
        let uris = || route.iter().map(|entry| NameAddr::parse(entry).map(|own| own.uri));
        let Some(first) = uris()
            .skip(1)
            .position(|uri| uri.is_some_and(|uri| self.ibcf.hiding.hides(uri, proxy)))
        else {
            return;
        };
        let is_ours = uris().nth(first + 1).flatten().and_then(|uri| proxy.sites.role_of(uri))
            == Some(RoleKind::Ibcf);
        let back = route.split_off(first + 1);
        route.extend(self.facing_out(Pass::Path, headers, &back[usize::from(is_ours)..]));
        headers.set_lines(ROUTE, route);
    }

    fn facing_in(&self, leg: Option<Leg>) -> String {
        format!(
            "<sip:{}{}>",
            Token { leg, outside: None },
            self.hop.proxy.sites.record_route(RoleKind::Ibcf)
        )
    }

    /// Our entry and then those of `behind`, as a request from outside is to name them.
    fn facing_out(&self, pass: Pass, headers: &Headers, behind: &[String]) -> Vec<String> {
        let mut shown = self.ibcf.hiding.route(behind);
        let leg = if let Pass::Dialog(leg) = pass { leg } else { None };
        let token = Token { leg, outside: Some(self.seal(pass, headers, &shown)) };
        shown.insert(0, format!("<sip:{token}{}>", self.face()));
        shown
    }

    fn face(&self) -> String {
        self.hop.proxy.sites.face(RoleKind::Ibcf, self.flow)
    }

    fn seal(&self, pass: Pass, headers: &Headers, onward: &[String]) -> Seal {
        let (signer, onward) = (&self.hop.proxy.signer, onward.iter().map(String::as_str));
        match pass {
            // A dialog with a peer takes no request from a stranger.
            Pass::Dialog(leg) => signer
                .seal("border")
                .number(Token::outside_seal(leg, headers, onward, signer).0)
                .number(self.partner.is_some().into()),
            Pass::Path => signer.seal("border path").route(onward),
            Pass::ServiceRoute => signer.seal("border service route").route(onward),
        }
        .finish()
    }
}

/// What a request came with.
struct Came {
    kind: Kind,
    /// Of Path or of Record-Route.
    entries: Vec<String>,
}

#[derive(Clone, Copy, Eq, PartialEq)]
enum Kind {
    Register,
    /// It may create one.
    Dialog(Leg),
    Other,
}

impl Came {
    fn with(request: &Request, leg: Leg) -> Self {
        let (kind, name) = match request.method == Method::REGISTER {
            true => (Kind::Register, PATH),
            false if request.is_record_routed() => (Kind::Dialog(leg), RECORD_ROUTE),
            false => (Kind::Other, RECORD_ROUTE),
        };
        Self { kind, entries: entries(&request.headers, name) }
    }
}

fn entries(headers: &Headers, name: HeaderName) -> Vec<String> {
    headers.values(name).map(str::to_owned).collect()
}
