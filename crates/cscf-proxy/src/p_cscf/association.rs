use std::net::SocketAddr;
use std::sync::Arc;

use hss::Hss;

use ims_types::{
    DialPlan, Domain, PrivateUserIdentity, Profile, ProfileEntry, PublicUserIdentity, Timestamp,
};
use registrar::Scheme;
use serde::{Deserialize, Serialize};
use sip_core::{Protocol, Uri};
use smallvec::SmallVec;

use super::contact::Contact;
use super::token::FlowId;
use crate::proxy::{Arrival, Peer, Protection};
use crate::seal::Seal;

/// What the P-CSCF knows of one registration: its tie to an address, a TLS session or a UE's
/// security associations (TS 24.229 §5.2.2), with what §5.2.2.1 has it store.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub(super) struct Association {
    pub(super) id: FlowId,
    /// The ids of the flows that this one replaced. A dialog that began on one of them goes on.
    pub(super) former_ids: Vec<FlowId>,
    pub(super) arrival: Arrival,
    pub(super) private: PrivateUserIdentity,
    pub(super) scheme: Scheme,
    /// The hash of Security-Client, if sec-agree has chosen TLS.
    pub(super) agreed: Option<Seal>,
    /// The identity in To. If it is barred, `profile` lacks it.
    pub(super) registered: PublicUserIdentity,
    /// The identities of P-Associated-URI and of the reg event, and the charging functions.
    pub(super) profile: Arc<Profile>,
    /// As one value of Route.
    pub(super) service_route: Box<str>,
    /// The home network's `term-ioi`, unless it is our own name.
    pub(super) term_ioi: Option<Box<str>>,
    pub(super) contacts: SmallVec<[Contact; 1]>,
    pub(super) confirmed_at: Timestamp,
    pub(super) expires_at: Timestamp,
    #[serde(skip)]
    pub(super) state: State,
    /// What stands for our Path outside a network that hides it (§5.10.4.1).
    #[serde(skip)]
    pub(super) outer_path: Option<Box<str>>,
}

#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub(super) enum State {
    #[default]
    Registered,
    /// The home network has failed a refresh. Calls go on, but the next REGISTER is an initial
    /// one, so that the I-CSCF may choose another S-CSCF.
    Doubted,
    /// The registration is over. Dialogs get a last while, for the network's BYE and NOTIFY.
    Ended,
    /// The same, until the association that takes over its dialogs is in the store.
    Superseded,
}

impl Association {
    /// Whether a request that came as `arrival` has this UE's protection, or if that is none, is
    /// from its address and port.
    pub(super) fn admits(&self, arrival: &Arrival) -> bool {
        let (flow, own) = (arrival.flow, self.arrival);
        if (own.protection, arrival.protection) != (Protection::None, Protection::None) {
            return own.protection.is(arrival.protection);
        }
        (flow.protocol, flow.remote) == (own.flow.protocol, own.flow.remote)
            || !flow.protocol.is_reliable() && Some(flow.remote) == own.listening
    }

    /// Whether it may be this UE that has opened a connection, as a large request makes it do:
    /// the address is the same, and the Via names the UE's port. Behind a NAT that proves nothing.
    pub(super) fn may_have_connected(&self, arrival: &Arrival) -> bool {
        arrival.flow.protocol.is_reliable()
            && (self.arrival.protection, arrival.protection) == (Protection::None, Protection::None)
            && arrival.listening.is_some()
            && arrival.listening == self.arrival.listening
    }

    /// Its own copy of the identities, to be changed.
    pub(super) fn entries_mut(&mut self) -> &mut Vec<ProfileEntry> {
        &mut Arc::make_mut(&mut self.profile).identities
    }

    /// Lets go of its own copies of what an HSS in this process holds too.
    pub(super) fn share_with(&mut self, hss: &dyn Hss) {
        let Some((private, profile)) = hss.copies(&self.private, &self.registered) else { return };
        let share = |own: &mut PublicUserIdentity| {
            if let Some(entry) = profile.entry(own) {
                own.clone_from(&entry.identity);
            }
        };
        self.private = private;
        share(&mut self.registered);
        if profile.identities == self.profile.identities
            && profile.charging_functions == self.profile.charging_functions
        {
            self.profile = profile;
        } else {
            self.entries_mut().iter_mut().for_each(|entry| share(&mut entry.identity));
        }
    }

    pub(super) fn has_ended(&self) -> bool {
        matches!(self.state, State::Ended | State::Superseded)
    }

    pub(super) fn is_emergency(&self) -> bool {
        self.contacts.iter().any(Contact::is_emergency)
    }

    pub(super) fn is_behind_nat(&self) -> bool {
        let is_elsewhere = |own: &Contact| {
            own.uri
                .as_uri()
                .host()
                .and_then(|host| host.ip())
                .is_some_and(|ip| ip != self.arrival.flow.remote.ip())
        };
        is_behind_nat(&self.arrival) || self.contacts.iter().any(is_elsewhere)
    }

    /// Whether it was registered over the very flow of `arrival`.
    pub(super) fn is_on(&self, arrival: &Arrival) -> bool {
        self.arrival.protection.is(arrival.protection)
            && (arrival.protection.ue().is_some() || self.arrival.flow == arrival.flow)
    }

    /// The way to a UE without IPsec: its flow, and failing that the port that its Contact or Via names.
    pub(super) fn peer(&self) -> Peer {
        let mut peer = self.arrival.peer();
        if peer.flow.protocol.is_reliable()
            && let Some(listening) = &mut peer.listening
            && let Some(contact) =
                self.contacts.first().and_then(|own| own.uri.as_uri().socket_addr())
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
        self.profile.distinct().next()
    }

    /// How `uri` is asserted, if it is registered, and the wildcard by which it is.
    pub(super) fn assertion(
        &self,
        uri: Uri<'_>,
        domain: &Domain,
    ) -> Option<(ProfileEntry, Option<&PublicUserIdentity>)> {
        let as_local_number = || {
            let entry = self
                .profile
                .distinct()
                .find(|entry| DialPlan::is_at_home(uri, &entry.identity, domain))?;
            Some((entry.clone(), None))
        };
        self.assertion_as_written(uri).or_else(as_local_number)
    }

    fn assertion_as_written(
        &self,
        uri: Uri<'_>,
    ) -> Option<(ProfileEntry, Option<&PublicUserIdentity>)> {
        let identity = &PublicUserIdentity::of(uri).filter(|identity| !identity.is_wildcard())?;
        let ranged = || {
            let range = self.profile.range_of(identity)?;
            let mut entry = range.clone();
            (entry.identity, entry.written) = (identity.clone(), None);
            Some((entry, Some(&range.identity)))
        };
        // A number can be listed both as a tel URI and with `user=phone`.
        let listed = self.profile.identities.iter().filter(|entry| entry.identity == *identity);
        let is_tel = uri.scheme() == sip_core::Scheme::Tel;
        listed
            .min_by_key(|entry| entry.uri().starts_with("tel:") != is_tel)
            .map(|entry| (entry.clone(), None))
            .or_else(ranged)
    }
}

/// As far as its Via shows. Over TLS that shows nothing.
pub(super) fn is_behind_nat(arrival: &Arrival) -> bool {
    arrival.listening.is_none() && arrival.flow.protocol != Protocol::Tls
}
