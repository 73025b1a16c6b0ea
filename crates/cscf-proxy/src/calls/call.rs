//! What one leg knows of its call, and the requests that it can make from that.

use std::sync::Arc;

use charging::{CallRecord, Cause};
use ims_types::header::P_CHARGING_VECTOR;
use ims_types::{PublicUserIdentity, Timestamp};

use sip_core::header::{CSEQ, Headers, ROUTE};
use sip_core::{Dialog, Method, Request, UriBuf};
use smallvec::SmallVec;
use tokio::sync::OwnedSemaphorePermit;

use super::{Leg, Side};

use crate::line::joined;
use crate::proxy::Cancellation;

pub(super) struct Call {
    pub(super) near: Near,
    pub(super) icid: Option<Box<str>>,
    pub(super) to_caller: Dialog,
    /// One for each answer that has not been hung up.
    pub(super) to_callees: SmallVec<[Dialog; 1]>,
    pub(super) caller_cseq: u32,
    pub(super) stage: Stage,
    /// Cancels the INVITE, for as long as that can still get an answer.
    pub(super) stop: Option<Arc<Cancellation>>,
    /// When it ends by itself, and why.
    pub(super) deadline: Option<(Timestamp, Cause)>,
    /// Its place on the agenda.
    pub(super) due: Option<Timestamp>,
    /// One leg of each call at a node has it, until the end.
    pub(super) record: Option<Box<CallRecord>>,

    /// Whether it is in the store, or on its way there.
    pub(super) is_saved: bool,
    pub(super) size: usize,
}

/// The served user's end of a leg.
pub(crate) enum Near {
    /// There is no device of theirs on this leg.
    Nobody,
    /// At the S-CSCF: their contact, and the identity as its profile lists it.
    Device(UriBuf, PublicUserIdentity),
    /// At the P-CSCF: the Route that leads to their flow.
    Route(String),
    /// At the IBCF: one of the calls that its peer may have.
    Peer { _place: OwnedSemaphorePermit },
}

#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Stage {
    Ringing,
    Answered,
    /// By a BYE or a failure.
    Over,
    /// By the network.
    Released(Cause),
}

impl Call {
    pub(super) fn has_ended(&self) -> bool {
        matches!(self.stage, Stage::Over | Stage::Released(_))
    }

    /// What it keeps beside itself, and is needed when it is stored.
    pub(super) fn texts(&self) -> impl Iterator<Item = &str> {
        let caller = &self.to_caller;
        let near = match &self.near {
            Near::Device(contact, served) => [contact.as_uri().as_str(), served.as_str()],
            Near::Route(route) => [route, ""],
            Near::Nobody | Near::Peer { .. } => [""; 2],
        };
        let own = [caller.call_id(), caller.remote(), caller.target().as_uri().as_str()];
        own.into_iter().chain(near).chain(self.icid.as_deref()).filter(|text| !text.is_empty())
    }

    /// Which of the answers a request of `sender`, or its response, belongs to.
    pub(super) fn answer(&self, sender: Side, headers: &Headers) -> Option<usize> {
        let callee = sender.callee_tag(headers);
        self.to_callees.iter().position(|dialog| dialog.remote_tag() == callee)
    }

    /// Takes the Contact of `party` in a re-INVITE or UPDATE of `sender`, or in its 2xx.
    pub(super) fn retarget(&mut self, sender: Side, party: Side, headers: &Headers) {
        const LONGEST_CONTACT: usize = 2048;
        match (party, self.answer(sender, headers)) {
            _ if headers
                .get(sip_core::header::CONTACT)
                .is_none_or(|contact| contact.len() > LONGEST_CONTACT) => {}
            (Side::Caller, _) => self.to_caller.refresh_target(headers),
            (Side::Callee, Some(at)) => self.to_callees[at].refresh_target(headers),
            (Side::Callee, None) => {}
        }
    }

    /// A request to each end of each dialog, as if from the other (TS 24.229 §5.4.5.1.2). Only a
    /// BYE takes a new CSeq: after any other, the party's own next request must still be in order.
    pub(super) fn requests(&self, method: Method, leg: Leg) -> Vec<(Side, Request)> {
        let mut requests = Vec::new();
        for to_callee in &self.to_callees {
            let (mut to_caller, mut to_callee) = (self.to_caller.clone(), to_callee.clone());
            to_callee.note_cseq(self.caller_cseq);
            to_caller.set_local(to_callee.remote());
            for (party, mut dialog) in [(Side::Caller, to_caller), (Side::Callee, to_callee)] {
                let mut request = dialog.request(method.clone());
                let headers = &mut request.headers;
                if let (false, Ok(cseq)) = (method == Method::BYE, headers.cseq()) {
                    headers.set(CSEQ, format_args!("{} {method}", cseq.number - 1));
                }
                self.name_icid(headers);
                if party == Side::Callee {
                    leg.veil.cover_request(headers, "");
                }
                match &self.near {
                    _ if party != leg.side => {}
                    Near::Device(contact, _) if request.uri.as_uri().params().contains("gr") => {
                        request.uri = contact.as_uri().without_headers().into()
                    }
                    Near::Route(route) => headers.set(ROUTE, route),
                    Near::Device(..) | Near::Peer { .. } | Near::Nobody => {}
                }
                requests.push((party, request));
            }
        }
        requests
    }

    /// TS 24.229 §4.5.2: the ICID holds for the whole dialog.
    pub(super) fn name_icid(&self, headers: &mut Headers) {
        if let Some(icid) = self.icid.as_ref().filter(|_| !headers.contains(P_CHARGING_VECTOR)) {
            headers.append(P_CHARGING_VECTOR, joined(["icid-value=", icid]));
        }
    }
}
