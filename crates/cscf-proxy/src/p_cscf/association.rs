use std::net::SocketAddr;

use ims_types::{PrivateUserIdentity, Profile, ProfileEntry, PublicUserIdentity, Timestamp};
use serde::{Deserialize, Serialize};
use sip_core::UriBuf;
use sip_core::header::NameAddr;
use smallvec::SmallVec;

use super::token::FlowId;
use crate::proxy::{Arrival, Peer};

/// What the P-CSCF knows of one registration: the IP association of TS 24.229 §5.2.2.3, with
/// what §5.2.2.1 has it store.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub(super) struct Association {
    pub(super) id: FlowId,
    /// The ids of the flows that this one replaced. A call that began on one of them goes on.
    pub(super) former_ids: Vec<FlowId>,
    pub(super) arrival: Arrival,
    pub(super) private: Option<PrivateUserIdentity>,
    /// The identity in To. If it is barred, `profile` lacks it.
    pub(super) registered: PublicUserIdentity,
    /// The identities of P-Associated-URI.
    pub(super) profile: Profile,
    /// As one value of Route.
    pub(super) service_route: Box<str>,
    pub(super) contacts: SmallVec<[Contact; 1]>,
    pub(super) confirmed_at: Timestamp,
    pub(super) expires_at: Timestamp,
}

/// What tells one binding of an identity from another.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub(super) struct Contact {
    pub(super) uri: UriBuf,
    instance: Option<Box<str>>,
    reg_id: Option<u32>,
}

impl Association {
    /// Whether a request that came as `arrival` is from this UE. One that is not behind a NAT
    /// may change transport, as a large request makes it do; its Via then names it.
    pub(super) fn admits(&self, arrival: &Arrival) -> bool {
        let (flow, own) = (arrival.flow, self.arrival);
        let sender =
            if flow.protocol.is_reliable() { arrival.listening } else { Some(flow.remote) };
        (flow.protocol, flow.remote) == (own.flow.protocol, own.flow.remote)
            || sender.is_some() && sender == own.listening
    }

    /// The way to the UE: its flow, and failing that the port that its Contact or Via names.
    pub(super) fn peer(&self) -> Peer {
        let mut peer = self.arrival.peer();
        let contact = self.contacts.first().and_then(|contact| contact.uri.as_uri().socket_addr());
        if let (Some(listening), Some(contact)) = (&mut peer.listening, contact)
            && peer.flow.protocol.is_reliable()
            && contact.ip() == listening.ip()
        {
            listening.set_port(contact.port());
        }
        peer
    }

    pub(super) fn ids(&self) -> impl Iterator<Item = FlowId> {
        std::iter::once(self.id).chain(self.former_ids.iter().copied())
    }

    pub(super) fn sources(&self) -> impl Iterator<Item = SocketAddr> {
        let source = self.arrival.flow.remote;
        std::iter::once(source)
            .chain(self.arrival.listening.filter(|&listening| listening != source))
    }

    pub(super) fn identities(&self) -> impl Iterator<Item = &PublicUserIdentity> {
        let unlisted =
            Some(&self.registered).filter(|registered| self.profile.entry(registered).is_none());
        self.profile.identities.iter().map(|entry| &entry.identity).chain(unlisted)
    }

    pub(super) fn default_identity(&self) -> Option<&ProfileEntry> {
        self.profile.identities.first()
    }
}

impl Contact {
    pub(super) fn of(address: &NameAddr<'_>) -> Self {
        Self {
            uri: address.uri.into(),
            instance: address.params.text("+sip.instance").map(Into::into),
            reg_id: address.params.get("reg-id").and_then(|id| id.parse().ok()),
        }
    }

    /// A registrar need not echo the parameters, so only those that both have can differ.
    pub(super) fn is(&self, other: &Self) -> bool {
        fn agree<T: PartialEq>(a: &Option<T>, b: &Option<T>) -> bool {
            a.is_none() || b.is_none() || a == b
        }
        self.uri.as_uri().is_equivalent(other.uri.as_uri())
            && agree(&self.instance, &other.instance)
            && agree(&self.reg_id, &other.reg_id)
    }
}
