//! The P-CSCF's leg of each call. It has one only if it needs it: beside an S-CSCF in the same
//! process, which has the call too, that is for a media policy or for bearers.

use ims_types::Rejection;
use sip_core::Request;

use super::PCscf;
use super::token::{FlowId, Token};
use crate::bearers::Bearers;
use crate::calls::{CallKey, Leg, Near, Opening, Passage, Side};

use crate::anchor::Anchoring;
use crate::proxy::{Arrival, Hop};

/// Marks the Route of our own BYE to a UE, which the released call must not stop.
const OWN: &str = "own";

impl PCscf {
    /// `side` is the party that the UE on the flow `id` is.
    pub(super) fn opening(
        &self,
        id: FlowId,
        side: Side,
        request: &Request,
        hop: &Hop<'_>,
    ) -> Option<Opening<'_>> {
        (self.tracks_calls && !request.is_in_dialog()).then(|| Opening {
            leg: Leg::new(id.number(), side, request.headers.sender_tag(), &hop.proxy.signer),
            near: Near::Route(format!(
                "<sip:{}@{};lr;{OWN}>",
                Token::Terminating(id),
                self.authority
            )),
            claim: self.calls.claim(side, request, hop),
        })
    }

    /// Whether a UE's media cannot reach the core as they are.
    pub(super) fn needs_anchor(&self, is_behind_nat: bool, arrival: &Arrival) -> bool {
        let is_foreign = |core: std::net::IpAddr| core.is_ipv4() != arrival.flow.remote.is_ipv4();
        self.anchor.settings.as_ref().is_some_and(|own| {
            own.always || is_behind_nat || self.anchor.core.is_some_and(is_foreign)
        })
    }

    pub(crate) fn bearers(&self) -> Option<&Bearers> {
        self.bearers.as_ref()
    }

    /// What is done for the media of the UE on the flow `id`, if anything is.
    pub(super) fn anchoring(
        &self,
        id: FlowId,
        call: Option<CallKey>,
        is_outward: bool,
    ) -> Option<Anchoring<'_>> {
        if self.anchor.settings.is_none() && self.bearers.is_none() {
            return None;
        }
        let ue = self.associations.of_dialog(id)?;
        let relay = self
            .anchor
            .settings
            .as_ref()
            .filter(|_| self.needs_anchor(ue.is_behind_nat(), &ue.arrival));
        (relay.is_some() || self.bearers.is_some()).then(|| Anchoring {
            anchor: &self.anchor,
            relay,
            bearers: self.bearers(),
            call,
            icid: None,
            passage: id.number(),
            outer: ue.arrival.flow.remote.ip(),
            is_outward,
            is_emergency: ue.is_emergency(),
        })
    }

    /// Checks a request inside a dialog against its call.
    pub(super) fn follow(
        &self,
        id: FlowId,
        is_from_ue: bool,
        request: &mut Request,
        hop: &Hop<'_>,
    ) -> Result<Option<Passage<'_>>, Rejection> {
        let is_own =
            || hop.arrival.is_none() && hop.route.is_some_and(|route| route.params().contains(OWN));
        if !self.tracks_calls || !request.is_in_dialog() || is_own() {
            return Ok(None);
        }
        let mut tags = [request.headers.sender_tag(), request.headers.recipient_tag()];
        tags.rotate_left(usize::from(!is_from_ue));
        let [as_caller, as_callee] = [(Side::Caller, tags[0]), (Side::Callee, tags[1])]
            .map(|(side, tag)| Leg::new(id.number(), side, tag, &hop.proxy.signer));
        let leg = if self.calls.has(as_caller, request, hop) { as_caller } else { as_callee };
        self.calls.follow(leg, request, hop).map(Some)
    }
}
