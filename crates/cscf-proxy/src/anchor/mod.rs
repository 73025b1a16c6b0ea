//! Follows the offers and answers of a call: takes its media through a relay (the IMS-ALG of
//! TS 24.229 §6.7), and asks for the bearers of what is agreed.

mod exchange;

use std::net::IpAddr;
use std::sync::Arc;

use bytes::Bytes;
use ims_types::Timestamp;
use parking_lot::Mutex;
use policy::MediaRelay;
use store::Expiring;

use crate::Services;
use crate::bearers::Bearers;
use crate::calls::CallKey;
use crate::seal::Seal;
use crate::settings::{Relay, Settings};

pub(crate) const CLAUSE: &str = "TS 24.229 §6.7";

pub(crate) struct Anchor {
    pub(crate) settings: Option<Relay>,
    relay: Arc<dyn MediaRelay>,
    /// An address of the family that the core uses.
    pub(crate) core: Option<IpAddr>,
    down_until: Mutex<Timestamp>,
    /// The dialogs whose offer came in a response, so that the SDP of a PRACK or ACK answers it.
    open_offers: Expiring<Seal, Offer>,
    /// Each call's last offer that was answered, and the answer.
    agreements: Expiring<Seal, (Offer, Bytes)>,
}

#[derive(Clone)]
struct Offer {
    sdp: Bytes,
    /// What the relay has made of it.
    relayed: Bytes,
    offerer: String,
    answerer: Option<String>,
    /// Whether it goes to the UE or the peer.
    goes_out: bool,
}

/// What is done for the media of one request.
#[derive(Clone, Copy)]
pub(crate) struct Anchoring<'a> {
    pub(crate) anchor: &'a Anchor,
    pub(crate) relay: Option<&'a Relay>,
    pub(crate) bearers: Option<&'a Bearers>,
    /// The call to release if it has no bearer.
    pub(crate) call: Option<CallKey>,
    /// The ICID, if the request has lost it.
    pub(crate) icid: Option<&'a str>,
    /// Tells this passage of the call from others through the same relay.
    pub(crate) passage: u64,
    /// The UE or the peer.
    pub(crate) outer: IpAddr,
    /// Whether the request goes there, and not to the core.
    pub(crate) is_outward: bool,
    pub(crate) is_emergency: bool,
}

impl Anchor {
    pub(crate) fn new(own: Option<&Relay>, node: &Settings, services: &Services) -> Self {
        let core =
            node.trusted.first().or(node.listeners().next().map(|(_, address)| address.ip()));
        Self {
            settings: own.cloned(),
            relay: services.relay.clone(),
            core: core.or(own.map(|own| own.address.ip())),
            down_until: Mutex::default(),
            open_offers: Expiring::new(10_000),
            agreements: Expiring::new(100_000),
        }
    }

    pub(crate) fn expire(&self, now: Timestamp) {
        self.open_offers.sweep(now, drop);
        self.agreements.sweep(now, drop);
    }

    pub(crate) fn footprint(&self) -> usize {
        self.open_offers.count() + self.agreements.count()
    }
}
